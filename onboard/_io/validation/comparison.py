"""Whether two output folders agree. Timings, versions and track numbers are not compared.

Images on different grids are compared at the nearest pixel, and complex images in phase too. The default
tolerances go together: a few thousandths of a degree in the attitude move each aperture by centimetres,
which changes the speckle by tenths of a dB, and a few tiles by more.
"""

import csv
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import rasterio
from rasterio.vrt import WarpedVRT
from scipy.spatial import KDTree

from onboard._errors import OnboardError
from onboard._geometry.earth import to_ecef
from onboard._text.decoding import read_text

# Two reports are of one mover if within this time and distance.
_MATCH_S, _MATCH_M = 0.25, 25.0


class Tolerances(NamedTuple):
    """The greatest differences that still agree. `coverage`, `validity` and `unmatched` are percentages."""

    level_db: float
    image_db: float
    pixel_db: float
    coverage: float
    validity: float
    angle_deg: float
    position_m: float
    speed_mps: float
    unmatched: float


class Difference(NamedTuple):
    what: str
    difference: float
    limit: float
    unit: str

    @property
    def agrees(self) -> bool:
        return self.difference <= self.limit


def compare(a: Path, b: Path, limits: Tolerances) -> list[Difference]:
    """Raises `OnboardError` if either is not a finished run's folder."""
    summaries = [_read_json(_file(folder, "summary.json")) for folder in (a, b)]
    try:
        counts = [
            Difference(key, abs(summaries[0][key] - summaries[1][key]), 0, "")
            for key in ("pulses_received", "pulses_lost")
        ]
        return [*counts, *_images(a, b, limits), *_attitudes(a, b, limits), *_detections(a, b, limits)]
    except (KeyError, TypeError, ValueError, csv.Error, OSError) as error:
        raise OnboardError(f"{a} or {b} holds a damaged file: {error!r}") from None


def _file(folder: Path, name: str) -> Path:
    if not folder.is_dir():
        hint = "; replay a recording into a folder first" if folder.is_file() else ""
        raise OnboardError(f"{folder} is not a folder: give the --out of a run{hint}")
    if not (folder / name).is_file():
        raise OnboardError(f"{folder} has no {name}, so it is not the folder of a finished run")
    return folder / name


def _read_json(path: Path) -> Any:
    try:
        return msgspec.json.decode(read_text(path))
    except msgspec.DecodeError as error:
        raise OnboardError(f"{path} is damaged: {error}") from None


def _images(a: Path, b: Path, limits: Tolerances) -> Iterator[Difference]:
    names = {
        path.relative_to(folder)
        for folder in (a, b)
        for pattern in ("image.tif", "image-[0-9]*.tif", "complex/*.tif")
        for path in folder.glob(pattern)
    }
    for name in sorted(names):
        if (a / name).is_file() and (b / name).is_file():
            with (
                rasterio.Env(GDAL_CACHEMAX=64),
                rasterio.open(a / name) as one,
                rasterio.open(b / name) as two,
            ):
                yield from _image(str(name), one, two, limits)
        else:
            yield Difference(f"{name}: is in only one", 1, 0, "")


def _image(name: str, one: Any, two: Any, limits: Tolerances) -> Iterator[Difference]:
    if one.descriptions != two.descriptions or not math.isclose(one.res[0], two.res[0], rel_tol=1e-3):
        yield Difference(f"{name}: has other bands or another pixel size", 1, 0, "")
        return
    (count_one, total), (count_two, _) = _totals(one), _totals(two)
    mean = total / max(count_one, 1) or 1.0
    both, squares, worst, gain_db = 0, 0.0, 0.0, 0.0
    with ExitStack() as stack:
        if (one.crs, one.transform, one.shape) != (two.crs, two.transform, two.shape):
            grid = {"crs": one.crs, "transform": one.transform, "width": one.width, "height": one.height}
            two = stack.enter_context(WarpedVRT(two, **grid, nodata=np.nan, tolerance=1e-3))
        for _, window in one.block_windows(1):
            first, second = one.read(window=window), two.read(window=window)
            seen = np.isfinite(first) & np.isfinite(second)
            # A floor keeps a dark pixel's large ratio, which nobody could see, from deciding.
            errors_db = _errors_db(first[seen], second[seen], mean / 1000)
            both, squares = both + errors_db.size, squares + float(errors_db @ errors_db)
            gain_db += float(_gains_db(first[seen], second[seen], mean / 1000).sum())
            worst = max(worst, float(_errors_db(first[seen], second[seen], mean).max(initial=0)))
    yield Difference(
        f"{name}: pixels in only one", _missing_percent(both, max(count_one, count_two)), limits.coverage, "%"
    )
    yield Difference(f"{name}: mean difference", abs(gain_db) / max(both, 1), limits.level_db, "dB")
    yield Difference(f"{name}: RMS difference", math.sqrt(squares / max(both, 1)), limits.image_db, "dB")
    yield Difference(f"{name}: worst pixel", worst, limits.pixel_db, "dB")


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


def _attitudes(a: Path, b: Path, limits: Tolerances) -> Iterator[Difference]:
    one, two = (_read_attitude(_file(folder, "attitude.csv")) for folder in (a, b))
    times, common = one.keys() | two.keys(), one.keys() & two.keys()
    pairs = [(one[t], two[t]) for t in common if len(one[t]) == len(two[t])]
    worst = max((abs(x - y) for pair in pairs for x, y in zip(*pair, strict=True)), default=0.0)
    yield Difference(
        "attitude: rows in only one", _missing_percent(len(common), len(times)), limits.coverage, "%"
    )
    yield Difference(
        "attitude: rows valid in only one", _missing_percent(len(pairs), len(common)), limits.validity, "%"
    )
    yield Difference("attitude: worst angle", worst, limits.angle_deg, "°")


def _missing_percent(some: int, whole: int) -> float:
    return 100 * (whole - some) / max(whole, 1)


def _read_attitude(path: Path) -> dict[int, list[float]]:
    rows = csv.DictReader(read_text(path).splitlines())
    keys = ("pitch_deg", "yaw_deg", "squint_deg")
    return {int(row["t_ns"]): [float(row[key]) for key in keys if row.get(key)] for row in rows}


def _detections(a: Path, b: Path, limits: Tolerances) -> Iterator[Difference]:
    one, two = (
        [feature["properties"] for feature in _read_json(_file(folder, "detections.geojson"))["features"]]
        for folder in (a, b)
    )
    pairs = _match(one, two, max(_MATCH_M, 2 * limits.position_m)) if one and two else []
    alone = _missing_percent(len(pairs), max(len(one), len(two)))
    yield Difference("detections: in only one", alone, limits.unmatched, "%")
    apart_m = [float(np.linalg.norm(_place_m(x) - _place_m(y))) for x, y in pairs]
    yield Difference("detections: worst position", max(apart_m, default=0.0), limits.position_m, "m")
    apart_mps = [abs(x["radial_mps"] - y["radial_mps"]) for x, y in pairs]
    yield Difference("detections: worst speed", max(apart_mps, default=0.0), limits.speed_mps, "m/s")


def _place_m(report: dict[str, Any]) -> np.ndarray:
    return to_ecef(report["lat_deg"], report["lon_deg"], 0.0)


def _match(one: list[Any], two: list[Any], reach_m: float) -> list[tuple[Any, Any]]:
    """Pairs of reports, the nearest first, with each report in at most one."""

    def scaled(report: Any) -> list[float]:
        after_s = (report["t_ns"] - one[0]["t_ns"]) / 1e9
        return [*_place_m(report) / reach_m, after_s / _MATCH_S, report["radial_mps"] / 20]

    first, second = (KDTree(list(map(scaled, reports))) for reports in (one, two))
    near = first.sparse_distance_matrix(second, 1.0, output_type="ndarray")
    left, right, pairs = set(), set(), []
    for i, j, _ in np.sort(near, order="v").tolist():
        if i not in left and j not in right:
            left.add(i)
            right.add(j)
            pairs.append((one[i], two[j]))
    return pairs
