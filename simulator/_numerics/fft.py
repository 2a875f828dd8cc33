"""The plan of the range FFT that pulses and clutter go through. Its loops are in `kernels`.

This FFT is kept because it is 2.2 times as fast as scipy.fft at 2048 points and 2.7 times at 3072 (complex64,
one core), and runs inside the compiled loop over pulses. With two FFTs a pulse at 20 kHz, scipy's would add
0.13 of a core to the heaviest Ku flight, which already needs 0.8 to keep real time.

A size is 2 to 11 blocks of a power of four. Passes in place split it into those blocks, and then by fours
into runs of 64, each of which is transformed at once. A spectrum is (2, size) float32, the real parts and
then the imaginary, with its bins in a scrambled order that spares both directions a reordering.
"""

import math
from typing import NamedTuple

import numpy as np

from simulator._numerics.simd import LANES, RADICES

_POWERS = range(3, 10)


class EchoFftPlan(NamedTuple):
    passes: np.ndarray  # (passes, 3): the radix, the stride, and where its twiddles start
    twiddles: np.ndarray  # flat, beginning with those of a run of 64
    bins: np.ndarray  # the signed frequency bin at each place of a spectrum


def fast_size(least: float) -> int:
    """The first size from `least` on that has a transform."""
    return min(size for power in _POWERS for blocks in RADICES if (size := blocks * 4**power) >= least)


def make_plan(size: int) -> EchoFftPlan:
    power = max(power for power in _POWERS if size % 4**power == 0 and size // 4**power in RADICES)
    radices = [size // 4**power, *[4] * (power - 3)]
    if radices[:2] == [2, 4]:  # one pass fewer
        radices[:2] = [8]
    tables, passes, stride = [_twiddles(LANES, LANES)], [], size
    for radix in radices:
        stride //= radix
        passes.append((radix, stride, sum(map(len, tables))))
        tables.append(_twiddles(radix, stride))
    bins = np.arange(size).reshape(stride, *radices[::-1]).T.ravel()
    signed = (bins + size // 2) % size - size // 2
    return EchoFftPlan(np.array(passes), aligned(np.concatenate(tables)), signed.astype(np.int32))


def places(plan: EchoFftPlan, bins: np.ndarray) -> np.ndarray:
    """Where signed frequency bins lie in a spectrum."""
    return np.argsort(plan.bins)[bins + len(plan.bins) // 2].astype(np.uint32)


def _twiddles(radix: int, stride: int) -> np.ndarray:
    """For each vector of the stride and each output but the first: the real parts, then the imaginary."""
    at = np.arange(stride).reshape(-1, 1, LANES)
    return planes(np.exp(-2j * np.pi * at * np.arange(1, radix)[:, None] / (radix * stride))).ravel()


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
