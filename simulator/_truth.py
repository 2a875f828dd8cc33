"""What really happened, for scoring. None of it goes onto the wire."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from simulator._files import written_whole
from simulator._numerics.geodesy import dot, enu_axes, geodetic, norm
from simulator._scene.targets import PointTargets
from simulator._world import World

TRUTH_VERSION = 1
_TRACK_HZ = 50
_MOVER_ROWS = 200_000  # in all movers' tracks together
_PLACE = ("lat_deg", "lon_deg", "height_m")
_SEARCH_HZ = 10  # at which the beam is searched for crossings
_SEARCH_STEP_S = 4  # computed at a time
_LONG_S = 600  # beyond this the track is thinned, so that the file stays a few tens of MB


def gather(world: World, targets: PointTargets, duration_s: float, pulses: dict[str, int]) -> dict[str, Any]:
    scenario, ground, radar = world.scenario, world.ground, world.radar
    duration_s = duration_s if math.isfinite(duration_s) else world.span_s
    crossings = _crossings(world, targets, duration_s)
    placed = [*targets.reflectors, *targets.movers]
    described = []
    for index, target in enumerate(placed):
        position = targets.one(index, target.at_s + np.array([-0.005, 0, 0.005]))
        state = _state(world, target.at_s, position[1], (position[2] - position[0]) / 0.01)
        passes = crossings.pop(index, [])
        described.append({"id": index, "rcs_m2": target.rcs_m2, **state, "crossings": passes})
    step_s = max(1.0, duration_s * len(targets.movers) / _MOVER_ROWS)
    time_s = np.arange(math.ceil(duration_s / step_s) + 1) * step_s
    for mover in described[len(targets.reflectors) :]:
        place = geodetic(targets.one(mover["id"], time_s))
        mover["track"] = {"t_ns": (world.start_ns + np.round(time_s * 1e9).astype(np.int64)).tolist()}
        mover["track"] |= {key: values.tolist() for key, values in zip(_PLACE, place, strict=True)}
    uniform = scenario.scene.kind == "uniform" and not scenario.scene.picture
    return {
        "version": TRUTH_VERSION,
        "scenario": msgspec.json.decode(msgspec.json.encode(scenario)),
        "start_ns": world.start_ns,
        "duration_s": duration_s,
        "pulses": pulses,
        "ground_height_m": None if ground.terrain else ground.level_m,
        "sigma0_db": scenario.scene.sigma0_db if uniform else None,
        "near_range_m": float(radar.window_m(world.aircraft.pose(np.zeros(1)).position_m)[0]),
        "swath_m": radar.swath_m,
        "spot": radar.description().get("spot"),
        "receivers": [receiver._asdict() for receiver in world.receivers],
        "track": _track(world, duration_s),
        "reflectors": described[: len(targets.reflectors)],
        "movers": described[len(targets.reflectors) :],
        "traffic": [{"id": car, "crossings": seen} for car, seen in crossings.items()],
    }


def write(truth: dict[str, Any], path: Path) -> None:
    with written_whole(path) as partial, partial.open("w", encoding="utf-8") as file:
        json.dump(truth, file)


def _track(world: World, duration_s: float) -> dict[str, list[Any]]:
    rate_hz = _TRACK_HZ if duration_s <= _LONG_S else max(20 * min(1, 6 * _LONG_S / duration_s), 0.1)
    times_s = np.arange(-1, math.ceil(duration_s * rate_hz) + 2) / rate_hz
    out: dict[str, list[Any]] = defaultdict(list)
    for time_s in np.array_split(times_s, len(times_s) // 1000 + 1):
        pose = world.aircraft.pose(time_s)
        lat, lon, height_m = geodetic(pose.position_m)
        columns = {
            "t_ns": world.start_ns + np.round(time_s * 1e9).astype(np.int64),
            "lat_deg": lat,
            "lon_deg": lon,
            "height_m": height_m,
            "vel_enu_mps": np.einsum("nij,nj->ni", enu_axes(lat, lon), pose.velocity_mps),
            **dict(zip(("pitch_deg", "yaw_deg", "roll_deg"), pose.attitude_deg.T, strict=True)),
            "ground_height_m": world.ground.height_m(pose.map_m[:, :2]),
        }
        for key, fraction in (("near_deg", 0.0), ("far_deg", 1.0)):
            seen_m = world.footprint(time_s, world.swath_range_m(time_s, np.array(fraction)))
            corners = np.column_stack(geodetic(world.map.ecef(seen_m, 0.0))[:2]).tolist()
            out[key] += [None if math.isnan(corner[0]) else corner for corner in corners]
        for key, values in columns.items():
            out[key] += values.tolist()
    return dict(out)


def _state(world: World, time_s: float, position_m: np.ndarray, velocity_mps: np.ndarray) -> dict[str, Any]:
    lat, lon, height_m = (float(value) for value in geodetic(position_m))
    return {
        "t_ns": world.start_ns + round(time_s * 1e9),
        "lat_deg": lat,
        "lon_deg": lon,
        "height_m": height_m,
        "vel_enu_mps": (enu_axes(lat, lon) @ velocity_mps).tolist(),
    }


def _crossings(world: World, targets: PointTargets, duration_s: float) -> dict[int, list[dict[str, Any]]]:
    """For each point, every pass of the beam's centre over it within the whole gates."""
    out = defaultdict(list)
    for start_s in np.arange(0, duration_s, _SEARCH_STEP_S):
        for point, time_s, crossing in _crossings_from(world, targets, float(start_s)):
            if time_s < duration_s:
                out[point].append(crossing)
    return dict(out)


def _crossings_from(
    world: World, targets: PointTargets, start_s: float
) -> Iterator[tuple[int, float, dict[str, Any]]]:
    time_s = start_s + np.arange(_SEARCH_STEP_S * _SEARCH_HZ + 1) / _SEARCH_HZ
    pose, radar = world.aircraft.pose(time_s), world.radar
    reach_m = 1.1 * radar.reach_m(pose.position_m)[1].max() + 700 * _SEARCH_STEP_S / 2
    points = targets.near(time_s, pose.map_m[0, :2], reach_m)
    ahead_m = dot(points.position_m - pose.position_m, pose.axis)
    which, step = np.nonzero(np.diff(ahead_m > 0, axis=1))
    before, after = ahead_m[which, step], ahead_m[which, step + 1]
    into_s = before / (before - after) / _SEARCH_HZ
    velocity = (points.position_m[which, step + 1] - points.position_m[which, step]) * _SEARCH_HZ
    position = points.position_m[which, step] + velocity * into_s[:, None]
    then = world.aircraft.pose(time_s[step] + into_s)
    los = position - then.position_m
    range_m = norm(los)
    swath = (range_m - radar.window_m(then.position_m)) / radar.swath_m
    on_look_side = dot(los, np.cross(then.axis, then.up)) * world.map.side > 0
    for k in np.flatnonzero(on_look_side & (swath >= 0) & (swath <= 1)):
        at_s = float(time_s[step[k]] + into_s[k])
        crossing = _state(world, at_s, position[k], velocity[k]) | {
            "range_m": float(range_m[k]),
            "radial_mps": float(velocity[k] @ los[k] / range_m[k]),
            "rcs_m2": float(points.rcs_m2[which[k]]),
        }
        yield int(points.ids[which[k]]), at_s, crossing
