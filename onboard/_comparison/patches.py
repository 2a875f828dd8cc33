"""Compares images on different grids. Their speckle differs, but not their patches' means or their points.

A patch's mean is taken in dB, so that it does not depend on how near a pixel falls to a bright point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform
from rasterio.windows import Window
from scipy import ndimage

from onboard._comparison.results import Difference, Tolerances, missing_percent

_TILE, _PATCH = 256, 32  # pixels
_EDGE = 2  # pixels by which the edges of two grids' images may differ
_AROUND = 8  # pixels on each side of a point, within which its main lobe must lie
_CONTRAST = 30.0  # of a point's peak, over the geometric mean around it
# Shares of the peak: that down to which a point must stand alone, and that above which its lobe is centred.
_ALONE, _LOBE = 0.05, 0.1


def on_grid_of(one: Any, two: Any, **more: Any) -> WarpedVRT:
    """The second image at the first one's pixels, each from its nearest."""
    grid = {"crs": one.crs, "transform": one.transform, "width": one.width, "height": one.height}
    return WarpedVRT(two, **grid | more, nodata=np.nan, tolerance=1e-3)


@dataclass
class _OneWayTotals:
    """What one image's pixels, patches and points find in the other."""

    pixels: int = 0
    pixels_near: int = 0
    points: int = 0
    twins: int = 0
    farthest_m: float = 0.0
    # The patches' differences: their count, sum, sum of squares, least and greatest.
    sums_db: np.ndarray = field(default_factory=lambda: np.zeros(3))
    least_db: float = math.inf
    most_db: float = -math.inf


def compare_patches(one: Any, two: Any, limits: Tolerances, fit: bool) -> tuple[list[Difference], float, int]:
    """The differences, the second's gain if it is fitted, and how many points there are."""
    ways = forward, _ = _walk(one, two), _walk(two, one)
    alone = max(missing_percent(way.pixels_near, way.pixels) for way in ways)
    checks, gain_db = [Difference("pixels in only one", alone, limits.coverage, "%")], 0.0
    if patches := forward.sums_db[0]:
        mean_db, square_db = (forward.sums_db[1:] / patches).tolist()
        variance = max(square_db - mean_db**2, 0)
        gain_db = mean_db if fit else 0.0
        # Few patches fix the mean only so well.
        level_db = limits.level_db and round(limits.level_db + 3 * math.sqrt(variance / patches), 3)
        worst_db = max(forward.most_db - gain_db, gain_db - forward.least_db)
        checks += [
            Difference("mean difference", abs(mean_db - gain_db), level_db, "dB"),
            Difference(
                "RMS difference of patches",
                math.sqrt(variance + (mean_db - gain_db) ** 2),
                limits.image_db,
                "dB",
            ),
            Difference("worst patch", worst_db, limits.patch_db, "dB"),
        ]
    else:
        checks.append(Difference("has no whole patch in common", 1, 0, ""))
    if points := max(way.points for way in ways):
        alone = max(missing_percent(way.twins, way.points) for way in ways)
        # A pixel's centre says only so much of where within it a point lies.
        place_m = limits.position_m and max(limits.position_m, max(one.res[0], two.res[0]) / 2)
        checks += [
            Difference("points in only one", alone, limits.unmatched, "%"),
            Difference("worst place of a point", max(way.farthest_m for way in ways), place_m, "m"),
        ]
    return checks, gain_db, points


def _walk(one: Any, two: Any) -> _OneWayTotals:
    totals, margin = _OneWayTotals(), 2 * _AROUND
    inner = np.s_[margin:-margin, margin:-margin]
    with on_grid_of(one, two) as moved:
        for band, top, left in _tiles(one):
            first = _power(one, band, top - margin, left - margin, _TILE + 2 * margin)
            if not (seen := np.isfinite(first[inner])).any():
                continue
            second = _power(moved, band, top - margin, left - margin, _TILE + 2 * margin)
            near = ndimage.maximum_filter(np.isfinite(second), 2 * _EDGE + 1)[inner]
            totals.pixels += int(seen.sum())
            totals.pixels_near += int((seen & near).sum())
            differences_db = _patch_differences_db(first[inner], second[inner])
            totals.sums_db += len(differences_db), differences_db.sum(), differences_db @ differences_db
            totals.least_db = float(differences_db.min(initial=totals.least_db))
            totals.most_db = float(differences_db.max(initial=totals.most_db))
            for line, pixel in _points(first, np.isfinite(second)):
                line, pixel = line - margin, pixel - margin
                if not (0 <= line < _TILE and 0 <= pixel < _TILE):
                    continue
                totals.points += 1
                if (apart_m := _twin_m(one, two, band, top + line, left + pixel)) is not None:
                    totals.twins += 1
                    totals.farthest_m = max(totals.farthest_m, apart_m)
    return totals


def _tiles(image: Any) -> Iterator[tuple[int, int, int]]:
    for top in range(0, image.height, _TILE):
        for left in range(0, image.width, _TILE):
            yield from ((band, top, left) for band in image.indexes)


def _power(image: Any, band: int, top: int, left: int, size: int) -> np.ndarray:
    """A square, which is NaN beyond the image."""
    power = np.full((size, size), np.nan)
    rows, columns = (
        (max(start, 0), min(start + size, end)) for start, end in zip((top, left), image.shape, strict=True)
    )
    if rows[0] < rows[1] and columns[0] < columns[1]:
        values = image.read(band, window=Window.from_slices(rows, columns))
        place = np.s_[rows[0] - top : rows[1] - top, columns[0] - left : columns[1] - left]
        power[place] = abs(values) ** 2 if np.iscomplexobj(values) else values
    return power


def _patch_differences_db(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = (first > 0) & (second > 0)
    ratios_db = 10 * np.log10(np.divide(second, first, out=np.ones_like(first), where=both))
    shape = (_TILE // _PATCH, _PATCH) * 2
    sums_db, counts = (each.reshape(shape).sum(axis=(1, 3)) for each in (ratios_db, both))
    whole = counts >= _PATCH**2 / 2
    return sums_db[whole] / counts[whole]


def _points(power: np.ndarray, shared: np.ndarray) -> Iterator[tuple[int, int]]:
    """The line and the pixel of each peak that stands alone, where both images have seen all around it."""
    size = 2 * _AROUND + 1
    clear = ndimage.minimum_filter(np.isfinite(power) & shared, size + 2 * _EDGE, mode="constant")
    power = np.maximum(np.nan_to_num(power), 1e-30)
    level = np.exp(ndimage.uniform_filter(np.log(power), size))
    peaks = clear & (power == ndimage.maximum_filter(power, size)) & (power > _CONTRAST * level)
    for line, pixel in np.argwhere(peaks).tolist():
        around = power[line - _AROUND : line + _AROUND + 1, pixel - _AROUND : pixel + _AROUND + 1]
        bright = around > _ALONE * power[line, pixel]
        if ndimage.label(bright)[1] == 1 and bright[1:-1, 1:-1].sum() == bright.sum():
            yield line, pixel


def _twin_m(one: Any, two: Any, band: int, line: int, pixel: int) -> float | None:
    """How far from a point of the first image the second has it, or None if it has not."""
    place, contrast = _main_lobe(one, band, line, pixel)
    (x,), (y,) = transform(one.crs, two.crs, *place[:, None])
    place, twin_contrast = _main_lobe(two, band, *two.index(x, y))
    return math.dist(place, (x, y)) if twin_contrast > contrast / 4 else None


def _main_lobe(image: Any, band: int, line: int, pixel: int) -> tuple[np.ndarray, float]:
    """Of the highest peak near a pixel: its centre on the map, and its power over the mean around it."""
    around = np.nan_to_num(_power(image, band, line - _AROUND, pixel - _AROUND, 2 * _AROUND + 1))
    if not (peak := around.max()) > 0:
        return np.zeros(2), 0.0
    lobes = ndimage.label(around > _LOBE * peak)[0]
    weights = np.where(lobes == lobes.flat[around.argmax()], around - _LOBE * peak, 0)
    down, across = np.array(ndimage.center_of_mass(weights)) - _AROUND
    level = np.exp(np.log(around[around > 0]).mean())
    return np.array(image.xy(line + down, pixel + across)), float(peak / level)
