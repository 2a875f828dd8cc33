"""The planned path, before turbulence: legs and turns, with the crab angle that the wind requires."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicSpline

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import LocalMap, norm
from simulator._scenario.schema import FlightSettings

GRAVITY_MPS2 = 9.80665
_STEP_S = 0.1
_EASE_S = 3.0  # to roll into a turn, or to begin a climb
_MOST_G = 3.0


class PlannedState(NamedTuple):
    """The plan at n times. Angles are in radians, with the signs of the wire protocol."""

    position_m: np.ndarray  # (n, 3): map x, y and ellipsoidal height
    speed_mps: np.ndarray
    course: np.ndarray  # from the map's x toward its y
    attitude: np.ndarray  # (n, 3): pitch, yaw, roll


class PlannedRoute(Protocol):
    map: LocalMap
    ends_s: float

    def __call__(self, time_s: np.ndarray) -> PlannedState: ...


def ease(fraction: np.ndarray) -> np.ndarray:
    """From 0 to 1, with no step in slope or curvature."""
    x = np.clip(fraction, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


class LegRoute:
    """Flies the legs in order, then straight on for ever."""

    ends_s = np.inf

    def __init__(self, settings: FlightSettings, map_: LocalMap, ground_height_m: float) -> None:
        self.map = map_
        wind_mps = settings.wind_mps if settings.airframe == "fixed_wing" else 0.0  # a multicopter leans
        self._wind_mps = -wind_mps * map_.direction(settings.wind_from_deg)
        self._last_s = sum(leg.duration_s for leg in settings.legs) + 1
        if self._last_s > 86_401:
            raise SimulatorError(
                "flight.legs last over 24 hours; after the last leg the flight goes straight on"
            )
        time_s = np.linspace(-1, self._last_s, round((self._last_s + 1) / _STEP_S) + 1)
        course, speed, height = _profiles(settings, map_.side, time_s)
        self._state = CubicSpline(time_s, np.stack([course, speed, height + ground_height_m], -1))
        velocity = (speed * np.array([np.cos(course), np.sin(course)])).T
        travel = (np.cumsum(velocity, axis=0) - velocity / 2) * (time_s[1] - time_s[0])
        self._travel = CubicSpline(time_s, travel - CubicSpline(time_s, travel)(0.0))
        self._check(settings, time_s, speed)

    def __call__(self, time_s: np.ndarray) -> PlannedState:
        within = np.clip(time_s, -1, self._last_s)
        course, speed, height = self._state(within).T
        velocity = speed[:, None] * np.column_stack([np.cos(course), np.sin(course)])
        xy = self._travel(within) + velocity * (time_s - within)[:, None]
        sideways = self._wind_mps[1] * np.cos(course) - self._wind_mps[0] * np.sin(course)
        tailwind = self._wind_mps[0] * np.cos(course) + self._wind_mps[1] * np.sin(course)
        # The nose turns into the wind, but only once the wheels are off the ground.
        crab = np.arctan2(sideways, np.abs(speed - tailwind)) * ease(speed / 20)
        bank = np.arctan(speed * self._state(within, 1)[:, 0] / GRAVITY_MPS2)
        attitude = np.stack([np.zeros_like(crab), crab, -bank], -1)
        return PlannedState(np.column_stack([xy, height]), speed, course, attitude)

    def _check(self, settings: FlightSettings, time_s: np.ndarray, speed_mps: np.ndarray) -> None:
        load = norm(self._travel(time_s, 2)) / GRAVITY_MPS2
        if load.max() > _MOST_G:
            ends_s = np.cumsum([leg.duration_s for leg in settings.legs])
            index = min(int(np.searchsorted(ends_s, time_s[load.argmax()])), len(ends_s) - 1)
            raise SimulatorError(
                f"flight.legs[{index}] needs {load.max():.1f} g, and the limit is {_MOST_G:g}; "
                "give it a longer duration_s"
            )
        if settings.airframe == "fixed_wing" and settings.wind_mps >= speed_mps.max() > 0:
            raise SimulatorError(f"flight.wind_mps must be under the speed, {speed_mps.max():g} m/s")


def _profiles(settings: FlightSettings, side: float, time_s: np.ndarray) -> np.ndarray:
    """Course, speed and height above the ground, (3, n)."""
    now = np.array([0.0, settings.speed_mps, settings.height_m])
    out = np.repeat(now[:, None], len(time_s), 1)
    start_s = 0.0
    for leg in settings.legs:
        speed_mps = now[1] if leg.speed_mps is None else leg.speed_mps
        then = np.array([now[0] + side * np.radians(leg.turn_deg), speed_mps, leg.height_m or now[2]])
        first, last = np.searchsorted(time_s, [start_s, start_s + leg.duration_s])
        into_s = time_s[first:last] - start_s
        rate = ease(np.minimum(into_s, leg.duration_s - into_s) / min(_EASE_S, leg.duration_s / 2))
        out[:, first:last] += np.outer(then - now, (np.cumsum(rate) - rate / 2) / rate.sum())
        out[:, last:] = then[:, None]
        now, start_s = then, start_s + leg.duration_s
    return out
