"""Multi-look back-projection on the CPU, for a vector of a tile's pixels at a time."""

import math
import threading
from typing import Any

import numpy as np
from numba import float32, float64, from_dtype

from onboard._kernels import focus as f
from onboard._kernels.cpu import projection
from onboard._kernels.cpu.jit import given, in_parts, inline, kernel, written
from onboard._kernels.cpu.projection import CHUNK, dot, project, set_los, weigh_los
from onboard._kernels.cpu.simd import WIDE, add_to, if_less, load_wide, pointer, splat_wide, store
from onboard._kernels.focus import UPSAMPLE, BackprojectionParameters, TileValues, radiometry
from onboard._kernels.focus.factorisation import Factorisation, factorise, line_of_sight, merging_taps, vector
from onboard._kernels.focus.merge import EchoRing, first_from, merge_tree, widened, working_floats
from onboard._kernels.memory import cpu as memory
from onboard._kernels.pending import Pending, Ready

__all__ = ["EchoRing", "TilePool"]

# Planes of a thread's working space: the pixels' offsets from the centre, and the look being opened. Then
# the open one: its sum, the power that a σ⁰ of one would give it, and its shares of the beam and the pulses.
_X, _Y, _Z, _NEW_RE, _NEW_IM, _OPEN_RE, _OPEN_IM, _OPEN_GAIN, _OPEN_LIT, _OPEN_PRESENT = range(10)
_PIXELS_A_THREAD = 1 << 14  # with fewer to sum from real pulses, waking a thread costs more than it saves


class _Workspace(threading.local):
    def __init__(self, size: int) -> None:
        self.focus = memory.zeros((10, size), np.float32), *projection.scratch()
        self._floats = np.empty(0, np.float32)

    def for_trees(self, plan: Factorisation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Room for a tree's pulses, for them upsampled, and for the work on one."""
        ends = np.cumsum([2, 2 * UPSAMPLE]) * plan.gates
        if len(self._floats) < (size := ends[1] + working_floats(plan.sets["stride"][1:].max())):
            self._floats = memory.empty((size + size // 4,), np.float32)
        merged, upsampled, space = np.split(self._floats, ends)
        return merged, upsampled[None], space


class TilePool:
    """A slot has the pixels in order of range, and repeats some to fill its last vector."""

    def __init__(
        self,
        lines: int,
        pixels: int,
        parameters: BackprojectionParameters,
        pattern: np.ndarray,
        threads: int = 1,
    ) -> None:
        self._shape, self._parameters, self._threads = (lines, pixels), parameters, threads
        line, pixel = np.divmod(np.arange(lines * pixels), pixels)
        order = np.argsort(pixel + line * parameters.squint_tangent, kind="stable")
        self._places, self._order = np.argsort(order), np.pad(order, (0, -len(order) % WIDE), "edge")
        layout = np.array([pixel - (pixels - 1) / 2, line - (lines - 1) / 2], np.float32).take(self._order, 1)
        self._fixed = np.array(parameters), pattern, layout
        self._state = memory.zeros((0, f.PLANES, len(self._order)), np.float32)
        self._workspace = _Workspace(len(self._order))

    def reserve(self, slots: int) -> None:
        state = memory.zeros((slots, *self._state.shape[1:]), np.float32)
        state[: len(self._state)] = self._state
        self._state = state

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        self._state[slots, f.HEIGHT_M] = heights_m[:, self._order]

    def focus(self, echoes: EchoRing, pulses: np.ndarray, tiles: np.ndarray) -> None:
        parameters = self._parameters
        plan = factorise(pulses, echoes.gates, tiles, self._shape, parameters)
        trees = iter(plan.trees)

        def add_looks(upsampled: np.ndarray, some: slice) -> None:
            sources = upsampled, plan.table, plan.sets, pulses
            _focus(*sources, plan.tiles[some], *self._fixed, self._state, *self._workspace.focus)

        def take_trees(*_: int) -> None:
            shift, merge, upsample = merging_taps(parameters.band_edge)
            space, taps = self._workspace.for_trees(plan), (shift, merge, widened(upsample))
            scales = parameters.samples_per_m / UPSAMPLE, parameters.turns_per_m
            for sets, some in trees:
                merge_tree(
                    echoes.floats, plan.table, plan.sets, sets.start, sets.stop, *taps, *scales, *space
                )
                add_looks(space[1], some)

        if plan.trees:
            in_parts(take_trees, len(plan.trees), self._threads)
        else:
            threads = min(self._threads, len(tiles) * len(self._order) // _PIXELS_A_THREAD + 1)
            in_parts(lambda start, stop: add_looks(echoes.floats, slice(start, stop)), len(tiles), threads)

    def read(self, slots: np.ndarray) -> Pending[TileValues]:
        return Ready(TileValues(self._state, slots, self._places))


@inline
def _plus(sums: Any, weight: float, values: Any) -> Any:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def _interpolate(pattern: Any, index: float) -> Any:
    index = min(abs(index), len(pattern) - 1.001)
    below = int(index)
    return pattern[below] + (index - below) * (pattern[below + 1] - pattern[below])


@inline
def _windows(share: float, parameters: Any) -> Any:
    """Those of the open look and the new one, at a share of a sub-aperture. The cosine is good to 1e-4."""
    x = 0.5 - share
    swing = parameters.window_swing * x * (3.140640 + x * x * (-5.136905 + x * x * 2.299245))
    return parameters.window_mean + swing, parameters.window_mean - swing


@inline
def _lighting(pulse: Any, los: Any, tile: Any, parameters: Any) -> Any:
    """The ground's power for each metre of a look, and 1 where it is lit or 0 where it is not."""
    boresight, up = vector(pulse.boresight), vector(tile.up)
    boresight_m, elevation_m = dot(los, boresight), dot(los, vector(pulse.elevation_axis))
    half_turns = radiometry.off_boresight(boresight_m, elevation_m, parameters.elevation_scale)
    x, y, z = vector(pulse.heading)
    right = y * up[2] - z * up[1], z * up[0] - x * up[2], x * up[1] - y * up[0]
    right_m, side = dot(los, right), -1.0 if dot(vector(tile.pixel_step_m), right) < 0 else 1.0
    amplitude = radiometry.elevation_amplitude(half_turns)
    return (
        radiometry.ground_power_per_m(parameters.gain, amplitude, dot(los, los), right_m),
        radiometry.is_lit(
            half_turns, boresight_m, right_m * side, dot(los, up), dot(boresight, right) * side
        ),
    )


@inline
def _whole_echoes(pulse: Any, tile: Any, parameters: Any) -> Any:
    """Twice the line of sight, and the limits of a pixel's squared range less that of the centre."""
    los = line_of_sight(pulse, tile.centre_m)
    near_m = max(parameters.near_m + pulse.first_sample / parameters.samples_per_m, 0.0)
    far_m = parameters.near_m + pulse.last_sample / parameters.samples_per_m
    return _plus(los, 1.0, los), near_m * near_m - dot(los, los), far_m * far_m - dot(los, los)


@inline
def _is_among(echoes: Any, offsets: Any) -> Any:
    more = dot(offsets, echoes[0]) + dot(offsets, offsets)
    return if_less(echoes[1], more, if_less(more, echoes[2], 1.0, 0.0), 0.0)


@inline
def _close_look(state: Any, at: int, space: Any, pixel: int, size: int, half: Any, is_complex: float) -> None:
    """Add the open look, whose second `half` has these figures, to the pixels' mean."""
    gain = half[0] + load_wide(space, _OPEN_GAIN * size + pixel)
    lit = half[1] + load_wide(space, _OPEN_LIT * size + pixel)
    weight = radiometry.look_weight(lit, half[2] + load_wide(space, _OPEN_PRESENT * size + pixel))
    scale = radiometry.look_scale(weight, gain)
    real = load_wide(space, _OPEN_RE * size + pixel) * scale
    imag = load_wide(space, _OPEN_IM * size + pixel) * scale
    add_to(
        state, at + f.SUM_POWER * size, real if is_complex else radiometry.weighted_power(weight, real, imag)
    )
    add_to(state, at + f.SUM_WEIGHT * size, imag if is_complex else weight)


@inline
def _offsets(space: Any, size: int, pixel: int) -> Any:
    at = _X * size + pixel
    return load_wide(space, at), load_wide(space, at + size), load_wide(space, at + 2 * size)


@inline
def _sum_pulses(
    echoes: Any,
    table: Any,
    pulse_set: Any,
    tile: Any,
    start_m: float,
    parameters: Any,
    space: Any,
    scratch: Any,
) -> None:
    """Add a sub-aperture's pulses to the open look and to the new one.

    A virtual pulse counts by the share of its own stretch of the path that lies within the sub-aperture.
    """
    (columns, pulses), (planes, size) = table, space
    length_m, spacing_m, end = tile.subaperture_m, pulse_set.spacing_m, pulse_set.first + pulse_set.count
    start = first_from(columns, pulse_set.first, end, start_m - spacing_m / 2)
    stop = first_from(columns, start, end, start_m + length_m + spacing_m / 2)
    plane, scales = UPSAMPLE * pulse_set.stride, (parameters.samples_per_m, parameters.turns_per_m)
    source, origin = (echoes, plane, UPSAMPLE * pulse_set.gates), 2 * UPSAMPLE * pulse_set.offset
    (x, y, z), per_length, per_spacing = vector(tile.centre_m), 1 / length_m, 1 / max(spacing_m, 1e-12)
    for first in range(start, stop, CHUNK):
        count = min(CHUNK, stop - first)
        for n in range(count):
            at = first + n
            los = (
                x - columns[f.X_M * pulses + at],
                y - columns[f.Y_M * pulses + at],
                z - columns[f.Z_M * pulses + at],
            )
            near_m, flown_m = columns[f.NEAR_M * pulses + at], columns[at] - start_m
            set_los(scratch[0], n, los, near_m, near_m - parameters.near_m, scales)
            inside = min(0.5 + min(flown_m, length_m - flown_m) * per_spacing, 1.0) if spacing_m else 1.0
            (falling, rising), gain_m = (
                _windows(flown_m * per_length, parameters),
                columns[f.GAIN_M * pulses + at],
            )
            weigh_los(scratch[0], n, falling * gain_m * inside, rising * gain_m * inside)
        for n in range(count):
            scratch[1][n] = origin + 2 * plane * int(columns[f.SLOT * pulses + first + n])
        for pixel in range(0, size, WIDE):
            sums = project(source, scratch, count, _offsets(planes, size, pixel), scales, True)
            add_to(planes, _OPEN_RE * size + pixel, sums[0])
            add_to(planes, _OPEN_IM * size + pixel, sums[1])
            add_to(planes, _NEW_RE * size + pixel, sums[2])
            add_to(planes, _NEW_IM * size + pixel, sums[3])


@inline
def _illuminate(
    pulses: Any, table: Any, span: Any, tile: Any, start_m: float, parameters: Any, pattern: Any, reach: float
) -> Any:
    """For both looks, ∫ w²·P ds at the centre and `reach` (a sine) to either side; then their ∫ w² ds."""
    (columns, size), (first, stop), per_sine = table, span, parameters.pattern_per_sine
    open_lit = new_lit = (0.0, 0.0, 0.0)
    open_present = new_present = 0.0
    before_m, low = columns[f.PRESENT_M * size + first - 1] if first else 0.0, first
    for step in range(1, f.ILLUMINATION_STEPS + 1):
        high = first + (stop - first) * step // f.ILLUMINATION_STEPS
        if high == low:
            continue
        flown_m, after_m = (
            (columns[low] + columns[high - 1]) / 2 - start_m,
            columns[f.PRESENT_M * size + high - 1],
        )
        sine = 0.0
        for pulse in (pulses[(low + high - 1) // 2], pulses[(low + high) // 2]):
            los = line_of_sight(pulse, tile.centre_m)
            sine += dot(los, vector(pulse.antenna_axis))
        sine /= 2 * math.sqrt(dot(los, los))
        lit = (
            _interpolate(pattern, (sine - reach) * per_sine),
            _interpolate(pattern, sine * per_sine),
            _interpolate(pattern, (sine + reach) * per_sine),
        )
        falling, rising = _windows(flown_m / tile.subaperture_m, parameters)
        open_m, new_m = falling * falling * (after_m - before_m), rising * rising * (after_m - before_m)
        open_lit, new_lit = _plus(open_lit, open_m, lit), _plus(new_lit, new_m, lit)
        open_present, new_present, before_m, low = open_present + open_m, new_present + new_m, after_m, high
    return open_lit, new_lit, open_present, new_present


@inline
def _turn_looks(
    pulses: Any, table: Any, tile: Any, number: int, parameters: Any, pattern: Any, halves: Any, target: Any
) -> None:
    """After a sub-aperture has been summed, finish the look that was open, if one was, and open the next."""
    count, (state, base, space, size), length_m = len(pulses), target, tile.subaperture_m
    start_m = tile.start_m + number * length_m
    first = first_from(table[0], 0, count, start_m)
    stop = first_from(table[0], first, count, start_m + length_m)
    middle = pulses[min((first + stop) // 2, count - 1)]
    los, axis = line_of_sight(middle, tile.centre_m), vector(middle.antenna_axis)
    reach_m = (
        1e-3 + halves[0] * abs(dot(tile.pixel_step_m, axis)) + halves[1] * abs(dot(tile.line_step_m, axis))
    )
    open_lit, new_lit, open_present, new_present = _illuminate(
        pulses, table, (first, stop), tile, start_m, parameters, pattern, reach_m / math.sqrt(dot(los, los))
    )
    at_first = _whole_echoes(pulses[min(first, count - 1)], tile, parameters)
    at_last = _whole_echoes(pulses[max(stop - 1, 0)], tile, parameters)
    per_look = 1 / radiometry.full_look_m(length_m, parameters.window_mean, parameters.window_swing)
    for pixel in range(0, size, WIDE):
        offsets = x, y, z = _offsets(space, size, pixel)
        ground, is_lit = _lighting(middle, (x + los[0], y + los[1], z + los[2]), tile, parameters)
        per_m = (
            _is_among(at_first, offsets) * _is_among(at_last, offsets) * is_lit * per_look
        )  # of a full look
        ahead = dot(offsets, axis) * (1 / reach_m)
        if number > tile.summed:
            open_m = radiometry.pattern_integral_m(open_lit[0], open_lit[1], open_lit[2], ahead)
            half = open_m * ground, open_m * per_m, per_m * open_present
            _close_look(state, base + pixel, space, pixel, size, half, parameters.is_complex)
        new_m = radiometry.pattern_integral_m(new_lit[0], new_lit[1], new_lit[2], ahead)
        for plane, values in (
            (_OPEN_RE, load_wide(space, _NEW_RE * size + pixel)),
            (_OPEN_IM, load_wide(space, _NEW_IM * size + pixel)),
            (_OPEN_GAIN, new_m * ground),
            (_OPEN_LIT, new_m * per_m),
            (_OPEN_PRESENT, per_m * new_present),
        ):
            store(space, plane * size + pixel, values)


@kernel(
    *(given(float32, 2), given(float64, 2), given(from_dtype(f.PULSE_SET))),
    *(
        given(from_dtype(f.PULSE)),
        given(from_dtype(f.TILE)),
        given(float64),
        given(float32),
        given(float32, 2),
    ),
    *(written(float32, 3), written(float32, 2), *projection.SCRATCH_TYPES),
)
def _focus(
    upsampled: np.ndarray,
    table: np.ndarray,
    sets: np.ndarray,
    pulses: np.ndarray,
    tiles: np.ndarray,
    p: np.ndarray,
    pattern: np.ndarray,
    layout: np.ndarray,
    state: np.ndarray,
    space: np.ndarray,
    los_table: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
) -> None:
    # numba is slow to take a named tuple as an argument.
    parameters = BackprojectionParameters(
        p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9], p[10], p[11]
    )
    size, columns, planes = layout.shape[1], (pointer(table), table.shape[1]), pointer(space)
    scratch, halves = (
        (pointer(los_table), pointer(offsets), pointer(starts)),
        (layout[0].max(), layout[1].max()),
    )
    for tile in tiles:
        base = tile.slot * f.PLANES * size
        for at in range(0, size, WIDE):
            pixel, line = load_wide(pointer(layout), at), load_wide(pointer(layout), size + at)
            height_m = load_wide(pointer(state), base + f.HEIGHT_M * size + at)
            for k in range(3):
                offset_m = pixel * tile.pixel_step_m[k] + line * tile.line_step_m[k] + height_m * tile.up[k]
                store(planes, k * size + at, offset_m)
        for at in range(0, 0 if tile.summed else 2 * size, WIDE):
            store(pointer(state), base + at, splat_wide(0.0))
        for number in range(tile.summed, tile.ready + 1):
            for at in range(0, 2 * size, WIDE):
                store(planes, _NEW_RE * size + at, splat_wide(0.0))
            start_m, source = tile.start_m + number * tile.subaperture_m, sets[tile.source]
            _sum_pulses(
                pointer(upsampled), columns, source, tile, start_m, parameters, (planes, size), scratch
            )
            _turn_looks(
                pulses,
                columns,
                tile,
                number,
                parameters,
                pattern,
                halves,
                (pointer(state), base, planes, size),
            )
