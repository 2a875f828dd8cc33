"""Finds fixes that are each plausible, but together are not one moving antenna's."""

import math
from collections import deque
from typing import NamedTuple

from onboard import wire
from onboard._geometry.earth import to_ecef
from onboard._navigation.trajectory import POSITION_SIGMA_M

DRIFT_MPS = 3.0  # any faster motion is surely travel, and no hover's drift or receiver's wander
_ROUNDING_M = 0.5  # a position of few digits may stay the same over so long a way
_ACCELERATION_MPS2 = 10.0
_LEAST_JUMP_M, _JUMP_SIGMAS = 1.0, 5.0
_RECENT_FIXES, _MOST_JUMPS = 64, 8  # one stray fix makes three jumps


class _Place(NamedTuple):
    t_ns: int
    ecef_m: list[float]


class FixScreen:
    """Takes the fixes in order.

    Attributes:
        misled: The last repeat was the first to be found, and others had passed before any motion showed.
    """

    def __init__(self) -> None:
        self._repeating = self.misled = False
        self._position: tuple[float, float, float] | None = None
        self._places: deque[_Place] = deque(maxlen=3)  # the last that differ, each when it was first seen
        self._speed_mps, self._passed = 0.0, 0
        self._residual_m, self._zigzags = [0.0, 0.0, 0.0], 0
        self._jumps: deque[bool] = deque(maxlen=_RECENT_FIXES)

    @property
    def jumping(self) -> bool:
        """Whether the last fix was one of many that lie off the line of their neighbours."""
        return bool(self._jumps) and self._jumps[-1] and sum(self._jumps) >= _MOST_JUMPS

    def restart(self) -> None:
        """The fixes' time has gone back, as it does again and again if two clocks take turns."""
        self._position, self._speed_mps, self._passed = None, 0.0, 0
        self._places.clear()
        self._jumps.append(True)

    def is_repeat(self, fix: wire.Gps) -> bool:
        """Whether it only repeats the last position under a new time, though the aircraft has moved."""
        position = fix.lat_deg, fix.lon_deg, fix.height_m
        if position != self._position:
            self._position = position
            self._add(fix)
            return False
        east_mps, north_mps, _ = fix.vel_enu_mps or (None, None, None)
        speed_mps = self._speed_mps if east_mps is None else math.hypot(east_mps, north_mps or 0.0)
        moved_m = speed_mps * (fix.t_ns - self._places[-1].t_ns) / 1e9
        if speed_mps > DRIFT_MPS and (self._repeating or moved_m > _ROUNDING_M):
            self.misled = not self._repeating and east_mps is None and self._passed > 0
            self._repeating = True
            return True
        self._passed = 3  # it is forgotten after as many new positions
        return False

    def _add(self, fix: wire.Gps) -> None:
        self._passed = max(self._passed - 1, 0)
        self._places.append(_Place(fix.t_ns, to_ecef(fix.lat_deg, fix.lon_deg, fix.height_m).tolist()))
        if len(self._places) < 3:
            return
        first, middle, last = self._places
        before_s, after_s = (middle.t_ns - first.t_ns) / 1e9, (last.t_ns - middle.t_ns) / 1e9
        one = [(b - a) / before_s for a, b in zip(first.ecef_m, middle.ecef_m, strict=True)]
        two = [(b - a) / after_s for a, b in zip(middle.ecef_m, last.ecef_m, strict=True)]
        # A stray fix goes out and back, which is no motion.
        onward = sum(a * b for a, b in zip(one, two, strict=True)) > 0
        self._speed_mps = min(math.hypot(*one), math.hypot(*two)) if onward else 0.0
        lever_s = before_s * after_s / (before_s + after_s)
        residual_m = [(a - b) * lever_s for a, b in zip(one, two, strict=True)]
        size_m = math.hypot(*residual_m)
        # Two receivers that take turns make a zigzag far more regular than noise, however small it is.
        mirrored = math.dist(residual_m, [-each for each in self._residual_m]) < size_m / 3
        self._zigzags = self._zigzags + 1 if mirrored and size_m > _LEAST_JUMP_M else 0
        self._residual_m = residual_m
        sigma_m = POSITION_SIGMA_M if fix.position_sigma_m is None else fix.position_sigma_m
        allowed_m = _LEAST_JUMP_M + _JUMP_SIGMAS * sigma_m + _ACCELERATION_MPS2 * before_s * after_s / 2
        self._jumps.append(size_m > allowed_m or self._zigzags >= 3)
