"""Joins strips on one grid: that of the largest, which therefore keeps its pixels as they are.

The others are interpolated in power, which keeps its mean. Where strips overlap, one
gives the pixel, the largest or else the earliest: an average of two passes would show a point twice.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from onboard._geometry.earth import to_ecef
from onboard._io.sinks.cog import TILE, Cog, Index
from onboard._io.sinks.quality_raster import QualityRaster
from onboard._io.sinks.resample import TileBand
from onboard._io.sinks.strips import WGS84, StripRaster, shifted, transformer
from onboard._io.sinks.tags import image_tags

# Strips go into another file beyond this reach, where a UTM zone's scale is 1% off, or if the tile
# index would pass 32 MB.
_REACH_M = 900e3
_MOST_TILES = 1 << 21
_SAME_PIXEL = 1.01


def write_images(
    strips: list[StripRaster], out: Path, step: Callable[[], None] = lambda: None
) -> dict[Cog, QualityRaster]:
    """Write image.tif, and image-2.tif and so on for strips too far away to join it.

    Returns each with its quality, which is not yet written. `step` is called for each tile.
    """
    channels = list(dict.fromkeys(piece.channel for strip in strips for piece in strip.pieces))
    return dict(
        mosaic.write(out / ("image.tif" if number == 1 else f"image-{number}.tif"), channels, step)
        for number, mosaic in enumerate(_group(strips), start=1)
    )


def _group(strips: list[StripRaster]) -> Iterator["_Mosaic"]:
    while strips:
        largest = max(strips, key=lambda s: s.pixel_m**2 * s.pixels * sum(p.lines for p in s.pieces))
        centre_m = _centre_m(largest)
        distances_m = {strip: float(np.linalg.norm(_centre_m(strip) - centre_m)) for strip in strips}
        near = sorted((s for s in strips if distances_m[s] < _REACH_M), key=distances_m.__getitem__)
        near.sort(key=lambda strip: strip is not largest)
        while (mosaic := _Mosaic(largest, [s for s in strips if s in near])).tiles > _MOST_TILES and near[1:]:
            del near[-max(len(near) // 8, 1) :]
        yield mosaic
        strips = [strip for strip in strips if strip not in near]


def _centre_m(strip: StripRaster) -> np.ndarray:
    x, y, _ = strip.to_map @ [strip.pixels / 2, (strip.pieces[0].first + strip.pieces[-1].end) / 2, 1]
    lon_deg, lat_deg = transformer(strip.epsg, WGS84).transform(x, y)
    return to_ecef(lat_deg, lon_deg, 0.0)


def _convert(
    points: np.ndarray, to_map: np.ndarray, from_epsg: int, to_epsg: int, onto: np.ndarray
) -> np.ndarray:
    """Points (2, n) of one raster, as (pixel, line) of another."""
    xy = to_map[:2, :2] @ points + to_map[:2, 2:]
    if from_epsg != to_epsg:
        xy = np.array(transformer(from_epsg, to_epsg).transform(*xy))
    return np.linalg.solve(onto[:2, :2], xy - onto[:2, 2:])


class _Mosaic:
    def __init__(self, reference: StripRaster, strips: list[StripRaster]) -> None:
        self._strips = sorted(strips, key=lambda strip: strip is not reference)
        self._epsg = reference.epsg
        scale = min(strip.pixel_m for strip in strips) / reference.pixel_m
        scale = 1 if scale * _SAME_PIXEL > 1 else scale
        self._to_map = reference.to_map @ np.diag([scale, scale, 1])
        boxes = np.concatenate([self._boxes(strip) for strip in strips])
        left, top = boxes[:, :2].min(axis=0)
        right, bottom = boxes[:, 2:].max(axis=0)
        self._to_map = shifted(self._to_map, left, top)
        self._shape = int(bottom - top), int(right - left)
        self.tiles = math.prod(-(-size // TILE) for size in self._shape)

    def write(self, path: Path, channels: list[str], step: Callable[[], None]) -> tuple[Cog, QualityRaster]:
        sources: dict[Index, dict[StripRaster, None]] = defaultdict(dict)
        limits = [self._shape[1], self._shape[0]] * 2
        for strip in self._strips:
            for left, top, right, bottom in np.clip(self._boxes(strip), 0, limits).tolist():
                for row in range(top // TILE, -(-bottom // TILE)):
                    for column in range(left // TILE, -(-right // TILE)):
                        sources[row, column][strip] = None
        tags = image_tags(self._strips, channels)
        cog = Cog(path, self._shape, sources, self._epsg, self._to_map, channels, tags)
        quality = QualityRaster(self._shape, self._epsg, self._to_map, channels)

        def render(index: Index) -> np.ndarray:
            step()
            bands = self._render(index, list(sources[index]), channels)
            for channel, band in enumerate(bands):
                quality.add(index, channel, band.quality)
            return np.stack([band.values for band in bands], axis=-1)

        cog.write(render)
        return cog, quality

    def _boxes(self, strip: StripRaster) -> np.ndarray:
        """(left, top, right, bottom), in whole pixels of the mosaic, around each block of a strip."""
        boxes = []
        for piece in strip.pieces:
            pixels = np.append(np.arange(0, strip.pixels, TILE), strip.pixels)
            lines = np.append(np.arange(piece.first, piece.end, TILE), piece.end)
            mesh = np.array(np.meshgrid(pixels, lines))
            at = _convert(mesh.reshape(2, -1), strip.to_map, strip.epsg, self._epsg, self._to_map)
            at = at.round(4).reshape(mesh.shape)
            corners = np.array([at[:, 1:, 1:], at[:, 1:, :-1], at[:, :-1, 1:], at[:, :-1, :-1]])
            box = np.concatenate([np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0))])
            boxes.append(box.reshape(4, -1).T.astype(np.int64))
        return np.concatenate(boxes)

    def _render(self, index: Index, strips: list[StripRaster], channels: list[str]) -> list[TileBand]:
        bands = [TileBand() for _ in channels]
        corners = TILE * np.array([[0, 1, 0], [0, 0, 1]]) + TILE * np.array([[index[1]], [index[0]]])
        for strip in strips:
            if all(band.full for band in bands):
                break
            # Over one tile, even a change of zone is affine to a small part of a pixel.
            at = _convert(corners, self._to_map, self._epsg, strip.epsg, strip.to_map)
            to_strip = np.column_stack([(at[:, 1:] - at[:, :1]) / TILE, at[:, 0]])
            for channel, band in zip(channels, bands, strict=True):
                band.fill(strip, channel, to_strip)
        return bands
