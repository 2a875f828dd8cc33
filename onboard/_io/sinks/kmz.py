"""flight.kmz, for Google Earth: the picture of image.png draped on the ground, the path, movers and tracks.

The picture is resampled to even steps of latitude and longitude, since GDAL ignores an overlay's rotation.
Everything lies on the ground, since KML's heights are above the geoid and ours above the ellipsoid.
"""

import io
import math
import zipfile
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from onboard import wire
from onboard._io.pages import load_page
from onboard._io.sinks.quicklook import Shades, outline, palette
from onboard._io.sinks.strips import WGS84, transformer
from onboard._io.sinks.tags import iso_time

_DOCUMENT = load_page("_io/sinks/doc.kml.jinja")
_DEGREE_M, _EARTH_RADIUS_M = 111_300.0, 6.37e6
_LARGEST = 2400  # pixels on a side
_MOST_CELLS = 48
# An arrow, in metres ahead of a track's last report and to the right of its heading.
_ARROW_M = np.array([[0, 0], [24, 0], [16, 5], [24, 0], [16, -5]])


class _Overlay(NamedTuple):
    png: bytes
    west: float
    south: float
    east: float
    north: float


def render(
    shades: Shades | None,
    path: Sequence[wire.Platform],
    movers: Collection[wire.Target],
    tracks: Collection[list[wire.TrackReport]] = (),
) -> bytes:
    """The file's content."""
    overlay = shades and _drape(shades)
    line = _coordinates((each.lon_deg, each.lat_deg) for each in path)
    trails = [(each[-1], iso_time(each[-1].t_ns), lines) for each in tracks if (lines := _track_lines(each))]
    ordered = sorted(movers, key=lambda mover: (mover.t_ns, mover.track))
    points = [(each, _longitude(each.lon_deg), iso_time(each.t_ns)) for each in ordered]
    document = _DOCUMENT.render(
        shades=shades, overlay=overlay, line=line if len(path) > 1 else "", movers=points, tracks=trails
    )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member("doc.kml"), document)
        if overlay:
            archive.writestr(_member("image.png"), overlay.png)
    return file.getvalue()


def _member(name: str) -> zipfile.ZipInfo:
    """Undated, so that a replay gives the same file."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    return member


def _longitude(lon_deg: float) -> float:
    return (lon_deg + 180) % 360 - 180


def _coordinates(points_deg: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{_longitude(lon_deg):.7f},{lat_deg:.7f}" for lon_deg, lat_deg in points_deg)


def _track_lines(reports: list[wire.TrackReport]) -> list[str]:
    """The line through the reports if there are several, and the arrow if the heading is known."""
    last = reports[-1]
    lines = [_coordinates((each.lon_deg, each.lat_deg) for each in reports)] if len(reports) > 1 else []
    if last.heading_deg is not None and math.isfinite(last.heading_deg):
        sin, cos = math.sin(math.radians(last.heading_deg)), math.cos(math.radians(last.heading_deg))
        east, north = (_ARROW_M @ [[sin, cos], [cos, -sin]]).T / _DEGREE_M
        lon_deg = last.lon_deg + east / math.cos(math.radians(last.lat_deg))
        lines.append(_coordinates(zip(lon_deg, last.lat_deg + north, strict=True)))
    return lines


def _drape(shades: Shades) -> _Overlay:
    x_m, y_m, _ = shades.to_map @ outline(shades.greys > 0)
    lon_deg, lat_deg = transformer(shades.epsg, WGS84).transform(x_m, y_m)
    lon_deg = lon_deg[0] + _longitude(lon_deg - lon_deg[0])  # across 180°, the east edge is beyond it
    lon_deg += 360 * (lon_deg.min() < -180)
    step_deg = shades.pixel_m / _DEGREE_M / np.array([math.cos(math.radians(np.abs(lat_deg).min())), 1])
    margin_deg = np.minimum(step_deg, 1)
    west, south = np.maximum([lon_deg.min(), lat_deg.min()] - margin_deg, [-180, -90])
    east, north = np.minimum(np.add([lon_deg.max(), lat_deg.max()], margin_deg), [540, 90])
    size = np.clip(np.ceil([east - west, north - south] / step_deg), 2, _LARGEST).astype(int)

    # Meridians converge, so the map is affine only within cells, to a quarter of a pixel.
    bend = math.tan(math.radians(min(np.abs(lat_deg).max(), 89.9))) * shades.pixel_m / _EARTH_RADIUS_M
    cells = int(min(math.ceil(size.max() * math.sqrt(bend) + 1e-9), _MOST_CELLS, size.min()))
    columns, rows = (np.linspace(0, each, cells + 1).round().astype(int) for each in size)
    corners_deg = np.meshgrid(
        west + columns * (east - west) / size[0], north - rows * (north - south) / size[1]
    )
    x_m, y_m = transformer(WGS84, shades.epsg).transform(*corners_deg)
    places = np.dstack([x_m, y_m, np.ones_like(x_m)]) @ np.linalg.inv(shades.to_map)[:2].T
    source, picture = Image.fromarray(shades.greys), Image.new("L", tuple(size.tolist()))
    for row, column in np.ndindex(cells, cells):
        (a, b), (c, d) = places[row : row + 2, column : column + 2]
        width, height = int(columns[column + 1] - columns[column]), int(rows[row + 1] - rows[row])
        right, down = (b - a + d - c) / 2, (c - a + d - b) / 2
        affine = np.column_stack([right / width, down / height, (a + b + c + d) / 4 - (right + down) / 2])
        cell = source.transform((width, height), Image.Transform.AFFINE, affine.ravel().tolist())
        picture.paste(cell, (int(columns[column]), int(rows[row])))
    picture.putpalette(palette())
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=0, transparency=0)  # the user waits, and speckle hardly shrinks
    return _Overlay(file.getvalue(), west, south, east, north)
