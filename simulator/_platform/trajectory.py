"""One second of the flight, as splines that are cheap to read at every pulse."""

import copy
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from simulator._platform.aircraft import Aircraft

_KNOTS_S = np.arange(-5, 56) / 50


class TrueTrajectory:
    """Times are seconds from `start_s`; vectors are in ECEF."""

    def __init__(self, aircraft: Aircraft, start_s: int) -> None:
        pose = aircraft.pose(start_s + _KNOTS_S)
        self.start_s = start_s
        self.map_m, self.up = pose.map_m[len(_KNOTS_S) // 2], pose.up[len(_KNOTS_S) // 2]
        self.ground_speed = CubicSpline(_KNOTS_S, pose.ground_speed_mps)
        self.position = CubicSpline(_KNOTS_S, pose.position_m)
        self._beam = CubicSpline(_KNOTS_S, np.hstack([pose.axis, pose.boresight]))

    def moved(self, forward_m: float) -> Self:
        """The path of a point that lies this far along the antenna's long axis."""
        if not forward_m:
            return self
        moved = copy.copy(self)
        moved.position = CubicSpline(_KNOTS_S, self.position(_KNOTS_S) + forward_m * self.beam(_KNOTS_S)[0])
        return moved

    def beam(self, time_s: np.ndarray | float, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The antenna's long axis and its boresight."""
        both = self._beam(time_s, derivative)
        return both[..., :3], both[..., 3:]
