"""Compares two output folders' images: pixel by pixel on one grid, and complex images in phase too.

The default tolerances go together: a few thousandths of a degree in the attitude move each aperture by
centimetres, which changes the speckle by tenths of a dB, and a few tiles by more.
"""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from onboard._comparison import drawing
from onboard._comparison.patches import compare_patches, on_grid_of
from onboard._comparison.results import Difference, StageComparison, Tolerances, missing_percent
from onboard._io.run_grids import strip_files

_SAME_PLACE = 0.01  # of a pixel


def compare_images(a: Path, b: Path, limits: Tolerances, patterns: list[str], fit: bool) -> StageComparison:
    """Of the files that `patterns` match. With `fit`, a constant gain is taken out first."""
    found = StageComparison("synthesis")
    names = {path.relative_to(folder) for folder in (a, b) for each in patterns for path in folder.glob(each)}
    for name in sorted(names):
        if not ((a / name).is_file() and (b / name).is_file()):
            found.checks.append(Difference(f"{name}: is in only one", 1, 0, ""))
            continue
        with rasterio.Env(GDAL_CACHEMAX=64), rasterio.open(a / name) as one, rasterio.open(b / name) as two:
            if (one.descriptions, one.dtypes) != (two.descriptions, two.dtypes):
                found.checks.append(Difference(f"{name}: has other bands", 1, 0, ""))
                continue
            if _share_grid(one, two) and (name.parent.name or _strips_share_grids(a, b)):
                gain_db = _gain_db(one, two, limits) if fit else 0.0
                checks = _pixels(one, two, limits, gain_db)[0]
            else:
                checks, gain_db, points = compare_patches(one, two, limits, fit)
                found.figures["different_grids"] = True
                found.notes.append(
                    f"{name}: the two are on different grids, so they are compared by the means of patches"
                    f" and the places of {points} point{'s' * (points != 1)}."
                    " To compare pixels, make one with --grid."
                )
        if fit:
            found.notes.append(f"{name}: B's fitted gain of {gain_db:+.2f} dB is taken out.")
        found.checks += [check._replace(what=f"{name}: {check.what}") for check in checks]
        if name == Path("image.tif"):
            found.drawings.append(partial(drawing.draw_images, a / name, b / name, gain_db))
    if not names:
        found.notes.append("Neither has an image.")
    return found


def _share_grid(one: Any, two: Any) -> bool:
    """Whether each pixel of one lies on a pixel of the other."""
    corners = np.array([[0, one.width, 0], [0, 0, one.height], [1, 1, 1]])
    to_maps = (np.reshape(image.transform, (3, 3)) for image in (two, one))
    steps = np.linalg.solve(*to_maps) @ corners - corners
    return one.crs == two.crs and bool(abs(steps - steps[:, :1].round()).max() < _SAME_PLACE)


def _strips_share_grids(a: Path, b: Path) -> bool:
    """A mosaic has the grid of its largest strip only."""
    for first, second in zip(strip_files(a), strip_files(b), strict=False):
        with rasterio.open(first) as one, rasterio.open(second) as two:
            if first.name == second.name and not _share_grid(one, two):
                return False
    return True


def _pixels(one: Any, two: Any, limits: Tolerances, gain_db: float = 0.0) -> tuple[list[Difference], float]:
    """The differences once a gain is taken out of the second, and the gain that is left."""
    (count_one, total), (count_two, _) = _totals(one), _totals(two)
    mean = total / max(count_one, 1) or 1.0
    scale = 10 ** (-gain_db / (20 if one.dtypes[0].startswith("complex") else 10))
    both, squares, worst, sum_db = 0, 0.0, 0.0, 0.0
    with ExitStack() as stack:
        if (one.crs, one.transform, one.shape) != (two.crs, two.transform, two.shape):
            two = stack.enter_context(on_grid_of(one, two))
        for _, window in one.block_windows(1):
            first, second = one.read(window=window), scale * two.read(window=window)
            seen = np.isfinite(first) & np.isfinite(second)
            # A floor keeps a dark pixel's large ratio, which nobody could see, from deciding.
            errors_db = _errors_db(first[seen], second[seen], mean / 1000)
            both, squares = both + errors_db.size, squares + float(errors_db @ errors_db)
            sum_db += float(_gains_db(second[seen], first[seen], mean / 1000).sum())
            worst = max(worst, float(_errors_db(first[seen], second[seen], mean).max(initial=0)))
    checks = [
        Difference(
            "pixels in only one", missing_percent(both, max(count_one, count_two)), limits.coverage, "%"
        ),
        Difference("mean difference", abs(sum_db) / max(both, 1), limits.level_db, "dB"),
        Difference("RMS difference", math.sqrt(squares / max(both, 1)), limits.image_db, "dB"),
        Difference("worst pixel", worst, limits.pixel_db, "dB"),
    ]
    return checks, sum_db / max(both, 1)


def _gain_db(one: Any, two: Any, limits: Tolerances) -> float:
    """In two steps, since the floor distorts a large gain."""
    (count_one, total_one), (count_two, total_two) = _totals(one), _totals(two)
    if not (total_one > 0 and total_two > 0):
        return 0.0
    rough_db = 10 * math.log10(total_two / count_two / (total_one / count_one))
    return rough_db + _pixels(one, two, limits, rough_db)[1]


def _totals(image: Any) -> tuple[int, float]:
    """How many pixels were seen, and their power."""
    count, total = 0, 0.0
    for _, window in image.block_windows(1):
        values = image.read(window=window)
        values = values[np.isfinite(values)]
        count += values.size
        total += float(np.sum(abs(values) ** 2 if np.iscomplexobj(values) else values, dtype=float))
    return count, total


def _errors_db(one: np.ndarray, two: np.ndarray, floor: float) -> np.ndarray:
    if np.iscomplexobj(one):  # so that phase counts too
        least = np.sqrt(np.minimum(abs(one), abs(two), dtype=float) ** 2 + floor)
        return 20 * np.log10(1 + abs(one - two) / least)
    return abs(_gains_db(one, two, floor))


def _gains_db(one: np.ndarray, two: np.ndarray, floor: float) -> np.ndarray:
    exponent = 2 if np.iscomplexobj(one) else 1
    first, second = (abs(each).astype(float) ** exponent + floor for each in (one, two))
    return 10 * np.log10(first / second)
