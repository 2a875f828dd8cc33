"""The ground motion that gives a track's ranges and Dopplers, in ECEF. Time 0 is its strongest hit."""

import math
from dataclasses import dataclass

import numpy as np

from onboard._geometry import beam as rays
from onboard._geometry.terrain import Terrain
from onboard._stages.mti.cpi import View, lobe_sine
from onboard._stages.mti.tracks import BACKGROUND, DOPPLER, POWER, RANGE, History
from onboard.pipeline import Sensor

_BEST_CONTRAST = 300.0  # beyond 25 dB, interpolation limits a hit's place, not noise
_FOLD_DOUBT = 0.3  # of a fold: the most by which range and Doppler may disagree
_WALK_DOUBT = 1.5  # resolution cells over the whole track: the same


@dataclass(frozen=True)
class Mover:
    """A target at one time. Its along-track velocity is rough."""

    view: View
    position_m: np.ndarray
    velocity_mps: np.ndarray
    range_m: float
    radial_mps: float


class Course:
    """A track's measured ranges and range rates. `t_s` has every spectrum's time; the rest, each hit's."""

    def __init__(self, sensor: Sensor, history: History) -> None:
        self._sensor, self._history = sensor, history
        peak_ns = history.views[history.peak].t_ns
        self.t_s = np.array([view.t_ns - peak_ns for view in history.views]) / 1e9
        self.seen = ~np.isnan(history.hits[:, POWER])
        hits, self.hit_s = history.hits[self.seen], self.t_s[self.seen]
        self.ranges_m, self.rates_mps = hits[:, RANGE], -sensor.wavelength_m / 2 * hits[:, DOPPLER]
        weights = np.minimum(hits[:, POWER] / hits[:, BACKGROUND], _BEST_CONTRAST)
        self.shares = weights / weights.sum()
        self._mean_s = self.shares @ self.hit_s
        levers_s = self.hit_s - self._mean_s
        self._to_slope = self.shares * levers_s / (self.shares @ levers_s**2)

    def line(self, values: np.ndarray) -> tuple[float, float]:
        """The value at time 0 and the slope of a line through one value for each hit."""
        slope = float(self._to_slope @ values)
        return float(self.shares @ values - slope * self._mean_s), slope

    def unfold(self) -> int | None:
        """Put the rates on the fold that the range walk shows, and return it. None if no fold fits."""
        prfs_hz = np.array([view.prf_hz for view in self._history.views])[self.seen]
        folds_mps, t_s, rates_mps = self._sensor.wavelength_m / 2 * prfs_hz, self.hit_s, self.rates_mps
        unexplained_m = self.ranges_m.copy()
        unexplained_m[1:] -= ((t_s[1:] - t_s[:-1]) * (rates_mps[1:] + rates_mps[:-1]) / 2).cumsum()
        fold_mps = float(self.shares @ folds_mps)
        folds = self.line(unexplained_m)[1] / fold_mps
        fold = round(folds)
        walk_m = abs(folds - fold) * fold_mps * (t_s[-1] - t_s[0])
        if abs(folds - fold) > _FOLD_DOUBT or walk_m > _WALK_DOUBT * self._sensor.resolution_m:
            return None
        self.rates_mps = rates_mps + fold * folds_mps
        return fold


class Motion:
    """A point near the beam's centre at time 0, moving steadily over the ground. Call `solve` first.

    Attributes:
        outward, forward, upward: Steps that add one metre to the range, to the distance ahead of the
            beam's plane, and to the height, each leaving the other two as they are.
    """

    def __init__(self, sensor: Sensor, history: History, measured: Course, terrain: Terrain | None) -> None:
        self._sensor, self._history, self._measured = sensor, history, measured
        views, hits, view = history.views, history.hits, history.views[history.peak]
        self._antenna_m = np.array([other.position_m for other in views])
        self._antenna_mps = np.array([other.velocity_mps for other in views])
        self._axes = np.array([other.axis for other in views])

        self.range_m = float(hits[history.peak, RANGE])
        beam = view.beam
        ground_m = rays.locate(view.pose, beam.pitch_rad, beam.yaw_rad, np.array([self.range_m]), terrain)[0]
        self._start_m = ground_m + (view.position_m - view.pose.position_m)
        self._sight = (self._start_m - view.position_m) / self.range_m
        constraints = np.array([self._sight, view.axis, ground_m / math.sqrt(ground_m @ ground_m)])
        # The sine of the incidence, within the beam's plane.
        self.obliquity = abs(float(np.linalg.det(constraints)))
        steps: np.ndarray = np.linalg.inv(constraints) if self.obliquity > 1e-6 else np.eye(3)
        self.outward, self.forward, self.upward = steps[:, 0], steps[:, 1], steps[:, 2]
        self._velocity_mps = np.zeros(3)

    def solve(self) -> float:
        """Find the outward speed. Returns the forward speed that would explain the Doppler rate."""
        for _ in range(2):
            self._velocity_mps = self._velocity_mps + self._misfit(self._course(0, 0)[2])[0] * self.outward
        self._sights_m, self._ranges_m, rates_mps = self._course(0, 0)
        slope_mps2 = self._misfit(rates_mps)[1]
        a, b = self._curvature()
        return (-b - math.sqrt(max(b * b + a * slope_mps2, 0))) / a

    def acceleration_mps2(self, forward_mps: np.ndarray) -> np.ndarray:
        """What each forward speed adds to the range's second derivative."""
        a, b = self._curvature()
        return forward_mps * (a * forward_mps + 2 * b)

    def angles(self, forward_mps: np.ndarray) -> np.ndarray:
        """(speeds, spectra): how far ahead of the beam's centre the point is, in lobes."""
        sights_m, ranges_m = self._sights_m, self._ranges_m
        ahead_m = (sights_m * self._axes).sum(1) + forward_mps[:, None] * self._measured.t_s
        return ahead_m / (ranges_m * lobe_sine(self._sensor))

    def gains(self) -> np.ndarray:
        """The echo's power at each spectrum over that at time 0, but for the azimuth pattern."""
        sensor, view = self._sensor, self._history.views[self._history.peak]
        sights_m, ranges_m = self._sights_m, self._ranges_m
        axes = rays.elevation_axes(view.pose, view.beam.pitch_rad, view.beam.yaw_rad, sensor.el_boresight_rad)
        # Near a null the nominal pattern is no guide.
        pattern = np.maximum(
            rays.two_way_amplitude(sights_m @ axes[1] / ranges_m, sensor.el_beamwidth_rad), 0.1
        )
        gains = (pattern / ranges_m**2) ** 2
        return gains / gains[self._history.peak]

    def mover(self, centre: float, forward_mps: float, view: View) -> Mover:
        """The target at `view`, given where in `angles` the beam's centre passed over it."""
        ahead_m = -centre * lobe_sine(self._sensor) * self.range_m
        _, ranges_m, rates_mps = self._course(ahead_m, forward_mps)
        rate_mps, slope_mps2 = self._misfit(rates_mps)
        measured, t_s = self._measured, self._measured.hit_s
        misses_m = measured.ranges_m - ranges_m[measured.seen] - t_s * (rate_mps + slope_mps2 * t_s / 2)
        now_s = (view.t_ns - self._history.views[self._history.peak].t_ns) / 1e9
        out_m = measured.shares @ misses_m + now_s * (rate_mps + slope_mps2 * now_s / 2)
        steady_mps = self._velocity_mps + forward_mps * self.forward
        position_m = self._start_m + ahead_m * self.forward + steady_mps * now_s + out_m * self.outward
        velocity_mps = steady_mps + (rate_mps + slope_mps2 * now_s) * self.outward
        sight_m = position_m - view.position_m
        range_m = float(np.linalg.norm(sight_m))
        return Mover(view, position_m, velocity_mps, range_m, float(velocity_mps @ sight_m) / range_m)

    def _course(self, ahead_m: float, forward_mps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sight line, range and range rate at each spectrum."""
        velocity_mps = self._velocity_mps + forward_mps * self.forward
        start_m = self._start_m + ahead_m * self.forward
        sights_m = start_m + self._measured.t_s[:, None] * velocity_mps - self._antenna_m
        ranges_m = np.sqrt((sights_m**2).sum(1))
        return sights_m, ranges_m, (sights_m * (velocity_mps - self._antenna_mps)).sum(1) / ranges_m

    def _misfit(self, rates_mps: np.ndarray) -> tuple[float, float]:
        """The measured range rates less these, as a value at time 0 and a slope."""
        return self._measured.line(self._measured.rates_mps - rates_mps[self._measured.seen])

    def _curvature(self) -> tuple[float, float]:
        """A forward speed q adds a·q² + 2·b·q to the range's second derivative."""
        relative_mps = self._velocity_mps - self._antenna_mps[self._history.peak]
        step = self.forward / self.range_m
        return float(step @ self.forward), float(step @ relative_mps)
