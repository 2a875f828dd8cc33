"""The tables of the Fourier transform that each pulse goes through, whose loops are in `_kernels`.

A size is 2 to 11 blocks of a power of four. One plain DFT runs across the blocks, and radix-4 passes of
constant geometry (Pease) within each. A spectrum is (2, size) float32, the real parts and then the
imaginary, with its bins in a scrambled order that spares both directions a reordering.
"""

import math
from typing import NamedTuple

import numpy as np

_BLOCKS = range(2, 12)
_POWERS = range(3, 10)


class Transform(NamedTuple):
    across: np.ndarray  # (blocks, blocks) complex64
    between: np.ndarray  # (2, size): twiddles between the two stages
    within: np.ndarray  # (passes, 6 · block / 4): each pass's twiddles, for three outputs, real and imaginary
    bins: np.ndarray  # the signed frequency bin at each place of a spectrum


def fast_size(least: float) -> int:
    """The first size from `least` on that has a transform."""
    return min(size for power in _POWERS for blocks in _BLOCKS if (size := blocks * 4**power) >= least)


def transform(size: int) -> Transform:
    passes = max(power for power in _POWERS if size % 4**power == 0 and size // 4**power in _BLOCKS)
    block, blocks = 4**passes, size // 4**passes

    def twiddles(rows: np.ndarray, columns: np.ndarray, period: int) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(rows, columns) / period)

    steps = np.arange(block // 4)
    within = [planes(twiddles(np.arange(1, 4), steps - steps % 4**p, block)).ravel() for p in range(passes)]
    reversed_digits = np.arange(block).reshape((4,) * passes).T.ravel()
    bins = (np.arange(blocks)[:, None] + blocks * reversed_digits).ravel()
    return Transform(
        twiddles(np.arange(blocks), np.arange(blocks), blocks).astype(np.complex64),
        planes(twiddles(np.arange(blocks), np.arange(block), size).ravel()),
        aligned(np.array(within)),
        ((bins + size // 2) % size - size // 2).astype(np.int32),
    )


def planes(values: np.ndarray) -> np.ndarray:
    """Complex (..., n) as float32 (..., 2, n)."""
    return aligned(np.stack([values.real, values.imag], -2))


def aligned(values: np.ndarray) -> np.ndarray:
    """A float32 copy that starts on a cache line, so that no vector straddles two."""
    out = zeros(values.shape)
    out[...] = values
    return out


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    memory = np.zeros(math.prod(shape) + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)
