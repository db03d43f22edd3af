"""All compiled code, all threading, and the linear algebra of tall factors. None is public."""
