"""The target motion that explains a track's ranges and Dopplers, in ECEF. Time 0 is the track's peak."""

import math
from dataclasses import dataclass

import numpy as np

from onboard._geometry import beam as rays
from onboard._geometry.terrain import Terrain
from onboard._stages.mti.cpi import CpiGeometry, lobe_sine
from onboard._stages.mti.tracks import BACKGROUND, DOPPLER, POWER, RANGE, TrackHistory
from onboard.pipeline import Sensor

_HIGHEST_SNR = 300.0  # beyond 25 dB, interpolation limits a detection's accuracy, not noise
_AMBIGUITY_TOLERANCE = 0.3  # of a blind speed: the most by which range walk and Doppler may disagree
_WALK_TOLERANCE = 1.5  # resolution cells over the whole track: the same
_NEAR, _MOST_ROUNDS = 0.02, 4  # the model is linearised about a path within this share of the range


@dataclass(frozen=True)
class TargetState:
    """A target at one time. Its along-track velocity is rough."""

    geometry: CpiGeometry
    position_m: np.ndarray
    velocity_mps: np.ndarray
    range_m: float
    radial_mps: float
    radial_mps2: float


class RangeHistory:
    """A track's ranges and range rates, one for each detection. `t_s` has the time of every CPI."""

    def __init__(self, sensor: Sensor, history: TrackHistory) -> None:
        self._sensor, self._geometries = sensor, history.geometries
        peak_ns = history.geometries[history.peak].t_ns
        self.t_s = np.array([geometry.t_ns - peak_ns for geometry in history.geometries]) / 1e9
        self.seen = ~np.isnan(history.detections[:, POWER])
        detections, self.detection_s = history.detections[self.seen], self.t_s[self.seen]
        self.ranges_m = detections[:, RANGE]
        self.rates_mps = -sensor.wavelength_m / 2 * detections[:, DOPPLER]
        weights = np.minimum(detections[:, POWER] / detections[:, BACKGROUND], _HIGHEST_SNR)
        self.shares = weights / weights.sum()
        self._mean_s = self.shares @ self.detection_s
        levers_s = self.detection_s - self._mean_s
        self._to_slope = self.shares * levers_s / (self.shares @ levers_s**2)

    def line(self, values: np.ndarray) -> tuple[float, float]:
        """The value at time 0 and the slope of a line through one value for each detection."""
        slope = float(self._to_slope @ values)
        return float(self.shares @ values - slope * self._mean_s), slope

    def slope_sigma(self, misses: np.ndarray) -> float:
        """The standard error of a line's slope, from the scatter of the values about it."""
        value, slope = self.line(misses)
        return float(np.linalg.norm(self._to_slope * (misses - value - slope * self.detection_s)))

    def resolve_ambiguity(self) -> int | None:
        """Correct the rates by the Doppler ambiguity number that the range walk shows, and return it.

        The number counts blind speeds, λ·PRF/2, away from the radar. It is None if no whole number fits.
        """
        prfs_hz = np.array([geometry.prf_hz for geometry in self._geometries])[self.seen]
        blind_speeds_mps = self._sensor.wavelength_m / 2 * prfs_hz
        t_s, rates_mps = self.detection_s, self.rates_mps
        unexplained_m = self.ranges_m.copy()
        unexplained_m[1:] -= ((t_s[1:] - t_s[:-1]) * (rates_mps[1:] + rates_mps[:-1]) / 2).cumsum()
        blind_speed_mps = float(self.shares @ blind_speeds_mps)
        ambiguity_estimate = self.line(unexplained_m)[1] / blind_speed_mps
        ambiguity = round(ambiguity_estimate)
        remainder = abs(ambiguity_estimate - ambiguity)
        walk_m = remainder * blind_speed_mps * (t_s[-1] - t_s[0])
        if remainder > _AMBIGUITY_TOLERANCE or walk_m > _WALK_TOLERANCE * self._sensor.resolution_m:
            return None
        self.rates_mps = rates_mps + ambiguity * blind_speeds_mps
        return ambiguity


class TargetMotion:
    """A point near the beam's centre at time 0, moving steadily over the ground. Call `solve` first.

    Attributes:
        outward, forward, upward: Steps that add one metre to the range, to the distance ahead of the
            beam's plane, and to the height, each leaving the other two as they are.
    """

    def __init__(
        self, sensor: Sensor, history: TrackHistory, measured: RangeHistory, terrain: Terrain | None
    ) -> None:
        self._sensor, self._peak, self._measured = sensor, history.peak, measured
        geometries = history.geometries
        geometry = self._at_peak = geometries[history.peak]
        self._antenna_m = np.array([other.position_m for other in geometries])
        self._antenna_mps = np.array([other.velocity_mps for other in geometries])
        self._axes = np.array([other.axis for other in geometries])

        self.range_m = float(history.detections[history.peak, RANGE])
        pose, beam = geometry.pose, geometry.beam
        ground_m = rays.locate(pose, beam.pitch_rad, beam.yaw_rad, np.array([self.range_m]), terrain)[0]
        self._start_m = ground_m + (geometry.position_m - pose.position_m)
        los = (self._start_m - geometry.position_m) / self.range_m
        constraints = np.array([los, geometry.axis, ground_m / math.sqrt(ground_m @ ground_m)])
        # The sine of the incidence, within the beam's plane.
        self.obliquity = abs(float(np.linalg.det(constraints)))
        steps: np.ndarray = np.linalg.inv(constraints) if self.obliquity > 1e-6 else np.eye(3)
        self.outward, self.forward, self.upward = steps[:, 0], steps[:, 1], steps[:, 2]
        self._velocity_mps, self._forward_mps = np.zeros(3), 0.0  # the second is part of the first
        self._paths: dict[tuple[float, float], np.ndarray] = {}

    def solve(self) -> float:
        """Find the outward speed. Returns the forward speed that would explain the Doppler rate."""
        measured, steady_mps = self._measured, 0.0
        for _ in range(_MOST_ROUNDS):
            self._velocity_mps += (steady_mps - self._forward_mps) * self.forward
            self._forward_mps = steady_mps
            for _ in range(2):
                self._velocity_mps += self._misfit(self._trajectory(0, steady_mps)[2])[0] * self.outward
            self._los_m, self._ranges_m, rates_mps = self._trajectory(0, steady_mps)
            self._misses_mps = measured.rates_mps - rates_mps[measured.seen]
            slope_mps2, (a, b) = measured.line(self._misses_mps)[1], self._curvature()
            steady_mps += (-b - math.sqrt(max(b * b + a * slope_mps2, 0))) / a
            if (
                abs(steady_mps - self._forward_mps) * (measured.t_s[-1] - measured.t_s[0])
                < _NEAR * self.range_m
            ):
                break
        return steady_mps

    def forward_sigma_mps(self, forward_mps: float, own_mps2: float) -> float:
        """The standard error of the speed that `solve` gave, with one of the aircraft's own acceleration."""
        a, b = self._curvature()
        sigma_mps2 = math.hypot(self._measured.slope_sigma(self._misses_mps), own_mps2)
        return sigma_mps2 / max(
            2 * abs(a * (forward_mps - self._forward_mps) + b), math.sqrt(a * sigma_mps2), 1e-12
        )

    def acceleration_mps2(self, forward_mps: np.ndarray) -> np.ndarray:
        """What each forward speed adds to the range's second derivative."""
        a, b = self._curvature()
        more_mps = forward_mps - self._forward_mps
        return more_mps * (a * more_mps + 2 * b)

    def angles(self, forward_mps: np.ndarray) -> np.ndarray:
        """(speeds, CPIs): how far ahead of the beam's centre the point is, in lobes."""
        more_mps = forward_mps[:, None] - self._forward_mps
        ahead_m = np.vecdot(self._los_m, self._axes) + more_mps * self._measured.t_s
        return ahead_m / (self._ranges_m * lobe_sine(self._sensor))

    def gains(self) -> np.ndarray:
        """The echo's power at each CPI over that at time 0, but for the azimuth pattern."""
        sines = self._los_m @ self._at_peak.elevation_axis(self._sensor) / self._ranges_m
        # Near a null the nominal pattern is no guide.
        pattern = np.maximum(rays.two_way_amplitude(sines, self._sensor.el_beamwidth_rad), 0.1)
        gains = (pattern / self._ranges_m**2) ** 2
        return gains / gains[self._peak]

    def mover(self, centre: float, forward_mps: float, geometry: CpiGeometry) -> TargetState:
        """The target at `geometry`, given where in `angles` the beam's centre passed over it."""
        if (centre, forward_mps) not in self._paths:
            self._paths[centre, forward_mps] = self._path(centre, forward_mps)
        t_s = (geometry.t_ns - self._at_peak.t_ns) / 1e9
        path = self._paths[centre, forward_mps]
        position_m, velocity_mps = np.array([[1, t_s, t_s**2 / 2], [0, 1, t_s]]) @ path
        los_m = position_m - geometry.position_m
        range_m = math.sqrt(los_m @ los_m)
        radial_mps, radial_mps2 = (float(each @ los_m) / range_m for each in (velocity_mps, path[2]))
        return TargetState(geometry, position_m, velocity_mps, range_m, radial_mps, radial_mps2)

    def _path(self, centre: float, forward_mps: float) -> np.ndarray:
        """The position, velocity and acceleration at time 0 that fit the ranges and their rates."""
        ahead_m = -centre * lobe_sine(self._sensor) * self.range_m
        _, ranges_m, rates_mps = self._trajectory(ahead_m, forward_mps)
        rate_mps, slope_mps2 = self._misfit(rates_mps)
        measured, t_s = self._measured, self._measured.detection_s
        misses_m = measured.ranges_m - ranges_m[measured.seen] - t_s * (rate_mps + slope_mps2 * t_s / 2)
        path = np.outer([measured.shares @ misses_m, rate_mps, slope_mps2], self.outward)
        path[0] += self._start_m + ahead_m * self.forward
        path[1] += self._velocity_mps + (forward_mps - self._forward_mps) * self.forward
        return path

    def _trajectory(self, ahead_m: float, forward_mps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The line of sight, range and range rate at each CPI."""
        velocity_mps = self._velocity_mps + (forward_mps - self._forward_mps) * self.forward
        start_m = self._start_m + ahead_m * self.forward
        los_m = start_m + self._measured.t_s[:, None] * velocity_mps - self._antenna_m
        ranges_m = np.sqrt(np.vecdot(los_m, los_m))
        return los_m, ranges_m, np.vecdot(los_m, velocity_mps - self._antenna_mps) / ranges_m

    def _misfit(self, rates_mps: np.ndarray) -> tuple[float, float]:
        """The measured range rates less these, as a value at time 0 and a slope."""
        return self._measured.line(self._measured.rates_mps - rates_mps[self._measured.seen])

    def _curvature(self) -> tuple[float, float]:
        """A further forward speed q adds a·q² + 2·b·q to the range's second derivative."""
        relative_mps = self._velocity_mps - self._antenna_mps[self._peak]
        step = self.forward / self.range_m
        return float(step @ self.forward), float(step @ relative_mps)
