"""From the [[reflectors]] and [[movers]] of a scenario to points on the map."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import norm, unit
from simulator._numerics.randomness import generator
from simulator._scenario.schema import MoverSettings, ReflectorSettings
from simulator._scene.geojson import read_routes
from simulator._world import World

MOST_TARGETS = 5000
_PLACES = ("at_s", "swath", "range_m", "along_m", "across_m", "lat_deg", "lon_deg")
_MOTIONS = ("radial_mps", "along_mps", "across_mps", "speed_mps", "heading_deg")
_ROUTES = ("route", "route_m", "geojson")


@dataclass(frozen=True)
class PlacedTarget:
    """A point that is at `xy_m` at `at_s`, and either keeps a velocity or drives a route to and fro."""

    xy_m: np.ndarray
    at_s: float
    rcs_m2: float
    above_ground_m: float
    clear_m: float
    velocity_mps: np.ndarray
    route_m: np.ndarray | None = None  # (n, 2), driven at the velocity's length


def place(world: World, key: str, entries: tuple[ReflectorSettings, ...]) -> list[PlacedTarget]:
    targets: list[PlacedTarget] = []
    for index, entry in enumerate(entries):
        try:
            values = _expand(entry, generator(world.scenario.seed, key, index))
            routed = any(getattr(entry, name, None) is not None for name in _ROUTES)
            targets += _on_routes(world, entry, values) if routed else _points(world, entry, values)
        except SimulatorError as error:
            raise SimulatorError(f"{key}[{index}]: {error}") from None
        if len(targets) > MOST_TARGETS:
            raise SimulatorError(f"{key} holds over {MOST_TARGETS} points, which is the limit")
    return targets


def _expand(entry: ReflectorSettings, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One array for each key that was given: the grid of all lists, or `count` random draws."""
    given = {key: getattr(entry, key, None) for key in (*_PLACES, *_MOTIONS, "rcs_m2")}
    if entry.rcs_m2 is None:
        given["rcs_m2"] = 10.0 if isinstance(entry, MoverSettings) else 1000.0
    lists = {key: np.atleast_1d(value).astype(float) for key, value in given.items() if value is not None}
    for key, values in lists.items():
        if len(values) == 0 or (entry.count and len(values) > 2):
            raise SimulatorError(
                f"{key} must be a number, or {'[from, to]' if entry.count else 'a list of them'}"
            )
    if entry.count:
        return {key: rng.uniform(values.min(), values.max(), entry.count) for key, values in lists.items()}
    if np.prod([float(len(values)) for values in lists.values()]) > MOST_TARGETS:
        raise SimulatorError(f"its lists make a grid of over {MOST_TARGETS} points, which is the limit")
    grids = np.meshgrid(*lists.values(), indexing="ij")
    return {key: grid.ravel() for key, grid in zip(lists, grids, strict=True)}


def _points(world: World, entry: ReflectorSettings, values: dict[str, np.ndarray]) -> list[PlacedTarget]:
    at_s = values.get("at_s", np.zeros_like(values["rcs_m2"]))
    xy_m = _positions(world, values)
    velocity = (
        _velocities(world, values, xy_m, at_s) if isinstance(entry, MoverSettings) else np.zeros_like(xy_m)
    )
    return [
        PlacedTarget(xy, float(t), float(rcs), entry.above_ground_m, entry.clear_m, v)
        for xy, t, rcs, v in zip(xy_m, at_s, values["rcs_m2"], velocity, strict=True)
    ]


def _positions(world: World, values: dict[str, np.ndarray]) -> np.ndarray:
    keys = set(values) & set(_PLACES)
    if keys - {"at_s"} == {"lat_deg", "lon_deg"}:
        return world.map.xy(values["lat_deg"], values["lon_deg"])
    if keys - {"at_s"} == {"along_m", "across_m"}:
        return world.origin_m + np.column_stack([values["along_m"], values["across_m"]])
    if keys not in ({"at_s", "swath"}, {"at_s", "range_m"}):
        raise SimulatorError(
            "give its place in one way: at_s with swath or range_m, along_m with across_m, "
            "or lat_deg with lon_deg"
        )
    range_m = world.swath_range_m(values["at_s"], values["swath"]) if "swath" in keys else values["range_m"]
    xy_m = world.footprint(values["at_s"], range_m)
    if np.isnan(xy_m).any():
        missed = np.isnan(xy_m[:, 0]).argmax()
        raise SimulatorError(
            f"at {values['at_s'][missed]:g} s the beam does not meet the ground at {range_m[missed]:.0f} m; "
            f"give a larger {'swath' if 'swath' in keys else 'range_m'}"
        )
    return xy_m


def _velocities(
    world: World, values: dict[str, np.ndarray], xy_m: np.ndarray, at_s: np.ndarray
) -> np.ndarray:
    keys, zero = set(values) & set(_MOTIONS), np.zeros(len(xy_m))
    if keys == {"speed_mps", "heading_deg"}:
        return values["speed_mps"][:, None] * world.map.direction(values["heading_deg"])
    if keys and keys <= {"along_mps", "across_mps"}:
        return np.column_stack([values.get("along_mps", zero), values.get("across_mps", zero)])
    if keys != {"radial_mps"}:
        raise SimulatorError(
            "give its motion in one way: radial_mps, along_mps and across_mps, speed_mps with heading_deg, "
            "or a route, route_m or geojson"
        )
    pose = world.aircraft.pose(at_s)
    away = unit(xy_m - pose.map_m[:, :2])
    far_m, near_m = (norm(world.ground.ecef(xy_m + away * step) - pose.position_m) for step in (0.5, -0.5))
    return away * (values["radial_mps"] / (far_m - near_m))[:, None]


def _on_routes(world: World, entry: Any, values: dict[str, np.ndarray]) -> list[PlacedTarget]:
    extra = set(values) - {"at_s", "speed_mps", "rcs_m2"}
    if extra or sum(getattr(entry, name) is not None for name in _ROUTES) > 1:
        raise SimulatorError("a route, route_m or geojson goes only with speed_mps, at_s and rcs_m2")
    if entry.geojson is not None:
        lines = read_routes(Path(entry.geojson))
        routes = [(_on_map(world, line[:, ::-1], "longitude"), own) for line, own in lines]
    elif entry.route is not None:
        routes = [(_on_map(world, np.reshape(entry.route, (-1, 2)), "latitude"), {})]
    else:
        routes = [(np.reshape(entry.route_m, (-1, 2)) + world.origin_m, {})]
    targets = []
    for route_m, own in routes[: MOST_TARGETS + 1]:
        if len(route_m) < 2 or not np.ptp(route_m, axis=0).any():
            raise SimulatorError("a route needs at least two different points")
        for k in range(len(values["rcs_m2"])):
            mine = {"at_s": 0.0} | {key: float(array[k]) for key, array in values.items()} | own
            if "speed_mps" not in mine:
                raise SimulatorError("a route needs speed_mps, here or among a GeoJSON feature's properties")
            speed = np.array([mine["speed_mps"], 0.0])
            targets.append(
                PlacedTarget(
                    route_m[0], mine["at_s"], mine["rcs_m2"], entry.above_ground_m, 0.0, speed, route_m
                )
            )
        if len(targets) > MOST_TARGETS:
            break
    return targets


def _on_map(world: World, lat_lon_deg: np.ndarray, written_first: str) -> np.ndarray:
    """Refuses a route that is far away, and would be near with its two coordinates exchanged."""
    route_m, exchanged_m = world.map.xy(*lat_lon_deg.T), world.map.xy(*lat_lon_deg.T[::-1])
    if len(route_m) and (far_m := norm(route_m).min()) > 10 * norm(exchanged_m).min() + 50e3:
        raise SimulatorError(
            f"a route lies {far_m / 1e3:.0f} km away; write each point {written_first} first"
        )
    return route_m
