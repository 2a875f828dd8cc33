"""Where an area's tiles and pixels lie, in metres east, north and up of its middle."""

import math
from functools import cached_property

import numpy as np

from onboard._geometry.area import AreaGrid
from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.terrain import Terrain


class AreaGround:
    """Tiles of `side` × `side` pixels are numbered row by row. Those on the far edges may overhang.

    Attributes:
        places: (2, pixels): the line and the pixel within a tile. They come in squares of 4 × 4, whose
            ranges lie close together, which the kernels are quickest with.

    Args:
        level_m: The ellipsoidal height of the ground wherever there is no DEM.
    """

    def __init__(self, grid: AreaGrid, level_m: float, terrain: Terrain | None, side: int = 16) -> None:
        self.grid, self.level_m, self._terrain, self.side = grid, level_m, terrain, side
        self.rows, self.columns = -(-grid.lines // side), -(-grid.pixels // side)
        lat_deg, lon_deg = map(float, grid.geodetic((grid.lines - 1) / 2, (grid.pixels - 1) / 2))
        height_m = float(terrain.height_m(lat_deg, lon_deg, level_m)) if terrain else level_m
        self._middle_m, self.enu = to_ecef(lat_deg, lon_deg, height_m), enu_axes(lat_deg, lon_deg)
        squares = np.indices((side, side)).reshape(2, side // 4, 4, side // 4, 4)
        self.places = squares.swapaxes(2, 3).reshape(2, -1)
        self.radius_m = math.hypot(grid.lines, grid.pixels) * grid.pixel_m / 2

    def local_m(self, position_m: np.ndarray) -> np.ndarray:
        """Of ECEF positions (..., 3)."""
        return (position_m - self._middle_m) @ self.enu.T

    @cached_property
    def centres_m(self) -> np.ndarray:
        """(tiles, 3)."""
        return self._points_m(*self._middles(np.arange(self.rows * self.columns)), self._terrain)

    def offsets_m(self, tiles: np.ndarray) -> np.ndarray:
        """(tiles, 3, pixels) float32: from each tile's centre to its pixels."""
        line, pixel = (each[:, None] for each in self._middles(tiles))
        steps = self.places - (self.side - 1) / 2
        if self._terrain:
            points_m = self._points_m(line + steps[0], pixel + steps[1], self._terrain)
            return (points_m - self.centres_m[tiles, None]).swapaxes(1, 2).astype(np.float32, order="C")
        # The map is linear over a tile, so two neighbours of its centre place every pixel.
        unit_m = self._points_m(line + np.array([1, 0]), pixel + np.array([0, 1]), None)
        unit_m -= self.centres_m[tiles, None]
        return unit_m.swapaxes(1, 2).astype(np.float32) @ steps.astype(np.float32)

    def _middles(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.divmod(tiles, self.columns)
        return (row + 0.5) * self.side - 0.5, (column + 0.5) * self.side - 0.5

    def _points_m(self, line: np.ndarray, pixel: np.ndarray, terrain: Terrain | None) -> np.ndarray:
        lat_deg, lon_deg = self.grid.geodetic(line, pixel)
        height_m = terrain.height_m(lat_deg, lon_deg, self.level_m) if terrain else self.level_m
        return self.local_m(to_ecef(lat_deg, lon_deg, height_m))
