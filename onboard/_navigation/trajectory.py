"""GPS fixes to a path that is smooth enough to focus on.

A receiver's velocity is good to centimetres a second and its position only to metres. So the path
is the integral of the filtered velocity, drawn toward the positions as slowly as their errors allow.
Each fix becomes a spline knot at once and never changes, which costs no latency beyond the next fix.

The filter works on plain floats: between two kernels, each call into NumPy finds a cold cache.
"""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard.wire._messages import SECOND_NS

POSITION_SIGMA_M, VELOCITY_SIGMA_MPS = 2.0, 0.02  # of a receiver that does not say
LONGEST_COAST_NS = 120 * SECOND_NS
_JERK_DENSITY = 1.0  # m²/s⁵: a light aircraft in rough air
_WORST_ACCELERATION_MPS2 = 40.0
_SLOW_FIXES_S = 0.3
_MOST_KNOTS = 20_000
_THREE = range(3)


class FixSigmas(NamedTuple):
    position_m: float
    velocity_mps: float
    path_mps: float | None = None  # of the curve that joins the fixes; None unless they give a velocity
    rough_mps: float = 0.0  # the part of that which slow fixes miss of the motion that they show
    interval_s: float = 0.0  # since the fix before


class _WhiteNoiseEstimator:
    """The part of a series' error that a filter can remove, from its third differences."""

    def __init__(self) -> None:
        self._last: deque[float] = deque(maxlen=4)
        self.measured, self._count = 0.0, 0

    def variance(self, value: float, stated_sigma: float) -> float:
        self._last.append(value)
        if len(self._last) < 4:
            return stated_sigma**2 + 1e-12
        a, b, c, d = self._last
        self._count = min(self._count + 1, 100)
        self.measured += ((d - 3 * c + 3 * b - a) ** 2 / 20 - self.measured) / self._count
        return min(self.measured, stated_sigma**2) + 1e-12


def _advanced(position: float, velocity: float, acceleration: float, dt: float) -> list[float]:
    return [position + dt * (velocity + dt / 2 * acceleration), velocity + dt * acceleration, acceleration]


class _AxisKalmanFilter:
    """East, north or up. It works in steps from knot to knot, so the axes may turn with the Earth."""

    def __init__(self, velocity_mps: float | None, sigmas: FixSigmas) -> None:
        self.speed_mps = velocity_mps or 0.0  # at the last knot, with the pull toward the positions
        self._state = [0.0, self.speed_mps, 0.0]  # position from the last knot, velocity, acceleration
        deviations = [sigmas.position_m, 1e4 if velocity_mps is None else sigmas.velocity_mps, 5.0]
        self._covariance: list[list[float]] = (np.diag(deviations) ** 2).tolist()
        self._position_noise, self._velocity_noise = _WhiteNoiseEstimator(), _WhiteNoiseEstimator()
        self._travelled_m = self._residual_m = 0.0
        self._gain = 0.0  # the share of the last step that came from the positions

    @property
    def settled(self) -> bool:
        return self._covariance[1][1] < 4

    def missed_mps(self, sigmas: FixSigmas) -> float:
        """What the curve misses of a motion with white jerk, whose third differences are as the fixes'."""
        motion = max(self._velocity_noise.measured - sigmas.velocity_mps**2, 0)
        return math.sqrt(motion * (1 / 36 + (1 - self._gain) ** 2 / 6))  # good positions leave the first term

    def step(self, dt: float, fix_m: float, velocity_mps: float | None, sigmas: FixSigmas) -> float:
        """How far the next knot is from the last, given how far the fix is."""
        before_mps2 = self._state[2] if self._gain else None  # unknown before the first step
        self._predict(dt)
        position_variance = self._position_noise.variance(self._travelled_m + fix_m, sigmas.position_m)
        if velocity_mps is None:
            self._measure(0, fix_m, position_variance)
            step_m, self.speed_mps = self._state[:2]
        else:
            self._measure(1, velocity_mps, self._velocity_noise.variance(velocity_mps, sigmas.velocity_mps))
            step_m = self._integrate(dt, fix_m, sigmas, before_mps2)
            self._set_covariances(0, [sigmas.position_m**2, 0.0, 0.0])
        self._state[0] = 0.0
        self._travelled_m += step_m
        return step_m

    def _predict(self, dt: float) -> None:
        jerk = [
            [dt**5 / 20, dt**4 / 8, dt**3 / 6],
            [dt**4 / 8, dt**3 / 3, dt**2 / 2],
            [dt**3 / 6, dt**2 / 2, dt],
        ]
        position, velocity, acceleration = self._state
        self._state = _advanced(position, velocity, acceleration, dt)
        rows = [_advanced(p, v, a, dt) for p, v, a in self._covariance]
        columns = [_advanced(p, v, a, dt) for p, v, a in zip(*rows, strict=True)]
        self._covariance = [[columns[i][j] + _JERK_DENSITY * jerk[i][j] for j in _THREE] for i in _THREE]

    def _measure(self, index: int, value: float, variance: float) -> None:
        before, innovation = self._covariance, value - self._state[index]
        gain = [each / (before[index][index] + variance) for each in before[index]]
        self._state = [self._state[i] + gain[i] * innovation for i in _THREE]
        self._covariance = [[before[i][j] - gain[i] * before[index][j] for j in _THREE] for i in _THREE]
        self._set_covariances(index, [each * variance for each in gain])  # the same, without cancellation

    def _set_covariances(self, index: int, values: list[float]) -> None:
        for other, value in enumerate(values):
            self._covariance[index][other] = self._covariance[other][index] = value

    def _integrate(self, dt: float, fix_m: float, sigmas: FixSigmas, before_mps2: float | None) -> float:
        drift_m = math.sqrt((sigmas.velocity_mps * dt) ** 2 + _JERK_DENSITY * dt**5 / 120)
        # A Kalman filter's steady-state gain.
        gain = self._gain = 2 * drift_m / (drift_m + math.hypot(drift_m, 2 * sigmas.position_m))
        before_mps, self.speed_mps, is_slow = self.speed_mps, self._state[1], dt > _SLOW_FIXES_S
        # Between slow fixes the velocity curves. Between fast ones, allowing for that would add only noise.
        curved_m = (before_mps2 - self._state[2]) * dt**2 / 12 if is_slow and before_mps2 is not None else 0
        residual_m = fix_m - (before_mps + self.speed_mps) / 2 * dt - curved_m
        if gain > (0.1 if is_slow else 0.02):  # the positions are as good as the integral
            return fix_m - (1 - gain) * residual_m
        # Pull through the velocity, critically damped, so that no position noise becomes phase noise.
        self._residual_m += 4 * gain * (residual_m - self._residual_m)
        self.speed_mps += gain * self._residual_m / dt
        return (before_mps + self.speed_mps) / 2 * dt + curved_m


@dataclass(frozen=True)
class _SplineKnot:
    t_ns: int
    position_m: np.ndarray
    velocity_mps: np.ndarray
    enu: np.ndarray
    sigmas: FixSigmas
    reach_ns: int  # a next fix later than this is too far to interpolate to
    cubics: dict[Any, np.ndarray] = field(default_factory=dict)  # on to the next knot, for each lever arm

    def antenna_m(self, lever_arm_m: tuple[float, float, float] | None) -> np.ndarray:
        if lever_arm_m is None:
            return self.position_m
        east_mps, north_mps, _ = self.enu @ self.velocity_mps
        track_rad = math.atan2(east_mps, north_mps)
        (forward_m, right_m, down_m), sin, cos = lever_arm_m, math.sin(track_rad), math.cos(track_rad)
        arm_m = [forward_m * sin + right_m * cos, forward_m * cos - right_m * sin, -down_m]
        return self.position_m + arm_m @ self.enu


class AntennaPath(NamedTuple):
    """ECEF positions (n, 3) at n times, and the state at the middle of their span."""

    position_m: np.ndarray
    middle_ns: int
    middle_m: np.ndarray
    velocity_mps: np.ndarray
    coasting: bool
    sigmas: FixSigmas


class Trajectory:
    """Cubic pieces between knots, and a straight line on from the last knot through an outage."""

    def __init__(self) -> None:
        self._knots: list[_SplineKnot] = []
        self._last: _SplineKnot | None = None
        self._axes: list[_AxisKalmanFilter] = []
        self._outliers = 0

    @property
    def last_fix_ns(self) -> int | None:
        """Known from the first fix on, even while the filter is still settling and gives no path."""
        return self._last.t_ns if self._last else None

    def start_afresh(self) -> None:
        """Forget the filter's state, as after an outage. The path so far stays."""
        self._last = None

    def add(self, fix: wire.Gps) -> bool:
        """Take a fix, later than the last. Returns False if no aircraft could have got there."""
        sigmas = FixSigmas(
            POSITION_SIGMA_M if fix.position_sigma_m is None else fix.position_sigma_m,
            VELOCITY_SIGMA_MPS if fix.velocity_sigma_mps is None else fix.velocity_sigma_mps,
        )
        t_ns, last, velocities = fix.t_ns, self._last, fix.vel_enu_mps or (None, None, None)
        position_m, enu = to_ecef(fix.lat_deg, fix.lon_deg, fix.height_m), enu_axes(fix.lat_deg, fix.lon_deg)
        dt = (t_ns - last.t_ns) / 1e9 if last else math.inf
        if last is None or dt > 5 or self._outliers >= 3:
            self._axes = [_AxisKalmanFilter(velocity_mps, sigmas) for velocity_mps in velocities]
            dt = math.inf
        else:
            # Along axes halfway between the two fixes', a level chord has no vertical part.
            midway = (enu + last.enu) / 2 if np.vdot(enu, last.enu) > 2.99 else enu
            fix_m = (midway @ (position_m - last.position_m)).tolist()
            if self._is_outlier(dt, fix_m, velocities, sigmas):
                self._outliers += 1
                return False
            position_m += [
                axis.step(dt, along_m, velocity_mps, sigmas) - along_m
                for axis, along_m, velocity_mps in zip(self._axes, fix_m, velocities, strict=True)
            ] @ midway
        if None not in velocities:
            interval_s = dt if math.isfinite(dt) else 0.0
            unseen_mps = math.sqrt(_JERK_DENSITY * interval_s**3 / 720)
            rough_mps = max(axis.missed_mps(sigmas) for axis in self._axes) if dt > _SLOW_FIXES_S else 0.0
            path_mps = math.hypot(sigmas.velocity_mps, unseen_mps, rough_mps)
            sigmas = sigmas._replace(path_mps=path_mps, rough_mps=rough_mps, interval_s=interval_s)
        self._outliers = 0
        reach_ns = t_ns + round(min(max(4 * dt, 0.3), 1.25) * 1e9)
        velocity_mps = [axis.speed_mps for axis in self._axes] @ enu
        self._last = _SplineKnot(t_ns, position_m, velocity_mps, enu, sigmas, reach_ns)
        if all(axis.settled for axis in self._axes):
            self._knots.append(self._last)
            del self._knots[:-_MOST_KNOTS]
        return True

    def _is_outlier(
        self, dt: float, fix_m: list[float], velocities: tuple[float | None, ...], sigmas: FixSigmas
    ) -> bool:
        slack_mps = _WORST_ACCELERATION_MPS2 * dt + 10 * sigmas.velocity_mps
        slack_m = 10 * sigmas.position_m + 1 + (slack_mps + 10) * dt
        return any(
            abs(along_m - axis.speed_mps * dt) > slack_m
            or abs((measured or axis.speed_mps) - axis.speed_mps) > slack_mps
            for axis, along_m, measured in zip(self._axes, fix_m, velocities, strict=True)
            if axis.settled
        )

    def _before(self, t_ns: int) -> int:
        return bisect_right(self._knots, t_ns, key=lambda knot: knot.t_ns) - 1

    def is_final(self, t_ns: int, complete_ns: int) -> bool:
        """Whether no later fix can change the path up to `t_ns`, if all up to `complete_ns` have come."""
        if not self._knots:
            return complete_ns >= t_ns
        return self._knots[-1].t_ns >= t_ns or complete_ns >= max(t_ns, self._knots[-1].reach_ns)

    def forget_before(self, t_ns: int) -> None:
        del self._knots[: max(self._before(t_ns), 0)]

    def at(
        self, t_ns: np.ndarray, lever_arm_m: tuple[float, float, float] | None = None
    ) -> AntennaPath | None:
        """The path at rising times, or None before the first fix and long after the last."""
        first, last = self._before(int(t_ns[0])), self._before(int(t_ns[-1]))
        if first < 0 or t_ns[-1] - self._knots[last].t_ns > LONGEST_COAST_NS:
            return None
        middle_ns = (int(t_ns[0]) + int(t_ns[-1])) // 2
        position_m, coasting = np.empty((len(t_ns), 3)), False
        later = self._knots[first + 1 : last + 1]
        starts = [0, *(int(t_ns.searchsorted(knot.t_ns)) for knot in later), len(t_ns)]
        for index, (start, stop) in enumerate(pairwise(starts), first):
            knot, (cubic, extrapolated) = self._knots[index], self._piece(index, lever_arm_m)
            powers = np.ones((4, stop - start))
            dt = np.divide(t_ns[start:stop] - knot.t_ns, 1e9, out=powers[1])
            np.multiply(dt, np.multiply(dt, dt, out=powers[2]), out=powers[3])
            np.matmul(powers.T, cubic, out=position_m[start:stop])
            coasting |= extrapolated and stop > start and dt[-1] > 0.1
            if knot.t_ns <= middle_ns:
                t = (middle_ns - knot.t_ns) / 1e9
                middle_m, velocity_mps = np.array([[1, t, t * t, t**3], [0, 1, 2 * t, 3 * t * t]]) @ cubic
        return AntennaPath(position_m, middle_ns, middle_m, velocity_mps, bool(coasting), knot.sigmas)

    def height_m(self, t_ns: int) -> float | None:
        """Of the GPS antenna, above the ellipsoid; None where the path is unknown or coasts."""
        if (index := self._before(t_ns)) < 0:
            return None
        (cubic, extrapolated), t = self._piece(index, None), (t_ns - self._knots[index].t_ns) / 1e9
        return None if extrapolated and t > 0.1 else to_geodetic(np.array([1, t, t * t, t**3]) @ cubic)[2]

    def _piece(self, index: int, lever_arm_m: tuple[float, float, float] | None) -> tuple[np.ndarray, bool]:
        """A cubic's coefficients (4, 3) in seconds from a knot, and whether it is an extrapolation."""
        knot = self._knots[index]
        if index + 1 == len(self._knots) or (after := self._knots[index + 1]).t_ns > knot.reach_ns:
            return np.array([knot.antenna_m(lever_arm_m), knot.velocity_mps, [0, 0, 0], [0, 0, 0]]), True
        if lever_arm_m not in knot.cubics:
            start_m, dt = knot.antenna_m(lever_arm_m), (after.t_ns - knot.t_ns) / 1e9
            ends = [start_m, knot.velocity_mps, after.antenna_m(lever_arm_m) - start_m, after.velocity_mps]
            hermite = [
                [1, 0, 0, 0],
                [0, 1, 0, 0],
                [0, -2 / dt, 3 / dt**2, -1 / dt],
                [0, 1 / dt**2, -2 / dt**3, 1 / dt**2],
            ]
            knot.cubics[lever_arm_m] = np.array(hermite) @ np.array(ends)
        return knot.cubics[lever_arm_m], False
