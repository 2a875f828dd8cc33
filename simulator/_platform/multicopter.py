"""A multicopter: it can hover, its nose follows the planned course, and it leans wherever it must push.

Its thrust lies along its own up axis, and balances its weight, its acceleration and a drag that is
proportional to the airspeed. A gust pushes it through that drag, and the autopilot pulls it back to the plan.
"""

import numpy as np

from simulator._platform.aircraft import Aircraft
from simulator._platform.route import GRAVITY_MPS2, PlannedState

_DRAG_PER_S = 0.17  # deceleration over airspeed: a lean of 1° for each m/s
_POSITION_LOOP_RAD_PER_S = 0.8


class Multicopter(Aircraft):
    _SLOWEST_MPS = 3.0  # the air is never quite still

    def _trim(self, planned: PlannedState, drift: np.ndarray, acceleration_mps2: np.ndarray) -> np.ndarray:
        settings = self._settings
        course = np.column_stack([np.cos(planned.course), np.sin(planned.course)])
        wind_mps = -settings.wind_mps * self.map.direction(settings.wind_from_deg)
        x, y = (acceleration_mps2[:, :2] + _DRAG_PER_S * (planned.speed_mps[:, None] * course - wind_mps)).T
        nose = planned.course - np.radians(settings.yaw_deg)
        ahead, outward = x * np.cos(nose) + y * np.sin(nose), y * np.cos(nose) - x * np.sin(nose)
        up = acceleration_mps2[:, 2] + GRAVITY_MPS2
        return np.column_stack([-np.arctan2(ahead, up), -drift, -np.arctan2(outward, np.hypot(ahead, up))])

    def _airborne(self, planned: PlannedState) -> np.ndarray:
        return np.ones_like(planned.speed_mps)

    def _gust_response_s2(self, omega: np.ndarray) -> np.ndarray:
        return _DRAG_PER_S**2 / (omega**4 + _POSITION_LOOP_RAD_PER_S**4)
