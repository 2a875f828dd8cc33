"""What the numba bodies share. A kernel is compiled, or read from the cache, as its module is imported.

The simulator uses `jit`, `simd` and `codelets` too, so those hold no geometry or signal processing.
"""
