"""The ground as scatterers: square tiles, made as the beam nears them and freed behind it.

A tile holds one scatterer at a random place in each of its cells, with a random phase and the RCS of
that cell. Equal amplitudes on a jittered grid give Rayleigh speckle from fewer points than any other
choice, and average to a flat image over many looks. A tile depends only on the seed and its place.
Speckle is fully developed only with a few scatterers in each resolution cell.
"""

import heapq
import math

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import dot, norm
from simulator._numerics.kernels import STRIP, TILE, TILE_SIDE
from simulator._numerics.randomness import generator
from simulator._platform.trajectory import TrueTrajectory
from simulator._world import World

MOST_POINTS = 40_000_000
_COARSE = 8  # tiles on a side of the blocks that are searched first
# A tile is stored in strips that run along the beam's footprint. Within one, consecutive scatterers lie
# far apart in range, so that their sums into the grid do not wait for one another.
_ORDER = np.arange(TILE) // STRIP * STRIP + np.arange(TILE) * 89 % STRIP
_CELLS = np.stack(np.divmod(_ORDER, TILE_SIDE), -1) - TILE_SIDE / 2
_CHANNEL_DB = {"HH": 0.0, "VV": 1.0, "HV": -8.0, "VH": -8.0}  # the power, relative to HH
_WIND_PERIOD_S = 16  # after which each scatterer's wind has turned it by whole cycles; float32 needs that
_WIND_SIGMAS = 4
_CHANNEL_PHASE_TURNS = 0.16  # RMS between polarisations: a coherence of 0.6


class ScattererTiles:
    """The scatterers near the beam.

    In the wind each has a radial speed of its own, which gives it a Doppler but does not carry it away.
    """

    def __init__(self, world: World) -> None:
        scenario, radar, ground = world.scenario, world.radar, world.ground
        self._seed, self._radar, self._ground = scenario.seed, radar, ground
        self._channels = scenario.radar.channels
        self._cell_m = scenario.scene.points_per_m2**-0.5
        self._side_m = self._cell_m * TILE_SIDE
        self._edge = min(scenario.scene.clutter_nulls / radar.az_scale, 1.0)
        self.radius_m = math.hypot(self._side_m * 0.72, ground.rise_m(self._side_m * 0.72))
        self.relief_m = 0.0
        self._wind_hz = 2 * scenario.scene.wind_spread_mps / scenario.radar.wavelength_m
        self.fastest_mps = _WIND_SIGMAS * scenario.scene.wind_spread_mps
        self._sideways = np.zeros((3, 3))  # turns the antenna's axis toward the side looked at
        # Pages of the pool take memory only once they are written.
        self.pool = np.zeros((0, (3 + 2 * len(self._channels) + bool(self._wind_hz)) * TILE), np.float32)
        self.centres_m = np.empty((0, 3))
        self._keys: list[tuple[int, int]] = []
        self._slots = np.empty(0, np.int64)
        self._free: list[int] = []

    def select_tiles(self, trajectory: TrueTrajectory) -> None:
        """List the tiles that the beam may light in this second, and free the others."""
        index, self.centres_m = self.search(trajectory)

        held = {key: slot for key, slot in zip(self._keys, self._slots.tolist(), strict=True) if slot >= 0}
        self._keys = [(i, j) for i, j in index.tolist()]
        self._slots = np.array([held.pop(key, -1) for key in self._keys], np.int64)
        self._free.extend(held.values())
        if len(index) > len(self.pool):
            self._grow(2 * len(index))
        heapq.heapify(self._free)
        if len(index):
            self.relief_m = float(np.std(self.centres_m @ trajectory.up))

    def search(self, trajectory: TrueTrajectory) -> tuple[np.ndarray, np.ndarray]:
        """The map indices (n, 2) and ECEF centres (n, 3) of the tiles that this second may light."""
        if self._ground.bare:
            return np.empty((0, 2), int), np.empty((0, 3))
        self._sideways = self._ground.map.side * np.cross(np.eye(3), trajectory.up)
        block_m = self._side_m * _COARSE
        reach_m = 1.1 * float(self._radar.reach_m(trajectory.position(0.5))[1]) + 400
        low = np.maximum(trajectory.map_m[:2] - reach_m, self._ground.bounds_m[0]) // block_m
        high = np.minimum(trajectory.map_m[:2] + reach_m, self._ground.bounds_m[1]) // block_m + 1
        self._refuse_above(np.prod(np.maximum(high - low, 0)) * 10)
        blocks = np.mgrid[int(low[0]) : max(high[0], low[0]), int(low[1]) : max(high[1], low[1])]
        blocks = blocks.reshape(2, -1).T.astype(int)
        radius_m = math.hypot(block_m * 0.72, self._ground.rise_m(block_m * 0.72))
        blocks = blocks[self._swept(self._ground.ecef((blocks + 0.5) * block_m), radius_m, trajectory)]
        self._refuse_above(len(blocks) * _COARSE**2 * TILE / 20)
        index = (blocks[:, None] * _COARSE + np.mgrid[:_COARSE, :_COARSE].reshape(2, -1).T).reshape(-1, 2)
        low_m, high_m = self._ground.bounds_m
        index = index[np.all(((index + 1) * self._side_m > low_m) & (index * self._side_m < high_m), 1)]
        centres = self._ground.ecef((index + 0.5) * self._side_m)
        near = self._swept(centres, self.radius_m, trajectory)
        self._refuse_above(near.sum() * TILE)
        return index[near], centres[near]

    def lit(
        self, position: np.ndarray, axis: np.ndarray, boresight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pool slots of the tiles in the beam, and their centres (n, 3) from the antenna."""
        los = self.centres_m - position
        chosen = np.flatnonzero(self._within(los, self.radius_m, position, axis, boresight, 0.0))
        for tile in chosen[self._slots[chosen] < 0]:
            self._slots[tile] = heapq.heappop(self._free)
            self._fill(self.pool[self._slots[tile]].reshape(-1, TILE), self._keys[tile], axis, position)
        return self._slots[chosen], los[chosen]

    def wind_scales(self, rows_per_hz: float, time_s: float) -> tuple[float, float]:
        """The last two of `grid_clutter`'s scales, at a time of the flight."""
        return (rows_per_hz, time_s % _WIND_PERIOD_S) if self._wind_hz else (0.0, 0.0)

    def _swept(self, centres_m: np.ndarray, radius_m: float, trajectory: TrueTrajectory) -> np.ndarray:
        time_s = np.linspace(0, 1, 9)
        position, (axis, boresight) = trajectory.position(time_s), trajectory.beam(time_s)
        radius_m += norm(np.diff(position, axis=0)).max() / 2
        sweep = norm(np.diff(axis, axis=0)).max() * 0.7
        near = np.zeros(len(centres_m), bool)
        for p, a, b in zip(position, axis, boresight, strict=True):
            near |= self._within(centres_m - p, radius_m, p, a, b, sweep)
        return near

    def _within(
        self,
        los: np.ndarray,
        radius_m: float,
        position: np.ndarray,
        axis: np.ndarray,
        boresight: np.ndarray,
        sweep: float,
    ) -> np.ndarray:
        """Which bounding spheres touch the window's ranges, the azimuth pattern and the look side."""
        start_m, end_m = self._radar.reach_m(position)
        range_m = norm(los)
        outward = axis @ self._sideways
        return (
            (range_m > start_m - radius_m)
            & (range_m < end_m + radius_m)
            & (np.abs(los @ axis) < (self._edge + sweep) * range_m + radius_m)
            & (los @ outward > -radius_m)
            & (los @ boresight > -radius_m)
        )

    def _fill(self, rows: np.ndarray, key: tuple[int, int], axis: np.ndarray, position: np.ndarray) -> None:
        rng, ground = generator(self._seed, "tile", *key), self._ground
        centre = (np.array(key) + 0.5) * self._side_m
        offset = (_CELLS + rng.random((TILE, 2))) * self._cell_m
        corners = centre + np.array([[0, 0], [-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]]) * self._side_m
        level_m = float(ground.height_m(centre[None])[0])
        ecef, up = ground.map.ecef(corners, level_m), ground.map.up(centre)
        basis = np.array([ecef[2] - ecef[1], ecef[4] - ecef[3]]) / self._side_m
        # Shadows fall as they do when the beam's centre crosses the tile.
        toward = position - ecef[0] - axis * ((position - ecef[0]) @ axis)
        sigma0, height_m = ground.surface(centre, offset, np.append(basis @ toward, up @ toward))
        rows[:3] = basis.T @ offset.T + np.outer(up, height_m - level_m - dot(offset, offset) / 12_742_000)
        area_m2 = self._cell_m**2 * math.sqrt(np.linalg.det(basis @ basis.T))
        phase = rng.random(TILE)
        for number, channel in enumerate(self._channels):
            rows[3 + 2 * number] = np.sqrt(sigma0 * 10 ** (_CHANNEL_DB[channel] / 10) * area_m2)
            rows[4 + 2 * number] = phase + (rng.normal(0, _CHANNEL_PHASE_TURNS, TILE) if number else 0)
        if self._wind_hz:
            wind_hz = self._wind_hz * rng.normal(size=TILE).clip(-_WIND_SIGMAS, _WIND_SIGMAS)
            rows[-1] = np.round(wind_hz * _WIND_PERIOD_S) / _WIND_PERIOD_S

    def _grow(self, slots: int) -> None:
        pool, used = np.zeros((slots, self.pool.shape[1]), np.float32), self._slots[self._slots >= 0]
        for slot in used:
            pool[slot] = self.pool[slot]
        self._free.extend(range(len(self.pool), slots))
        self.pool = pool

    def _refuse_above(self, points: float) -> None:
        if points > MOST_POINTS:
            raise SimulatorError(
                f"the beam holds over {MOST_POINTS:,} scatterers, which is the limit; "
                "lower scene.points_per_m2 or scene.clutter_nulls, or set scene.size_m"
            )
