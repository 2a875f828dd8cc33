"""GPS, altimeter, roll and orientation messages to each block's pose.

Topics may be out of order with one another by a second. Every choice here depends on the messages'
own times and never on when they came, so a replay at any pace gives the same poses.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._geometry.airframe import body_axes, ned_axes, with_antenna
from onboard._geometry.earth import to_geodetic
from onboard._geometry.pose import Pose, pose_at
from onboard._geometry.terrain import Terrain
from onboard._navigation.fix_screen import DRIFT_MPS, FixScreen
from onboard._navigation.headway import Headway
from onboard._navigation.orientation import OrientationReadings
from onboard._navigation.trajectory import AntennaPath, Trajectory
from onboard._navigation.velocity_check import VelocityCheck
from onboard.wire._messages import SECOND_NS

_SIGMAS = 3.0  # a speed or a height within so many of its errors may be none
_DRIFT_SHARE = 0.02  # of the height: a hover stays within this
_SLOWEST_RAD_PER_S = 5e-4  # of the ground below, as seen from the platform
_LEAST_ALONG = 0.5  # the cosine between a slow platform's velocity and its direction of travel
_LEAST_M, _LEAST_MPS = 0.01, 0.001
_SWAY_RAD_PER_S = 0.02  # of an airframe that reports no orientation
_HALF_STEP_NS = 10_000_000  # the lever arm's own velocity is taken over twice this
_GROUND_MEMORY_S = 20.0  # the swath lies kilometres aside, so only the mean ground below tells of it
_RELIEF_M = 3.0  # so no reading tells of it better than this, however exact
_ROLL_AGE_NS = SECOND_NS // 10
_MOST_READINGS = 20_000
_RECENT_READINGS, _LEAST_STRAY_M = 21, 25.0


class _GroundHeightAverage:
    """The ellipsoidal height of the ground below, as a fading mean of the altimeter's readings.

    An altimeter that loses the ground sends 0 or its greatest value. So a reading is left out if it is off
    the median of the recent ones by half of that. `strays` counts those.
    """

    def __init__(self) -> None:
        self.readings: deque[wire.Altimeter] = deque(maxlen=_MOST_READINGS)
        self.first_ns: int | None = None
        self.height_m: float | None = None
        self.last: tuple[wire.Altimeter, float] | None = None  # that was used, and the GPS's height then
        self.strays = 0
        self._recent_m: deque[float] = deque(maxlen=_RECENT_READINGS)  # of the ground
        self.heard_ns = 0  # the time of the last that was due, used or not
        self._weight, self._t_ns = 0.0, 0

    def add(self, reading: wire.Altimeter, restarted: bool) -> None:
        if restarted or self.first_ns is None:
            self.readings.clear()
            self._recent_m.clear()
            self.first_ns = reading.t_ns
        self.readings.append(reading)

    def advance(self, cutoff_ns: int, trajectory: Trajectory) -> None:
        while self.readings and self.readings[0].t_ns < cutoff_ns:
            reading = self.readings.popleft()
            self.heard_ns = reading.t_ns
            if (aircraft_m := trajectory.height_m(reading.t_ns)) is None:
                continue
            ground_m = aircraft_m - reading.height_m
            if self._is_stray(ground_m, aircraft_m, reading.sigma_m or 0.0):
                self.strays += 1
                continue
            self.last = reading, aircraft_m
            age_s, self._t_ns = abs(reading.t_ns - self._t_ns) / 1e9, reading.t_ns
            if self.height_m is None:
                self.height_m = ground_m
            weight = 1 / (_RELIEF_M**2 + (reading.sigma_m or 0.0) ** 2)
            self._weight = self._weight * (1 - min(age_s, 1) / _GROUND_MEMORY_S) + weight
            self.height_m += weight / self._weight * min(max(ground_m - self.height_m, -200), 200)

    def _is_stray(self, ground_m: float, aircraft_m: float, sigma_m: float) -> bool:
        """If the first readings turn out to have been the strays, the mean begins again."""
        self._recent_m.append(ground_m)
        usual_m = statistics.median_low(self._recent_m)
        most_m = max((aircraft_m - usual_m) / 2, _LEAST_STRAY_M) + 3 * sigma_m
        if abs(ground_m - usual_m) > most_m:
            return True
        if self.last and 1 < len(self._recent_m) < _RECENT_READINGS:
            reading, then_m = self.last
            if abs(then_m - reading.height_m - usual_m) > most_m:
                self.strays, self._weight, self.height_m = self.strays + 1, 0.0, None
        return False


class _RollReadings:
    """The roll is taken as level until readings have come for a second, and 2 s after they stop."""

    def __init__(self) -> None:
        self._readings: deque[wire.Roll] = deque(maxlen=_MOST_READINGS)
        self._first_ns = 0

    def add(self, reading: wire.Roll, restarted: bool) -> None:
        if restarted or not self._readings or reading.t_ns - self._readings[-1].t_ns > 2 * SECOND_NS:
            self._readings.clear()
            self._first_ns = reading.t_ns
        self._readings.append(reading)

    def is_awaited(self, t_ns: int) -> bool:
        return self._covers(t_ns) and self._readings[-1].t_ns < t_ns - _ROLL_AGE_NS

    def has_lapsed(self, t_ns: int) -> bool:
        return bool(self._readings) and self._readings[-1].t_ns <= t_ns - 2 * SECOND_NS

    def advance(self, t_ns: int) -> float | None:
        """Move on to a time, and return the roll then, in radians, if it is known."""
        while len(self._readings) > 1 and self._readings[0].t_ns < t_ns - _ROLL_AGE_NS:
            self._readings.popleft()
        return math.radians(self._readings[0].roll_deg) if self._covers(t_ns) else None

    def _covers(self, t_ns: int) -> bool:
        started = bool(self._readings) and self._first_ns <= t_ns - SECOND_NS
        return started and self._readings[-1].t_ns > t_ns - 2 * SECOND_NS


def _plumb_m(pose: Pose) -> np.ndarray:
    """The point of the ellipsoid below, since a climb is no headway."""
    return pose.position_m - pose.height_m * pose.axes[2]


@dataclass
class NavigationState:
    """All that a `Navigator` remembers. It is plain data, so another process can carry on from it."""

    trajectory: Trajectory = field(default_factory=Trajectory)
    screen: FixScreen = field(default_factory=FixScreen)
    velocities: VelocityCheck = field(default_factory=VelocityCheck)
    ground: _GroundHeightAverage = field(default_factory=_GroundHeightAverage)
    roll: _RollReadings = field(default_factory=_RollReadings)
    orientation: OrientationReadings = field(default_factory=OrientationReadings)
    headway: Headway = field(default_factory=Headway)
    dem_m: float | None = None  # the DEM's last height below the aircraft


class Navigator:
    """The ground's height is `ground_height_m` if given, else the altimeter's, else the DEM's.

    Args:
        any_path: Give poses while hovering too, and on the ground, since a fixed grid can use them.

    Attributes:
        gps: "ok", "coasting" or "none". Like the others, it describes the last block.
        pose: Even if the aircraft is not flying.
        speed_mps: Over the ground; 0 without a path.
    """

    def __init__(
        self, ground_height_m: float | None = None, terrain: Terrain | None = None, any_path: bool = False
    ) -> None:
        self._given_ground_m, self._terrain, self.any_path = ground_height_m, terrain, any_path
        self.state = NavigationState()
        self.gps, self.flying, self.lacks_ground = "none", False, False
        self.pose: Pose | None = None
        self.speed_mps = 0.0

    def add(self, message: wire.Message, restarted: bool) -> Literal["repeat", "outlier"] | None:
        """Take a message that is in order, or that restarts its topic's clock. Returns why it is left out."""
        state = self.state
        if isinstance(message, wire.Gps):
            if restarted:
                state.trajectory = Trajectory()
                state.screen.restart()
            if state.screen.is_repeat(message):
                if state.screen.misled:
                    state.trajectory.start_afresh()
                return "repeat"
            was_overruled = state.velocities.overruled
            state.velocities.add(message)
            if state.velocities.overruled:
                message = replace(message, vel_enu_mps=None)
                if not was_overruled:
                    state.trajectory.start_afresh()
            return None if state.trajectory.add(message) else "outlier"
        if isinstance(message, wire.Altimeter):
            state.ground.add(message, restarted)
        elif isinstance(message, wire.Roll):
            state.roll.add(message, restarted)
        elif isinstance(message, wire.Orientation):
            state.orientation.add(message, restarted)
        return None

    def is_final(self, t_ns: int, complete_ns: int) -> bool:
        """Whether poses up to `t_ns` are settled, if every message up to `complete_ns` has come."""
        if not self.state.trajectory.is_final(t_ns, complete_ns):
            return False
        if self.state.orientation.is_awaited(t_ns + _HALF_STEP_NS, complete_ns):
            return False
        if complete_ns >= t_ns:
            return True
        if self.state.roll.is_awaited(t_ns):
            return False
        if self._given_ground_m is not None or self._terrain:
            return True
        readings = self.state.ground.readings
        return max(readings[-1].t_ns if readings else -1, complete_ns) >= self._altimeter_cutoff_ns(t_ns)

    def skip_to(self, t_ns: int) -> None:
        """Move on as if the blocks up to this time had been located."""
        self._advance(t_ns)
        self.state.roll.advance(t_ns)

    def locate(
        self, t_ns: np.ndarray, end_ns: int, radar: wire.Radar
    ) -> tuple[Pose | None, np.ndarray | None]:
        """The pose, and the ECEF positions (pulses, 3), for a block that ends at `end_ns`."""
        self._advance(end_ns)
        path, antenna_axes = self._antenna(t_ns, radar)
        self.gps = "none" if path is None else "coasting" if path.coasting else "ok"
        self.flying = self.lacks_ground = False
        self.pose, self.speed_mps = None, 0.0
        if path is None:
            return None, None
        ground_m = self._ground_height_m(path.middle_m)
        if ground_m is None:
            self.speed_mps = math.hypot(*path.velocity_mps)
            self.lacks_ground = self.any_path or self.speed_mps > _SIGMAS * path.sigmas.velocity_mps
            return None, None
        side, roll_rad = 1 if radar.look == "right" else -1, self.state.roll.advance(end_ns)
        pose = pose_at(
            path.middle_ns, path.middle_m, path.velocity_mps, side, ground_m, roll_rad, path.coasting
        )
        self.pose, self.speed_mps = pose, pose.speed_mps
        if self.speed_mps <= DRIFT_MPS:
            pose = self._slow_pose(pose, path, side)
        else:
            self.state.headway.restart(_plumb_m(pose), pose.axes[0])
        if not path.coasting:
            unknown_arm_m = math.hypot(*radar.lever_arm_m or ()) if antenna_axes is None else 0.0
            if (sigma_mps := path.sigmas.path_mps) is not None:
                sigma_mps = math.hypot(sigma_mps, _SWAY_RAD_PER_S * unknown_arm_m)
            pose = replace(
                pose,
                position_sigma_m=path.sigmas.position_m,
                velocity_sigma_mps=sigma_mps,
                between_fixes_mps=path.sigmas.rough_mps,
                fix_interval_s=path.sigmas.interval_s,
            )
        self.pose = pose = pose if antenna_axes is None else with_antenna(pose, antenna_axes)
        if self.any_path:
            self.flying = pose.height_m - ground_m > -_SIGMAS * path.sigmas.position_m - _LEAST_M
        else:
            self.flying = pose.height_m - ground_m > -_LEAST_M and not pose.hovering
        return (pose, path.position_m) if self.flying else (None, None)

    def _antenna(self, t_ns: np.ndarray, radar: wire.Radar) -> tuple[AntennaPath | None, np.ndarray | None]:
        """Its path, and its rows forward, right and down in ECEF at the middle, if they are known."""
        trajectory, readings = self.state.trajectory, self.state.orientation
        angles_rad = None
        if readings:
            middle_ns = (int(t_ns[0]) + int(t_ns[-1])) // 2
            angles_rad = readings.at(np.append(t_ns, middle_ns + _HALF_STEP_NS * np.arange(-1, 2)))
        if angles_rad is None:
            return trajectory.at(t_ns, radar.lever_arm_m), None
        if (path := trajectory.at(t_ns)) is None:
            return None, None
        axes = body_axes(angles_rad) @ ned_axes(*to_geodetic(path.middle_m)[:2])
        arms_m = np.array(radar.lever_arm_m or (0, 0, 0)) @ axes
        path = path._replace(
            position_m=path.position_m + arms_m[:-3],
            middle_m=path.middle_m + arms_m[-2],
            velocity_mps=path.velocity_mps + (arms_m[-1] - arms_m[-3]) * (1e9 / 2 / _HALF_STEP_NS),
        )
        return path, body_axes(np.radians(radar.mount_deg)) @ axes[-2] if radar.mount_deg else axes[-2]

    def _slow_pose(self, pose: Pose, path: AntennaPath, side: int) -> Pose:
        """As it is if the platform makes headway, and otherwise marked as hovering."""
        headway, above_m = self.state.headway, pose.height_m - pose.ground_height_m
        drift_m = max(_DRIFT_SHARE * above_m, _SIGMAS * path.sigmas.position_m, _LEAST_M)
        advances = headway.advances(_plumb_m(pose), drift_m)
        direction = pose.axes[0] if headway.direction is None else headway.direction
        least_mps = max(_SIGMAS * path.sigmas.velocity_mps, _SLOWEST_RAD_PER_S * above_m, _LEAST_MPS)
        if advances and pose.speed_mps > least_mps and pose.axes[0] @ direction > _LEAST_ALONG:
            return pose
        level = pose.ground_height_m, pose.roll_rad, pose.coasting
        nominal = pose_at(pose.t_ns, pose.position_m, least_mps * direction, side, *level)
        return replace(nominal, hovering=True, roll_assumed=pose.roll_assumed)

    def _advance(self, t_ns: int) -> None:
        """Use up the altimeter's readings and the fixes that no block from this time on needs."""
        self.state.ground.advance(self._altimeter_cutoff_ns(t_ns), self.state.trajectory)
        self.state.trajectory.forget_before(t_ns - 3 * SECOND_NS)
        self.state.orientation.forget_before(t_ns - SECOND_NS)

    def _altimeter_cutoff_ns(self, t_ns: int) -> int:
        """Readings a second old have surely come, so only the altimeter's first second is waited for."""
        if self._terrain:
            return t_ns - SECOND_NS
        first_ns = t_ns if self.state.ground.first_ns is None else self.state.ground.first_ns
        return max(t_ns - SECOND_NS, min(t_ns, first_ns + SECOND_NS))

    def _ground_height_m(self, position_m: np.ndarray) -> float | None:
        state, terrain = self.state, self._terrain
        if self._given_ground_m is not None:
            return self._given_ground_m
        if terrain is None or state.ground.height_m is not None:
            return state.ground.height_m
        fallback_m = terrain.typical_m if state.dem_m is None else state.dem_m
        state.dem_m = float(terrain.height_m(*to_geodetic(position_m)[:2], fallback_m))
        return state.dem_m
