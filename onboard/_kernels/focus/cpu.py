"""Multi-look back-projection on the CPU, for eight pixels of a tile at a time."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from numba import complex64, float32, from_dtype, int64, typeof, uint16

from onboard._kernels import focus as f
from onboard._kernels.cpu import projection, simd
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.projection import CHUNK, dot, project, set_los, staggered, weigh_los
from onboard._kernels.cpu.simd import LANES, add_to, fma, if_less, load, pointer, splat, store
from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters, radiometry
from onboard._kernels.memory import cpu as memory

_first_twice = simd.shuffler(0, 1, 0, 1, 4, 5, 4, 5)
_second_twice = simd.shuffler(2, 3, 2, 3, 6, 7, 6, 7)
# Planes of a thread's working space: the pixels' offsets from the centre, and the look being opened.
_X, _Y, _Z, _NEW_RE, _NEW_IM = range(5)


class EchoRing:
    def __init__(self, slots: int, bands: int, gates: int, taps: np.ndarray) -> None:
        self.stored = memory.zeros((bands, slots, staggered(gates * UPSAMPLE)), np.complex64)
        self.ring: Any = self.stored[..., : gates * UPSAMPLE].swapaxes(0, 1)
        self._taps = np.ascontiguousarray(taps.repeat(2, axis=1), np.float32)
        self._padded = np.zeros(gates + UPSAMPLE_TAPS, np.complex64)

    def put(self, data: np.ndarray, slot: int) -> None:
        _upsample(data, self._taps, self._padded, self.stored, slot)


class TilePool:
    def __init__(
        self,
        lines: int,
        pixels: int,
        parameters: BackprojectionParameters,
        pattern: np.ndarray,
        threads: int = 1,
    ) -> None:
        self._parameters, self._pattern, self._threads = parameters, pattern, threads
        self._size = lines * pixels
        line, pixel = np.divmod(np.arange(-(-self._size // LANES) * LANES) % self._size, pixels)
        self._layout = np.array([pixel - (pixels - 1) / 2, line - (lines - 1) / 2], np.float32)
        self._state = memory.zeros((0, f.PLANES, len(line)), np.float32)

    def reserve(self, slots: int) -> None:
        state = memory.zeros((slots, *self._state.shape[1:]), np.float32)
        state[: len(self._state)] = self._state
        self._state = state

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        self._state[slots, f.HEIGHT_M, : self._size] = heights_m

    def focus(self, echoes: EchoRing, pulses: np.ndarray, tiles: np.ndarray) -> None:
        def work(start: int, stop: int) -> None:
            fixed = self._parameters, self._pattern, self._layout, self._state
            space = _workspace(threading.get_ident(), self._layout.shape[1])
            _focus(echoes.stored, echoes.ring.shape[2], pulses, tiles[start:stop], *fixed, *space)

        in_parts(work, len(tiles), self._threads)

    def power(self, slots: np.ndarray, looks: np.ndarray | None = None) -> np.ndarray:
        looks = np.empty((len(slots), self._size), np.uint16) if looks is None else looks
        return _mean_power(self._state, slots.astype(np.int64, copy=False), looks)

    def middle_look(self, slots: np.ndarray) -> np.ndarray:
        planes = self._state[slots, f.MIDDLE_RE : f.MIDDLE_IM + 1, : self._size]
        return planes[:, 0] + 1j * planes[:, 1]


@lru_cache(maxsize=64)
def _workspace(thread: int, size: int) -> tuple[np.ndarray, ...]:
    return memory.empty((5, size), np.float32), *projection.scratch()


@kernel(given(float32, 3), given(int64), written(uint16, 2))
def _mean_power(state: np.ndarray, slots: np.ndarray, looks: np.ndarray) -> np.ndarray:
    power = np.empty(looks.shape, np.float32)
    for n, slot in enumerate(slots):
        for pixel in range(looks.shape[1]):
            looks[n, pixel] = np.ceil(state[slot, f.SUM_WEIGHT, pixel])
            power[n, pixel] = state[slot, f.SUM_POWER, pixel] / state[slot, f.SUM_WEIGHT, pixel]
    return power


@kernel(given(complex64, 2), given(float32, 2), written(complex64), written(complex64, 3), int64)
def _upsample(data: np.ndarray, taps: np.ndarray, padded: np.ndarray, ring: np.ndarray, slot: int) -> None:
    gates, (bands, slots, stride) = data.shape[1], ring.shape
    source, target, tap = pointer(padded), pointer(ring), pointer(taps)
    for row in range(len(data)):
        for gate in range(gates):
            padded[gate + UPSAMPLE_TAPS // 2 - 1] = data[row, gate]
        at = 2 * (row % bands * slots + (slot + row // bands) % slots) * stride
        for gate in range(gates):
            even = odd = splat(0.0)
            for j in range(0, UPSAMPLE_TAPS, 2):
                two = simd.load_halves(source, 2 * (gate + j), 2 * (gate + j))
                even = fma(_first_twice(two, two), load(tap, j * LANES), even)
                odd = fma(_second_twice(two, two), load(tap, (j + 1) * LANES), odd)
            store(target, at + gate * LANES, even + odd)


@inline
def _vector(array: Any) -> Any:
    return array[0], array[1], array[2]


@inline
def _plus(sums: Any, weight: float, values: Any) -> Any:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def _line_of_sight(pulse: Any, centre: Any) -> Any:
    x, y, z = _vector(pulse.position_m)
    return centre[0] - x, centre[1] - y, centre[2] - z


@inline
def _first_pulse_from(pulses: Any, along_track_m: float) -> int:
    low, high = 0, len(pulses)
    while low < high:
        middle = (low + high) // 2
        if pulses[middle].along_track_m < along_track_m:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _interpolate(table: Any, size: int, index: float) -> Any:
    index = min(max(index, 0.0), size - 1.001)
    below = int(index)
    return table[below] + (index - below) * (table[below + 1] - table[below])


@inline
def _cos_pi(share: float) -> float:
    """cos(π·share) for a share from 0 to 1, to 1e-4."""
    x = 0.5 - share
    return x * (3.140640 + x * x * (-5.136905 + x * x * 2.299245))


@inline
def _band(pulse: Any, los: Any, range_m: float, parameters: Any, bands: int, samples: int) -> Any:
    """The band that holds a direction's Doppler, or −1 if none does, and the share to take from the next."""
    if parameters.band_step == 0:
        return 0, 0.0
    across = (range_m - parameters.near_m) * parameters.samples_per_m / (samples - UPSAMPLE)
    centroid = _interpolate(pointer(pulse.centroid), f.CENTROIDS, across * (f.CENTROIDS - 1))
    cosine = dot(los, _vector(pulse.heading)) / range_m
    index = (cosine - centroid) / parameters.band_step + (bands - 1) / 2
    if not -0.5 <= index < bands - 0.5:
        return -1, 0.0
    band = int(index)
    steepness = max(range_m * parameters.band_step / (f.FADE_PULSES * pulse.spacing_m), 1.0)
    share = 0.5 + (index - band - 0.5) * steepness
    return (band + 1, 0.0) if share >= 1 else (band, max(share, 0.0) if band + 1 < bands else 0.0)


@inline
def _lighting(pulse: Any, los: Any, up: Any, pixel_step_m: Any, parameters: Any) -> Any:
    """The ground's power for each metre of a look, and 1 where it is lit or 0 where it is not."""
    boresight = _vector(pulse.boresight)
    boresight_m, elevation_m = dot(los, boresight), dot(los, _vector(pulse.elevation_axis))
    half_turns = radiometry.off_boresight(boresight_m, elevation_m, parameters.elevation_scale)
    x, y, z = _vector(pulse.heading)
    right = y * up[2] - z * up[1], z * up[0] - x * up[2], x * up[1] - y * up[0]
    right_m, side = dot(los, right), -1.0 if dot(pixel_step_m, right) < 0 else 1.0
    amplitude = radiometry.elevation_amplitude(half_turns)
    return (
        radiometry.ground_power_per_m(parameters.gain, amplitude, dot(los, los), right_m),
        radiometry.is_lit(
            half_turns, boresight_m, right_m * side, dot(los, up), dot(boresight, right) * side
        ),
    )


@inline
def _is_in_swath(pulse: Any, los_table: Any, n: int, x: Any, y: Any, z: Any, parameters: Any) -> Any:
    """1 for pixels among the whole echoes of a pulse, whose line of sight is entry n, and 0 for others."""
    step_m = projection.range_step(los_table, n, x, y, z, dot((x, y, z), (x, y, z)))
    sample = projection.sample_of(los_table, n, step_m, parameters.samples_per_m)
    return if_less(pulse.first_sample, sample, if_less(sample, pulse.last_sample, 1.0, 0.0), 0.0)


@inline
def _close_look(state: Any, at: int, size: int, gain: Any, lit: Any, present: Any, is_middle: bool) -> None:
    """Add the open look, whose second half has these figures, to the pixels' mean."""
    gain += load(state, at + f.OPEN_GAIN * size)
    lit += load(state, at + f.OPEN_LIT * size)
    present += load(state, at + f.OPEN_PRESENT * size)
    weight = radiometry.look_weight(lit, present)
    scale = radiometry.look_scale(weight, gain)
    real, imag = load(state, at + f.OPEN_RE * size) * scale, load(state, at + f.OPEN_IM * size) * scale
    add_to(state, at + f.SUM_POWER * size, radiometry.weighted_power(weight, real, imag))
    add_to(state, at + f.SUM_WEIGHT * size, weight)
    if is_middle:
        store(state, at + f.MIDDLE_RE * size, real)
        store(state, at + f.MIDDLE_IM * size, imag)


@inline
def _offsets(space: Any, size: int, pixel: int) -> Any:
    return load(space, _X * size + pixel), load(space, _Y * size + pixel), load(space, _Z * size + pixel)


@inline
def _sum_pulses(
    source: Any, pulses: Any, span: Any, tile: Any, parameters: Any, target: Any, scratch: Any, reach: float
) -> Any:
    """Add a sub-aperture's pulses to the open look and to the new one.

    Returns, for each, ∫ w²·P ds at the tile's centre and `reach` (a sine) to either side, and ∫ w² ds.
    """
    ring, (bands, slots, stride), samples, pattern, entries = source
    (centre, start_m, length_m), (first, stop), (state, base, space, size) = tile, span, target
    los_table, offsets = scratch[0], scratch[1]
    per_m, turns_per_m = parameters.samples_per_m, parameters.turns_per_m
    per_sine = parameters.pattern_per_sine
    open_lit = new_lit = (0.0, 0.0, 0.0)
    open_present = new_present = 0.0
    while first < stop:
        count = 0
        while first < stop and count < CHUNK - 1:
            pulse = pulses[first]
            los, first = _line_of_sight(pulse, centre), first + 1
            range_m = set_los(los_table, count, los, parameters.near_m, per_m, turns_per_m)
            band, share = _band(pulse, los, range_m, parameters, bands, samples)
            if band < 0 or pulse.weight == 0:
                continue
            swing = parameters.window_swing * _cos_pi((pulse.along_track_m - start_m) / length_m)
            falling, rising = parameters.window_mean + swing, parameters.window_mean - swing
            weight, spacing_m = pulse.weight, pulse.spacing_m
            gain = radiometry.pulse_gain(weight)
            open_w, new_w = falling * gain * spacing_m, rising * gain * spacing_m
            offsets[count] = 2 * (band * slots + pulse.slot) * stride
            weigh_los(los_table, count, open_w * (1 - share), new_w * (1 - share))
            count += 1
            if share > 0:
                projection.repeat_los(los_table, count)
                offsets[count] = offsets[count - 1] + 2 * slots * stride
                weigh_los(los_table, count, open_w * share, new_w * share)
                count += 1
            sine = dot(los, _vector(pulse.antenna_axis)) / range_m
            lit = (
                _interpolate(pattern, entries, abs(sine - reach) * per_sine),
                _interpolate(pattern, entries, abs(sine) * per_sine),
                _interpolate(pattern, entries, abs(sine + reach) * per_sine),
            )
            present_m = radiometry.present_m(weight, spacing_m)
            open_m, new_m = falling * falling * present_m, rising * rising * present_m
            open_lit, new_lit = _plus(open_lit, open_m, lit), _plus(new_lit, new_m, lit)
            open_present, new_present = open_present + open_m, new_present + new_m
        for pixel in range(0, size, LANES):
            x, y, z = _offsets(space, size, pixel)
            sums = project(ring, scratch, count, x, y, z, per_m, turns_per_m, samples - 2.0)
            add_to(state, base + f.OPEN_RE * size + pixel, sums[0])
            add_to(state, base + f.OPEN_IM * size + pixel, sums[1])
            add_to(space, _NEW_RE * size + pixel, sums[2])
            add_to(space, _NEW_IM * size + pixel, sums[3])
    return open_lit, new_lit, open_present, new_present


@inline
def _add_subaperture(
    source: Any, pulses: Any, tile: Any, number: int, parameters: Any, target: Any, scratch: Any
) -> None:
    """Finish one look of a tile and open the next."""
    count, (state, base, space, size) = len(pulses), target
    centre, up, pixel_step_m, start_m, length_m, extent_m = tile
    start_m += number * length_m
    first, stop = _first_pulse_from(pulses, start_m), _first_pulse_from(pulses, start_m + length_m)
    first = min(first, count - 1)
    ends, middle = (pulses[first], pulses[max(stop - 1, 0)]), pulses[min((first + stop) // 2, count - 1)]
    los, axis = _line_of_sight(middle, centre), _vector(middle.antenna_axis)
    reach_m = 1e-3
    for step_m in extent_m:
        reach_m += abs(dot(step_m, axis))
    if ends[0].along_track_m < start_m:  # the pulses end before it starts
        stop = first
    for pixel in range(0, 2 * size, LANES):
        store(space, _NEW_RE * size + pixel, splat(0.0))
    reach = reach_m / math.sqrt(dot(los, los))
    open_lit, new_lit, open_present, new_present = _sum_pulses(
        source, pulses, (first, stop), (centre, start_m, length_m), parameters, target, scratch, reach
    )
    for n, end in enumerate(ends):
        end_los = _line_of_sight(end, centre)
        set_los(scratch[0], n, end_los, parameters.near_m, parameters.samples_per_m, parameters.turns_per_m)
    per_look = 1 / radiometry.full_look_m(length_m, parameters.window_mean, parameters.window_swing)
    for pixel in range(0, size, LANES):
        at, (x, y, z) = base + pixel, _offsets(space, size, pixel)
        per_m = _is_in_swath(ends[0], scratch[0], 0, x, y, z, parameters)  # of a full look
        per_m *= _is_in_swath(ends[1], scratch[0], 1, x, y, z, parameters) * per_look
        ground, is_lit = _lighting(middle, (x + los[0], y + los[1], z + los[2]), up, pixel_step_m, parameters)
        per_m *= is_lit
        ahead = dot((x, y, z), axis) / reach_m
        open_m = radiometry.pattern_integral_m(open_lit[0], open_lit[1], open_lit[2], ahead)
        new_m = radiometry.pattern_integral_m(new_lit[0], new_lit[1], new_lit[2], ahead)
        if number:
            is_middle = number - 1 == int(parameters.looks) // 2
            _close_look(state, at, size, open_m * ground, open_m * per_m, per_m * open_present, is_middle)
        else:
            store(state, at + f.SUM_POWER * size, splat(0.0))
            store(state, at + f.SUM_WEIGHT * size, splat(0.0))
        store(state, at + f.OPEN_RE * size, load(space, _NEW_RE * size + pixel))
        store(state, at + f.OPEN_IM * size, load(space, _NEW_IM * size + pixel))
        store(state, at + f.OPEN_GAIN * size, new_m * ground)
        store(state, at + f.OPEN_LIT * size, new_m * per_m)
        store(state, at + f.OPEN_PRESENT * size, per_m * new_present)


@kernel(
    *(given(complex64, 3), int64, given(from_dtype(f.PULSE)), given(from_dtype(f.TILE))),
    typeof(BackprojectionParameters(*[0.0] * len(BackprojectionParameters._fields))),
    *(given(float32), given(float32, 2), written(float32, 3), written(float32, 2), *projection.SCRATCH_TYPES),
)
def _focus(
    ring: np.ndarray,
    samples: int,
    pulses: np.ndarray,
    tiles: np.ndarray,
    parameters: BackprojectionParameters,
    pattern: np.ndarray,
    layout: np.ndarray,
    state: np.ndarray,
    space: np.ndarray,
    los_table: np.ndarray,
    offsets: np.ndarray,
    between: np.ndarray,
    indices: np.ndarray,
) -> None:
    size, source = layout.shape[1], (pointer(ring), ring.shape, samples, pointer(pattern), len(pattern))
    scratch = pointer(los_table), pointer(offsets), pointer(between), pointer(indices)
    half_pixels, half_lines = -float(layout[0, 0]), -float(layout[1, 0])
    for tile in tiles:
        base = tile.slot * f.PLANES * size
        pixel_m, line_m, up = _vector(tile.pixel_step_m), _vector(tile.line_step_m), _vector(tile.up)
        for at in range(0, size, LANES):
            pixel, line = load(pointer(layout), at), load(pointer(layout), size + at)
            height_m = load(pointer(state), base + f.HEIGHT_M * size + at)
            for k in range(3):
                store(pointer(space), k * size + at, pixel * pixel_m[k] + line * line_m[k] + height_m * up[k])
        extent_m = _plus((0.0, 0.0, 0.0), half_pixels, pixel_m), _plus((0.0, 0.0, 0.0), half_lines, line_m)
        geometry = _vector(tile.centre_m), up, pixel_m, tile.start_m, tile.subaperture_m, extent_m
        target = pointer(state), base, pointer(space), size
        for number in range(tile.summed, tile.ready):
            _add_subaperture(source, pulses, geometry, number, parameters, target, scratch)
