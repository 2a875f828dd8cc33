"""Kernels for the CPU, in numba. Each is compiled, or read from the cache, as its module is imported."""
