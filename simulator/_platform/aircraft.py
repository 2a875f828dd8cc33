"""The antenna's true position and attitude: the planned route, plus turbulence and sinusoidal wobble.

Turbulence has Dryden's spectra, seen through the aircraft's first-order response.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator._numerics.geodesy import dot, norm, unit
from simulator._numerics.randomness import RandomProcess, generator
from simulator._platform.route import PlannedRoute, PlannedState, ease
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
    body: np.ndarray  # (n, 3, 3): the rows are the airframe's forward, right and down

    @property
    def ground_speed_mps(self) -> np.ndarray:
        return norm(self.velocity_mps - self.up * dot(self.velocity_mps, self.up)[:, None])


class Aircraft:
    """The true flight, at any time and in any order. Time 0 is the first pulse."""

    _SLOWEST_MPS = 20.0  # at which it flies

    def __init__(self, scenario: Scenario, plan: PlannedRoute) -> None:
        self.plan, self.map = plan, plan.map
        self.spot_m: np.ndarray | None = None  # ECEF; once set, the beam is steered to it
        self._settings = settings = scenario.flight
        self._boresight = np.radians(scenario.radar.el_boresight_deg)
        self._mount_deg = np.array([settings.pitch_deg, settings.yaw_deg, settings.roll_deg])
        wobble = settings.wobble
        self._angle_wobbles = wobble.pitch_deg, wobble.yaw_deg, wobble.roll_deg
        self._position_wobbles = wobble.along_m, wobble.across_m, wobble.up_m
        self._antenna_axes = _turned_axes(*scenario.radar.mount_deg or (0, 0, 0))
        speeds = [leg.speed_mps or 0 for leg in settings.legs]
        cruise_mps = max(self._SLOWEST_MPS, float(plan(np.array([settings.start_s])).speed_mps[0]), *speeds)
        self._gusts, self._attitude_noise = self._turbulence(cruise_mps, scenario.seed)

    def pose(self, time_s: np.ndarray) -> TruePose:
        planned = self.plan(time_s + self._settings.start_s)
        here, before, after = (self._place(time_s + step) for step in (0, -_HALF_STEP_S, _HALF_STEP_S))
        position = self._ecef(here)
        velocity = (self._ecef(after) - self._ecef(before)) / (2 * _HALF_STEP_S)
        up = self.map.up(here[:, :2])

        # At rest there is no velocity to measure yaw from, so the planned course stands in.
        step = np.stack([np.cos(planned.course), np.sin(planned.course), 0 * time_s], -1)
        course = self._ecef(here + step) - position
        forward = velocity + (1 - ease(planned.speed_mps / 2)[:, None]) * course
        forward = unit(forward - up * dot(forward, up)[:, None])
        outward = self.map.side * np.cross(forward, up)

        jitter_deg = self._disturbance(self._angle_wobbles, self._attitude_noise, time_s)
        acceleration_mps2 = (after - 2 * here + before) / _HALF_STEP_S**2
        drift = np.arctan2(dot(course, outward), dot(course, forward))
        attitude_deg = np.degrees(self._trim(planned, drift, acceleration_mps2)) + self._mount_deg
        attitude_deg += jitter_deg * self._airborne(planned)[:, None]
        pitch, yaw, roll = np.radians(attitude_deg).T[:, :, None]
        nose = np.cos(pitch) * (np.cos(yaw) * forward - np.sin(yaw) * outward) + np.sin(pitch) * up
        level = np.sin(yaw) * forward + np.cos(yaw) * outward
        below = self.map.side * np.cross(nose, level)
        wing, floor = np.cos(roll) * level - np.sin(roll) * below, np.cos(roll) * below + np.sin(roll) * level
        body = np.stack([nose, self.map.side * wing, floor], 1)
        axis, right, down = (self._antenna_axes @ body).transpose(1, 0, 2)
        boresight = np.sin(self._boresight) * self.map.side * right + np.cos(self._boresight) * down
        if self.spot_m is not None:
            boresight = unit(self.spot_m - position)
            axis = unit(forward - boresight * dot(forward, boresight)[:, None])
        pointing = np.arcsin(dot(axis, up)), np.arctan2(-dot(axis, outward), dot(axis, forward))
        attitude_deg[:, :2] = np.degrees(pointing).T
        return TruePose(here, position, velocity, up, axis, boresight, attitude_deg, body)

    def _trim(self, planned: PlannedState, drift: np.ndarray, acceleration_mps2: np.ndarray) -> np.ndarray:
        """The pitch, yaw and roll (n, 3) that the path takes, in radians.

        `drift` is the planned course, from the true velocity toward the side looked at. The acceleration
        is in the map's axes.
        """
        return planned.attitude

    def _airborne(self, planned: PlannedState) -> np.ndarray:
        """How much of the turbulence and the wobble acts, from 0 to 1."""
        return ease(planned.speed_mps / self._SLOWEST_MPS)

    def _gust_response_s2(self, omega: np.ndarray) -> np.ndarray:
        """The square of the displacement that a gust of unit speed makes, at some frequencies in rad/s."""
        return 1 / (omega**2 + _HOLD_S**-2)

    def _place(self, time_s: np.ndarray) -> np.ndarray:
        planned = self.plan(time_s + self._settings.start_s)
        offset = self._disturbance(self._position_wobbles, self._gusts, time_s)
        along, across, up = offset.T * self._airborne(planned)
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

    def _turbulence(self, speed_mps: float, seed: int) -> tuple[list[RandomProcess], list[RandomProcess]]:
        """Displacements (along, across, up) in metres, and pitch, yaw and roll in degrees."""
        setting = self._settings.turbulence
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
            return (level * air.gust_mps) ** 2 * response(omega) * self._gust_response_s2(omega)

        def angle(omega: np.ndarray) -> np.ndarray:
            return crosswise(omega) * response(omega) / (1 + (_INERTIA_S * omega) ** 2)

        rng = generator(seed, "turbulence")
        gusts = [RandomProcess(rng, lambda omega: lengthwise(omega) * displacement(omega))]
        gusts += [RandomProcess(rng, lambda omega: crosswise(omega) * displacement(omega)) for _ in range(2)]
        rates_dps = air.pitch_rate_dps, air.yaw_rate_dps, air.roll_rate_dps
        return gusts, [RandomProcess(rng, angle).scaled(level * rate, derivative=1) for rate in rates_dps]


def _turned_axes(roll_deg: float, pitch_deg: float, yaw_deg: float) -> np.ndarray:
    """Forward, right and down as rows, after they have yawed, then pitched, then rolled."""
    angles = np.radians([roll_deg, pitch_deg, yaw_deg])
    (cos_r, cos_p, cos_y), (sin_r, sin_p, sin_y) = np.cos(angles), np.sin(angles)
    return (
        np.array([[1, 0, 0], [0, cos_r, sin_r], [0, -sin_r, cos_r]])
        @ np.array([[cos_p, 0, -sin_p], [0, 1, 0], [sin_p, 0, cos_p]])
        @ np.array([[cos_y, sin_y, 0], [-sin_y, cos_y, 0], [0, 0, 1]])
    )
