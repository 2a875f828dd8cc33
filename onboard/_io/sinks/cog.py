"""A sparse Cloud-Optimised GeoTIFF, written tile by tile: directories, overviews, then the image.

The user waits for this at the end of a run. GDAL's COG driver can only copy a finished file, and its
time follows the bounding box, which for a winding flight is almost all empty. For 64 MB of pixels,
GDAL 3.10 took 0.4 s of CPU on a straight strip and 1.6 s on an L-shaped one; this took 0.07 s and 0.1 s.
"""

import os
import struct
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from onboard._io.disk import write_at
from onboard._io.sinks import tiff

TILE = 256
Index = tuple[int, int]  # a tile's row and column


@dataclass
class _CogLevel:
    height: int
    width: int
    wanted: list[Index]
    table_at: int = 0
    data_at: int = 0
    offsets: dict[Index, int] = field(default_factory=dict)

    @property
    def across(self) -> int:
        return -(-self.width // TILE)

    @property
    def tiles(self) -> int:
        return -(-self.height // TILE) * self.across


class Cog:
    """A file of float32 bands whose level k has pixels 2ᵏ times as large, each the mean of what it covers.

    Only the tiles in `wanted` can hold data. The rest cost 16 bytes each, and read as NaN.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, int],
        wanted: Collection[Index],
        epsg: int,
        to_map: np.ndarray,
        bands: Sequence[str],
        metadata: Mapping[str, str] | None = None,
    ) -> None:
        self.path, self.epsg, self.to_map, self.bands = path, epsg, to_map, bands
        self._geo_tags = tiff.geo_tags(epsg, to_map, bands, metadata)
        self._tile_bytes = TILE * TILE * len(bands) * 4
        self._levels = [_CogLevel(*shape, sorted(wanted))]
        while max((finer := self._levels[-1]).height, finer.width) > TILE:
            parents = sorted({(row // 2, column // 2) for row, column in finer.wanted})
            self._levels.append(_CogLevel(-(-finer.height // 2), -(-finer.width // 2), parents))
        end = len(self._directories())
        for level in self._levels:
            level.table_at, end = end, end + 16 * level.tiles
        for level in reversed(self._levels):
            level.data_at, end = end, end + self._tile_bytes * len(level.wanted)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Each level's height and width, the finest first."""
        return [(level.height, level.width) for level in self._levels]

    def write(self, render: Callable[[Index], np.ndarray]) -> None:
        """Make the file from `render`'s tiles, (TILE, TILE, bands). It appears whole or not at all."""
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            with partial.open("w+b", buffering=0) as file:
                for index in self._levels[0].wanted:
                    self._write_tile(file, self._levels[0], index, render(index))
                for finer, level in zip(self._levels, self._levels[1:], strict=False):
                    for index in level.wanted:
                        self._write_tile(file, level, index, self._overview_tile(file, finer, index))
                write_at(file.fileno(), self._directories(), 0)
                file.truncate(max(os.fstat(file.fileno()).st_size, self._levels[0].data_at))
            partial.rename(self.path)
        finally:
            with suppress(OSError):
                partial.unlink()

    def read(self, level_number: int) -> np.ndarray:
        """The first band of a whole level, which had better be a small one."""
        level = self._levels[level_number]
        whole = np.full((level.height + TILE, level.width + TILE), np.nan, np.float32)
        with self.path.open("rb", buffering=0) as file:
            for (row, column), offset in level.offsets.items():
                place = np.s_[row * TILE : (row + 1) * TILE, column * TILE : (column + 1) * TILE]
                whole[place] = self._read_tile(file, offset)[..., 0]
        return whole[: level.height, : level.width]

    def _write_tile(self, file: BinaryIO, level: _CogLevel, index: Index, tile: np.ndarray) -> None:
        if np.isnan(tile[TILE // 2, TILE // 2, 0]) and np.isnan(tile).all():
            return
        offset = level.data_at + self._tile_bytes * len(level.offsets)
        write_at(file.fileno(), np.ascontiguousarray(tile, "<f4"), offset)
        level.offsets[index] = offset
        entry_at = level.table_at + 8 * (index[0] * level.across + index[1])
        write_at(file.fileno(), struct.pack("<Q", offset), entry_at)
        write_at(file.fileno(), struct.pack("<Q", self._tile_bytes), entry_at + 8 * level.tiles)

    def _read_tile(self, file: BinaryIO, offset: int) -> np.ndarray:
        content = os.pread(file.fileno(), self._tile_bytes, offset)
        return np.frombuffer(content, "<f4").reshape(TILE, TILE, -1)

    def _overview_tile(self, file: BinaryIO, finer: _CogLevel, index: Index) -> np.ndarray:
        tile, half = np.full((TILE, TILE, len(self.bands)), np.nan, np.float32), TILE // 2
        for down, right in np.ndindex(2, 2):
            if offset := finer.offsets.get((2 * index[0] + down, 2 * index[1] + right)):
                quarter = np.s_[down * half : (down + 1) * half, right * half : (right + 1) * half]
                tile[quarter] = _halve(self._read_tile(file, offset))
        return tile

    def _directories(self) -> bytes:
        content = tiff.HEADER
        for level in self._levels:
            tags = tiff.raster_tags(level.height, level.width, len(self.bands), np.float32)
            tags[tiff.TILE_WIDTH] = tags[tiff.TILE_HEIGHT] = ("H", [TILE])
            if level.tiles > 1:
                tags[tiff.TILE_OFFSETS] = tiff.ExternalArray(level.tiles, level.table_at)
                tags[tiff.TILE_BYTES] = tiff.ExternalArray(level.tiles, level.table_at + 8 * level.tiles)
            else:
                tags[tiff.TILE_OFFSETS] = ("Q", [level.offsets.get((0, 0), 0)])
                tags[tiff.TILE_BYTES] = ("Q", [self._tile_bytes * len(level.offsets)])
            if level is self._levels[0]:
                tags |= self._geo_tags
            else:
                tags[tiff.SUBFILE_TYPE] = ("I", [1])  # an overview
            content += tiff.directory(tags, len(content), last=level is self._levels[-1])
        return content


def _halve(power: np.ndarray) -> np.ndarray:
    """The mean of the numbers in each 2 × 2 square of the first two axes, both of even length."""
    missing = np.isnan(power)
    if not missing.any():
        return _sum_squares(power) * np.float32(0.25)
    with np.errstate(invalid="ignore"):
        return _sum_squares(np.where(missing, np.float32(0), power)) / _sum_squares((~missing).view(np.uint8))


def _sum_squares(values: np.ndarray) -> np.ndarray:
    rows = values[::2] + values[1::2]
    return rows[:, ::2] + rows[:, 1::2]
