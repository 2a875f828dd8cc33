"""The inner loop of back-projection: pulses summed onto a small patch of pixels.

float32 cannot hold the phase of a range of kilometres. So the range to the patch's centre is
worked out in float64, once a pulse, and each pixel's range is a small float32 step from that.

A pulse's real parts lie apart from its imaginary ones. Pixels come in order of range, so those of one vector
mostly read among `WIDE` consecutive samples. Then a load and a permute replace a gather, and a cubic about
their middle replaces the square root. Any other vector takes the slower, general way.
"""

import math
from typing import Any

import numpy as np
from numba import float32, int32, int64

from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import inline, written
from onboard._kernels.cpu.phasors import phasor, times
from onboard._kernels.cpu.simd import (
    WIDE,
    floor,
    fma,
    load_wide,
    maximum,
    minimum,
    permute,
    splat_wide,
    store,
)
from onboard._kernels.memory import cpu as memory

CHUNK = 32  # pulses at a time
# The table has a row of CHUNK for each of these. First the line of sight (LOS) to the patch's centre: twice
# its vector, its length, the fractional index of its sample, its phase, and the pulse's weights in two sums.
_X, _Y, _Z, _RANGE, _SAMPLE, _TURNS, _WEIGHT_A, _WEIGHT_B = range(0, 8 * CHUNK, CHUNK)
# Then one vector's cubic and phase, and for each of its pixels the sample and the phase.
_LEVEL, _SLOPE, _BEND, _TWIST, _PHASE, _PIXELS = range(8 * CHUNK, 14 * CHUNK, CHUNK)
_MOST_ERROR_RAD = 0.001  # that the cubic may leave out
_AHEAD = 64  # samples: the next patch is usually the one beyond this in range
SCRATCH_TYPES = written(float32), written(int64), written(int32)


def staggered(floats: int) -> int:
    """A length for rows, at least `floats`, that starts neighbours in different cache sets."""
    return floats + (16 - floats) % 32


def scratch() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One thread's table, the offsets of its pulses, and the first sample that a vector reads of each."""
    table = memory.zeros((_PIXELS + 2 * WIDE * CHUNK,), np.float32)
    return table, np.zeros(CHUNK, np.int64), np.zeros(CHUNK, np.int32)


@inline
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def set_los(table: Any, n: int, los: Any, near_m: float, zero_m: float, scales: Any) -> None:
    """Fill in entry n, of a pulse whose first sample is at `near_m`, and whose phase is 0 at `zero_m`."""
    (x, y, z), (per_m, turns_per_m) = los, scales
    range_m = math.sqrt(x * x + y * y + z * z)
    turns = (range_m - zero_m) * turns_per_m
    table[_X + n], table[_Y + n], table[_Z + n], table[_RANGE + n] = 2 * x, 2 * y, 2 * z, range_m
    table[_SAMPLE + n], table[_TURNS + n] = (range_m - near_m) * per_m, turns - np.floor(turns)


@inline
def weigh_los(table: Any, n: int, a: float, b: float) -> None:
    table[_WEIGHT_A + n], table[_WEIGHT_B + n] = a, b


@inline
def range_step(twice_los: Any, range_m: Any, x: Any, y: Any, z: Any) -> Any:
    """How much further than the centre some pixels are, free of cancellation."""
    more = fma(x, twice_los[0] + x, fma(y, twice_los[1] + y, z * (twice_los[2] + z)))
    return more / (simd.sqrt(fma(range_m, range_m, more)) + range_m)


@inline
def _middle(values: Any) -> Any:
    return (simd.lane(values, 0) + simd.lane(values, WIDE - 1)) * np.float32(0.5)


@inline
def _place_near(scratch: Any, count: int, pixels: Any, scales: Any, samples: int) -> bool:
    """Each pixel's sample, counted from a start for each pulse. Returns whether all are under `WIDE`."""
    (table, _, starts), (x, y, z), (per_m, turns_per_m) = scratch, pixels, scales
    mid_x, mid_y, mid_z = _middle(x), _middle(y), _middle(z)
    turns_per_sample = np.float32(turns_per_m / per_m)
    nearest_m3 = (WIDE / 2 / per_m) ** 4 * 1.25 * math.pi * turns_per_m / _MOST_ERROR_RAD
    for n in range(0, count, WIDE):
        los = load_wide(table, _X + n), load_wide(table, _Y + n), load_wide(table, _Z + n)
        range_m = load_wide(table, _RANGE + n)
        step_m = range_step(los, range_m, mid_x, mid_y, mid_z)
        range_m, sample = range_m + step_m, fma(step_m, per_m, load_wide(table, _SAMPLE + n))
        start = minimum(maximum(floor(sample - (WIDE - 1) / 2), 0.0), samples - WIDE - 1)
        level, half = sample - start, 0.5 / range_m
        store(starts, n, simd.truncate(start))
        store(table, _LEVEL + n, simd.if_less(nearest_m3, range_m * range_m * range_m, level, -1.0))
        store(table, _SLOPE + n, half * per_m)
        bend = half * half * half * -per_m
        store(table, _BEND + n, bend)
        store(table, _TWIST + n, bend * half * half * -2.0)
        store(
            table,
            _PHASE + n,
            fma(step_m, turns_per_m, load_wide(table, _TURNS + n)) - level * turns_per_sample,
        )
    dx, dy, dz = x - mid_x, y - mid_y, z - mid_z
    square = fma(dx, x + mid_x, fma(dy, y + mid_y, dz * (z + mid_z)))
    low = high = splat_wide(0.0)
    for n in range(count):
        more = fma(dx, table[_X + n], fma(dy, table[_Y + n], fma(dz, table[_Z + n], square)))
        slope = fma(fma(more, table[_TWIST + n], table[_BEND + n]), more, table[_SLOPE + n])
        sample = fma(slope, more, table[_LEVEL + n])
        low, high = minimum(low, sample), maximum(high, sample)
        store(table, _PIXELS + 2 * n * WIDE, sample)
        store(table, _PIXELS + (2 * n + 1) * WIDE, fma(sample, turns_per_sample, table[_PHASE + n]))
    return not simd.lanes_above(maximum(high - (WIDE - 1e-3), simd.negative(low)), splat_wide(0.0))


@inline
def _place_anywhere(table: Any, count: int, pixels: Any, scales: Any, samples: int) -> None:
    """Each pixel's sample, counted from the pulse's first, and held short of its last."""
    (x, y, z), (per_m, turns_per_m), last = pixels, scales, (samples - 1) * (1 - 2e-7)
    for n in range(count):
        step_m = range_step((table[_X + n], table[_Y + n], table[_Z + n]), table[_RANGE + n], x, y, z)
        sample = fma(step_m, per_m, table[_SAMPLE + n])
        store(table, _PIXELS + 2 * n * WIDE, minimum(maximum(sample, 0.0), last))
        store(table, _PIXELS + (2 * n + 1) * WIDE, fma(step_m, turns_per_m, table[_TURNS + n]))


@inline
def _neighbours(echoes: Any, at: int, indices: Any) -> Any:
    simd.prefetch_far(simd.address_of(echoes, at + _AHEAD))
    return permute(load_wide(echoes, at), indices), permute(load_wide(echoes, at + 1), indices)


@inline
def project(source: Any, scratch: Any, count: int, pixels: Any, scales: Any, weighted: bool) -> Any:
    """The sums over `count` pulses, for a vector of pixels at (x, y, z) from the centre.

    `source` has the echoes, the offset of a pulse's imaginary parts, and its samples: more than `WIDE`.
    An offset of 1 means complex64 echoes, which always take the general way.
    A range beyond either end takes that end's sample. Returns the two parts of each of the two `weighted`
    sums, or else first those of the plain sum.
    """
    (echoes, plane, samples), (table, offsets, starts) = source, scratch
    is_near = plane > 1 and _place_near(scratch, count, pixels, scales, samples)
    if not is_near:
        _place_anywhere(table, count, pixels, scales, samples)
    a_real = a_imag = b_real = b_imag = splat_wide(0.0)
    for n in range(count):
        sample = load_wide(table, _PIXELS + 2 * n * WIDE)
        share, indices, at = sample - floor(sample), simd.truncate(sample), offsets[n]
        if is_near:
            real, next_real = _neighbours(echoes, at + starts[n], indices)
            imag, next_imag = _neighbours(echoes, at + starts[n] + plane, indices)
        elif plane == 1:
            indices = simd.truncate(2 * floor(sample))
            real, imag = simd.gather_pairs(echoes, at, indices)
            next_real, next_imag = simd.gather_pairs(echoes, at + 2, indices)
        else:
            real, next_real = simd.gather_pairs(echoes, at, indices)
            imag, next_imag = simd.gather_pairs(echoes, at + plane, indices)
        real, imag = fma(next_real - real, share, real), fma(next_imag - imag, share, imag)
        cos, sin = phasor(load_wide(table, _PIXELS + (2 * n + 1) * WIDE))
        if weighted:
            (real, imag), a, b = times(real, imag, cos, sin), table[_WEIGHT_A + n], table[_WEIGHT_B + n]
            a_real, a_imag = fma(real, a, a_real), fma(imag, a, a_imag)
            b_real, b_imag = fma(real, b, b_real), fma(imag, b, b_imag)
        else:
            a_real, a_imag = fma(real, cos, a_real), fma(imag, cos, a_imag)
            b_real, b_imag = fma(imag, sin, b_real), fma(real, sin, b_imag)
    return (
        (a_real, a_imag, b_real, b_imag) if weighted else (a_real - b_real, a_imag + b_imag, b_real, b_imag)
    )
