"""The messages beside the pulses: the radar's description, GPS, altimeter, roll and orientation."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from simulator._numerics.geodesy import dot, enu_axes, geodetic
from simulator._numerics.randomness import RandomProcess, generator
from simulator._radar.faults import FaultSchedule
from simulator._transport.message import UnstampedMessage
from simulator._world import World

MARGIN_S = 1  # the sensors run this long before the first pulse and after the last
_VERTICAL = np.array([1, 1, 1.7])  # a receiver's vertical error is larger than its horizontal
_WHITE = 0.3  # the part of the velocity's RMS error that is new at each fix
_PERFECT = {"position_sigma_m": 1e-3, "velocity_sigma_mps": 1e-4}


def streams(world: World, faults: FaultSchedule) -> list[Iterator[UnstampedMessage]]:
    """Each topic's events, in the order in which they fall due."""
    navigation = world.scenario.navigation
    out = [_radar(world, faults), _gps(world, faults)]
    if navigation.altimeter:
        out.append(_altimeter(world, faults))
    if navigation.roll:
        out.append(_roll(world))
    if navigation.orientation:
        out.append(_orientation(world))
    return out


def _seconds(world: World, rate_hz: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each second's number and the times of its readings, in ns."""
    last_s = world.scenario.duration_s + MARGIN_S
    for second in itertools.count(-MARGIN_S):
        if second > last_s:
            return
        time_s = np.arange(math.ceil(second * rate_hz), math.ceil((second + 1) * rate_hz)) / rate_hz
        if len(time_s := time_s[time_s <= last_s]):
            yield second, np.round(time_s * 1e9).astype(np.int64)


def _radar(world: World, faults: FaultSchedule) -> Iterator[UnstampedMessage]:
    keys = world.radar.description() | {"simulated": True}
    keys["lossless"] = True  # a paced publisher says otherwise
    for second, _ in _seconds(world, 1):
        for time_ns in sorted({second * 10**9, *faults.changes_ns(second)}):
            rx_delay_s = float(faults.rx_delay_s(np.asarray(time_ns / 1e9), announced_only=True))
            delay = {"rx_delay_s": rx_delay_s} if rx_delay_s else {}
            yield UnstampedMessage(time_ns / 1e9, "radar", time_ns, keys | delay)


def _markov(world: World, purpose: str, correlation_s: float, rms: float) -> list[RandomProcess]:
    """Three Gauss–Markov errors, smoothed as by a receiver's tracking loops."""

    def density(omega: np.ndarray) -> np.ndarray:
        return 1 / (1 + (correlation_s * omega) ** 2) / (1 + (correlation_s / 20 * omega) ** 2)

    rng = generator(world.scenario.seed, purpose)
    return [RandomProcess(rng, density).scaled(rms) for _ in range(3)]


def _gps(world: World, faults: FaultSchedule) -> Iterator[UnstampedMessage]:
    settings, start_s = world.scenario.navigation, world.scenario.flight.start_s
    position_errors = _markov(
        world, "gps position", settings.position_correlation_s, settings.position_sigma_m
    )
    velocity_errors = _markov(
        world, "gps velocity", settings.velocity_correlation_s, math.sqrt(1 - _WHITE**2)
    )
    sigmas = {key: max(0 if settings.perfect else getattr(settings, key), _PERFECT[key]) for key in _PERFECT}
    for second, time_ns in _seconds(world, settings.gps_hz):
        time_s = time_ns / 1e9
        position, velocity = _gps_antenna(world, time_s)
        enu = enu_axes(*geodetic(position)[:2])
        velocity = np.einsum("nij,nj->ni", enu, velocity)
        if not settings.perfect:
            error_m = np.column_stack([process(time_s + start_s) for process in position_errors]) * _VERTICAL
            position = position + np.einsum("nij,ni->nj", enu, error_m)
            white = generator(world.scenario.seed, "gps", second).normal(0, _WHITE, velocity.shape)
            drift = np.column_stack([process(time_s + start_s) for process in velocity_errors])
            velocity += settings.velocity_sigma_mps * (white + drift)
        fixes = np.column_stack([*geodetic(position), velocity]).tolist()
        for k in np.flatnonzero(~faults.holds("gps_outage", time_s)):
            lat, lon, height, east, north, up = fixes[k]
            reported = {"full": [east, north, up], "horizontal": [east, north, None], "none": None}
            keys = {"lat_deg": lat, "lon_deg": lon, "height_m": height}
            keys |= {"vel_enu_mps": reported[settings.gps_velocity], **sigmas}
            yield UnstampedMessage(time_s[k] + settings.gps_latency_s, "gps", int(time_ns[k]), keys)


def _gps_antenna(world: World, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ECEF position and velocity."""
    pose, arm_m = world.aircraft.pose(time_s), world.scenario.radar.lever_arm_m
    if arm_m is None:
        return pose.position_m, pose.velocity_mps
    bodies = (world.aircraft.pose(time_s + step_s).body for step_s in (-0.01, 0, 0.01))
    before, now, after = (np.array(arm_m) @ body for body in bodies)
    return pose.position_m - now, pose.velocity_mps - (after - before) / 0.02


def _altimeter(world: World, faults: FaultSchedule) -> Iterator[UnstampedMessage]:
    settings = world.scenario.navigation
    sigma_m = 0.0 if settings.perfect else settings.altimeter_sigma_m
    process = _markov(world, "altimeter", 1.0, 0.5)[0]
    for second, time_ns in _seconds(world, settings.altimeter_hz):
        time_s = time_ns / 1e9
        pose, arm_m = world.aircraft.pose(time_s), world.scenario.radar.lever_arm_m or (0, 0, 0)
        place = pose.map_m
        white = generator(world.scenario.seed, "altimeter", second).normal(0, math.sqrt(0.75), len(time_s))
        height_m = place[:, 2] - world.ground.height_m(place[:, :2]) + sigma_m * (white + process(time_s))
        height_m -= dot(np.array(arm_m) @ pose.body, pose.up)  # it is the GPS antenna's
        for k in np.flatnonzero(~faults.holds("altimeter_outage", time_s)):
            keys = {"height_m": max(float(height_m[k]), 0.0), "sigma_m": max(sigma_m, 0.01)}
            yield UnstampedMessage(time_s[k], "altimeter", int(time_ns[k]), keys)


def _roll(world: World) -> Iterator[UnstampedMessage]:
    settings = world.scenario.navigation
    process = _markov(world, "roll", 10.0, 0.0 if settings.perfect else settings.roll_sigma_deg)[0]
    for _, time_ns in _seconds(world, settings.roll_hz):
        roll_deg = world.aircraft.pose(time_ns / 1e9).attitude_deg[:, 2] + process(time_ns / 1e9)
        for t, value in zip(time_ns.tolist(), roll_deg.tolist(), strict=True):
            yield UnstampedMessage(t / 1e9, "roll", t, {"roll_deg": value})


def _orientation(world: World) -> Iterator[UnstampedMessage]:
    """As an autopilot's filter gives it: smooth, and slowly wrong."""
    settings = world.scenario.navigation
    sigmas_deg = np.array([settings.tilt_sigma_deg] * 2 + [settings.heading_sigma_deg]) * (
        not settings.perfect
    )
    processes, sigma_deg = _markov(world, "orientation", 10.0, 1.0), max(float(sigmas_deg.max()), 0.01)
    for _, time_ns in _seconds(world, settings.orientation_hz):
        pose = world.aircraft.pose(time_ns / 1e9)
        east, north, up = np.einsum("nij,nkj->ikn", enu_axes(*geodetic(pose.position_m)[:2]), pose.body)
        angles = np.arctan2(-up[1], -up[2]), np.arcsin(up[0]), np.arctan2(east[0], north[0])
        angles_deg = np.degrees(angles).T + sigmas_deg * np.column_stack(
            [p(time_ns / 1e9) for p in processes]
        )
        for t, (roll, pitch, heading) in zip(time_ns.tolist(), angles_deg.tolist(), strict=True):
            keys = {
                "roll_deg": roll,
                "pitch_deg": pitch,
                "heading_deg": heading % 360,
                "sigma_deg": sigma_deg,
            }
            yield UnstampedMessage(t / 1e9, "orientation", t, keys)
