"""GPX tracks, of version 1.0 or 1.1. Their times are UTC and their heights are above sea level."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, XMLPullParser

import numpy as np

from onboard._errors import OnboardError
from onboard._io.navigation_logs.geoid import geoid_m
from onboard._io.navigation_logs.readings import NavigationLog, noting
from onboard._text.decoding import read_pieces
from onboard._text.times import wire_time_ns

_PIECE_CHARACTERS = 1 << 16


def read_gpx(path: Path, geoid_offset_m: float | None, notes: list[str]) -> NavigationLog:
    """A fix's `line` is its place among the track points."""
    note, left_out = noting(path, notes), Counter[str]()
    times_ns, rows = [], []
    for number, point in enumerate(_track_points(path, notes), 1):
        if lacking := next((key for key in ("time", "lat", "lon", "ele") if not point.get(key)), None):
            left_out[f"no {lacking}"] += 1
        elif point.get("fix") in ("none", "2d"):
            left_out["no 3-D fix"] += 1
        else:
            try:
                times_ns.append(wire_time_ns(point["time"]))
            except ValueError as error:
                raise OnboardError(
                    f"{path}, point {number}: time is {point['time'][:60]!r}, {error}"
                ) from None
            try:
                stated_m = float(point["geoidheight"]) if point.get("geoidheight") else None
                height_m = float(point["ele"]) + geoid_m(stated_m, geoid_offset_m, note)
                rows.append((float(point["lat"]), float(point["lon"]), height_m, number))
            except ValueError:
                raise OnboardError(
                    f"{path}, point {number}: its place or its height is not a number"
                ) from None
    causes = ", ".join(f"{count:,} with {cause}" for cause, count in left_out.most_common())
    if not rows:
        raise OnboardError(
            f"{path} is GPX with no track point with a time and a height ({causes or 'it has no track'}): "
            "give the track that was logged, not a route that was planned"
        )
    if causes:
        note(f"points left out: {causes}")
    fixes = dict(zip(("lat_deg", "lon_deg", "height_m", "line"), np.transpose(rows), strict=True))
    return NavigationLog.of(
        {"gps": fixes | {"t_ns": np.array(times_ns), "line": fixes["line"].astype(np.int32)}}
    )


def _track_points(path: Path, notes: list[str]) -> Iterator[dict[str, str]]:
    """Each one's attributes and children, whatever their namespace. An unfinished file gives what it has."""
    parser: Any = XMLPullParser()
    try:
        for index, piece in enumerate(read_pieces(path, _PIECE_CHARACTERS)):
            parser.feed(piece if index else piece.lstrip())
            for _, element in parser.read_events():
                if element.tag.rpartition("}")[2] == "trkpt":
                    children = {each.tag.rpartition("}")[2]: (each.text or "").strip() for each in element}
                    yield children | element.attrib
                    element.clear()
    except ParseError as error:
        notes.append(f"{path.name}: its XML is broken ({error}), and what follows is left out")
        return
    try:
        parser.close()
    except ParseError:
        notes.append(f"{path.name} is cut short, and is read as far as its last whole point")
