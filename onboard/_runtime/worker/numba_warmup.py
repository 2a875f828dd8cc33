"""Importing this makes numba set itself up, which it otherwise does again in every worker."""

from numba import int64

from onboard._kernels.cpu.jit import kernel


@kernel(int64)
def _identity(value: int) -> int:
    return value
