"""Looks: coarse range-Doppler images of short subapertures, dechirped against the navigated path.

With true navigation, stationary ground lies at the same place in every look. All times scale with the hop,
√(λR/2)/V at mid-swath, which is 0.1 s for the Ku radar at 50 m/s. A look lasts two hops.

Times are seconds from the sensor's epoch. Vectors are ECEF, and `los_m` are lines of sight, from the antenna
to the ground. A look's row is two gates, and its column a Doppler bin.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from onboard._geometry import beam as rays
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._stages.autofocus.resample import along_rows, rotate
from onboard.pipeline import PrefilteredBlock, Sensor

BINS_PER_CELL = 2.5  # a cell is one over the look's length
GATES_PER_ROW = 2
ROWS_PER_PATCH, FEWEST_ROWS = 32, 8
NODES = 4  # along a row, between which its geometry is interpolated
_USABLE_BEAMWIDTHS = 1.2  # out to where the echo is 9 dB down
_LONGEST_HOP_S = 0.3
_BLURRING_RAD = 1.0  # in a hop
_FEWEST_PULSES = 6
_LARGEST_STEP_MPS = 0.15  # about as far as the search for a drift reaches
_CENTRING_BINS = 31
_PUSH = 0.5  # of how far a Gaussian response is pushed: the nulls stay, so a scene moves by 0 to 1 times that
_DARKEST = 0.05  # of the local level: below it, a pixel holds only speckle and noise


def seconds(block: PrefilteredBlock) -> np.ndarray:
    return (block.t_ns - block.sensor.epoch_ns) / 1e9


def is_usable(block: PrefilteredBlock) -> bool:
    """Whether the block has pulses of the primary channel, from a platform that is under way."""
    under_way = block.pose is not None and not block.pose.hovering
    return block.primary and block.rows > 0 and under_way and block.beam is not None


def path_breaks(before: Pose, after: Pose) -> bool:
    """Whether the velocity steps, as the GPS comes back, by more than two looks can measure.

    A correction that carried on would keep the outage's error, and move the map by it.
    """
    return before.coasting and math.dist(before.velocity_mps, after.velocity_mps) > _LARGEST_STEP_MPS


@dataclass(frozen=True)
class LookTiming:
    """The time scales of one flight's looks.

    Attributes:
        hop_s: Half a look. It is the time in which a point's own phase history bends by one radian
            or so: a shorter look cannot see the error, and a longer one averages it away. On a slow
            platform the GPS's own error would blur a look that long, so it is shortened by up to half.
        dwell_s: For how long the beam lights a point at mid-swath.
    """

    hop_s: float
    dwell_s: float

    @classmethod
    def of(cls, sensor: Sensor, speed_mps: float, velocity_sigma_mps: float | None = None) -> "LookTiming":
        range_m, speed_mps = float(sensor.ranges_m[sensor.gates // 2]), max(speed_mps, 1.0)
        dwell_s = _USABLE_BEAMWIDTHS * sensor.az_beamwidth_rad * range_m / speed_mps
        hop_s = min(math.sqrt(sensor.wavelength_m * range_m / 2) / speed_mps, dwell_s / 6, _LONGEST_HOP_S)
        if velocity_sigma_mps:
            # An error that forgets itself in about two seconds bends the path by σ·t^1.5 in a shorter time t.
            sharp_s = (_BLURRING_RAD * sensor.wavelength_m / (4 * math.pi * velocity_sigma_mps)) ** (2 / 3)
            hop_s = min(hop_s, max(sharp_s, hop_s / 2))
        # On a coarse scale, so that the speed's small changes leave it alone.
        return cls(2 ** (round(4 * math.log2(hop_s)) / 4), dwell_s)


@dataclass(frozen=True)
class Subaperture:
    """Evenly spaced pulses within `half_s` of `t_s`. `block` is the one nearest to the middle."""

    t_s: float
    half_s: float
    offsets_s: np.ndarray
    position_m: np.ndarray
    data: np.ndarray
    block: PrefilteredBlock


class SubapertureBuffer:
    """Cuts a stream of blocks into subapertures whose middles are the multiples of `hop_s`."""

    def __init__(self, hop_s: float, half_s: float) -> None:
        self._hop_s, self._half_s = hop_s, half_s
        self._blocks: deque[PrefilteredBlock] = deque()
        self._next = 0

    def feed(self, block: PrefilteredBlock) -> Iterator[Subaperture]:
        """Take a usable block, with its data on the host. A subaperture with a gap in it is left out.

        One during which the pre-filter sets in is thinned to the lower rate.
        """
        t_s = seconds(block)
        if not self._blocks or t_s[0] - seconds(self._blocks[-1])[-1] > self._half_s:
            self._blocks.clear()
            self._next = math.ceil((t_s[0] + self._half_s) / self._hop_s)
        self._blocks.append(block)
        while (middle_s := self._next * self._hop_s) + self._half_s <= t_s[-1]:
            self._next += 1
            while seconds(self._blocks[0])[-1] < middle_s - self._half_s:
                self._blocks.popleft()
            if (subaperture := self._cut(middle_s)) is not None:
                yield subaperture

    def _cut(self, middle_s: float) -> Subaperture | None:
        blocks = self._blocks
        offsets_s = np.concatenate([seconds(block) for block in blocks]) - middle_s
        rows = np.arange(*np.searchsorted(offsets_s, [-self._half_s, self._half_s]))
        if len(rows) <= _FEWEST_PULSES:
            return None
        is_switching = math.isinf(blocks[0].passband_hz) and math.isfinite(blocks[-1].passband_hz)
        if is_switching:
            rows = rows[_at_last_rate(offsets_s[rows])]
        steps_s = np.diff(offsets_s[rows])
        if len(steps_s) < _FEWEST_PULSES or np.ptp(steps_s) > (0.9 if is_switching else 0.1) * steps_s.mean():
            return None
        weight = np.concatenate([block.weight for block in blocks])[rows]
        if weight.sum() * steps_s.mean() < 1.4 * self._half_s:
            return None
        return Subaperture(
            middle_s,
            self._half_s,
            offsets_s[rows],
            np.concatenate([np.asarray(block.position_m) for block in blocks])[rows],
            np.concatenate([block.data[0] for block in blocks])[rows],
            min(blocks, key=lambda block: abs(seconds(block).mean() - middle_s)),
        )


def _at_last_rate(t_s: np.ndarray) -> np.ndarray:
    """The indices of the pulses that come nearest to carrying the last spacing back to the first."""
    wanted_s = np.arange(t_s[-1], t_s[0], t_s[-2] - t_s[-1])
    return np.unique(np.rint(np.interp(wanted_s, t_s, np.arange(len(t_s)))).astype(int))


@dataclass(frozen=True)
class LookGeometry:
    """Where the antenna was during one look, and how it moved: means, weighted as the look is."""

    t_s: float
    half_s: float
    position_m: np.ndarray
    velocity_mps: np.ndarray

    @classmethod
    def of(cls, subaperture: Subaperture, offset_s: float, half_s: float) -> "LookGeometry":
        weights = window(subaperture.offsets_s - offset_s, half_s) ** 2
        weights /= weights.sum()
        travel_m = subaperture.position_m - subaperture.position_m[0]
        velocity_mps = weights @ np.gradient(travel_m, subaperture.offsets_s, axis=0)
        return cls(subaperture.t_s + offset_s, half_s, weights @ subaperture.position_m, velocity_mps)


def window(offsets_s: np.ndarray, half_s: float) -> np.ndarray:
    """The amplitude taper of a look."""
    return np.cos(np.pi / 2 * np.clip(offsets_s / half_s, -1, 1))


def beam_los_m(block: PrefilteredBlock, ranges_m: np.ndarray, terrain: Terrain | None) -> np.ndarray:
    """From the antenna to the ground on the beam's centre, (ranges, 3)."""
    assert block.pose is not None and block.beam is not None
    pitch_rad, yaw_rad = block.beam.pitch_rad, block.beam.yaw_rad
    ranges_m = np.maximum(ranges_m, 1.0)  # a receiver may open before its pulse has left
    drops_m = rays.vertical_ranges_m(block.pose, pitch_rad, yaw_rad, ranges_m, terrain)
    return rays.footprint_m(pitch_rad, yaw_rad, ranges_m, drops_m) @ block.pose.axes


def dechirp(subaperture: Subaperture, origin_m: np.ndarray, los_m: np.ndarray) -> np.ndarray:
    """(pulses, points): the echo of each point at `los_m` from `origin_m`, with its phase history removed."""
    sensor, away_m = subaperture.block.sensor, subaperture.position_m - origin_m
    change_m = excess_m(away_m, los_m)
    gates = (np.linalg.norm(los_m, axis=1) - sensor.near_m) / sensor.gate_m
    places = change_m / np.float32(sensor.gate_m) + gates.astype(np.float32)
    return rotate(along_rows(subaperture.data, places), change_m * np.float32(2 / sensor.wavelength_m))


def excess_m(away_m: np.ndarray, los_m: np.ndarray) -> np.ndarray:
    """(places, points), float32: how much further each point is from each place than from the origin.

    To second order, since the places are near the origin: |a|²/2R less a·u and (a·u)²/2R.
    """
    ranges_m = np.linalg.norm(los_m, axis=1)
    unit, (i, j) = los_m.T / ranges_m, np.triu_indices(3)
    bends = ((i == j)[:, None] - (2 - (i == j))[:, None] * unit[i] * unit[j]) / (2 * ranges_m)
    terms = np.c_[-away_m, away_m[:, i] * away_m[:, j]].astype(np.float32)
    return terms @ np.r_[unit, bends].astype(np.float32)


def usable_hz(subaperture: Subaperture, speed_mps: float) -> float:
    """How far from the centroid the subaperture holds the beam's echo."""
    block = subaperture.block
    beam_hz = _USABLE_BEAMWIDTHS * block.sensor.az_beamwidth_rad * speed_mps / block.sensor.wavelength_m
    passed_hz = _USABLE_BEAMWIDTHS * block.passband_hz / 2  # the pre-filter falls off gently
    return min(beam_hz, passed_hz, 0.46 / float(np.diff(subaperture.offsets_s).mean()))


@dataclass(frozen=True)
class LookImage:
    """A coarse image in range and Doppler, prepared for correlation.

    Attributes:
        ranges_m: Of each row: `row_m` apart, but for stretches of the swath that are left out.
        los_m: (rows, 3), to the ground at each row's middle column.
        pixels: (rows, columns). The real part is the local contrast, the imaginary part its weight.
        bin_mps: The closing speed from one column to the next.
        push: The share by which dividing out the beam's pattern has stretched the columns.
        up: The local vertical.
        side: +1 looking right, −1 left.
    """

    geometry: LookGeometry
    ranges_m: np.ndarray
    row_m: float
    los_m: np.ndarray
    pixels: np.ndarray
    bin_mps: float
    push: float
    up: np.ndarray
    side: int

    @cached_property
    def nodes_m(self) -> np.ndarray:
        """From the antenna to the ground at evenly spaced columns, (rows, nodes, 3)."""
        rows, columns = self.pixels.shape
        return self.ground_los_m(np.arange(rows)[:, None], np.linspace(0, columns - 1, NODES))

    @cached_property
    def _level_axes(self) -> tuple[np.ndarray, float]:
        """The rows ahead, outward and up, and the level speed."""
        level_mps = self.geometry.velocity_mps - (self.geometry.velocity_mps @ self.up) * self.up
        speed_mps = float(np.linalg.norm(level_mps))
        ahead = level_mps / speed_mps
        return np.array([ahead, self.side * np.cross(ahead, self.up), self.up]), speed_mps

    def ground_los_m(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """From the antenna to the level ground at whole rows and fractional columns, which broadcast."""
        (axes, speed_mps), los_m, ranges_m = self._level_axes, self.los_m[rows], self.ranges_m[rows]
        x = los_m @ axes[0] + (columns - self.pixels.shape[1] // 2) * self.bin_mps * ranges_m / speed_mps
        z = np.broadcast_to(los_m @ self.up, x.shape)
        return np.stack([x, np.sqrt(np.maximum(ranges_m**2 - x**2 - z**2, 1)), z], axis=-1) @ axes

    def pixel_indices(self, los_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional rows and columns of ground points (lines, points, 3), each line near one range."""
        ranges_m, velocity_mps = np.sqrt(los_m**2 @ np.ones(3)), self.geometry.velocity_mps
        middle_mps = np.interp(ranges_m, self.ranges_m, self.los_m @ velocity_mps / self.ranges_m)
        columns = (los_m @ velocity_mps / ranges_m - middle_mps) / self.bin_mps + self.pixels.shape[1] // 2
        mean_m = ranges_m.mean(axis=1, keepdims=True)
        nearest = np.rint(np.interp(mean_m, self.ranges_m, np.arange(len(self.ranges_m)))).astype(int)
        held = np.abs(mean_m - self.ranges_m[nearest]) < self.row_m
        return np.where(held, nearest + (ranges_m - self.ranges_m[nearest]) / self.row_m, -1), columns


def form_look(subaperture: Subaperture, rows: np.ndarray, terrain: Terrain | None) -> LookImage | None:
    """The look at some rising rows of the swath; None if they or the beam are too small to hold a picture."""
    block, sensor = subaperture.block, subaperture.block.sensor
    assert block.pose is not None
    geometry = LookGeometry.of(subaperture, 0, subaperture.half_s)
    ranges_m = sensor.ranges_m[(GATES_PER_ROW * rows[:, None] + np.arange(GATES_PER_ROW)).ravel()]
    size = fft.next_fast_len(math.ceil(BINS_PER_CELL * len(subaperture.offsets_s)))
    bin_hz = 1 / (size * float(np.diff(subaperture.offsets_s).mean()))
    reach = int(usable_hz(subaperture, block.pose.speed_mps) / bin_hz)
    if len(rows) < FEWEST_ROWS or reach < 2 * BINS_PER_CELL:
        return None
    los_m = beam_los_m(block, ranges_m, terrain)
    signal = dechirp(subaperture, geometry.position_m, los_m)
    signal *= window(subaperture.offsets_s, subaperture.half_s).astype(np.float32)[:, None]
    columns = np.arange(-reach - 2, reach + 3)
    power = np.abs(fft.fft(signal.T, size).take(columns, axis=1)) ** 2
    power = power.reshape(len(rows), GATES_PER_ROW, -1).sum(axis=1)
    ranges_m = np.maximum(ranges_m.reshape(len(rows), GATES_PER_ROW).mean(axis=1), 1.0)
    los_m = los_m.reshape(len(rows), GATES_PER_ROW, 3).mean(axis=1)
    # Rows that hold part of an echo, or that are nearer than the ground, show nothing to go by.
    gates = (ranges_m - sensor.near_m) / sensor.gate_m
    seen = (gates >= block.whole_gates[0]) & (gates < block.whole_gates[1])
    seen &= los_m @ block.pose.axes[1] > 0.1 * ranges_m
    pixels = np.empty(power.shape, np.complex64)
    pixels.real, magnification = _local_contrast(power)
    pixels.imag = np.outer(seen, np.clip((reach - np.abs(columns)) / (0.3 * reach), 0, 1))
    return LookImage(
        geometry,
        ranges_m,
        GATES_PER_ROW * sensor.gate_m,
        los_m,
        pixels,
        bin_hz * sensor.wavelength_m / 2 / magnification,
        magnification - 1,
        block.pose.axes[2],
        block.pose.side,
    )


def _local_contrast(power: np.ndarray) -> tuple[np.ndarray, float]:
    """The image's logarithm, less its local mean. On that scale all speckle is equally strong.

    The beam's pattern must not be taken for the scene, so it is divided out. That pushes every
    response a little toward the beam's edge, and the second value is that magnification.
    """
    power = power + np.float32(1e-6 * power.mean() + 1e-30)
    starts = np.arange(0, len(power), ROWS_PER_PATCH)
    counts = np.diff(starts, append=len(power))
    levels = np.add.reduceat(np.log(power), starts) / counts[:, None].astype(np.float32)
    # A parabola through each patch's logarithmic level: smooth enough to leave the scene alone.
    columns = np.arange(power.shape[1]) - power.shape[1] // 2
    parabolas = np.polynomial.polynomial.polyfit(columns, levels.T, 2)
    levels = np.exp(-np.polynomial.polynomial.polyval(columns, parabolas)).astype(np.float32)
    compressed = np.log(power * np.repeat(levels, counts, axis=0) + np.float32(_DARKEST))
    compressed -= ndimage.uniform_filter1d(compressed, _CENTRING_BINS, axis=1, mode="reflect")
    return compressed, 1 - _PUSH * 2 * float(parabolas[2].mean()) * (BINS_PER_CELL / 2) ** 2
