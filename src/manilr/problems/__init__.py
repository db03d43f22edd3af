"""A declared problem, and its cost, gradient, Hessian and preconditioner on a manifold."""
