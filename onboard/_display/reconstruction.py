"""The products of a folder without timeline.jsonl, as earlier releases wrote it, made again from its files.

They kept no time for a line. So the flight's time is shared out by distance along the strips, and the holes
in the image stand for the gaps.
"""

import csv
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np

from onboard import wire
from onboard._display.rasters import RasterFile
from onboard._errors import OnboardError

_MOST_SCANNED_LINES = 40_000
_BATCH = 16  # of the lines that are scanned
_EVERY = 5  # of the attitudes, as timeline.jsonl has them


class _Feature(msgspec.Struct):
    properties: wire.Target


class _FeatureCollection(msgspec.Struct):
    features: list[_Feature]


def reconstruct(
    folder: Path, rasters: list[RasterFile], note: Callable[[str], None]
) -> Iterator[wire.Message]:
    """In the order of time. `note` is told of each file that cannot be read."""
    products: list[wire.Message] = []
    for name, read in (("attitude.csv", _attitudes), ("detections.geojson", _detections)):
        try:
            products += read(folder / name)
        except (OSError, ValueError, KeyError, TypeError, csv.Error, msgspec.DecodeError, wire.WireError):
            note(f"{name} is missing or is not as the run wrote it, so some or all of it is left out.")
    times_ns = [product.t_ns for product in products] or [0]
    try:
        firsts = [each for each in rasters if each.channels[0] == rasters[0].channels[0]]
        products += _lines(firsts, min(times_ns), max(times_ns))
    except OnboardError as error:
        note(f"{error}.")
    return iter(sorted(products, key=lambda product: product.t_ns))


def _attitudes(path: Path) -> Iterator[wire.Message]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    for row in rows[::_EVERY] + rows[-1:]:
        pitch, yaw, squint = (
            float(row[name]) if row.get(name) else None for name in ("pitch_deg", "yaw_deg", "squint_deg")
        )
        valid = row["valid"] == "1"
        yield wire.Attitude(
            t_ns=int(row["t_ns"]), pitch_deg=pitch, yaw_deg=yaw, squint_deg=squint, valid=valid
        )


def _detections(path: Path) -> Iterator[wire.Message]:
    for feature in msgspec.json.decode(path.read_text("utf-8-sig"), type=_FeatureCollection).features:
        yield wire.Detections(t_ns=feature.properties.t_ns, targets=[feature.properties])


def _starts_m(rasters: list[RasterFile]) -> list[float]:
    """How far had been flown at each one's first line."""
    starts_m = [0.0]
    for before, after in pairwise(rasters):
        line = before.places.indices(after.places.places_m([after.pixels / 2], [0]))[1, 0]
        starts_m.append(starts_m[-1] + (line if 0 < line < np.inf else before.lines) * before.places.pixel_m)
    return starts_m


def _lines(rasters: list[RasterFile], first_ns: int, last_ns: int) -> Iterator[wire.Message]:
    if not rasters:
        return
    starts_m = _starts_m(rasters)
    ns_per_m = (last_ns - first_ns) / (starts_m[-1] + rasters[-1].lines * rasters[-1].places.pixel_m)
    step = 1 << (sum(each.lines for each in rasters) // _MOST_SCANNED_LINES).bit_length()
    for raster, start_m in zip(rasters, starts_m, strict=True):
        start_ns, ns_per_line = first_ns + round(start_m * ns_per_m), raster.places.pixel_m * ns_per_m
        strip, pixels = raster.strip or 0, raster.pixels
        yield wire.Grid(
            t_ns=start_ns,
            strip=strip,
            crs=raster.crs,
            ground_height_m=0,
            transform=raster.transform,
            pixels=pixels,
        )
        middle = raster.read(raster.channels[0], pixels // 2, 0, 1, -(-raster.lines // step), step)
        seen = ~np.isnan(middle[:, 0])
        holes = ~seen & np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
        cuts = {0, len(holes), *range(1, len(holes), _BATCH), *(np.flatnonzero(np.diff(holes)) + 1).tolist()}
        for row, stop in pairwise(sorted(cuts)):
            line, end = row * step, min(stop * step, raster.lines)
            yield wire.Image(
                t_ns=min(start_ns + round(end * ns_per_line), last_ns),
                strip=strip,
                line=line,
                lines=end - line,
                pixels=pixels,
                channel="HH",
                flags=["gap"] if holes[row] else [],
            )
