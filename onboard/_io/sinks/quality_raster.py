"""quality.tif, on the grid of image.tif: for each channel, the bands `looks`, `gap` and `coasting`.

Nearly all its tiles are uniform. Those of zeros are left out, and equal ones are stored once.
"""

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np

from onboard._io.sinks import tiff
from onboard._io.sinks.cog import TILE, Index
from onboard.wire._quality import LOOKS, MARKS

_BANDS = {"looks": LOOKS, **MARKS}


class QualityRaster:
    def __init__(
        self, shape: tuple[int, int], epsg: int, to_map: np.ndarray, channels: Sequence[str]
    ) -> None:
        names = [f"{channel} {band}" for channel in channels for band in _BANDS]
        self._tags = tiff.raster_tags(*shape, len(names), np.uint16) | tiff.geo_tags(epsg, to_map, names)
        self._tags[tiff.TILE_WIDTH] = self._tags[tiff.TILE_HEIGHT] = ("H", [TILE])
        self._tags[tiff.COMPRESSION], self._tags[tiff.PLANES] = ("H", [8]), ("H", [2])  # deflated, apart
        self._table_shape = len(names), -(-shape[0] // TILE), -(-shape[1] // TILE)
        self._tiles: dict[tuple[int, int, int], bytes] = {}

    def add(self, index: Index, channel: int, quality: np.ndarray) -> None:
        """A tile (TILE, TILE) of a channel."""
        some, every = (int(ufunc.reduce(quality, axis=None)) for ufunc in (np.bitwise_or, np.bitwise_and))
        for band, mask in enumerate(_BANDS.values(), channel * len(_BANDS)):
            unit = mask & -mask
            if (some ^ every) & mask:
                self._tiles[band, *index] = _deflated((quality & mask) // unit)
            elif some & mask:
                self._tiles[band, *index] = _uniform((some & mask) // unit)

    def content(self) -> bytes:
        count = int(np.prod(self._table_shape))
        tables = {
            tiff.TILE_OFFSETS: tiff.ExternalArray(count, 0),
            tiff.TILE_BYTES: tiff.ExternalArray(count, 0),
        }
        head_bytes = len(tiff.HEADER + tiff.directory(self._tags | tables, 0, last=True))
        table, offsets, end = np.zeros((2, *self._table_shape), "<u8"), {}, head_bytes + 16 * count
        for place, tile in self._tiles.items():
            if tile not in offsets:
                offsets[tile], end = end, end + len(tile)
            table[:, *place] = offsets[tile], len(tile)
        tables = {tag: tiff.ExternalArray(count, head_bytes + 8 * count * n) for n, tag in enumerate(tables)}
        head = tiff.HEADER + tiff.directory(self._tags | tables, len(tiff.HEADER), last=True)
        return b"".join([head, table.data, *offsets])


def _deflated(band: np.ndarray) -> bytes:
    return zlib.compress(band.astype("<u2", copy=False).data, 1)


@cache
def _uniform(value: int) -> bytes:
    return _deflated(np.full((TILE, TILE), value))
