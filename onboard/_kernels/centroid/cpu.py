"""Pulse-pair correlations on the CPU."""

from typing import Any

import numpy as np
from numba import complex64, int32

from onboard._kernels.cpu.jit import given, kernel, written


def correlate(before: Any, data: Any, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros((len(pairs), data.shape[1]), np.complex64)
    _correlate(before, data, pairs, weights, out)
    return out


@kernel(given(complex64, 2), given(complex64, 2), given(int32, 3), given(complex64, 2), written(complex64, 2))
def _correlate(before: Any, data: Any, pairs: Any, weights: Any, out: Any) -> None:
    held = len(before)
    for i in range(pairs.shape[1]):
        for k in range(pairs.shape[0]):  # innermost, since the lags share pulses
            first, second, weight, sums = pairs[k, i, 0], pairs[k, i, 1], weights[k, i], out[k]
            a = before[first] if first < held else data[first - held]
            b = before[second] if second < held else data[second - held]
            for g in range(len(sums)):
                sums[g] += weight * (a[g].conjugate() * b[g])
