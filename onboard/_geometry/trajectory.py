"""GPS fixes to a path that is smooth enough to focus on.

A receiver's velocity is good to centimetres a second and its position only to metres. So the path
is the integral of the filtered velocity, drawn toward the positions as slowly as their errors allow.
Each fix becomes a knot at once and never changes, which costs no latency beyond the next fix.
"""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

import numpy as np

from onboard._geometry.earth import enu_axes, to_ecef

POSITION_SIGMA_M, VELOCITY_SIGMA_MPS = 2.0, 0.02  # of a receiver that does not say
LONGEST_COAST_NS = 120 * 10**9
_JERK_DENSITY = 1.0  # m²/s⁵: a light aircraft in rough air
_WORST_ACCELERATION_MPS2 = 40.0
_KNOTS = 20_000


class _WhiteNoise:
    """The part of a series' error that a filter can remove, from its third differences."""

    def __init__(self) -> None:
        self._last: deque[float] = deque(maxlen=4)
        self._variance, self._count = 0.0, 0

    def variance(self, value: float, stated_sigma: float) -> float:
        self._last.append(value)
        if len(self._last) < 4:
            return stated_sigma**2 + 1e-12
        a, b, c, d = self._last
        self._count = min(self._count + 1, 100)
        self._variance += ((d - 3 * c + 3 * b - a) ** 2 / 20 - self._variance) / self._count
        return min(self._variance, stated_sigma**2) + 1e-12


class _Axis:
    """East, north or up. It works in steps from knot to knot, so the axes may turn with the Earth."""

    def __init__(
        self, velocity_mps: float | None, position_sigma_m: float, velocity_sigma_mps: float
    ) -> None:
        self.speed_mps = velocity_mps or 0.0  # at the last knot, with the pull toward the positions
        self._state = np.array(
            [0.0, self.speed_mps, 0.0]
        )  # position from the last knot, velocity, acceleration
        self._covariance = (
            np.diag([position_sigma_m, 1e4 if velocity_mps is None else velocity_sigma_mps, 5]) ** 2
        )
        self._position_noise, self._velocity_noise = _WhiteNoise(), _WhiteNoise()
        self._travelled_m = self._miss_m = 0.0

    @property
    def settled(self) -> bool:
        return self._covariance[1, 1] < 4

    def step(
        self,
        dt: float,
        fix_m: float,
        velocity_mps: float | None,
        position_sigma_m: float,
        velocity_sigma_mps: float,
    ) -> float:
        """How far the next knot is from the last, given how far the fix is."""
        motion = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
        jerk = [
            [dt**5 / 20, dt**4 / 8, dt**3 / 6],
            [dt**4 / 8, dt**3 / 3, dt**2 / 2],
            [dt**3 / 6, dt**2 / 2, dt],
        ]
        self._state = motion @ self._state
        self._covariance = motion @ self._covariance @ motion.T + _JERK_DENSITY * np.array(jerk)
        position_variance = self._position_noise.variance(self._travelled_m + fix_m, position_sigma_m)
        if velocity_mps is None:
            self._measure(0, fix_m, position_variance)
            step_m, self.speed_mps = self._state[:2]
        else:
            self._measure(1, velocity_mps, self._velocity_noise.variance(velocity_mps, velocity_sigma_mps))
            step_m = self._integrate(dt, fix_m, position_sigma_m, velocity_sigma_mps)
            self._covariance[0], self._covariance[:, 0] = 0, 0
            self._covariance[0, 0] = position_sigma_m**2
        self._state[0] = 0
        self._travelled_m += step_m
        return step_m

    def _measure(self, index: int, value: float, variance: float) -> None:
        gain = self._covariance[index] / (self._covariance[index, index] + variance)
        self._state += gain * (value - self._state[index])
        keep = np.eye(3)
        keep[:, index] -= gain
        self._covariance = keep @ self._covariance @ keep.T + variance * np.outer(gain, gain)

    def _integrate(
        self, dt: float, fix_m: float, position_sigma_m: float, velocity_sigma_mps: float
    ) -> float:
        drift_m = math.sqrt((velocity_sigma_mps * dt) ** 2 + _JERK_DENSITY * dt**5 / 120)
        gain = 2 * drift_m / (drift_m + math.hypot(drift_m, 2 * position_sigma_m))  # a steady Kalman filter's
        before_mps, self.speed_mps = self.speed_mps, self._state[1]
        miss_m = fix_m - (before_mps + self.speed_mps) / 2 * dt
        if gain > 0.02:  # the positions are as good as the integral
            return fix_m - (1 - gain) * miss_m
        # Pull through the velocity, critically damped, so that no position noise becomes phase noise.
        self._miss_m += 4 * gain * (miss_m - self._miss_m)
        self.speed_mps += gain * self._miss_m / dt
        return (before_mps + self.speed_mps) / 2 * dt


@dataclass(frozen=True)
class _Knot:
    t_ns: int
    position_m: np.ndarray
    velocity_mps: np.ndarray
    enu: np.ndarray
    reach_ns: int  # a next fix later than this is too far to interpolate to

    def antenna_m(self, lever_arm_m: tuple[float, float, float] | None) -> np.ndarray:
        if lever_arm_m is None:
            return self.position_m
        east_mps, north_mps, _ = self.enu @ self.velocity_mps
        track_rad = math.atan2(east_mps, north_mps)
        (forward_m, right_m, down_m), sin, cos = lever_arm_m, math.sin(track_rad), math.cos(track_rad)
        arm_m = [forward_m * sin + right_m * cos, forward_m * cos - right_m * sin, -down_m]
        return self.position_m + arm_m @ self.enu


@dataclass(frozen=True)
class Path:
    """ECEF positions (n, 3) at n times, and the state at the middle of their span."""

    position_m: np.ndarray
    middle_ns: int
    middle_m: np.ndarray
    velocity_mps: np.ndarray
    coasting: bool


class Trajectory:
    """Cubic pieces between knots, and a straight line on from the last knot through an outage."""

    def __init__(self) -> None:
        self._knots: list[_Knot] = []
        self._last: _Knot | None = None
        self._axes: list[_Axis] = []
        self._strays = 0

    def add(
        self,
        t_ns: int,
        geodetic: tuple[float, float, float],
        vel_enu_mps: tuple[float | None, ...] | None,
        position_sigma_m: float | None = None,
        velocity_sigma_mps: float | None = None,
    ) -> bool:
        """Take a fix, later than the last. Returns False if no aircraft could have got there."""
        sigmas = (
            POSITION_SIGMA_M if position_sigma_m is None else position_sigma_m,
            VELOCITY_SIGMA_MPS if velocity_sigma_mps is None else velocity_sigma_mps,
        )
        position_m, enu, last = to_ecef(*geodetic), enu_axes(*geodetic[:2]), self._last
        velocities = vel_enu_mps or (None, None, None)
        dt = (t_ns - last.t_ns) / 1e9 if last else math.inf
        if last is None or dt > 5 or self._strays >= 3:
            self._axes = [_Axis(velocity_mps, *sigmas) for velocity_mps in velocities]
            dt = math.inf
        else:
            # Along axes halfway between the two fixes', a level chord has no vertical part.
            midway = (enu + last.enu) / 2 if np.vdot(enu, last.enu) > 2.99 else enu
            fix_m = np.linalg.solve(midway.T, position_m - last.position_m).tolist()
            if self._is_stray(dt, fix_m, velocities, *sigmas):
                self._strays += 1
                return False
            pairs = zip(self._axes, fix_m, velocities, strict=True)
            position_m = last.position_m + [axis.step(dt, *pair, *sigmas) for axis, *pair in pairs] @ midway
        self._strays = 0
        reach_ns = t_ns + round(min(max(4 * dt, 0.3), 1.25) * 1e9)
        self._last = _Knot(t_ns, position_m, [axis.speed_mps for axis in self._axes] @ enu, enu, reach_ns)
        if all(axis.settled for axis in self._axes):
            self._knots.append(self._last)
            del self._knots[:-_KNOTS]
        return True

    def _is_stray(
        self,
        dt: float,
        fix_m: list[float],
        velocities: tuple[float | None, ...],
        position_sigma_m: float,
        velocity_sigma_mps: float,
    ) -> bool:
        slack_mps = _WORST_ACCELERATION_MPS2 * dt + 10 * velocity_sigma_mps
        slack_m = 10 * position_sigma_m + 1 + (slack_mps + 10) * dt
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

    def at(self, t_ns: np.ndarray, lever_arm_m: tuple[float, float, float] | None = None) -> Path | None:
        """The path at rising times, or None before the first fix and long after the last."""
        first, last = self._before(int(t_ns[0])), self._before(int(t_ns[-1]))
        if first < 0 or t_ns[-1] - self._knots[last].t_ns > LONGEST_COAST_NS:
            return None
        middle_ns = (int(t_ns[0]) + int(t_ns[-1])) // 2
        position_m, coasting = np.empty((len(t_ns), 3)), False
        starts = np.searchsorted(t_ns, [knot.t_ns for knot in self._knots[first : last + 1]]).tolist()
        for index, start, stop in zip(range(first, last + 1), starts, [*starts[1:], len(t_ns)], strict=True):
            knot, (cubic, open_ended) = self._knots[index], self._piece(index, lever_arm_m)
            dt = (t_ns[start:stop] - knot.t_ns) / 1e9
            position_m[start:stop] = np.vander(dt, 4, increasing=True) @ cubic
            coasting |= open_ended and stop > start and dt[-1] > 0.1
            if knot.t_ns <= middle_ns:
                t = (middle_ns - knot.t_ns) / 1e9
                middle_m, velocity_mps = [[1, t, t * t, t**3], [0, 1, 2 * t, 3 * t * t]] @ cubic
        return Path(position_m, middle_ns, middle_m, velocity_mps, bool(coasting))

    def _piece(self, index: int, lever_arm_m: tuple[float, float, float] | None) -> tuple[np.ndarray, bool]:
        """A cubic's coefficients (4, 3) in seconds from a knot, and whether it is an extrapolation."""
        knot, cubic = self._knots[index], np.zeros((4, 3))
        cubic[0], cubic[1] = knot.antenna_m(lever_arm_m), knot.velocity_mps
        if index + 1 == len(self._knots) or (after := self._knots[index + 1]).t_ns > knot.reach_ns:
            return cubic, True
        dt = (after.t_ns - knot.t_ns) / 1e9
        mean_mps = (after.antenna_m(lever_arm_m) - cubic[0]) / dt
        cubic[2] = (3 * mean_mps - 2 * knot.velocity_mps - after.velocity_mps) / dt
        cubic[3] = (knot.velocity_mps + after.velocity_mps - 2 * mean_mps) / dt**2
        return cubic, False
