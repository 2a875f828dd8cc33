"""Geocodes one range-Doppler frame: each tile is focused, put on the map and divided by its illumination."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from onboard._geometry import beam as rays
from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import pose_at
from onboard._kernels.focus import FURTHEST_OFF_BORESIGHT, LEAST_LIT, LEAST_OUTWARD, LEAST_PRESENT
from onboard._offline.stripmap.frames import RangeDopplerFrame
from onboard._offline.stripmap.range_doppler import FocusedTile, RangeDopplerTile, focus
from onboard._stages.autofocus.looks import excess_m
from onboard._stages.autofocus.resample import at_points
from onboard.pipeline import PrefilteredBlock

_GATES_PER_TILE = 128
_LATTICE_PIXELS, _LATTICE_M = 8, 8.0  # at least, between the nodes whose geometry is worked out
_STEEPEST = 0.1  # the sine of the least look angle
_FEWEST_PULSES = 16


class _FramePulses:
    """A frame's pulses of one channel, in the track frame of a level line through them."""

    def __init__(self, blocks: Sequence[PrefilteredBlock], ground_height_m: float) -> None:
        self.sensor, self._data = blocks[0].sensor, [block.data[0] for block in blocks]
        self._starts = np.cumsum([0, *(block.rows for block in blocks)])
        self.whole_gates = np.median([block.whole_gates for block in blocks], axis=0)
        self.weight = np.concatenate([block.weight for block in blocks])
        position_m = np.concatenate([np.asarray(block.position_m) for block in blocks])
        mean_m = position_m.mean(axis=0)
        onward_m = np.linspace(-1, 1, len(position_m)) @ (position_m - mean_m)
        self.line = pose_at(0, mean_m, onward_m, self.sensor.side, ground_height_m)
        self.position_m = self.local_m(position_m)
        self.antenna_axes = np.array([_antenna_axes(block) for block in blocks]) @ self.line.axes.T
        self.axes_at_m = self.position_m[self._starts[1:] - 1, 0]

    def local_m(self, points_m: np.ndarray) -> np.ndarray:
        return (points_m - self.line.position_m) @ self.line.axes.T

    def sine(self, nodes_m: np.ndarray) -> float:
        """The mean squint of the beam's centre, where it meets some nodes (..., 3)."""
        _, out_m, up_m = nodes_m.reshape(-1, 3).mean(axis=0)
        axis = self.antenna_axes[:, 0].mean(axis=0)
        ahead_m = -(axis[1] * out_m + axis[2] * up_m) / axis[0]
        return ahead_m / math.hypot(ahead_m, out_m, up_m)

    def echoes(self, pulses: slice, gates: slice) -> np.ndarray:
        first, last = np.searchsorted(self._starts, [pulses.start, pulses.stop - 1], "right") - 1
        echoes = np.concatenate([data[:, gates] for data in self._data[first : last + 1]])
        return echoes[pulses.start - self._starts[first] : pulses.stop - self._starts[first]]


def _antenna_axes(block: PrefilteredBlock) -> np.ndarray:
    """ECEF rows: the antenna's long axis, its boresight, and the way in which the look angle grows."""
    assert block.pose is not None and block.beam is not None
    pitch_rad, yaw_rad = block.beam.pitch_rad, block.beam.yaw_rad
    elevation = rays.elevation_axes(block.pose, pitch_rad, yaw_rad, block.sensor.el_boresight_rad)
    return np.vstack([rays.antenna_axis(pitch_rad, yaw_rad) @ block.pose.axes, elevation])


def image(frame: RangeDopplerFrame, blocks: Sequence[PrefilteredBlock], threads: int = 1) -> np.ndarray:
    """(lines, pixels) of σ⁰ or relative power, from one channel's blocks. NaN where nothing was seen."""
    out = np.full((len(frame.lines), frame.pixels), np.nan, np.float32)
    if sum(block.rows for block in blocks) < _FEWEST_PULSES:
        return out
    pulses, sensor = _FramePulses(blocks, sum(frame.heights_m) / 2), frame.sensor
    step = max(_LATTICE_PIXELS, round(_LATTICE_M / frame.grid.pixel_m))
    lines, pixels = (step * np.arange(-(-size // step) + 1) for size in out.shape)
    heights_m = frame.heights_m[0] + np.diff(frame.heights_m) * lines[:, None] / len(out)
    lat_deg, lon_deg = frame.grid.geodetic(frame.lines.start + lines[:, None], pixels)
    nodes_m = pulses.local_m(to_ecef(lat_deg, lon_deg, heights_m))
    middle_m = nodes_m[len(lines) // 2]
    range_blocks = np.hypot(middle_m[:, 1], middle_m[:, 2]) // (_GATES_PER_TILE * sensor.gate_m)
    edges = np.unique([0, *np.flatnonzero(np.diff(range_blocks)), len(pixels) - 1])

    def fill(first: int, last: int) -> None:
        _geocode_tile(frame, pulses, nodes_m[:, first : last + 1], step, out[:, first * step : last * step])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, edges[:-1], edges[1:]))
    return out


def _geocode_tile(
    frame: RangeDopplerFrame, pulses: _FramePulses, nodes_m: np.ndarray, step: int, out: np.ndarray
) -> None:
    """Fill `out` from the lattice of nodes that spans it, `step` pixels apart."""
    sensor, sine = frame.sensor, pulses.sine(nodes_m)
    ranges_m = np.hypot(nodes_m[..., 1], nodes_m[..., 2]) / math.sqrt(1 - sine**2)
    x_m = nodes_m[..., 0] - ranges_m * sine
    near_m, far_m = sensor.near_m + sensor.gate_m * (pulses.whole_gates - [0, 1])
    span_m = max(ranges_m.min(), near_m), min(ranges_m.max(), far_m)
    if span_m[1] - span_m[0] < sensor.gate_m:
        return
    drops_m = rays.level_vertical_ranges_m(pulses.line, np.linspace(*span_m, 3), pulses.line.ground_height_m)
    drop_m = np.polynomial.Polynomial.fit(np.linspace(*span_m, 3), drops_m, 2)
    tile = RangeDopplerTile(sensor, frame.looks, sine, (x_m.min(), x_m.max()), span_m, drop_m)
    abreast_m = np.maximum.accumulate(tile.abreast_m(pulses.position_m))
    used = slice(*np.searchsorted(abreast_m, tile.track_m).tolist())
    if used.stop - used.start < _FEWEST_PULSES:
        return
    position_m = pulses.position_m[used]
    gates = tile.gates(float(np.abs(excess_m(position_m * [0, 1, 1], tile.los_m(np.array(span_m)))).max()))
    focused = focus(tile, position_m, pulses.echoes(used, gates), gates.start)
    lit = frame.gain * _illumination(tile, pulses, nodes_m, x_m, ranges_m, abreast_m)
    down, across = (_linear_weights(size, step) for size in out.shape)
    beyond_m, onward_m = ranges_m - focused.origin_m[0], x_m - focused.origin_m[1]
    beyond_m, onward_m, known, lit = (
        down @ each.astype(np.float32) @ across.T for each in (beyond_m, onward_m, lit > 0, lit)
    )
    in_window = (beyond_m >= near_m - focused.origin_m[0]) & (beyond_m <= far_m - focused.origin_m[0])
    np.divide(_sample_power(focused, beyond_m, onward_m), lit, out=out, where=in_window & (known > 0.999))


def _linear_weights(size: int, step: int) -> np.ndarray:
    """(size, nodes): linear interpolation from every `step`th index."""
    apart = np.arange(size)[:, None] / step - np.arange(-(-size // step) + 1)
    return np.maximum(1 - np.abs(apart), 0).astype(np.float32)


def _sample_power(focused: FocusedTile, beyond_m: np.ndarray, onward_m: np.ndarray) -> np.ndarray:
    # As amplitude, since interpolated power would ring below zero around a bright point.
    places = beyond_m / np.float32(focused.step_m[0]), onward_m / np.float32(focused.step_m[1])
    return at_points(np.sqrt(focused.power), *places, taps=4).real ** 2


def _illumination(
    tile: RangeDopplerTile,
    pulses: _FramePulses,
    nodes_m: np.ndarray,
    x_m: np.ndarray,
    ranges_m: np.ndarray,
    abreast_m: np.ndarray,
) -> np.ndarray:
    """The power that a σ⁰ and a gain of one would give each node, or 0 where too little was seen."""
    sensor, looks, count = tile.sensor, tile.looks, max(tile.looks.count + 1, 24)
    offsets_rad = looks.aperture_rad * ((np.arange(count) + 0.5) / count - 0.5)
    fine_rad = offsets_rad[:, None] + looks.aperture_rad / count * np.linspace(-0.45, 0.45, 10)
    weights = (looks.window(fine_rad[..., None] - looks.centres_rad) ** 2).sum(axis=2).mean(axis=1)
    weights *= looks.aperture_rad / count

    # For each node and each of those directions: where the antenna was, and how it pointed.
    tangents = (tile.sine + offsets_rad) / np.sqrt(1 - (tile.sine + offsets_rad) ** 2)
    from_m = x_m[..., None] - ranges_m[..., None] * (tile.cosine * tangents - tile.sine)
    pulse = np.searchsorted(abreast_m, from_m).clip(0, len(abreast_m) - 1)
    los = nodes_m[:, :, None] - pulses.position_m[pulse]
    los /= np.linalg.norm(los, axis=-1, keepdims=True)
    block = np.searchsorted(pulses.axes_at_m, from_m).clip(0, len(pulses.antenna_axes) - 1)
    along, forward, rise = np.einsum("...ij,...j->i...", pulses.antenna_axes[block], los)
    azimuth = rays.two_way_amplitude(along, sensor.az_beamwidth_rad) ** 2
    off_sine = rise / np.hypot(forward, rise)
    elevation = rays.two_way_amplitude(off_sine, sensor.el_beamwidth_rad)
    is_lit = np.abs(off_sine) * rays.PATTERN_SCALE < FURTHEST_OFF_BORESIGHT * sensor.el_beamwidth_rad
    is_lit &= (forward > 0) & (pulses.antenna_axes[block, 1, 1] > LEAST_OUTWARD)

    # The share of the pulses that came, over the stretch that each direction stands for.
    spacing_m = np.gradient(abreast_m)
    flown_m = np.cumsum(pulses.weight * np.minimum(spacing_m, 1.5 * np.median(spacing_m)))
    half_m = ranges_m[..., None] * looks.aperture_rad / count / 2
    before_m, after_m = (np.interp(from_m + side * half_m, abreast_m, flown_m) for side in (-1, 1))
    present = (after_m - before_m) / (2 * half_m)

    gain = sensor.range_area_m / ranges_m**2 / np.abs(nodes_m[..., 1])
    seen = (present @ weights > LEAST_PRESENT * weights.sum()) & (nodes_m[..., 1] > _STEEPEST * ranges_m)
    seen &= azimuth @ weights > LEAST_LIT * weights.sum()
    seen &= is_lit.all(axis=2)
    return seen * gain * ((present * azimuth * elevation**2) @ weights)
