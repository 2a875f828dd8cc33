"""The inner loop of back-projection: rows of echoes summed onto a small patch of nodes.

float32 cannot hold the phase of a range of kilometres. So the range to the patch's centre is
worked out in float64, once a row, and each node's range is a small float32 step from that.
"""

import math
from typing import Any

import numpy as np

from onboard._kernels.cpu.jit import inline
from onboard._kernels.cpu.simd import (
    LANES,
    floor,
    fma,
    load,
    load_halves,
    maximum,
    minimum,
    phasor,
    shuffler,
    splat,
    sqrt,
    store,
    times,
    truncate,
    zip_high,
    zip_low,
)
from onboard._kernels.memory import cpu as memory

CHUNK = 32  # rows at a time
# A sight: twice the vector from antenna to centre, the range, its square, the sample's place, the
# phase in turns, and the row's weights in two sums.
_X, _Y, _Z, _RANGE, _SQUARE, _PLACE, _TURNS, _WEIGHT_A, _WEIGHT_B = range(9)
_SIGHT = 9

_pairs_low = shuffler(0, 1, 8, 9, 4, 5, 12, 13)
_pairs_high = shuffler(2, 3, 10, 11, 6, 7, 14, 15)


def staggered(samples: int) -> int:
    """A length for rows of complex64, at least `samples`, that starts neighbours in different cache sets."""
    return samples + (104 - samples) % 512


def scratch() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One thread's sights, the offsets of their rows, and the space between the passes."""
    return (
        np.empty(CHUNK * _SIGHT, np.float32),
        np.empty(CHUNK, np.int64),
        memory.empty((CHUNK * 3 * LANES,), np.float32),
        memory.empty((CHUNK * LANES,), np.int32),
    )


@inline
def set_sight(
    sights: Any, n: int, x: float, y: float, z: float, near_m: float, per_m: float, turns_per_m: float
) -> Any:
    """Fill in sight n from the vector between antenna and centre. Returns the range."""
    square = x * x + y * y + z * z
    range_m = math.sqrt(square)
    turns, at = range_m * turns_per_m, n * _SIGHT
    sights[at + _X], sights[at + _Y], sights[at + _Z] = 2 * x, 2 * y, 2 * z
    sights[at + _RANGE], sights[at + _SQUARE] = range_m, square
    sights[at + _PLACE], sights[at + _TURNS] = (range_m - near_m) * per_m, turns - np.floor(turns)
    return range_m


@inline
def weigh_sight(sights: Any, n: int, a: float, b: float) -> None:
    sights[n * _SIGHT + _WEIGHT_A], sights[n * _SIGHT + _WEIGHT_B] = a, b


@inline
def repeat_sight(sights: Any, n: int) -> None:
    """Make sight n the same as the one before it."""
    for at in range(n * _SIGHT, (n + 1) * _SIGHT):
        sights[at] = sights[at - _SIGHT]


@inline
def range_step(sights: Any, n: int, x: Any, y: Any, z: Any, square: Any) -> Any:
    """How much further than the centre some nodes are, free of cancellation."""
    at = n * _SIGHT
    more = fma(x, sights[at + _X], fma(y, sights[at + _Y], fma(z, sights[at + _Z], square)))
    return more / (sqrt(more + sights[at + _SQUARE]) + sights[at + _RANGE])


@inline
def place_of(sights: Any, n: int, step_m: Any, per_m: float) -> Any:
    return fma(step_m, per_m, sights[n * _SIGHT + _PLACE])


@inline
def project(
    samples: Any,
    pointers: Any,
    count: int,
    x: Any,
    y: Any,
    z: Any,
    per_m: float,
    turns_per_m: float,
    last: float,
) -> Any:
    """Two weighted sums, over `count` sights, for eight nodes at (x, y, z) from the centre.

    Places are held between 0 and `last`, and the sample after `last` is read too. Short passes
    run much faster than one long one, whose latency the processor cannot hide.
    """
    sights, offsets, between, places = pointers
    square = fma(x, x, fma(y, y, z * z))
    for n in range(count):
        step_m = range_step(sights, n, x, y, z, square)
        place = minimum(maximum(place_of(sights, n, step_m, per_m), 0.0), last)
        below = floor(place)
        store(places, n * LANES, truncate(below + below))
        store(between, 3 * n * LANES, place - below)
        store(between, (3 * n + 1) * LANES, fma(step_m, turns_per_m, sights[n * _SIGHT + _TURNS]))
    for n in range(count):
        cos, sin = phasor(load(between, (3 * n + 1) * LANES))
        store(between, (3 * n + 1) * LANES, cos)
        store(between, (3 * n + 2) * LANES, sin)
    a_real = a_imag = b_real = b_imag = splat(0.0)
    for n in range(count):
        row, at = offsets[n], n * LANES
        p = load_halves(samples, row + places[at], row + places[at + 4])
        q = load_halves(samples, row + places[at + 1], row + places[at + 5])
        r = load_halves(samples, row + places[at + 2], row + places[at + 6])
        s = load_halves(samples, row + places[at + 3], row + places[at + 7])
        near_pq, near_rs = zip_low(p, q), zip_low(r, s)
        rise_pq, rise_rs = zip_high(p, q) - near_pq, zip_high(r, s) - near_rs
        share = load(between, 3 * at)
        real = fma(_pairs_low(rise_pq, rise_rs), share, _pairs_low(near_pq, near_rs))
        imag = fma(_pairs_high(rise_pq, rise_rs), share, _pairs_high(near_pq, near_rs))
        real, imag = times(real, imag, load(between, 3 * at + LANES), load(between, 3 * at + 2 * LANES))
        a, b = sights[n * _SIGHT + _WEIGHT_A], sights[n * _SIGHT + _WEIGHT_B]
        a_real, a_imag = fma(real, a, a_real), fma(imag, a, a_imag)
        b_real, b_imag = fma(real, b, b_real), fma(imag, b, b_imag)
    return a_real, a_imag, b_real, b_imag
