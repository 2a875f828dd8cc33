"""A finished run's GeoTIFFs, cut into tiles at the scale that a view needs.

A tile of level k has pixels 2ᵏ times as large as the file's. Each is the mean of 4 × 4 values at most, which
are the overviews' means where the file has those, so a tile costs the same at any level.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from onboard._display.flight_map import GridPlaces
from onboard._errors import OnboardError

TILE = 256
_SAMPLES = 4


@lru_cache(maxsize=32)
def _opened(path: Path, _: float) -> Any:
    return rasterio.open(path)


class RasterFile:
    """One GeoTIFF. `strip` is None for a mosaic.

    Raises:
        OnboardError: if it cannot be read, here and in every method.
    """

    def __init__(self, path: Path, strip: int | None = None) -> None:
        self.path, self.strip = path, strip
        try:
            self._changed_s = path.stat().st_mtime
            file = _opened(path, self._changed_s)
        except OSError:
            raise self._damaged() from None
        if not (file.crs and file.crs.is_projected and file.dtypes[0] == "float32"):
            raise OnboardError(f"{path} is not an image as a run writes it: float32 power on a map in metres")
        self.crs, self.transform = str(file.crs), tuple(file.transform)[:6]
        self.places = GridPlaces(self.crs, self.transform)
        self.pixels, self.lines = file.width, file.height
        self.channels = [name or f"band {band}" for band, name in enumerate(file.descriptions, start=1)]

    def _damaged(self) -> OnboardError:
        return OnboardError(f"{self.path} cannot be read: it is damaged, cut short or gone")

    def read(self, channel: str, left: int, top: int, pixels: int, lines: int, step: int = 1) -> np.ndarray:
        """(lines, pixels) of power from a corner on, `step` pixels apart, and NaN beyond the file."""
        samples = min(step, _SAMPLES)
        stride = step // samples
        values = np.full((lines * samples, pixels * samples), np.nan, np.float32)
        first, start = max(left, 0), max(top, 0)
        width, height = (
            min(left + pixels * step, self.pixels) - first,
            min(top + lines * step, self.lines) - start,
        )
        if min(width, height) > 0:
            shape = -(-height // stride), -(-width // stride)
            row, column = (start - top) // stride, (first - left) // stride
            try:
                values[row : row + shape[0], column : column + shape[1]] = _opened(
                    self.path, self._changed_s
                ).read(
                    self.channels.index(channel) + 1,
                    window=Window(first, start, width, height),
                    out_shape=shape,
                )
            except OSError:
                raise self._damaged() from None
        seen = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return _sum_blocks(np.where(seen, values, 0), samples) / _sum_blocks(seen.view(np.uint8), samples)

    def square(self, channel: str, left: int, top: int, size: int) -> np.ndarray:
        return self.read(channel, left, top, size, size)

    def tiles(self, corners_m: np.ndarray, metres: float) -> Iterator[tuple[int, int, int]]:
        """The level, row and column of those under a view, whose own pixels are `metres` wide."""
        coarsest = max(math.ceil(math.log2(max(self.pixels, self.lines))) - 2, 0)
        level = min(max(math.floor(math.log2(metres / self.places.pixel_m) + 0.3), 0), coarsest)
        at, size, whole = self.places.indices(corners_m), TILE << level, np.array([self.pixels, self.lines])
        low, high = (at.min(axis=1), at.max(axis=1)) if np.isfinite(at).all() else (0 * whole, whole)
        if (low >= whole).any() or (high <= 0).any():
            return
        (left, top), (right, bottom) = np.maximum(low, 0) // size, np.ceil(np.minimum(high, whole) / size)
        for row in range(int(top), int(bottom)):
            for column in range(int(left), int(right)):
                yield level, row, column

    def tile(self, channel: str, level: int, row: int, column: int) -> tuple[dict[str, Any], np.ndarray]:
        """A tile's fields, as the page takes them, and its power."""
        step = 1 << level
        left, top = column * TILE * step, row * TILE * step
        pixels, lines = (min(-(-rest // step), TILE) for rest in (self.pixels - left, self.lines - top))
        if min(pixels, lines) < 1:
            raise OnboardError(f"{self.path.name} has no such tile")
        tile = self.places.tile(left, top, pixels, lines, step)
        fields = {"strip": self.strip, "channel": channel, "pixels": pixels, "step": step, "tile": tile}
        return fields, self.read(channel, left, top, pixels, lines, step)


def _sum_blocks(values: np.ndarray, size: int) -> np.ndarray:
    rows = sum(values[offset::size] for offset in range(size))
    return np.asarray(sum(np.asarray(rows)[:, offset::size] for offset in range(size)))
