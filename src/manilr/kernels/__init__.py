"""All numba code, all threading, and the linear algebra of tall factors. Nothing is public."""
