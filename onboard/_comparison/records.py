"""Compares two output folders' counts, attitudes and movers, but not timings, versions or track numbers."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from scipy.spatial import KDTree

from onboard._comparison.results import Difference, Tolerances, missing_percent
from onboard._errors import OnboardError
from onboard._geometry.earth import to_ecef
from onboard._text.decoding import read_text
from onboard._text.times import utc_text

# Two reports are of one mover if within this time and distance.
_MATCH_S, _MATCH_M = 0.25, 25.0


def compare_counts(a: Path, b: Path) -> Iterator[Difference]:
    one, two = (_read_json(_file(folder, "summary.json")) for folder in (a, b))
    for key in ("pulses_received", "pulses_lost"):
        yield Difference(key, abs(one[key] - two[key]), 0, "")


def different_times(a_ns: int, b_ns: int) -> OnboardError:
    return OnboardError(
        f"they are of different times: A begins at {utc_text(a_ns)}, and B at {utc_text(b_ns)}"
    )


def _file(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise OnboardError(f"{folder} has no {name}, so it is not the folder of a finished run")
    return folder / name


def _read_json(path: Path) -> Any:
    try:
        return msgspec.json.decode(read_text(path))
    except (msgspec.DecodeError, RecursionError) as error:
        raise OnboardError(f"{path} is damaged: {error}") from None


def compare_attitudes(a: Path, b: Path, limits: Tolerances) -> Iterator[Difference]:
    one, two = (_read_attitude(_file(folder, "attitude.csv")) for folder in (a, b))
    if one and two and (min(one) > max(two) or min(two) > max(one)):
        raise different_times(min(one), min(two))
    times, common = one.keys() | two.keys(), one.keys() & two.keys()
    pairs = [(one[t], two[t]) for t in common if len(one[t]) == len(two[t])]
    worst = max((abs(x - y) for pair in pairs for x, y in zip(*pair, strict=True)), default=0.0)
    yield Difference(
        "attitude: rows in only one", missing_percent(len(common), len(times)), limits.coverage, "%"
    )
    yield Difference(
        "attitude: rows valid in only one", missing_percent(len(pairs), len(common)), limits.validity, "%"
    )
    yield Difference("attitude: worst angle", worst, limits.angle_deg, "°")


def _read_attitude(path: Path) -> dict[int, list[float]]:
    rows = csv.DictReader(read_text(path).splitlines())
    keys = ("pitch_deg", "yaw_deg", "squint_deg")
    return {int(row["t_ns"]): [float(row[key]) for key in keys if row.get(key)] for row in rows}


def compare_detections(a: Path, b: Path, limits: Tolerances) -> Iterator[Difference]:
    one, two = (
        [feature["properties"] for feature in _read_json(_file(folder, "detections.geojson"))["features"]]
        for folder in (a, b)
    )
    pairs = _match(one, two, max(_MATCH_M, 2 * limits.position_m)) if one and two else []
    alone = missing_percent(len(pairs), max(len(one), len(two)))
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
