"""Pulses on the CPU: their ring, their merging into virtual ones, and their upsampling.

A pulse at the gates' own spacing is complex64. An upsampled one is a plane of real parts, and then one of
imaginary parts, each UPSAMPLE times its stride. Every loop runs along range, so nothing is gathered.
"""

import math
from typing import Any

import numpy as np
from numba import complex64, float32, float64, from_dtype, int64

from onboard._kernels import focus as f
from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.phasors import phasor
from onboard._kernels.cpu.simd import WIDE, fma, load_wide, pointer, splat_wide, store
from onboard._kernels.focus import MERGE_TAPS, TAP_PHASES, UPSAMPLE, UPSAMPLE_TAPS
from onboard._kernels.memory import cpu as memory

_GROUP = 8  # pulses that are shifted before they are added to their virtual ones
_BEFORE = UPSAMPLE_TAPS // 2 - 1  # the taps before a sample's own
_repeated = simd.shuffler(*(lane // UPSAMPLE * 2 for lane in range(WIDE)))
_swapped = simd.shuffler(*(lane ^ 1 for lane in range(WIDE)))
_alternating = simd.shuffler(*(lane + lane % 2 * WIDE for lane in range(WIDE)))


class EchoRing:
    def __init__(self, slots: int, gates: int, taps: np.ndarray | None) -> None:
        self.gates, self._taps, stride = gates, None if taps is None else widened(taps), f.stride_of(gates)
        self.floats = memory.zeros((slots, 2 * stride * (1 if taps is None else UPSAMPLE)), np.float32)
        self._space = memory.empty((working_floats(stride),), np.float32)

    def put(self, data: np.ndarray, slot: int) -> None:
        if self._taps is not None:
            _put_upsampled(data, self._taps, self._space, self.floats, slot)
        else:
            slots = np.arange(slot, slot + len(data)) % len(self.floats)
            self.floats.view(np.complex64)[slots, : self.gates] = data

    def samples(self) -> np.ndarray:
        if self._taps is None:
            return self.floats.view(np.complex64)[:, : self.gates]
        real, imag = np.split(self.floats, 2, axis=1)
        return (real + 1j * imag)[:, : self.gates * UPSAMPLE]


def widened(taps: np.ndarray) -> np.ndarray:
    """Upsampling taps, with each row repeated to fill a vector."""
    return np.tile(taps, WIDE // UPSAMPLE).astype(np.float32)


def working_floats(stride: int) -> int:
    """The space that merging and upsampling need, for pulses of this stride."""
    return 2 * (_GROUP + 1) * (stride + UPSAMPLE_TAPS)


@inline
def first_from(values: Any, low: int, high: int, least: float) -> int:
    """The first place between `low` and `high` of rising `values` that has at least this."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < least else (low, middle)
    return low


@inline
def _vector(values: Any, at: int) -> Any:
    return load_wide(values, at)


@inline
def _spread(values: Any, at: int) -> Any:
    return splat_wide(values[at])


@inline
def _twelve(taps: Any, at: int, step: int, get: Any) -> Any:
    """UPSAMPLE_TAPS vectors. As a tuple they can stay in registers while a loop stores its results."""
    a, b, c = at, at + 4 * step, at + 8 * step
    return (
        *(get(taps, a), get(taps, a + step), get(taps, a + 2 * step), get(taps, a + 3 * step)),
        *(get(taps, b), get(taps, b + step), get(taps, b + 2 * step), get(taps, b + 3 * step)),
        *(get(taps, c), get(taps, c + step), get(taps, c + 2 * step), get(taps, c + 3 * step)),
    )


@inline
def _filtered(source: Any, at: int, step: int, taps: Any) -> Any:
    even = odd = splat_wide(0.0)
    for j in range(0, UPSAMPLE_TAPS, 2):
        even = fma(load_wide(source, at + j * step), taps[j], even)
        odd = fma(load_wide(source, at + (j + 1) * step), taps[j + 1], odd)
    return even + odd


@inline
def _upsample(
    source: Any, at: int, gates: int, taps: Any, space: Any, target: Any, to: int, plane: int
) -> None:
    """One pulse. With each gate repeated UPSAMPLE times, a vector of taps meets a plain load."""
    for part in range(2):
        for n in range(UPSAMPLE * _BEFORE):
            space[n] = 0
        whole = max(gates - WIDE // 2, 0) // (WIDE // UPSAMPLE) * (WIDE // UPSAMPLE)  # no load passes the end
        for gate in range(0, whole, WIDE // UPSAMPLE):
            some = load_wide(source, at + 2 * gate + part)
            store(space, UPSAMPLE * (gate + _BEFORE), _repeated(some, some))
        for gate in range(whole, gates):
            value = source[at + 2 * gate + part]
            for n in range(UPSAMPLE):
                space[UPSAMPLE * (gate + _BEFORE) + n] = value
        for n in range(UPSAMPLE * UPSAMPLE_TAPS):
            space[UPSAMPLE * (gates + _BEFORE) + n] = 0
        twelve = _twelve(taps, 0, WIDE, _vector)
        for sample in range(0, UPSAMPLE * gates, WIDE):
            store(target, to + part * plane + sample, _filtered(space, sample, UPSAMPLE, twelve))


@kernel(given(complex64, 2), given(float32, 2), written(float32), written(float32, 2), int64)
def _put_upsampled(
    data: np.ndarray, taps: np.ndarray, space: np.ndarray, ring: np.ndarray, slot: int
) -> None:
    (pulses, gates), (slots, floats) = data.shape, ring.shape
    for n in range(pulses):
        to = (slot + n) % slots * floats
        _upsample(
            pointer(data), 2 * n * gates, gates, pointer(taps), pointer(space), pointer(ring), to, floats // 2
        )


@inline
def _shift(pulse: Any, shift_m: float, taps: Any, scales: Any, floats: int, space: Any, to: int) -> None:
    """Put a pulse in `space[to:]`, as if its first gate were `shift_m` further."""
    (source, at, length, stride), gates, turns = pulse, shift_m * scales[0], shift_m * scales[1]
    row, first = int((gates - np.floor(gates)) * (TAP_PHASES - 1e-6)), 2 * (int(np.floor(gates)) - _BEFORE)
    at += first
    soon = simd.address_of(source, at + 2 * stride)
    if first < 0 or first + floats + 2 * UPSAMPLE_TAPS > length:  # it needs zeros beyond an end
        for k in range(floats + 2 * UPSAMPLE_TAPS):
            space[_GROUP * floats + k] = source[at + k] if 0 <= first + k < length else np.float32(0)
        source, at = space, _GROUP * floats
    cos, sin = phasor(splat_wide(turns - np.floor(turns)))
    sin = _alternating(simd.negative(sin), sin)
    twelve = _twelve(taps, row * UPSAMPLE_TAPS, 1, _spread)
    for k in range(0, floats, WIDE):
        simd.prefetch_far(soon + 4 * k)
        total = _filtered(source, at + k, 2, twelve)
        store(space, to + k, fma(_swapped(total, total), sin, total * cos))


@inline
def _share(space: Any, count: int, weights: Any, floats: int, target: Any, rows: Any) -> None:
    """Add `count` shifted pulses to the MERGE_TAPS virtual ones that start at `rows`."""
    for k in range(0, floats, WIDE):
        s0, s1 = load_wide(target, rows[0] + k), load_wide(target, rows[1] + k)
        s2, s3 = load_wide(target, rows[2] + k), load_wide(target, rows[3] + k)
        s4, s5 = load_wide(target, rows[4] + k), load_wide(target, rows[5] + k)
        s6, s7 = load_wide(target, rows[6] + k), load_wide(target, rows[7] + k)
        for n in range(count):
            pulse, at = load_wide(space, n * floats + k), n * MERGE_TAPS
            s0, s1 = fma(pulse, weights[at], s0), fma(pulse, weights[at + 1], s1)
            s2, s3 = fma(pulse, weights[at + 2], s2), fma(pulse, weights[at + 3], s3)
            s4, s5 = fma(pulse, weights[at + 4], s4), fma(pulse, weights[at + 5], s5)
            s6, s7 = fma(pulse, weights[at + 6], s6), fma(pulse, weights[at + 7], s7)
        for j, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(target, rows[j] + k, total)


@inline
def _merge(
    source: Any, parent: Any, child: Any, table: Any, taps: Any, scales: Any, target: Any, work: Any
) -> None:
    (columns, size), (shift_taps, merge_taps) = table, taps
    (space, weights, rows), floats = work, 2 * child.gates
    for k in range(2 * child.offset, 2 * (child.offset + (child.count + 1) * child.stride), WIDE):
        store(target, k, splat_wide(0.0))
    start_m, reach_m, end = (
        columns[child.first],
        MERGE_TAPS / 2 * child.spacing_m,
        parent.first + parent.count,
    )
    start = first_from(columns, parent.first, end, start_m - reach_m)
    stop, count = first_from(columns, start, end, columns[child.first + child.count - 1] + reach_m), 0
    for n in range(start, stop):
        x, y = child.centre_m[0] - columns[f.X_M * size + n], child.centre_m[1] - columns[f.Y_M * size + n]
        z = child.centre_m[2] - columns[f.Z_M * size + n]
        shift_m = math.sqrt(x * x + y * y + z * z) - child.lead_m - columns[f.NEAR_M * size + n]
        at = 2 * (parent.offset + int(columns[f.SLOT * size + n]) * parent.stride)
        _shift(
            (source, at, 2 * parent.gates, 2 * parent.stride),
            shift_m,
            shift_taps,
            scales,
            floats,
            space,
            count * floats,
        )
        place = (columns[n] - start_m) / child.spacing_m
        below = np.floor(place)
        row = int((place - below) * (TAP_PHASES - 1e-6)) * MERGE_TAPS
        for j in range(MERGE_TAPS):
            weights[count * MERGE_TAPS + j] = merge_taps[row + j] * columns[f.GAIN_M * size + n]
        count += 1
        if (
            count == _GROUP
            or n + 1 == stop
            or np.floor((columns[n + 1] - start_m) / child.spacing_m) != below
        ):
            for j in range(MERGE_TAPS):
                number = int(below) + j + 1 - MERGE_TAPS // 2
                rows[j] = 2 * (
                    child.offset + (number if 0 <= number < child.count else child.count) * child.stride
                )
            _share(space, count, weights, floats, target, rows)
            count = 0


@kernel(
    *(given(float32, 2), given(float64, 2), given(from_dtype(f.PULSE_SET)), int64, int64),
    *(given(float32, 2), given(float32, 2), given(float32, 2), float64, float64),
    *(written(float32), written(float32, 2), written(float32)),
)
def merge_tree(
    ring: np.ndarray,
    table: np.ndarray,
    sets: np.ndarray,
    start: int,
    stop: int,
    shift_taps: np.ndarray,
    merge_taps: np.ndarray,
    upsampling_taps: np.ndarray,
    gates_per_m: float,
    turns_per_m: float,
    merged: np.ndarray,
    upsampled: np.ndarray,
    space: np.ndarray,
) -> None:
    """Make the sets from `start` up to `stop` in `merged`, and upsample those that tiles read."""
    taps, scales = (pointer(shift_taps), pointer(merge_taps)), (gates_per_m, turns_per_m)
    work = pointer(space), np.empty(_GROUP * MERGE_TAPS, np.float32), np.empty(MERGE_TAPS, np.int64)
    for child in sets[start:stop]:
        source = pointer(merged) if child.parent else pointer(ring)
        columns = pointer(table), table.shape[1]
        _merge(source, sets[child.parent], child, columns, taps, scales, pointer(merged), work)
        for n in range(0 if child.height else child.count):
            at, plane = 2 * (child.offset + n * child.stride), UPSAMPLE * child.stride
            target = pointer(upsampled), UPSAMPLE * at, plane
            _upsample(pointer(merged), at, child.gates, pointer(upsampling_taps), work[0], *target)
