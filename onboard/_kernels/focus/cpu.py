"""Synthesis on the CPU: a ring of upsampled rows, and the looks of a pool of tiles made from it.

`onboard._kernels.tables` lays out the tables, and docs/synthesis.md derives the normalisation.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from numba import complex64, float32, float64, int32, int64, typeof

from onboard._kernels import tables as t
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.projection import (
    CHUNK,
    place_of,
    project,
    range_step,
    repeat_sight,
    scratch,
    set_sight,
    staggered,
    weigh_sight,
)
from onboard._kernels.cpu.simd import (
    LANES,
    absolute,
    fma,
    if_less,
    load,
    load_halves,
    maximum,
    minimum,
    phasor,
    pointer,
    shuffler,
    splat,
    sqrt,
    store,
)
from onboard._kernels.memory import cpu as memory

_first_twice = shuffler(0, 1, 0, 1, 4, 5, 4, 5)
_second_twice = shuffler(2, 3, 2, 3, 6, 7, 6, 7)
# Planes of a thread's working space: the nodes' offsets from the centre, and the look being opened.
_X, _Y, _Z, _NEW_RE, _NEW_IM = range(5)


class Samples:
    """A ring of `slots` rows, each of `bands`, upsampled in range by `taps` (UPSAMPLE_TAPS, UPSAMPLE).

    Attributes:
        ring: (slots, bands, samples), a view of `stored`, which is laid out to suit the cache.
    """

    def __init__(self, slots: int, bands: int, gates: int, taps: np.ndarray) -> None:
        self.stored = memory.zeros((bands, slots, staggered(gates * t.UPSAMPLE)), np.complex64)
        self.ring = self.stored[..., : gates * t.UPSAMPLE].swapaxes(0, 1)
        self._taps = np.ascontiguousarray(taps.repeat(2, axis=1), np.float32)
        self._padded = np.zeros(gates + t.UPSAMPLE_TAPS, np.complex64)

    def put(self, data: np.ndarray, slot: int) -> None:
        """Store `data` (rows × bands, gates) from `slot` on, around the ring.

        Sample UPSAMPLE·g + p is Σ taps[j, p]·data[g + j + 1 − UPSAMPLE_TAPS/2], with zeros off the ends.
        """
        _upsample(data, self._taps, self._padded, self.stored, slot)


class Tiles:
    """A pool of tiles of `lines` × `pixels` nodes, each in a slot while its looks are being made.

    `pattern` is the two-way azimuth power pattern, from the beam's centre outward; it ends with zeros.
    """

    def __init__(
        self, lines: int, pixels: int, optics: t.Optics, pattern: np.ndarray, threads: int = 1
    ) -> None:
        self._optics, self._pattern, self._threads, self._nodes = optics, pattern, threads, lines * pixels
        line, pixel = np.divmod(np.arange(-(-self._nodes // LANES) * LANES) % self._nodes, pixels)
        self._layout = np.array([pixel - (pixels - 1) / 2, line - (lines - 1) / 2], np.float32)
        self._state = memory.zeros((0, t.NODE_PLANES, len(line)), np.float32)

    def reserve(self, slots: int) -> None:
        """Enlarge the pool, keeping what it holds."""
        state = memory.zeros((slots, *self._state.shape[1:]), np.float32)
        state[: len(self._state)] = self._state
        self._state = state

    def raise_nodes(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        """Set the heights (tiles, nodes) of the nodes above their tiles' planes."""
        self._state[slots, t.NODE_HEIGHT_M, : self._nodes] = heights_m

    def focus(self, samples: Samples, rows: np.ndarray, tiles: np.ndarray) -> None:
        """Add each tile's ready segments to its looks. Segment 0 starts a slot afresh."""

        def work(start: int, stop: int) -> None:
            fixed = self._optics, self._pattern, self._layout, self._state
            space = _workspace(threading.get_ident(), self._layout.shape[1])
            _focus(samples.stored, samples.ring.shape[2], rows, tiles[start:stop], *fixed, *space)

        in_parts(work, len(tiles), self._threads)

    def power(self, slots: np.ndarray) -> np.ndarray:
        """The mean of the looks, (tiles, nodes) float32 on the host; NaN where there were none."""
        return _mean_power(self._state, slots.astype(np.int64, copy=False), self._nodes)

    def middle_look(self, slots: np.ndarray) -> np.ndarray:
        """(tiles, nodes) complex64 on the host; NaN where it was not made."""
        planes = self._state[slots, t.NODE_MIDDLE_RE : t.NODE_MIDDLE_IM + 1, : self._nodes]
        return planes[:, 0] + 1j * planes[:, 1]


@lru_cache(maxsize=64)
def _workspace(thread: int, nodes: int) -> tuple[np.ndarray, ...]:
    return memory.empty((5, nodes), np.float32), *scratch()


@kernel(given(float32, 3), given(int64), int64)
def _mean_power(state: np.ndarray, slots: np.ndarray, nodes: int) -> np.ndarray:
    power = np.empty((len(slots), nodes), np.float32)
    for n, slot in enumerate(slots):
        for node in range(nodes):
            power[n, node] = state[slot, t.NODE_POWER, node] / state[slot, t.NODE_LOOKS, node]
    return power


@kernel(given(complex64, 2), given(float32, 2), written(complex64), written(complex64, 3), int64)
def _upsample(data: np.ndarray, taps: np.ndarray, padded: np.ndarray, ring: np.ndarray, slot: int) -> None:
    gates, (bands, slots, stride) = data.shape[1], ring.shape
    source, target, tap = pointer(padded), pointer(ring), pointer(taps)
    for row in range(len(data)):
        for gate in range(gates):
            padded[gate + t.UPSAMPLE_TAPS // 2 - 1] = data[row, gate]
        at = 2 * (row % bands * slots + (slot + row // bands) % slots) * stride
        for gate in range(gates):
            even = odd = splat(0.0)
            for j in range(0, t.UPSAMPLE_TAPS, 2):
                two = load_halves(source, 2 * (gate + j), 2 * (gate + j))
                even = fma(_first_twice(two, two), load(tap, j * LANES), even)
                odd = fma(_second_twice(two, two), load(tap, (j + 1) * LANES), odd)
            store(target, at + gate * LANES, even + odd)


@inline
def _vector(table: Any, at: int) -> Any:
    return table[at], table[at + 1], table[at + 2]


@inline
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _sight(rows: Any, row: int, centre: Any) -> Any:
    x, y, z = _vector(rows, row * t.ROW_COLUMNS + t.ROW_POSITION_M)
    return centre[0] - x, centre[1] - y, centre[2] - z


@inline
def _first_row_from(rows: Any, count: int, odometer_m: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if rows[middle * t.ROW_COLUMNS + t.ROW_ODOMETER_M] < odometer_m:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _between(table: Any, start: int, size: int, place: float) -> Any:
    place = min(max(place, 0.0), size - 1.001)
    below = int(place)
    return table[start + below] + (place - below) * (table[start + below + 1] - table[start + below])


@inline
def _half_cosine(share: float) -> float:
    """cos(π·share) for a share from 0 to 1, to 1e-4."""
    x = 0.5 - share
    return x * (3.140640 + x * x * (-5.136905 + x * x * 2.299245))


@inline
def _band(rows: Any, at: int, sight: Any, range_m: float, optics: Any, bands: int, samples: int) -> Any:
    """The band that holds a direction's Doppler, or −1 if none does, and the share to take from the next."""
    if optics.band_step == 0:
        return 0, 0.0
    across = (range_m - optics.near_m) * optics.samples_per_m / (samples - t.UPSAMPLE)
    centroid = _between(rows, at + t.ROW_CENTROID, t.CENTROIDS, across * (t.CENTROIDS - 1))
    cosine = _dot(sight, _vector(rows, at + t.ROW_HEADING)) / range_m
    place = (cosine - centroid) / optics.band_step + (bands - 1) / 2
    if not -0.5 <= place < bands - 0.5:
        return -1, 0.0
    band = int(place)
    steepness = max(range_m * optics.band_step / (t.FADE_ROWS * rows[at + t.ROW_SPACING_M]), 1.0)
    share = 0.5 + (place - band - 0.5) * steepness
    return (band + 1, 0.0) if share >= 1 else (band, max(share, 0.0) if band + 1 < bands else 0.0)


@inline
def _parabola(values: Any, x: Any) -> Any:
    """Through three values at x = −1, 0 and 1."""
    behind, middle, ahead = values
    return maximum(fma(fma(x, (ahead + behind) / 2 - middle, (ahead - behind) / 2), x, middle), 0.0)


@inline
def _plus(sums: Any, weight: float, values: Any) -> Any:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def _brightness(rows: Any, at: int, sight: Any, up: Any, x: Any, y: Any, z: Any, optics: Any) -> Any:
    """A look's power for a σ⁰ of one and a metre of full beam, for nodes seen from one row."""
    ray = x + sight[0], y + sight[1], z + sight[2]
    square = _dot(ray, ray)
    along, rise = _dot(ray, _vector(rows, at + t.ROW_BORESIGHT)), _dot(ray, _vector(rows, at + t.ROW_RISE))
    half_turns = maximum(absolute(rise) / sqrt(fma(along, along, rise * rise)) * optics.elevation_scale, 1e-4)
    one_way = phasor(half_turns * 0.5)[1] / (half_turns * math.pi)
    two_way = maximum(one_way * one_way, t.LEAST_ELEVATION_AMPLITUDE)
    hx, hy, hz = _vector(rows, at + t.ROW_HEADING)
    aside_m = absolute(_dot(ray, (hy * up[2] - hz * up[1], hz * up[0] - hx * up[2], hx * up[1] - hy * up[0])))
    return two_way * two_way * optics.gain / square / maximum(aside_m, 1.0)


@inline
def _is_within(rows: Any, row: int, sights: Any, n: int, x: Any, y: Any, z: Any, optics: Any) -> Any:
    """1 for nodes that lie among the sound samples of a row, whose sight is n, else 0."""
    step_m = range_step(sights, n, x, y, z, _dot((x, y, z), (x, y, z)))
    place, at = place_of(sights, n, step_m, optics.samples_per_m), row * t.ROW_COLUMNS
    return if_less(rows[at + t.ROW_NEAREST], place, if_less(place, rows[at + t.ROW_FURTHEST], 1.0, 0.0), 0.0)


@inline
def _close_look(state: Any, at: int, nodes: int, gain: Any, lit: Any, present: Any, is_middle: bool) -> None:
    """Add the open look, whose second half has these figures, to the nodes' mean."""
    gain += load(state, at + t.NODE_OPEN_GAIN * nodes)
    lit += load(state, at + t.NODE_OPEN_LIT * nodes)
    present += load(state, at + t.NODE_OPEN_PRESENT * nodes)
    weight = if_less(t.LEAST_LIT, lit, minimum(lit / t.WELL_LIT, 1.0), 0.0)
    weight = if_less(t.LEAST_PRESENT, present, weight, 0.0)
    scale = if_less(0.0, weight, 1.0 / sqrt(gain), math.nan)
    real = load(state, at + t.NODE_OPEN_RE * nodes) * scale
    imag = load(state, at + t.NODE_OPEN_IM * nodes) * scale
    power = if_less(0.0, weight, weight * fma(real, real, imag * imag), 0.0)
    store(state, at + t.NODE_POWER * nodes, load(state, at + t.NODE_POWER * nodes) + power)
    store(state, at + t.NODE_LOOKS * nodes, load(state, at + t.NODE_LOOKS * nodes) + weight)
    if is_middle:
        store(state, at + t.NODE_MIDDLE_RE * nodes, real)
        store(state, at + t.NODE_MIDDLE_IM * nodes, imag)


@inline
def _add_to(base: Any, at: int, vector: Any) -> None:
    store(base, at, load(base, at) + vector)


@inline
def _offsets(space: Any, nodes: int, node: int) -> Any:
    return load(space, _X * nodes + node), load(space, _Y * nodes + node), load(space, _Z * nodes + node)


@inline
def _sum_segment(
    source: Any, tile: Any, span: Any, optics: Any, target: Any, pointers: Any, reach: float
) -> Any:
    """Add a segment's rows to the open look and to the new one.

    Returns, for each, ∫ w²·pattern ds at the centre and `reach` (a sine) to either side, and ∫ w² ds.
    """
    ring, (bands, slots, stride), samples, rows, pattern, entries = source
    (centre, start_m, length_m), (first, stop), (state, base, space, nodes) = tile, span, target
    sights, offsets = pointers[0], pointers[1]
    open_lit = new_lit = (0.0, 0.0, 0.0)
    open_present = new_present = 0.0
    while first < stop:
        count = 0
        while first < stop and count < CHUNK - 1:
            at, sight = first * t.ROW_COLUMNS, _sight(rows, first, centre)
            first += 1
            range_m = set_sight(
                sights, count, *sight, optics.near_m, optics.samples_per_m, optics.turns_per_m
            )
            band, share = _band(rows, at, sight, range_m, optics, bands, samples)
            if band < 0 or rows[at + t.ROW_WEIGHT] == 0:
                continue
            swing = optics.window_swing * _half_cosine((rows[at + t.ROW_ODOMETER_M] - start_m) / length_m)
            falling, rising = optics.window_mean + swing, optics.window_mean - swing
            weight, spacing_m = rows[at + t.ROW_WEIGHT], rows[at + t.ROW_SPACING_M]
            boost = 1 / max(weight, t.FAINTEST_ROW)
            open_w, new_w = falling * boost * spacing_m, rising * boost * spacing_m
            offsets[count] = 2 * (band * slots + int(rows[at + t.ROW_SLOT])) * stride
            weigh_sight(sights, count, open_w * (1 - share), new_w * (1 - share))
            count += 1
            if share > 0:
                repeat_sight(sights, count)
                offsets[count] = offsets[count - 1] + 2 * slots * stride
                weigh_sight(sights, count, open_w * share, new_w * share)
                count += 1
            sine = _dot(sight, _vector(rows, at + t.ROW_AXIS)) / range_m
            lit = (
                _between(pattern, 0, entries, abs(sine - reach) * optics.pattern_per_sine),
                _between(pattern, 0, entries, abs(sine) * optics.pattern_per_sine),
                _between(pattern, 0, entries, abs(sine + reach) * optics.pattern_per_sine),
            )
            present_m = (weight * boost) ** 2 * spacing_m
            open_m, new_m = falling * falling * present_m, rising * rising * present_m
            open_lit, new_lit = _plus(open_lit, open_m, lit), _plus(new_lit, new_m, lit)
            open_present, new_present = open_present + open_m, new_present + new_m
        for node in range(0, nodes, LANES):
            x, y, z = _offsets(space, nodes, node)
            sums = project(
                ring, pointers, count, x, y, z, optics.samples_per_m, optics.turns_per_m, samples - 2.0
            )
            _add_to(state, base + t.NODE_OPEN_RE * nodes + node, sums[0])
            _add_to(state, base + t.NODE_OPEN_IM * nodes + node, sums[1])
            _add_to(space, _NEW_RE * nodes + node, sums[2])
            _add_to(space, _NEW_IM * nodes + node, sums[3])
    return open_lit, new_lit, open_present, new_present


@inline
def _segment(
    source: Any, count: int, job: Any, segment: int, optics: Any, target: Any, pointers: Any
) -> None:
    """Finish one look of a tile and open the next."""
    rows, (state, base, space, nodes) = source[3], target
    centre, up, start_m, length_m, extent_m = job
    start_m += segment * length_m
    first, stop = _first_row_from(rows, count, start_m), _first_row_from(rows, count, start_m + length_m)
    first, last = min(first, count - 1), max(stop - 1, 0)
    middle = min((first + stop) // 2, count - 1) * t.ROW_COLUMNS
    sight, axis = _sight(rows, middle // t.ROW_COLUMNS, centre), _vector(rows, middle + t.ROW_AXIS)
    reach_m = 1e-3
    for step_m in extent_m:
        reach_m += abs(_dot(step_m, axis))
    if rows[first * t.ROW_COLUMNS + t.ROW_ODOMETER_M] < start_m:  # the rows end before it starts
        stop = first
    for node in range(0, 2 * nodes, LANES):
        store(space, _NEW_RE * nodes + node, splat(0.0))
    reach = reach_m / math.sqrt(_dot(sight, sight))
    sums = _sum_segment(source, (centre, start_m, length_m), (first, stop), optics, target, pointers, reach)
    for n, row in enumerate((first, last)):
        sx, sy, sz = _sight(rows, row, centre)
        set_sight(pointers[0], n, sx, sy, sz, optics.near_m, optics.samples_per_m, optics.turns_per_m)
    per_look = 1 / (length_m * (2 * optics.window_mean**2 + optics.window_swing**2))
    for node in range(0, nodes, LANES):
        at, (x, y, z) = base + node, _offsets(space, nodes, node)
        within = _is_within(rows, first, pointers[0], 0, x, y, z, optics)
        within *= _is_within(rows, last, pointers[0], 1, x, y, z, optics) * per_look
        brightness = _brightness(rows, middle, sight, up, x, y, z, optics)
        aside = _dot((x, y, z), axis) / reach_m
        open_m, new_m = _parabola(sums[0], aside), _parabola(sums[1], aside)
        if segment:
            is_middle = segment - 1 == int(optics.looks) // 2
            _close_look(state, at, nodes, open_m * brightness, open_m * within, within * sums[2], is_middle)
        else:
            store(state, at + t.NODE_POWER * nodes, splat(0.0))
            store(state, at + t.NODE_LOOKS * nodes, splat(0.0))
        store(state, at + t.NODE_OPEN_RE * nodes, load(space, _NEW_RE * nodes + node))
        store(state, at + t.NODE_OPEN_IM * nodes, load(space, _NEW_IM * nodes + node))
        store(state, at + t.NODE_OPEN_GAIN * nodes, new_m * brightness)
        store(state, at + t.NODE_OPEN_LIT * nodes, new_m * within)
        store(state, at + t.NODE_OPEN_PRESENT * nodes, within * sums[3])


@kernel(
    given(complex64, 3),
    int64,
    given(float64, 2),
    given(float64, 2),
    typeof(t.Optics(*[0.0] * len(t.Optics._fields))),
    given(float32),
    given(float32, 2),
    written(float32, 3),
    written(float32, 2),
    written(float32),
    written(int64),
    written(float32),
    written(int32),
)
def _focus(
    ring: np.ndarray,
    samples: int,
    rows: np.ndarray,
    tiles: np.ndarray,
    optics: t.Optics,
    pattern: np.ndarray,
    layout: np.ndarray,
    state: np.ndarray,
    space: np.ndarray,
    sights: np.ndarray,
    offsets: np.ndarray,
    between: np.ndarray,
    places: np.ndarray,
) -> None:
    nodes, table = layout.shape[1], pointer(tiles)
    source = pointer(ring), ring.shape, samples, pointer(rows), pointer(pattern), len(pattern)
    pointers = pointer(sights), pointer(offsets), pointer(between), pointer(places)
    half_pixels, half_lines = -float(layout[0, 0]), -float(layout[1, 0])
    for at in range(0, tiles.size, t.TILE_COLUMNS):
        base = int(table[at + t.TILE_SLOT]) * t.NODE_PLANES * nodes
        pixel_m, line_m = _vector(table, at + t.TILE_PIXEL_M), _vector(table, at + t.TILE_LINE_M)
        up = _vector(table, at + t.TILE_UP)
        for node in range(0, nodes, LANES):
            pixel, line = load(pointer(layout), node), load(pointer(layout), nodes + node)
            height_m = load(pointer(state), base + t.NODE_HEIGHT_M * nodes + node)
            for k in range(3):
                store(
                    pointer(space), k * nodes + node, pixel * pixel_m[k] + line * line_m[k] + height_m * up[k]
                )
        extent_m = _plus((0.0, 0.0, 0.0), half_pixels, pixel_m), _plus((0.0, 0.0, 0.0), half_lines, line_m)
        job = _vector(table, at), up, table[at + t.TILE_START_M], table[at + t.TILE_SEGMENT_M], extent_m
        for segment in range(int(table[at + t.TILE_DONE]), int(table[at + t.TILE_READY])):
            _segment(
                source,
                len(rows),
                job,
                segment,
                optics,
                (pointer(state), base, pointer(space), nodes),
                pointers,
            )
