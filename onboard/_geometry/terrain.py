"""Ground heights from a DEM, read a block at a time so that its size does not matter."""

import logging
import warnings
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from onboard._errors import OnboardError

log = logging.getLogger("onboard")

_BLOCK = 256
_PLAUSIBLE_M = (-1000.0, 9000.0)  # beyond this a value is an undeclared no-data mark
_FEET_M = {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us survey foot": 1200 / 3937}


class Terrain:
    """The first band of a GeoTIFF in any CRS, as heights that `geoid_offset_m` makes ellipsoidal.

    Attributes:
        datum: What the file says that its heights stand on, if that is not the ellipsoid.
    """

    def __init__(self, path: str, geoid_offset_m: float = 0.0) -> None:
        import rasterio

        if not Path(path).is_file():
            raise OnboardError(f"the DEM {path} does not exist; give the path of a GeoTIFF")
        try:
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
                self._file = rasterio.open(Path(path))
            # A download that was cut short opens, and fails only where its last pixels should be.
            self._file.read(1, window=tuple((size - 1, size) for size in self._file.shape))
        except (rasterio.RasterioIOError, IndexError) as error:
            reason = error.__cause__ or error
            raise OnboardError(f"the DEM {path} is not a GeoTIFF that can be read: {reason}") from None
        if self._file.crs is None or self._file.transform.is_identity or self._file.transform.is_degenerate:
            raise OnboardError(f"the DEM {path} has no georeferencing; give a GeoTIFF with a CRS")
        if self._file.colorinterp[0].name in ("red", "palette") or "complex" in self._file.dtypes[0]:
            raise OnboardError(f"the DEM {path} holds a picture, not heights; give a GeoTIFF of heights")
        crs = CRS.from_user_input(self._file.crs)
        try:
            self._project = Transformer.from_crs(4326, crs.to_2d(), always_xy=True)
        except ProjError:
            raise OnboardError(f"the DEM {path} is in {crs.name}, which has no place on the Earth") from None
        self.datum = next((part.name for part in crs.sub_crs_list if part.is_vertical), None)
        self._to_pixel = ~self._file.transform
        self._west_deg = self._file.bounds.left if crs.is_geographic else None
        unit_m = _FEET_M.get((self._file.units[0] or "").lower(), 1.0)
        if len(crs.axis_info) == 3:
            unit_m = crs.axis_info[2].unit_conversion_factor
        self._scale = self._file.scales[0] * unit_m
        self._offset_m = self._file.offsets[0] * unit_m + geoid_offset_m
        self._block = lru_cache(maxsize=128)(self._read_block)

    @cached_property
    def typical_m(self) -> float:
        """The median height of the DEM's middle, for when nothing else tells of the ground."""
        block = self._block(*(size // 2 // _BLOCK for size in self._file.shape))
        known = block[np.isfinite(block)]
        return float(np.median(known)) if known.size else 0.0

    def height_m(self, lat_deg: Any, lon_deg: Any, fallback_m: Any) -> np.ndarray:
        """Ellipsoidal heights, interpolated linearly; `fallback_m` where the DEM has none."""
        x, y = map(np.asarray, self._project.transform(lon_deg, lat_deg))
        if self._west_deg is not None:
            x = (x - self._west_deg) % 360 + self._west_deg
        t = self._to_pixel
        column, row = t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f
        rows, columns = self._file.shape
        inside = np.asarray((row >= 0) & (row <= rows) & (column >= 0) & (column <= columns))
        heights = np.full(inside.shape, np.nan)
        heights[inside] = self._interpolate(
            np.clip(np.asarray(row)[inside] - 0.5, 0, rows - 1),
            np.clip(np.asarray(column)[inside] - 0.5, 0, columns - 1),
        )
        return np.where(np.isnan(heights), fallback_m, heights)

    def _interpolate(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        block_row, i = np.divmod(row.astype(np.int64), _BLOCK)
        block_column, j = np.divmod(column.astype(np.int64), _BLOCK)
        keys, heights = (block_row << 32) + block_column, np.empty(len(row))
        for key in np.unique(keys).tolist():
            block, here = self._block(key >> 32, key & 0xFFFFFFFF), keys == key
            r, c, down, right = i[here], j[here], row[here] % 1, column[here] % 1
            upper = block[r, c] + right * (block[r, c + 1] - block[r, c])
            lower = block[r + 1, c] + right * (block[r + 1, c + 1] - block[r + 1, c])
            heights[here] = upper + down * (lower - upper)
        return heights

    def _read_block(self, block_row: int, block_column: int) -> np.ndarray:
        """One more row and column than its share, so that interpolation needs no neighbour."""
        window = tuple(
            (index * _BLOCK, min((index + 1) * _BLOCK + 1, size))
            for index, size in zip((block_row, block_column), self._file.shape, strict=True)
        )
        try:
            stored = self._file.read(1, window=window, masked=True).astype(np.float32).filled(np.nan)
        except OSError:  # a flight must not end for this; synthesis alerts to the void that it leaves
            log.warning(
                "the DEM %s is damaged in rows and columns %s; level ground stands in",
                self._file.name,
                window,
            )
            stored = np.full((1, 1), np.nan, np.float32)
        heights = stored * self._scale + self._offset_m
        heights[(heights < _PLAUSIBLE_M[0]) | (heights > _PLAUSIBLE_M[1])] = np.nan
        return np.pad(heights, [(0, _BLOCK + 1 - size) for size in heights.shape], mode="edge")
