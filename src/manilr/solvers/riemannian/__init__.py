"""Optimizers that step along a manifold."""
