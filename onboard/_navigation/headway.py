"""Tells travel from hovering.

A hovering platform drifts to and fro, so its speed alone does not show it. It makes headway only while it
gets further than it has been, in the direction in which it has lately travelled.
"""

import math

import numpy as np


class Headway:
    """Follows positions in any Cartesian frame.

    Attributes:
        direction: The unit vector of recent travel, once there has been any.
    """

    def __init__(self) -> None:
        self.direction: np.ndarray | None = None
        self._from_m: np.ndarray | None = None  # where the next direction is measured from
        self._furthest_m = np.zeros(3)
        self._under_way = False

    def restart(self, position_m: np.ndarray, direction: np.ndarray) -> None:
        self._from_m = self._furthest_m = position_m
        self.direction, self._under_way = direction, True

    def advances(self, position_m: np.ndarray, drift_m: float) -> bool:
        """Whether the next position breaks new ground. Going further than `drift_m` in any direction does."""
        if self._from_m is None:
            self._from_m = self._furthest_m = position_m
            return True
        chord_m = position_m - self._from_m
        length_m = math.hypot(*chord_m.tolist())
        if not self._under_way:  # near the start, any way that leads away from it will do
            if length_m <= math.dist(self._furthest_m, self._from_m):
                return False
            self.direction = chord_m / length_m
        elif (position_m - self._furthest_m) @ self.direction <= 0:
            chord_m = position_m - self._furthest_m
            if (length_m := math.hypot(*chord_m.tolist())) <= drift_m:
                return False
        self._furthest_m = position_m
        if length_m > drift_m:
            self.restart(position_m, chord_m / length_m)
        return True
