"""The messages beside the pulses: the radar's description, GPS, altimeter and roll."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from simulator._earth import enu_axes, geodetic
from simulator._faults import Faults
from simulator._message import Event
from simulator._random import Wander, generator
from simulator._world import World

MARGIN_S = 1  # the sensors run this long before the first pulse and after the last
_VERTICAL = np.array([1, 1, 1.7])  # a receiver's height is worse than its place
_WHITE = 0.3  # the part of the velocity's RMS error that is new at each fix
_PERFECT = {"position_sigma_m": 1e-3, "velocity_sigma_mps": 1e-4}


def streams(world: World, faults: Faults) -> list[Iterator[Event]]:
    """Each topic's events, in the order in which they fall due."""
    navigation = world.scenario.navigation
    out = [_radar(world, faults), _gps(world, faults)]
    if navigation.altimeter:
        out.append(_altimeter(world, faults))
    if navigation.roll:
        out.append(_roll(world))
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


def _radar(world: World, faults: Faults) -> Iterator[Event]:
    keys = world.instrument.description() | {"lossless": True}  # a paced sender says otherwise
    for second, _ in _seconds(world, 1):
        for time_ns in sorted({second * 10**9, *faults.changes_ns(second)}):
            late_s = float(faults.rx_delay_s(np.asarray(time_ns / 1e9), announced_only=True))
            yield Event(time_ns / 1e9, "radar", time_ns, keys | ({"rx_delay_s": late_s} if late_s else {}))


def _markov(world: World, purpose: str, correlation_s: float, rms: float) -> list[Wander]:
    """Three Gauss–Markov errors, smoothed as by a receiver's tracking loops."""

    def density(omega: np.ndarray) -> np.ndarray:
        return 1 / (1 + (correlation_s * omega) ** 2) / (1 + (correlation_s / 20 * omega) ** 2)

    rng = generator(world.scenario.seed, purpose)
    return [Wander(rng, density).scaled(rms) for _ in range(3)]


def _gps(world: World, faults: Faults) -> Iterator[Event]:
    settings, start_s = world.scenario.navigation, world.scenario.flight.start_s
    astray = _markov(world, "gps position", settings.position_correlation_s, settings.position_sigma_m)
    adrift = _markov(world, "gps velocity", settings.velocity_correlation_s, math.sqrt(1 - _WHITE**2))
    sigmas = (
        _PERFECT
        if settings.perfect
        else {key: max(getattr(settings, key), _PERFECT[key]) for key in _PERFECT}
    )
    for second, time_ns in _seconds(world, settings.gps_hz):
        time_s = time_ns / 1e9
        position, velocity = _gps_antenna(world, time_s)
        enu = enu_axes(*geodetic(position)[:2])
        velocity = np.einsum("nij,nj->ni", enu, velocity)
        if not settings.perfect:
            error_m = np.column_stack([wander(time_s + start_s) for wander in astray]) * _VERTICAL
            position = position + np.einsum("nij,ni->nj", enu, error_m)
            white = generator(world.scenario.seed, "gps", second).normal(0, _WHITE, velocity.shape)
            velocity += settings.velocity_sigma_mps * (
                white + np.column_stack([w(time_s + start_s) for w in adrift])
            )
        fixes = np.column_stack([*geodetic(position), velocity]).tolist()
        for k in np.flatnonzero(~faults.holds("gps_outage", time_s)):
            lat, lon, height, east, north, up = fixes[k]
            told = {"full": [east, north, up], "horizontal": [east, north, None], "none": None}
            keys = {
                "lat_deg": lat,
                "lon_deg": lon,
                "height_m": height,
                "vel_enu_mps": told[settings.gps_velocity],
            }
            yield Event(time_s[k] + settings.gps_latency_s, "gps", int(time_ns[k]), keys | sigmas)


def _gps_antenna(world: World, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ECEF position and velocity."""
    pose, arm_m = world.aircraft.pose(time_s), world.scenario.radar.lever_arm_m
    if arm_m is None:
        return pose.position_m, pose.velocity_mps
    before, now, after = (
        np.array(arm_m) @ world.aircraft.pose(time_s + step).body for step in (-0.01, 0, 0.01)
    )
    return pose.position_m - now, pose.velocity_mps - (after - before) / 0.02


def _altimeter(world: World, faults: Faults) -> Iterator[Event]:
    settings = world.scenario.navigation
    sigma_m = 0.0 if settings.perfect else settings.altimeter_sigma_m
    wander = _markov(world, "altimeter", 1.0, 0.5)[0]
    for second, time_ns in _seconds(world, settings.altimeter_hz):
        time_s = time_ns / 1e9
        place = world.aircraft.pose(time_s).map_m
        white = generator(world.scenario.seed, "altimeter", second).normal(0, math.sqrt(0.75), len(time_s))
        height_m = place[:, 2] - world.ground.height_m(place[:, :2]) + sigma_m * (white + wander(time_s))
        for k in np.flatnonzero(~faults.holds("altimeter_outage", time_s)):
            keys = {"height_m": max(float(height_m[k]), 0.0), "sigma_m": max(sigma_m, 0.01)}
            yield Event(time_s[k], "altimeter", int(time_ns[k]), keys)


def _roll(world: World) -> Iterator[Event]:
    settings = world.scenario.navigation
    wander = _markov(world, "roll", 10.0, 0.0 if settings.perfect else settings.roll_sigma_deg)[0]
    for _, time_ns in _seconds(world, settings.roll_hz):
        roll_deg = world.aircraft.pose(time_ns / 1e9).attitude_deg[:, 2] + wander(time_ns / 1e9)
        for t, value in zip(time_ns.tolist(), roll_deg.tolist(), strict=True):
            yield Event(t / 1e9, "roll", t, {"roll_deg": value})
