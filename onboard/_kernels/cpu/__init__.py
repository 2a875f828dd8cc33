"""What the numba bodies share. A kernel is compiled, or read from the cache, as its module is imported."""
