"""Slow float64 versions of the kernels, written from their docstrings, for the benchmark and the tests."""
