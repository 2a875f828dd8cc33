"""The inner loop of back-projection: pulses summed onto a small patch of pixels.

float32 cannot hold the phase of a range of kilometres. So the range to the patch's centre is
worked out in float64, once a pulse, and each pixel's range is a small float32 step from that.
"""

import math
from typing import Any

import numpy as np
from numba import float32, int32, int64

from onboard._kernels.cpu.jit import inline, written
from onboard._kernels.cpu.phasors import phasor, times
from onboard._kernels.cpu.simd import (
    LANES,
    floor,
    fma,
    load,
    load_halves,
    maximum,
    minimum,
    shuffler,
    splat,
    sqrt,
    store,
    truncate,
    zip_high,
    zip_low,
)
from onboard._kernels.memory import cpu as memory

CHUNK = 32  # pulses at a time
# An entry of the table of lines of sight (LOS): twice the vector from antenna to centre, the range, its
# square, the fractional index of its sample, the phase in turns, and the pulse's weights in two sums.
_X, _Y, _Z, _RANGE, _SQUARE, _SAMPLE, _TURNS, _WEIGHT_A, _WEIGHT_B = range(9)
_ENTRY = 9
SCRATCH_TYPES = written(float32), written(int64), written(float32), written(int32)

_pairs_low = shuffler(0, 1, 8, 9, 4, 5, 12, 13)
_pairs_high = shuffler(2, 3, 10, 11, 6, 7, 14, 15)


def staggered(samples: int) -> int:
    """A length for rows of complex64, at least `samples`, that starts neighbours in different cache sets."""
    return samples + (104 - samples) % 512


def scratch() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One thread's lines of sight, the offsets of their pulses, and the values kept between the passes."""
    return (
        np.empty(CHUNK * _ENTRY, np.float32),
        np.empty(CHUNK, np.int64),
        memory.empty((CHUNK * 3 * LANES,), np.float32),
        memory.empty((CHUNK * LANES,), np.int32),
    )


@inline
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def set_los(table: Any, n: int, los: Any, near_m: float, per_m: float, turns_per_m: float) -> Any:
    """Fill in entry n from the vector between antenna and centre. Returns the range."""
    x, y, z = los
    square = x * x + y * y + z * z
    range_m = math.sqrt(square)
    turns, at = range_m * turns_per_m, n * _ENTRY
    table[at + _X], table[at + _Y], table[at + _Z] = 2 * x, 2 * y, 2 * z
    table[at + _RANGE], table[at + _SQUARE] = range_m, square
    table[at + _SAMPLE], table[at + _TURNS] = (range_m - near_m) * per_m, turns - np.floor(turns)
    return range_m


@inline
def weigh_los(table: Any, n: int, a: float, b: float) -> None:
    table[n * _ENTRY + _WEIGHT_A], table[n * _ENTRY + _WEIGHT_B] = a, b


@inline
def repeat_los(table: Any, n: int) -> None:
    """Make entry n the same as the one before it."""
    for at in range(n * _ENTRY, (n + 1) * _ENTRY):
        table[at] = table[at - _ENTRY]


@inline
def range_step(table: Any, n: int, x: Any, y: Any, z: Any, square: Any) -> Any:
    """How much further than the centre some pixels are, free of cancellation."""
    at = n * _ENTRY
    more = fma(x, table[at + _X], fma(y, table[at + _Y], fma(z, table[at + _Z], square)))
    return more / (sqrt(more + table[at + _SQUARE]) + table[at + _RANGE])


@inline
def sample_of(table: Any, n: int, step_m: Any, per_m: float) -> Any:
    return fma(step_m, per_m, table[n * _ENTRY + _SAMPLE])


@inline
def project(
    samples: Any,
    scratch: Any,
    count: int,
    x: Any,
    y: Any,
    z: Any,
    per_m: float,
    turns_per_m: float,
    last: float,
) -> Any:
    """Two weighted sums, over `count` pulses, for eight pixels at (x, y, z) from the centre.

    Sample indices are held between 0 and `last`, and the sample after `last` is read too. Short passes
    run much faster than one long one, whose latency the processor cannot hide.
    """
    table, offsets, between, indices = scratch
    square = fma(x, x, fma(y, y, z * z))
    for n in range(count):
        step_m = range_step(table, n, x, y, z, square)
        index = minimum(maximum(sample_of(table, n, step_m, per_m), 0.0), last)
        below = floor(index)
        store(indices, n * LANES, truncate(below + below))
        store(between, 3 * n * LANES, index - below)
        store(between, (3 * n + 1) * LANES, fma(step_m, turns_per_m, table[n * _ENTRY + _TURNS]))
    for n in range(count):
        cos, sin = phasor(load(between, (3 * n + 1) * LANES))
        store(between, (3 * n + 1) * LANES, cos)
        store(between, (3 * n + 2) * LANES, sin)
    a_real = a_imag = b_real = b_imag = splat(0.0)
    for n in range(count):
        pulse, at = offsets[n], n * LANES
        p = load_halves(samples, pulse + indices[at], pulse + indices[at + 4])
        q = load_halves(samples, pulse + indices[at + 1], pulse + indices[at + 5])
        r = load_halves(samples, pulse + indices[at + 2], pulse + indices[at + 6])
        s = load_halves(samples, pulse + indices[at + 3], pulse + indices[at + 7])
        near_pq, near_rs = zip_low(p, q), zip_low(r, s)
        rise_pq, rise_rs = zip_high(p, q) - near_pq, zip_high(r, s) - near_rs
        share = load(between, 3 * at)
        real = fma(_pairs_low(rise_pq, rise_rs), share, _pairs_low(near_pq, near_rs))
        imag = fma(_pairs_high(rise_pq, rise_rs), share, _pairs_high(near_pq, near_rs))
        real, imag = times(real, imag, load(between, 3 * at + LANES), load(between, 3 * at + 2 * LANES))
        a, b = table[n * _ENTRY + _WEIGHT_A], table[n * _ENTRY + _WEIGHT_B]
        a_real, a_imag = fma(real, a, a_real), fma(imag, a, a_imag)
        b_real, b_imag = fma(real, b, b_real), fma(imag, b, b_imag)
    return a_real, a_imag, b_real, b_imag
