"""Point targets: reflectors, movers and the traffic on the landscape's roads."""

import functools
import math
from typing import NamedTuple

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import along_path, norm, path_lengths
from simulator._numerics.randomness import generator
from simulator._scene import landscape
from simulator._scene.placement import PlacedTarget, place
from simulator._world import World

_CONVOY_M = 2000.0  # traffic is drawn in lengths of a lane, each of which moves as one
_LANE_M = 3.0


class TargetPositions(NamedTuple):
    """n points at k times."""

    ids: np.ndarray
    position_m: np.ndarray  # (n, k, 3), ECEF
    xy_m: np.ndarray  # (n, k, 2)
    rcs_m2: np.ndarray


class PointTargets:
    """Reflectors have the first ids, movers the next; a car's id is a large number that names its place."""

    def __init__(self, world: World) -> None:
        scenario, self._ground, self._lakes = world.scenario, world.ground, world.scenario.scene.lakes
        self.reflectors = place(world, "reflectors", scenario.reflectors)
        self.movers = place(world, "movers", scenario.movers)
        self._all = everything = self.reflectors + self.movers
        self._xy_m = np.reshape([t.xy_m - t.velocity_mps * t.at_s for t in everything], (-1, 1, 2))
        self._velocity_mps = np.reshape([t.velocity_mps for t in everything], (-1, 1, 2))
        self._rcs_m2 = np.array([t.rcs_m2 for t in everything])
        self._above_m = np.reshape([t.above_ground_m for t in everything], (-1, 1))
        self.clearings = np.reshape([[*t.xy_m, t.clear_m] for t in everything], (-1, 3))
        has_roads = scenario.scene.kind in ("landscape", "town") and not scenario.scene.picture
        self._cars_per_m = scenario.scene.traffic_per_km / 2000 if has_roads else 0.0  # in each of two lanes
        if self._cars_per_m and world.radar.near_range_m > 30e3:
            raise SimulatorError("scene.traffic_per_km needs a range under 30 km; set it to 0")

    def placed(self, time_s: np.ndarray) -> TargetPositions:
        """The scenario's reflectors and movers."""
        xy_m = self._xy_m + self._velocity_mps * time_s[:, None]
        for index, target in enumerate(self._all):
            if target.route_m is not None:
                xy_m[index] = _drive(target, target.route_m, time_s)
        return TargetPositions(
            np.arange(len(xy_m)), self._ground.ecef(xy_m, self._above_m), xy_m, self._rcs_m2
        )

    def one(self, index: int, time_s: np.ndarray) -> np.ndarray:
        """The ECEF positions (k, 3) of one reflector or mover."""
        target = self._all[index]
        xy_m = target.xy_m + target.velocity_mps * (time_s - target.at_s)[:, None]
        xy_m = xy_m if target.route_m is None else _drive(target, target.route_m, time_s)
        return self._ground.ecef(xy_m, target.above_ground_m)

    def near(self, time_s: np.ndarray, centre_m: np.ndarray, reach_m: float) -> TargetPositions:
        """All points, cars too, that are within reach of a map point at the first time."""
        points = self.placed(time_s)
        if self._cars_per_m:
            cars = self._cars(time_s, centre_m, reach_m)
            points = TargetPositions(*map(np.concatenate, zip(points, cars, strict=True)))
        close = norm(points.xy_m[:, 0] - centre_m) < reach_m
        return TargetPositions(*(part[close] for part in points))

    def _cars(self, time_s: np.ndarray, centre_m: np.ndarray, reach_m: float) -> TargetPositions:
        seed, frame_m = self._ground.seed, landscape.road_frame(*centre_m)
        convoys = [np.empty((0, 6))]
        for crosswise in (0, 1):
            along_m, aside_m = frame_m[crosswise], frame_m[1 - crosswise]
            for road in _span(aside_m, reach_m + 50, landscape.BLOCK_M):
                for direction in (-1, 1):
                    moved_m = _lane_speed_mps(seed, crosswise, road, direction) * time_s[0]
                    for length in _span(along_m - moved_m, reach_m, _CONVOY_M):
                        convoys.append(_convoy(seed, crosswise, road, direction, length, self._cars_per_m))
        ids, crosswise_, offset_m, start_m, speed_mps, rcs_m2 = np.concatenate(convoys).T
        count = len(time_s)
        travel_m = (start_m[:, None] + speed_mps[:, None] * time_s).ravel()
        xy_m = landscape.road_points(np.repeat(crosswise_, count), np.repeat(offset_m, count), travel_m)
        xy_m = xy_m.reshape(-1, count, 2)
        keep = norm(xy_m[:, 0] - centre_m) < reach_m
        for first_m, last_m in self._lakes:
            keep &= (xy_m[:, 0, 0] < first_m) | (xy_m[:, 0, 0] > last_m)
        return TargetPositions(
            ids[keep].astype(np.int64), self._ground.ecef(xy_m[keep]), xy_m[keep], rcs_m2[keep]
        )


def _drive(target: PlacedTarget, route_m: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    length_m = path_lengths(route_m)[-1]
    driven_m = target.velocity_mps[0] * (time_s - target.at_s)
    if np.array_equal(route_m[0], route_m[-1]):
        driven_m %= length_m
    else:
        driven_m = np.abs((driven_m + length_m) % (2 * length_m) - length_m)
    return along_path(route_m, driven_m)


def _span(middle: float, reach: float, step: float) -> range:
    return range(math.floor((middle - reach) / step), math.floor((middle + reach) / step) + 1)


@functools.lru_cache(4096)
def _lane_speed_mps(seed: int, crosswise: int, road: int, direction: int) -> float:
    return direction * generator(seed, "lane", crosswise, road, direction).uniform(9, 24)


@functools.lru_cache(4096)
def _convoy(
    seed: int, crosswise: int, road: int, direction: int, length: int, cars_per_m: float
) -> np.ndarray:
    """A row per car: id, crosswise, offset, place at time 0, speed, RCS."""
    rng = generator(seed, "convoy", crosswise, road, direction, length)
    slots = int(_CONVOY_M / 25)
    taken = np.flatnonzero(rng.random(slots) < 25 * cars_per_m)
    lane = (road % 2**14 * 2 + crosswise) * 2 + (direction > 0)
    columns = (
        2**40 + (lane * 2**16 + length % 2**16) * 128 + taken,
        crosswise,
        road * landscape.BLOCK_M + direction * _LANE_M,
        length * _CONVOY_M + 25 * taken,
        _lane_speed_mps(seed, crosswise, road, direction),
        10 ** rng.uniform(0.7, 1.5, len(taken)),
    )
    return np.column_stack(np.broadcast_arrays(*columns))
