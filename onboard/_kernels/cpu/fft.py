"""Fourier transforms, one in each lane of a wide vector, for use inside kernels.

A transform works in place on consecutive points of `WIDE_POINT` floats: the real parts, then the
imaginary. `forward` leaves the bins in the order of `FftPlan.order`, and `inverse` takes them so, which
spares both the reordering. Neither scales.

It is written out here because scipy.fft cannot be called inside a kernel, where the data are in cache.
On one core of a Zen 3, with eight lanes and 1024 gates, in µs a pulse:

                                          the whole kernel   on scipy.fft   its bare FFTs
    compression, with 1536 points               3.6              11.3            8.5
    Doppler spectra, of 1024 pulses             1.8               8.7            5.2
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from onboard._kernels.cpu.butterflies import dft, load, spread, store
from onboard._kernels.cpu.codelets import FloatPointer, codelet, for_range, if_equal
from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.simd import WIDE, WIDE_POINT, pointer

_RADICES = (8, 4, 6, 5, 3, 2)
_CACHED_POINTS = 256  # they fit in a first-level cache


class FftPlan(NamedTuple):
    steps: np.ndarray  # (passes, 5) int64: radix, first point, stride, groups, first twiddle
    twiddles: np.ndarray  # complex64
    order: np.ndarray  # the bin that each point holds after `forward`


@cache
def plan(length: int, count: int = 1) -> FftPlan:
    """For `count` transforms, end to end, of a length whose only prime factors are 2, 3 and 5."""
    passes, tables, order, stride = [], [np.zeros(0)], np.zeros(1, np.int64), length
    for radix in _factors(length):
        stride //= radix
        passes.append((radix, stride, sum(map(len, tables))))
        turns = np.outer(np.arange(stride), np.arange(1, radix)) / (radix * stride)
        tables.append(np.exp(-2j * np.pi * turns).ravel())
        order = (order[:, None] + len(order) * np.arange(radix)).ravel()
    steps = np.array(_depth_first(passes, 0, length * count), np.int64).reshape(-1, 5)
    return FftPlan(steps, np.concatenate(tables).astype(np.complex64), order)


def _factors(length: int) -> list[int]:
    """The fewest radices, and of those the most even."""
    if length == 1:
        return []
    choices = [[radix, *_factors(length // radix)] for radix in _RADICES if length % radix == 0]
    if not choices:
        raise ValueError(f"no transform has the factor {length}")
    return min(choices, key=lambda radices: (len(radices), sum(radices)))


def _depth_first(passes: list[tuple[int, int, int]], first: int, points: int) -> list[tuple[int, ...]]:
    """Finish each part that fits in the cache before starting on the next."""
    if not passes:
        return []
    radix, stride, twiddle = passes[0]
    size = radix * stride
    if points > max(size, _CACHED_POINTS):
        return [step for at in range(first, first + points, size) for step in _depth_first(passes, at, size)]
    return [(radix, first, stride, points // size, twiddle), *_depth_first(passes[1:], first, points)]


def _butterfly(work: FloatPointer, radix: int, stride: Any, twiddles: FloatPointer | None, sign: int) -> None:
    places = work.strided(stride, radix)
    points = [load(place) for place in places]
    if twiddles and sign > 0:
        points[1:] = [point * spread(twiddles, k).conjugate() for k, point in enumerate(points[1:])]
    for k, (place, point) in enumerate(zip(places, dft(points, sign), strict=True)):
        store(place, point * spread(twiddles, k - 1) if k and twiddles and sign < 0 else point)


def _pass(sign: int, base: FloatPointer, table: FloatPointer, *step: Any) -> None:
    """Emit the code for any one of `FftPlan.steps`."""
    wanted, first, stride, groups, twiddle = step
    builder, work, twiddles = base.builder, base.after(first), table.after(twiddle, 2)
    for radix in _RADICES:
        with if_equal(builder, wanted, radix), for_range(builder, 0, groups) as group:
            start = work.after(builder.mul(group, stride), WIDE_POINT * radix)
            _butterfly(start, radix, stride, None, sign)
            with for_range(builder, 1, stride) as k:
                _butterfly(start.after(k), radix, stride, twiddles.after(k, 2 * (radix - 1)), sign)


_forward_pass, _inverse_pass = codelet(partial(_pass, -1), WIDE), codelet(partial(_pass, 1), WIDE)


@inline
def forward(work: Any, steps: np.ndarray, twiddles: np.ndarray) -> None:
    """X[k] = Σ x[n]·exp(−j2πnk/N), at the pointer `work`, best on a cache line."""
    for k in range(len(steps)):
        _forward_pass(
            work, pointer(twiddles), steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        )


@inline
def inverse(work: Any, steps: np.ndarray, twiddles: np.ndarray) -> None:
    """Undoes `forward`, but for a factor of the length."""
    for k in range(len(steps) - 1, -1, -1):
        _inverse_pass(
            work, pointer(twiddles), steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        )
