"""The scene as a surface: its height and its σ⁰ at any place on the map.

σ⁰ does not vary with incidence. Each scatterer has its own height, which gives layover.
"""

from typing import TYPE_CHECKING

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.geodesy import LocalMap, norm
from simulator._scenario.schema import Scenario
from simulator._scene import landscape

if TYPE_CHECKING:  # rasters and scipy.ndimage load on use: they take 40 ms, and most flights need neither
    from simulator._scene.rasters import MapRaster

DEFAULT_HEIGHT_M = 150.0
_KINDS = {"landscape": landscape.LANDSCAPE, "town": landscape.TOWN, "fields": landscape.FIELDS}
_WATER = 10 ** (landscape.WATER_DB / 10)
_SHADOW_NODES = 9  # on a side of a tile
_SHADOW_STEPS = np.linspace(0, 1, 49)[1:] ** 1.5


class Ground:
    """Terrain first, since the flight and the targets stand on it; `cover` then adds what it looks like."""

    def __init__(self, scenario: Scenario, map_: LocalMap, known_height_m: float | None = None) -> None:
        self.map, self._scene = map_, (scene := scenario.scene)
        self.seed = scenario.seed % 2**31 if scene.seed is None else scene.seed
        self.bare = scene.kind == "empty"
        self.bounds_m = np.array([[-np.inf] * 2, [np.inf] * 2])
        given = (scene.ground_height_m, known_height_m, DEFAULT_HEIGHT_M)
        self.level_m = next(height for height in given if height is not None)
        self.terrain: MapRaster | None = None
        self.picture: MapRaster | None = None
        self._slope = self._top_m = self._relief_m = 0.0
        self._clearings = np.empty((0, 3))
        if scene.dem:
            from simulator._scene.rasters import read_terrain

            self.terrain, self._slope = read_terrain(scene, map_)
            self._top_m, self._relief_m = float(self.terrain.values.max()), float(np.ptp(self.terrain.values))
            self.level_m = float(self.height_m(np.zeros(2)))

    def cover(self, middle_m: np.ndarray, clearings: np.ndarray) -> None:
        """Lay the scene about the middle of the image. `clearings` is (n, 3): map x, y and radius."""
        scene = self._scene
        self._clearings = clearings[clearings[:, 2] > 0]
        if scene.size_m:
            self.bounds_m = middle_m + np.array([[-0.5], [0.5]]) * scene.size_m
        if scene.picture and self.bare:
            raise SimulatorError('scene.kind is "empty", which would hide scene.picture; give "picture"')
        if scene.picture:
            from simulator._scene.rasters import read_picture

            self.picture = read_picture(scene, self.map, middle_m)
        elif scene.kind == "picture":
            raise SimulatorError('scene.kind is "picture", so scene.picture must name a file')

    def height_m(self, xy_m: np.ndarray) -> np.ndarray:
        """The bare ground above the ellipsoid, at map points (..., 2)."""
        if self.terrain is None:
            return np.full(xy_m.shape[:-1], self.level_m)
        return self.terrain(xy_m.reshape(-1, 2)).reshape(xy_m.shape[:-1])

    def ecef(self, xy_m: np.ndarray, above_m: np.ndarray | float = 0.0) -> np.ndarray:
        """The ECEF positions (..., 3) on or above the ground at map points (..., 2)."""
        return self.map.ecef(xy_m, self.height_m(xy_m) + above_m)

    def rise_m(self, distance_m: float) -> float:
        """The most by which a scatterer lies above or below the ground this far away."""
        built = self._scene.kind in ("landscape", "town")
        tallest_m = landscape.TALLEST_M * self._scene.height_scale if built else 0.0
        return min(self._slope * distance_m, self._relief_m) + tallest_m

    def surface(
        self, centre_m: np.ndarray, offset_m: np.ndarray, toward: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """σ⁰ in HH and the height at a tile's points, shadowed from the direction `toward`."""
        scene, xy_m = self._scene, centre_m + offset_m
        sigma0, height_m = np.full(len(xy_m), 10 ** (scene.sigma0_db / 10)), self.height_m(xy_m)
        water = np.full(len(xy_m), scene.kind == "water")
        for first_m, last_m in scene.lakes:
            water |= (xy_m[:, 0] >= first_m) & (xy_m[:, 0] < last_m)
        if self.picture is not None:
            sigma0 = np.where(self.picture.covers(xy_m), self.picture(xy_m, order=0), sigma0 / 10)
        elif scene.kind in _KINDS:
            step_m = min(1.5, 4 * scene.points_per_m2**-0.5)
            lower = toward / (1, 1, scene.height_scale)  # casts the shadows of taller things
            power, above_m = landscape.reflectivity(self.seed, _KINDS[scene.kind], xy_m, lower, step_m)
            sigma0, height_m = sigma0 * power, height_m + scene.height_scale * above_m * ~water
        sigma0[water] = 10 ** (scene.sigma0_db / 10) * _WATER
        if self.terrain is not None:
            sigma0 *= self._in_view(centre_m, offset_m, toward)
        if scene.size_m:
            sigma0 *= np.all((xy_m >= self.bounds_m[0]) & (xy_m < self.bounds_m[1]), 1)
        near = norm(self._clearings[:, :2] - centre_m) < self._clearings[:, 2] + 1.5 * np.abs(offset_m).max()
        for clearing in self._clearings[near]:
            sigma0 *= norm(xy_m - clearing[:2]) > clearing[2]
        return sigma0, height_m

    def sees(self, antenna_m: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
        """Which ground points (n, 2) no terrain hides from a map x, y and height."""
        if self.terrain is None or not len(xy_m):
            return np.ones(len(xy_m), bool)
        return self.clearance_m(xy_m, antenna_m - np.column_stack([xy_m, self.height_m(xy_m)])) > 0

    def clearance_m(self, xy_m: np.ndarray, toward: np.ndarray) -> np.ndarray:
        """By how much the rays from ground points (n, 2) along `toward`, (3) or (n, 3), clear the terrain."""
        start_m = self.height_m(xy_m)
        climb = np.maximum(toward[..., 2], 1.0)
        fraction = np.clip((self._top_m - start_m) / climb, 1e-3, 1)[:, None] * _SHADOW_STEPS
        ray = np.broadcast_to(toward, (len(xy_m), 3))[:, None] * fraction[..., None]
        return (start_m[:, None] + ray[..., 2] - self.height_m(xy_m[:, None] + ray[..., :2])).min(1)

    def _in_view(self, centre_m: np.ndarray, offset_m: np.ndarray, toward: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        if toward[2] > self._slope * np.hypot(*toward[:2]):
            return np.ones(len(offset_m), bool)
        half_m, count = np.abs(offset_m).max(), _SHADOW_NODES
        nodes = (np.mgrid[:count, :count].reshape(2, -1).T * 2 / (count - 1) - 1) * half_m
        clear = (self.clearance_m(centre_m + nodes, toward) > 0).reshape(count, count).astype(float)
        at = (offset_m.T / half_m + 1) * (count - 1) / 2
        return map_coordinates(clear, at, order=1, mode="nearest") > 0.5
