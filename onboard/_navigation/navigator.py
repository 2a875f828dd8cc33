"""GPS, altimeter and roll messages to each block's pose.

Topics may be out of order with one another by a second. Every choice here depends on the messages'
own times and never on when they came, so a replay at any pace gives the same poses.
"""

import math
from collections import deque

import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._geometry.pose import Pose, pose_at
from onboard._navigation.trajectory import Trajectory
from onboard.pipeline._builtin import Context

_SLOWEST_MPS, _LOWEST_M = 3.0, 10.0  # below either, the aircraft is not flying
_GROUND_MEMORY_S = 20.0  # the swath lies kilometres aside, so only the mean ground below tells of it
_RELIEF_M = 3.0  # so no reading tells of it better than this, however exact
SECOND_NS = 10**9
_ROLL_AGE_NS = SECOND_NS // 10


class Navigator:
    """Attributes `gps` ("ok", "coasting" or "none") and `flying` describe the last block."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._trajectory = Trajectory()
        self._heights: deque[wire.Altimeter] = deque(maxlen=20_000)
        self._rolls: deque[wire.Roll] = deque(maxlen=20_000)
        self._first_height_ns: int | None = None
        self._first_roll_ns: int | None = None
        self._ground_m: float | None = None
        self._ground_weight, self._ground_ns = 0.0, 0
        self._dem_m: float | None = None
        self.gps, self.flying, self.lacks_ground = "none", False, False

    def add(self, message: wire.Message, restarted: bool) -> bool:
        """Take a message that is in order, or starts its topic's clock anew. False if it is absurd."""
        if isinstance(message, wire.Gps):
            if restarted:
                self._trajectory = Trajectory()
            return self._trajectory.add(
                message.t_ns,
                (message.lat_deg, message.lon_deg, message.height_m),
                message.vel_enu_mps,
                message.position_sigma_m,
                message.velocity_sigma_mps,
            )
        if isinstance(message, wire.Altimeter):
            if restarted or self._first_height_ns is None:
                self._heights.clear()
                self._first_height_ns = message.t_ns
            self._heights.append(message)
        elif isinstance(message, wire.Roll):
            if restarted or not self._rolls or message.t_ns - self._rolls[-1].t_ns > 2 * SECOND_NS:
                self._rolls.clear()
                self._first_roll_ns = message.t_ns
            self._rolls.append(message)
        return True

    def is_final(self, t_ns: int, complete_ns: int) -> bool:
        """Whether poses up to `t_ns` are settled, if every message up to `complete_ns` has come."""
        if not self._trajectory.is_final(t_ns, complete_ns):
            return False
        if complete_ns >= t_ns:
            return True
        if self._has_roll(t_ns) and self._rolls[-1].t_ns < t_ns - _ROLL_AGE_NS:
            return False
        settings, newest_ns = self._context.settings, self._heights[-1].t_ns if self._heights else -1
        if settings.ground_height_m is not None or settings.dem:
            return True
        return max(newest_ns, complete_ns) >= self._height_cutoff_ns(t_ns)

    def advance(self, t_ns: int) -> None:
        """Use up the heights and fixes that no block from this time on needs."""
        self._average_ground(self._height_cutoff_ns(t_ns))
        self._trajectory.forget_before(t_ns - 3 * SECOND_NS)

    def locate(
        self, t_ns: np.ndarray, end_ns: int, radar: wire.Radar
    ) -> tuple[Pose | None, np.ndarray | None]:
        """The pose and positions for the pulses of a block that ends at `end_ns`."""
        self.advance(end_ns)
        path = self._trajectory.at(t_ns, radar.lever_arm_m)
        self.gps, self.flying = "none" if path is None else "coasting" if path.coasting else "ok", False
        if path is None:
            return None, None
        ground_m = self._ground_height_m(path.middle_m)
        if ground_m is None:
            self.lacks_ground = math.hypot(*path.velocity_mps) > _SLOWEST_MPS
            return None, None
        side, roll_rad = 1 if radar.look == "right" else -1, self._roll_rad(end_ns)
        pose = pose_at(
            path.middle_ns, path.middle_m, path.velocity_mps, side, ground_m, roll_rad, path.coasting
        )
        self.lacks_ground = False
        self.flying = pose.speed_mps > _SLOWEST_MPS and pose.height_m - ground_m > _LOWEST_M
        return (pose, path.position_m) if self.flying else (None, None)

    def _height_cutoff_ns(self, t_ns: int) -> int:
        """Heights a second old have surely come, so only the altimeter's first second is waited for."""
        if self._context.settings.dem:
            return t_ns - SECOND_NS
        first_ns = t_ns if self._first_height_ns is None else self._first_height_ns
        return max(t_ns - SECOND_NS, min(t_ns, first_ns + SECOND_NS))

    def _average_ground(self, cutoff_ns: int) -> None:
        while self._heights and self._heights[0].t_ns < cutoff_ns:
            height = self._heights.popleft()
            if (aircraft_m := self._trajectory.height_m(height.t_ns)) is None:
                continue
            ground_m = aircraft_m - height.height_m
            age_s, self._ground_ns = abs(height.t_ns - self._ground_ns) / 1e9, height.t_ns
            if self._ground_m is None:
                self._ground_m = ground_m
            weight = 1 / (_RELIEF_M**2 + (height.sigma_m or 0.0) ** 2)
            self._ground_weight = self._ground_weight * (1 - min(age_s, 1) / _GROUND_MEMORY_S) + weight
            share = weight / self._ground_weight
            self._ground_m += share * min(max(ground_m - self._ground_m, -200), 200)

    def _ground_height_m(self, position_m: np.ndarray) -> float | None:
        settings, terrain = self._context.settings, self._context.terrain
        if settings.ground_height_m is not None:
            return settings.ground_height_m
        if terrain is None or self._ground_m is not None:
            return self._ground_m
        fallback_m = terrain.typical_m if self._dem_m is None else self._dem_m
        self._dem_m = float(terrain.height_m(*to_geodetic(position_m)[:2], fallback_m))
        return self._dem_m

    def _has_roll(self, t_ns: int) -> bool:
        started = self._first_roll_ns is not None and self._first_roll_ns <= t_ns - SECOND_NS
        return started and self._rolls[-1].t_ns > t_ns - 2 * SECOND_NS

    def _roll_rad(self, t_ns: int) -> float:
        while len(self._rolls) > 1 and self._rolls[0].t_ns < t_ns - _ROLL_AGE_NS:
            self._rolls.popleft()
        return math.radians(self._rolls[0].roll_deg) if self._has_roll(t_ns) else 0.0
