"""The antenna's true position and attitude: the planned route, plus turbulence and sinusoidal wobble.

Turbulence has Dryden's spectra, seen through the aircraft's first-order response.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator._numerics.geodesy import dot, norm, unit
from simulator._numerics.randomness import RandomProcess, generator
from simulator._platform.route import PlannedRoute, ease
from simulator._scenario.schema import Scenario, Turbulence, Wobble

_LEVELS = {"calm": 0.0, "light": 0.4, "moderate": 1.0, "severe": 3.0}  # times "moderate"
_HOLD_S = 60.0  # the pilot steers back to the planned track with this time constant
_INERTIA_S = 0.15  # keeps the angular rates continuous
_HALF_STEP_S = 2e-3


@dataclass(frozen=True)
class TruePose:
    """The antenna at n times. Vectors are (n, 3), in ECEF."""

    map_m: np.ndarray  # map x, y and ellipsoidal height
    position_m: np.ndarray
    velocity_mps: np.ndarray
    up: np.ndarray
    axis: np.ndarray  # the antenna's long axis
    boresight: np.ndarray
    attitude_deg: np.ndarray  # pitch, yaw, roll, as the wire protocol defines them
    body: np.ndarray  # (n, 3, 3): the rows are forward, right and down

    @property
    def ground_speed_mps(self) -> np.ndarray:
        return norm(self.velocity_mps - self.up * dot(self.velocity_mps, self.up)[:, None])


class Aircraft:
    """The true flight, at any time and in any order. Time 0 is the first pulse."""

    def __init__(self, scenario: Scenario, plan: PlannedRoute) -> None:
        self.plan, self.map = plan, plan.map
        self.spot_m: np.ndarray | None = None  # ECEF; once set, the beam is steered to it
        self._settings = settings = scenario.flight
        self._boresight = np.radians(scenario.radar.el_boresight_deg)
        self._mount_deg = np.array([settings.pitch_deg, settings.yaw_deg, settings.roll_deg])
        wobble = settings.wobble
        self._angle_wobbles = wobble.pitch_deg, wobble.yaw_deg, wobble.roll_deg
        self._position_wobbles = wobble.along_m, wobble.across_m, wobble.up_m
        speeds = [leg.speed_mps or 0 for leg in settings.legs]
        cruise_mps = max(20.0, float(plan(np.array([settings.start_s])).speed_mps[0]), *speeds)
        self._gusts, self._attitude_noise = _turbulence(settings.turbulence, cruise_mps, scenario.seed)

    def pose(self, time_s: np.ndarray) -> TruePose:
        planned = self.plan(time_s + self._settings.start_s)
        airborne = ease(planned.speed_mps / 20)
        here, before, after = (self._place(time_s + step) for step in (0, -_HALF_STEP_S, _HALF_STEP_S))
        position = self._ecef(here)
        velocity = (self._ecef(after) - self._ecef(before)) / (2 * _HALF_STEP_S)
        up = self.map.up(here[:, :2])

        # At rest there is no velocity to measure yaw from, so the planned course stands in.
        step = np.stack([np.cos(planned.course), np.sin(planned.course), 0 * time_s], -1)
        resting = 1 - ease(planned.speed_mps / 2)[:, None]
        forward = velocity + resting * (self._ecef(here + step) - position)
        forward = unit(forward - up * dot(forward, up)[:, None])
        outward = self.map.side * np.cross(forward, up)

        jitter_deg = self._disturbance(self._angle_wobbles, self._attitude_noise, time_s)
        attitude_deg = np.degrees(planned.attitude) + self._mount_deg + jitter_deg * airborne[:, None]
        pitch, yaw, roll = np.radians(attitude_deg).T[:, :, None]
        axis = np.cos(pitch) * (np.cos(yaw) * forward - np.sin(yaw) * outward) + np.sin(pitch) * up
        level = np.sin(yaw) * forward + np.cos(yaw) * outward
        below = self.map.side * np.cross(axis, level)
        wing, floor = np.cos(roll) * level - np.sin(roll) * below, np.cos(roll) * below + np.sin(roll) * level
        body = np.stack([axis, self.map.side * wing, floor], 1)
        boresight = np.sin(self._boresight) * wing + np.cos(self._boresight) * floor
        if self.spot_m is not None:
            boresight = unit(self.spot_m - position)
            axis = unit(forward - boresight * dot(forward, boresight)[:, None])
            steered = np.arcsin(dot(axis, up)), np.arctan2(-dot(axis, outward), dot(axis, forward))
            attitude_deg[:, :2] = np.degrees(steered).T
        return TruePose(here, position, velocity, up, axis, boresight, attitude_deg, body)

    def _place(self, time_s: np.ndarray) -> np.ndarray:
        planned = self.plan(time_s + self._settings.start_s)
        offset = self._disturbance(self._position_wobbles, self._gusts, time_s)
        along, across, up = offset.T * ease(planned.speed_mps / 20)
        cos, sin = np.cos(planned.course), np.sin(planned.course)
        return planned.position_m + np.stack([along * cos - across * sin, along * sin + across * cos, up], -1)

    def _ecef(self, place: np.ndarray) -> np.ndarray:
        return self.map.ecef(place[:, :2], place[:, 2])

    def _disturbance(
        self, wobbles: Sequence[Wobble | None], processes: list[RandomProcess], time_s: np.ndarray
    ) -> np.ndarray:
        """The sinusoid plus the turbulence on each of three axes, (n, 3)."""
        out = np.zeros((len(time_s), 3))
        for axis, wobble in enumerate(wobbles):
            if wobble:
                out[:, axis] += wobble[0] * np.sin(2 * np.pi * time_s / wobble[1])
        for axis, process in enumerate(processes):
            out[:, axis] += process(time_s + self._settings.start_s)
        return out


def _turbulence(
    setting: str | Turbulence, speed_mps: float, seed: int
) -> tuple[list[RandomProcess], list[RandomProcess]]:
    """Displacements (along, across, up) in metres, and pitch, yaw and roll in degrees."""
    level, air = (_LEVELS[setting], Turbulence()) if isinstance(setting, str) else (1.0, setting)
    if level == 0:
        return [], []
    scale_s = air.scale_m / speed_mps

    def lengthwise(omega: np.ndarray) -> np.ndarray:
        return 2 * scale_s / np.pi / (1 + (scale_s * omega) ** 2)

    def crosswise(omega: np.ndarray) -> np.ndarray:
        return scale_s / np.pi * (1 + 3 * (scale_s * omega) ** 2) / (1 + (scale_s * omega) ** 2) ** 2

    def response(omega: np.ndarray) -> np.ndarray:
        return 1 / (1 + (air.response_s * omega) ** 2)

    def displacement(omega: np.ndarray) -> np.ndarray:
        return (level * air.gust_mps) ** 2 * response(omega) / (omega**2 + _HOLD_S**-2)

    def angle(omega: np.ndarray) -> np.ndarray:
        return crosswise(omega) * response(omega) / (1 + (_INERTIA_S * omega) ** 2)

    rng = generator(seed, "turbulence")
    gusts = [RandomProcess(rng, lambda omega: lengthwise(omega) * displacement(omega))]
    gusts += [RandomProcess(rng, lambda omega: crosswise(omega) * displacement(omega)) for _ in range(2)]
    rates_dps = air.pitch_rate_dps, air.yaw_rate_dps, air.roll_rate_dps
    return gusts, [RandomProcess(rng, angle).scaled(level * rate, derivative=1) for rate in rates_dps]
