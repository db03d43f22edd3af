"""Low-rank matrix recovery on manifolds."""
