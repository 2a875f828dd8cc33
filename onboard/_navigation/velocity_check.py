"""Compares a receiver's velocities with the motion of its own positions.

The path follows the velocities, and an error of δv moves the image by R·δv/v. So a magnetic course, or a
climb of the wrong sign, costs tens of metres. Positions wander, so only a steady difference counts.
"""

import math
from collections import deque

import numpy as np

from onboard import wire
from onboard._geometry.earth import enu_axes, to_ecef
from onboard._navigation.fix_screen import DRIFT_MPS
from onboard.wire._messages import SECOND_NS

_INTERVAL_NS, _LONGEST_STEP_NS = SECOND_NS // 2, 3 * SECOND_NS // 2
_ENOUGH_INTERVALS, _MOST_INTERVALS = 5, 40
_GROSS_MPS, _OBVIOUS_MPS = 3.0, 20.0  # the second needs only two intervals
_WANDER_MPS = 0.5  # of a receiver's positions
_LAG_S = 0.5  # of its velocities behind them, which shows in a turn
_SIGMAS = 5.0


class VelocityCheck:
    """Takes the fixes in order.

    Attributes:
        alert: The cause and the cure, while the two disagree. Its figures stay the first.
        overruled: They disagree by so much that no path follows both.
    """

    def __init__(self) -> None:
        self.alert: tuple[str, str] | None = None
        self.overruled, self._cure = False, ""
        self._fixes: list[wire.Gps] = []  # of the interval that is under way
        # East, north and up: the mean stated velocity, the positions' own, and the allowance.
        self._intervals: deque[np.ndarray] = deque(maxlen=_MOST_INTERVALS)

    def add(self, fix: wire.Gps) -> None:
        fixes = self._fixes
        if not fix.vel_enu_mps or (fixes and not 0 < fix.t_ns - fixes[-1].t_ns < _LONGEST_STEP_NS):
            self.alert, self.overruled = None, False
            fixes.clear()
            self._intervals.clear()
        if fix.vel_enu_mps:
            fixes.append(fix)
            if fix.t_ns - fixes[0].t_ns >= _INTERVAL_NS:
                self._intervals.append(_measure(fixes))
                del fixes[:-1]
                self._judge()

    def _judge(self) -> None:
        self.alert, self.overruled = None, False
        if (count := len(self._intervals)) < 2:
            return
        stated, moved, allowed = np.array(self._intervals).transpose(1, 0, 2)
        errors = stated - moved
        excess = np.abs(errors.mean(axis=0)) - allowed.mean(axis=0)
        excess -= _SIGMAS * errors.std(axis=0, ddof=1) / math.sqrt(count)
        moving = np.fmax(np.hypot(*stated[-1, :2]), np.hypot(*moved[-1, :2])) > DRIFT_MPS
        if not (moving and (excess > (0 if count >= _ENOUGH_INTERVALS else _OBVIOUS_MPS)).any()):
            return
        self.overruled = bool((excess > _GROSS_MPS).any())
        effect = "and are not used" if self.overruled else "so the image is misplaced"
        figures = f"east, north and up they gave {_shown(stated)} m/s, but moved at {_shown(moved)}"
        self._cure = self._cure or f"{figures}: mend their axes, unit or course, or leave them out"
        self.alert = f"the fixes' velocities disagree with their positions, {effect}", self._cure


def _shown(velocities_mps: np.ndarray) -> str:
    parts = ("none" if math.isnan(each) else f"{each:z.1f}" for each in velocities_mps.mean(axis=0))
    return f"({', '.join(parts)})"


def _measure(fixes: list[wire.Gps]) -> np.ndarray:
    """(3, 3), as `VelocityCheck` keeps them. An axis with no stated velocity is NaN."""
    first, last = fixes[0], fixes[-1]
    times_s = np.array([fix.t_ns - first.t_ns for fix in fixes]) / 1e9
    stated = np.array([fix.vel_enu_mps for fix in fixes], float)
    step_m = to_ecef(last.lat_deg, last.lon_deg, last.height_m) - to_ecef(
        first.lat_deg, first.lon_deg, first.height_m
    )
    axes = (enu_axes(first.lat_deg, first.lon_deg) + enu_axes(last.lat_deg, last.lon_deg)) / 2
    lag_mps = _LAG_S * np.abs(stated[-1] - stated[0]) / times_s[-1]
    allowed_mps = _WANDER_MPS + 3 * (last.velocity_sigma_mps or 0.0) + lag_mps
    return np.array(
        [np.trapezoid(stated, times_s, axis=0) / times_s[-1], axes @ step_m / times_s[-1], allowed_mps]
    )
