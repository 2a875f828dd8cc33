"""BigTIFF directories for GeoTIFFs.

The layout is made here because GDAL (3.10) cannot grow a file line by line, and one that it has not
closed is lost: a writer that died after 200 lines left none. `cog` says why it does without GDAL too.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

HEADER = b"II+\0" + struct.pack("<HHQ", 8, 0, 16)  # the first directory follows at once

SUBFILE_TYPE, WIDTH, HEIGHT = 254, 256, 257
STRIP_OFFSETS, ROWS_PER_STRIP, STRIP_BYTES = 273, 278, 279
COMPRESSION, PLANES = 259, 284
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_BYTES = 322, 323, 324, 325
_TYPES = {"s": 2, "H": 3, "I": 4, "d": 12, "Q": 16}
_SAMPLE_FORMATS = {"u": 1, "f": 3, "c": 6}
_ENTRY_BYTES = 20


@dataclass(frozen=True)
class ExternalArray:
    """An array of 64-bit values that the caller writes at `offset`."""

    count: int
    offset: int


# A tag's value is text, an array kept elsewhere, or a struct code with its values.
Tags = dict[int, str | ExternalArray | tuple[str, Sequence[Any]]]


def raster_tags(height: int, width: int, bands: int, dtype: Any) -> Tags:
    """The tags of uint16, float32 or complex64 pixels, interleaved. Floats have NaN for no data."""
    kind = np.dtype(dtype)
    tags: Tags = {
        WIDTH: ("I", [width]),
        HEIGHT: ("I", [height]),
        258: ("H", [8 * kind.itemsize] * bands),
        COMPRESSION: ("H", [1]),  # no compression: speckle in floats hardly shrinks
        262: ("H", [1]),  # zero is black
        277: ("H", [bands]),
        PLANES: ("H", [1]),  # bands are interleaved
        339: ("H", [_SAMPLE_FORMATS[kind.kind]] * bands),
    }
    if kind.kind != "u":
        tags[42113] = "nan"
    if bands > 1:
        tags[338] = ("H", [0] * (bands - 1))  # the further bands are not alpha
    return tags


def geo_tags(
    epsg: int, to_map: np.ndarray, band_names: Sequence[str], metadata: Mapping[str, str] | None = None
) -> Tags:
    """The tags that place a raster, whose pixel corners `to_map` (3, 3) takes to a projected CRS."""
    (a, b, c), (d, e, f) = to_map[:2]
    items = "".join(
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{escape(name)}</Item>'
        for band, name in enumerate(band_names)
    )
    for key, text in (metadata or {}).items():
        items += f'<Item name="{key}">{escape(text)}</Item>'
    if units := (metadata or {}).get("units"):
        for band in range(len(band_names)):
            items += f'<Item name="UNITTYPE" sample="{band}" role="unittype">{escape(units)}</Item>'
    projected, pixel_is_area, crs = (1024, 0, 1, 1), (1025, 0, 1, 1), (3072, 0, 1, epsg)
    return {
        34264: ("d", [a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1]),
        34735: ("H", [1, 1, 0, 3, *projected, *pixel_is_area, *crs]),
        42112: f"<GDALMetadata>{items}</GDALMetadata>",
    }


def directory(tags: Tags, offset: int, *, last: bool) -> bytes:
    """A directory and its long values, to be written at `offset`. Unless `last`, another follows it."""
    values_at = offset + 16 + _ENTRY_BYTES * len(tags)
    entries, values = [], b""
    for tag, value in sorted(tags.items()):
        if isinstance(value, ExternalArray):
            entries.append(struct.pack("<HHQQ", tag, _TYPES["Q"], value.count, value.offset))
            continue
        if isinstance(value, str):
            code, content = "s", value.encode() + b"\0"
            count = len(content)
        else:
            code, count = value[0], len(value[1])
            content = struct.pack(f"<{count}{code}", *value[1])
        if len(content) > 8:
            content, values = struct.pack("<Q", values_at + len(values)), values + content
            values += bytes(-len(values) % 8)
        entries.append(struct.pack("<HHQ8s", tag, _TYPES[code], count, content))
    following = 0 if last else values_at + len(values)
    return struct.pack("<Q", len(tags)) + b"".join(entries) + struct.pack("<Q", following) + values
