"""The ground that one block lit: the Doppler centroid that an attitude gives it (Vavriv's eq. 16)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float64

from onboard._geometry.beam import vertical_ranges_m
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._stages.attitude.pulse_pair import PulsePairCorrelations
from onboard.pipeline import CompressedBlock, Sensor

# The standard deviation of a Gaussian that fits the two-way power pattern, in one-way beamwidths.
PATTERN_SIGMA = 0.30
_BINS = 48
_FEWEST_GATES_PER_BIN = 8
_NADIR_MARGIN = 1.01  # nearer the nadir than this, the centroid depends too much on the height
_SQUINT_ONLY_SPAN_RAD = math.radians(3.0)
_ORBITAL_MPS = 1500.0


def bin_edges(gates: int, most: int = _BINS) -> np.ndarray:
    """The first gate of each range bin, and one past the last."""
    bins = min(max(gates // _FEWEST_GATES_PER_BIN, 1), most)
    return np.arange(bins + 1) * gates // bins


def fewest_bins(bins: int) -> int:
    """How many must hold a clear echo. Fewer may be one bright thing on dark water."""
    return min(max(bins // 6, 3), bins)


def spread_hz(sensor: Sensor, pose: Pose, yaw_rad: float = 0.0) -> float:
    """The standard deviation of uniform ground's Doppler spectrum."""
    width_rad = PATTERN_SIGMA * min(sensor.az_beamwidth_rad, 1.0)
    return 2 * max(pose.speed_mps, 1.0) / sensor.wavelength_m * width_rad * math.cos(yaw_rad)


@dataclass(slots=True)
class ClutterSwath:
    """Each gate's range, and the antenna's height above its ground (the drop), from one pose.

    `angles` are (pitch less `tilt_rad`, yaw), in radians.
    """

    sensor: Sensor
    pose: Pose
    ranges_m: np.ndarray
    drops_m: np.ndarray
    forward_hz: float  # the Doppler of a point straight ahead
    upward_hz: float  # and of one straight above

    @classmethod
    def under(cls, sensor: Sensor, pose: Pose, angles: Any, terrain: Terrain | None) -> "ClutterSwath":
        ranges_m = sensor.ranges_m
        drops_m = vertical_ranges_m(pose, angles[0], angles[1], ranges_m, terrain)
        forward_hz, _, upward_hz = (pose.axes @ pose.velocity_mps * (2 / sensor.wavelength_m)).tolist()
        return cls(sensor, pose, ranges_m, drops_m, forward_hz, upward_hz)

    def model(self, angles: Any) -> np.ndarray:
        """(5, gates) in Hz: the Doppler centroid, and its derivatives.

        They are by pitch, yaw, the drop, and the sine of an angle off the beam's centre at one range.
        """
        out = np.empty((5, len(self.ranges_m)))
        pitch_rad = angles[0] + self.tilt_rad
        _model(pitch_rad, angles[1], self.forward_hz, self.upward_hz, self.ranges_m, self.drops_m, out)
        return out

    def clutter_gates(self, whole_gates: tuple[int, int], pitch_rad: float) -> np.ndarray:
        """Which gates hold a whole echo of ground that is clear of the nadir."""
        usable = self.ranges_m * (math.cos(pitch_rad) / _NADIR_MARGIN) > self.drops_m
        usable[: whole_gates[0]] = usable[whole_gates[1] :] = False
        return usable

    def squint_rad(self, centroid_hz: float) -> float:
        """How far a line of sight of this Doppler is ahead of the plane normal to the velocity."""
        return math.asin(min(max(centroid_hz / math.hypot(self.forward_hz, self.upward_hz), -1), 1))

    def doppler_hz(self, squint_rad: float) -> float:
        return math.hypot(self.forward_hz, self.upward_hz) * math.sin(squint_rad)

    @property
    def look_angles_rad(self) -> np.ndarray:
        """Each gate's angle from the nadir."""
        return np.arccos(np.clip(self.drops_m / self.ranges_m, -1, 1))

    @property
    def squint_only(self) -> bool:
        """Whether the swath is so narrow that only the squint should be fitted."""
        return bool(np.ptp(self.look_angles_rad) < _SQUINT_ONLY_SPAN_RAD)

    @property
    def orbital(self) -> bool:
        return self.pose.speed_mps > _ORBITAL_MPS

    @property
    def tilt_rad(self) -> float:
        """A satellite keeps its attitude to its path, an aircraft to the horizon."""
        return math.atan2(self.upward_hz, self.forward_hz) if self.orbital else 0.0

    @property
    def squint_direction(self) -> np.ndarray:
        """The unit step in (pitch, yaw) that squints mid-swath the most, and the swath most evenly."""
        look_rad = self.look_angles_rad[len(self.ranges_m) // 2]
        return np.array([math.cos(look_rad), math.sin(look_rad)])

    def angles_for(self, centroid_hz: float) -> np.ndarray:
        """The smallest pitch and yaw that give mid-swath this centroid."""
        angles, direction, middle = np.zeros(2), self.squint_direction, len(self.ranges_m) // 2
        for _ in range(6):
            at = self.model(angles)[:, middle]
            step = (centroid_hz - at[0]) / max(at[1:3] @ direction, 0.1 * self.forward_hz, 1e-9)
            angles = np.clip(angles + direction * step, -1.3, 1.3)
        return angles


@dataclass
class ClutterObservation:
    """A block, the ground that it lit, and its autocorrelation function (ACF) at three lags."""

    block: CompressedBlock
    swath: ClutterSwath
    acf: PulsePairCorrelations


@kernel(float64, float64, float64, float64, given(float64), given(float64), written(float64, 2))
def _model(
    pitch: float, yaw: float, forward_hz: float, upward_hz: float, ranges: Any, drops: Any, out: Any
) -> None:
    """`onboard._geometry.beam.footprint_m` and `centroids_hz` in one pass, with derivatives."""
    cos_pitch, tan_pitch, sin, cos = math.cos(pitch), math.tan(pitch), math.sin(yaw), math.cos(yaw)
    secant2 = 1 / cos_pitch**2
    for g in range(len(ranges)):
        drop = min(drops[g], ranges[g] * cos_pitch)
        outward = math.sqrt(max(ranges[g] ** 2 - drop**2 * secant2, 0.0))
        steepness, scale = drop / max(outward, 0.01 * ranges[g]), 1 / ranges[g]
        out[0, g] = scale * (forward_hz * (drop * tan_pitch * cos + outward * sin) - upward_hz * drop)
        out[1, g] = scale * forward_hz * drop * secant2 * (cos - sin * tan_pitch * steepness)
        out[2, g] = scale * forward_hz * (outward * cos - drop * tan_pitch * sin)
        out[3, g] = scale * (forward_hz * (tan_pitch * cos - sin * secant2 * steepness) - upward_hz)
        out[4, g] = forward_hz * max(cos - sin * tan_pitch * steepness, 0.1) / cos_pitch
