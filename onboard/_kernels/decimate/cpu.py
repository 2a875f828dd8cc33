"""The decimating filter on the CPU.

Pulses that add to the same slots form a group. If they are evenly spaced and their taps lie on straight
lines, as they do at a high PRF, two running sums replace a phasor and six taps for each pulse.
"""

from typing import Any

import numpy as np
from numba import complex64, float32, int32, int64

from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.phasors import phasor, times
from onboard._kernels.cpu.simd import (
    WIDE,
    add_to,
    fma,
    load_complex_wide,
    load_wide,
    negative,
    pointer,
    prefetch_far,
    splat_wide,
    store,
    store_complex_wide,
)
from onboard._kernels.decimate import DECIMATION_TAPS as TAPS
from onboard._kernels.memory import cpu as memory

_STREAMS = 8  # pulses read side by side: more than this defeats the processor's prefetcher
_MOST_TAP_ERROR, _MOST_TURNS_ERROR = 0.008, 3e-4  # that `_add_evenly` may make in any one pulse


class FilterAccumulator:
    def __init__(self, slots: int, gates: int, threads: int = 1) -> None:
        self._threads = threads
        self._sums = memory.zeros((-(-gates // WIDE), slots, 2 * WIDE), np.float32)

    def add(
        self,
        data: np.ndarray,
        turns: np.ndarray,
        centroid_hz: np.ndarray,
        dt_s: np.ndarray,
        slot: np.ndarray,
        taps: np.ndarray,
    ) -> None:
        data, turns, centroid_hz = map(_widened, (data, turns, centroid_hz))

        def work(start: int, stop: int) -> None:
            lines = np.empty(2 * TAPS, np.float32)
            _add(data, turns, centroid_hz, dt_s, slot, taps, self._sums, lines, start, stop)

        in_parts(work, len(self._sums), self._threads)

    def take(self, slot: np.ndarray, turns: np.ndarray, out: np.ndarray) -> None:
        _take(self._sums, slot, _widened(turns), widened := _widened(out))
        if widened is not out:
            out[:] = widened[:, : out.shape[1]]


def _widened(array: np.ndarray) -> np.ndarray:
    """With at least a vector of gates."""
    short = WIDE - array.shape[-1]
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, short)]) if short > 0 else array


@inline
def _add_each(group: Any, gate: int, turning: Any, tap: Any, ring: Any) -> None:
    """Add a group's pulses to one vector of gates, each with its own phasor and taps."""
    (source, gates, first, last), (turns, centroid_hz, dt_s) = group, turning
    r0 = r1 = r2 = r3 = r4 = r5 = i0 = i1 = i2 = i3 = i4 = i5 = splat_wide(0.0)
    for n in range(first, last):
        cos, sin = phasor(fma(centroid_hz, dt_s[n], turns))
        real, imag = load_complex_wide(source, 2 * (n * gates + gate))
        imag, real = times(imag, real, cos, sin)  # swapping the parts conjugates the phasor
        at = n * TAPS
        r0, i0 = fma(real, tap[at], r0), fma(imag, tap[at], i0)
        r1, i1 = fma(real, tap[at + 1], r1), fma(imag, tap[at + 1], i1)
        r2, i2 = fma(real, tap[at + 2], r2), fma(imag, tap[at + 2], i2)
        r3, i3 = fma(real, tap[at + 3], r3), fma(imag, tap[at + 3], i3)
        r4, i4 = fma(real, tap[at + 4], r4), fma(imag, tap[at + 4], i4)
        r5, i5 = fma(real, tap[at + 5], r5), fma(imag, tap[at + 5], i5)
    target, base, k, slots = ring
    for real, imag in ((r0, i0), (r1, i1), (r2, i2), (r3, i3), (r4, i4), (r5, i5)):
        add_to(target, (base + k) * 2 * WIDE, real)
        add_to(target, (base + k) * 2 * WIDE + WIDE, imag)
        k = k + 1 if k + 1 < slots else 0


@inline
def _fit_lines(tap: Any, first: int, last: int, lines: Any) -> bool:
    """Fit each tap of a group as lines[j] + lines[TAPS + j]·(last − n). Returns whether they all fit."""
    count = last - first
    middle, largest, worst = (count + 1) / 2, 0.0, 0.0
    for j in range(TAPS):
        mean = slope = 0.0
        for n in range(first, last):
            mean += tap[n * TAPS + j] / count
            slope += tap[n * TAPS + j] * (last - n - middle) * 12 / (count**3 - count)
        lines[j], lines[TAPS + j], largest = mean - slope * middle, slope, max(largest, abs(mean))
        for n in range(first, last):
            worst = max(worst, abs(lines[j] + slope * (last - n) - tap[n * TAPS + j]))
    return worst < _MOST_TAP_ERROR * largest


@inline
def _is_even(dt_s: Any, first: int, last: int, fastest_hz: float) -> bool:
    """Whether every gate's phase advances by equal steps over a group."""
    step_s, worst = (dt_s[last - 1] - dt_s[first]) / (last - 1 - first), 0.0
    for n in range(first, last):
        late_s = dt_s[n] - dt_s[first] - (n - first) * step_s
        worst = max(worst, abs(late_s) * fastest_hz)
    return worst < _MOST_TURNS_ERROR


@inline
def _add_evenly(group: Any, gate: int, turning: Any, lines: Any, ring: Any) -> None:
    """The same for even pulses and straight taps: Horner's rule gives Σ x and Σ (last − n)·x, demodulated."""
    (source, gates, first, last), (turns, centroid_hz, dt_s) = group, turning
    cos, sin = phasor(centroid_hz * ((dt_s[last - 1] - dt_s[first]) / (last - 1 - first)))
    minus_sin = negative(sin)
    sum_re, sum_im = moment_re, moment_im = load_complex_wide(source, 2 * (first * gates + gate))
    for n in range(first + 1, last):
        real, imag = load_complex_wide(source, 2 * (n * gates + gate))
        sum_re, sum_im = (
            fma(sum_re, cos, fma(sum_im, minus_sin, real)),
            fma(sum_re, sin, fma(sum_im, cos, imag)),
        )
        moment_re, moment_im = (
            fma(moment_re, cos, fma(moment_im, minus_sin, sum_re)),
            fma(moment_re, sin, fma(moment_im, cos, sum_im)),
        )
    cos, sin = phasor(fma(centroid_hz, dt_s[last - 1], turns))
    sum_im, sum_re = times(sum_im, sum_re, cos, sin)
    moment_im, moment_re = times(moment_im, moment_re, cos, sin)
    target, base, k, slots = ring
    for j in range(TAPS):
        at, level, slope = (base + k) * 2 * WIDE, lines[j], lines[TAPS + j]
        store(target, at, fma(sum_re, level, fma(moment_re, slope, load_wide(target, at))))
        store(target, at + WIDE, fma(sum_im, level, fma(moment_im, slope, load_wide(target, at + WIDE))))
        k = k + 1 if k + 1 < slots else 0


@kernel(
    *(given(complex64, 2), given(float32), given(float32), given(float32)),
    *(given(int32), given(float32, 2), written(float32, 3), written(float32), int64, int64),
)
def _add(
    data: np.ndarray,
    turns: np.ndarray,
    centroid_hz: np.ndarray,
    dt_s: np.ndarray,
    slot: np.ndarray,
    taps: np.ndarray,
    sums: np.ndarray,
    lines: np.ndarray,
    start: int,
    stop: int,
) -> None:
    (pulses, gates), slots = data.shape, sums.shape[1]
    target, tap, times_s, line = pointer(sums), pointer(taps), pointer(dt_s), pointer(lines)
    first, fastest_hz = 0, max(centroid_hz.max(), -centroid_hz.min())
    while first < pulses:
        last = first + 1
        while last < min(pulses, first + _STREAMS) and slot[last] == slot[first]:
            last += 1
        group = pointer(data), gates, first, last
        even = (
            last - first > 3
            and _is_even(times_s, first, last, fastest_hz)
            and _fit_lines(tap, first, last, line)
        )
        for vector in range(start, stop):
            gate = min(vector * WIDE, gates - WIDE)  # the last vector overlaps the one before
            turning = load_wide(pointer(turns), gate), load_wide(pointer(centroid_hz), gate), times_s
            ring = target, vector * slots, int(slot[first]), slots
            if even:
                for n in range(_STREAMS * WIDE // 8):  # the next group, in the order of its memory
                    prefetch_far(data.ctypes.data + 8 * (last * gates + _STREAMS * vector * WIDE + 8 * n))
                _add_evenly(group, gate, turning, line, ring)
            else:
                _add_each(group, gate, turning, tap, ring)
        first = last


@kernel(written(float32, 3), given(int32), given(float32, 2), written(complex64, 2))
def _take(sums: np.ndarray, slot: np.ndarray, turns: np.ndarray, out: np.ndarray) -> None:
    (vectors, slots, _), gates = sums.shape, out.shape[1]
    source, target = pointer(sums), pointer(out)
    for vector in range(vectors):
        gate = min(vector * WIDE, gates - WIDE)
        for m in range(len(slot)):
            at = (vector * slots + slot[m]) * 2 * WIDE
            cos, sin = phasor(load_wide(pointer(turns), m * gates + gate))
            real, imag = times(load_wide(source, at), load_wide(source, at + WIDE), cos, sin)
            store_complex_wide(target, 2 * (m * gates + gate), real, imag)
            store(source, at, splat_wide(0.0))
            store(source, at + WIDE, splat_wide(0.0))
