"""Pulse-pair correlations on the CPU."""

from typing import Any

import numpy as np
from numba import complex64, int32

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.phasors import times
from onboard._kernels.cpu.simd import (
    WIDE,
    WIDE_POINT,
    load_complex_wide,
    negative,
    pointer,
    pointer_at,
    prefetch_far,
    splat_wide,
    store_complex_wide,
)
from onboard._kernels.pending import Pending, Ready


def correlate(before: Any, data: Any, pairs: np.ndarray, weights: np.ndarray) -> Pending[np.ndarray]:
    out = np.zeros((len(pairs), data.shape[1]), np.complex64)
    _correlate(before, data, pairs, weights, out)
    return Ready(out)


@inline
def _address(before: Any, data: Any, pulse: int) -> int:
    if pulse < len(before):
        return np.intp(before.ctypes.data) + pulse * before.strides[0]
    return np.intp(data.ctypes.data) + (pulse - len(before)) * data.strides[0]


@kernel(given(complex64, 2), given(complex64, 2), given(int32, 3), given(complex64, 2), written(complex64, 2))
def _correlate(before: Any, data: Any, pairs: Any, weights: Any, out: Any) -> None:
    (lags, count, _), gates = pairs.shape, out.shape[1]
    for i in range(count):
        for k in range(lags):  # innermost, since the lags share pulses
            a = pointer_at(_address(before, data, pairs[k, i, 0]), np.float32)
            b = pointer_at(_address(before, data, pairs[k, i, 1]), np.float32)
            next_a = _address(before, data, pairs[k, min(i + 1, count - 1), 0])
            next_b = _address(before, data, pairs[k, min(i + 1, count - 1), 1])
            weight, sums = weights[k, i], pointer(out[k])
            for at in range(0, gates // WIDE * WIDE_POINT, WIDE_POINT):
                for line in range(0, 4 * WIDE_POINT, 64):
                    prefetch_far(next_a + 4 * at + line)
                    prefetch_far(next_b + 4 * at + line)
                (a_real, a_imag), (b_real, b_imag) = load_complex_wide(a, at), load_complex_wide(b, at)
                real, imag = times(a_real, negative(a_imag), b_real, b_imag)
                real, imag = times(real, imag, splat_wide(weight.real), splat_wide(weight.imag))
                sum_real, sum_imag = load_complex_wide(sums, at)
                store_complex_wide(sums, at, sum_real + real, sum_imag + imag)
            for g in range(gates // WIDE * WIDE, gates):
                out[k, g] += weight * complex(a[2 * g], -a[2 * g + 1]) * complex(b[2 * g], b[2 * g + 1])
