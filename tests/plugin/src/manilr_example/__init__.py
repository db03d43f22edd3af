"""Losses, a penalty, a manifold and a solver, which use only the public names of manilr."""
