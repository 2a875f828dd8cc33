"""RTKLIB's solutions, `.pos`, as RTKPOST, RTKNAVI and Emlid Studio write them.

The heading line names the time scale and the columns. The time is a date, or a GPS week and its seconds.
The place is in degrees, in degrees with minutes and seconds, in ECEF, or east, north and up of a base.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onboard._errors import OnboardError
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._io.navigation_logs.geoid import geoid_m
from onboard._io.navigation_logs.gps_time import gps_to_utc_ns, week_time_ns
from onboard._io.navigation_logs.readings import VELOCITY, Columns, NavigationLog, keep, noting
from onboard._text.decoding import read_pieces
from onboard.wire._messages import SECOND_NS

HEADING = re.compile(r"(?m)^\s*% *(GPST|UTC|JST)[\s,;]+((?:latitude\(d|x-ecef|e-baseline).*)")
_SEPARATORS = str.maketrans("/:,;", "    ")
_PIECE_CHARACTERS = 1 << 21
_MEASURED = range(1, 7)  # of Q: 0 is no solution, and 7 dead reckoning


def read_rtklib(path: Path, header: str, geoid_offset_m: float | None, notes: list[str]) -> NavigationLog:
    """`header` is the file's beginning, in which `HEADING` is found."""
    note = noting(path, notes)
    ((scale, headings), *_) = HEADING.findall(header)
    if "height=Tokyo" in header:
        raise OnboardError(f"{path} is on the Tokyo datum: have RTKLIB write WGS84")
    dated = bool(re.search(r"(?m)^\s*\d{4}/\d", header))
    names = ["year", "month", "day", "hour", "minute", "second"] if dated else ["week", "second"]
    for heading in headings.translate(str.maketrans(",;", "  ")).split():
        name = heading.partition("(")[0]
        names += [name, f"{name}'", f'{name}"'] if "d'" in heading else [name]
    if not len(rows := np.concatenate([np.empty((0, len(names) + 1)), *_rows(path, len(names), notes)])):
        raise OnboardError(f"{path} is an RTKLIB solution with no epoch in it")
    table = dict(zip(["line", *names], rows.T, strict=True))
    if "Q" in table and (unmeasured := ~np.isin(table["Q"], _MEASURED)).any():
        if unmeasured.all():
            raise OnboardError(f"{path} holds no fix: no epoch has a Q of 1 to 6")
        note(f"{unmeasured.sum():,} epochs with no solution are left out")
        keep(table, ~unmeasured)
    try:
        fixes = _places(path, header, table)
    except KeyError as error:
        raise OnboardError(f"{path} is an RTKLIB solution that lacks the column {error}") from None
    if "/geodetic" in header and "latitude" in table:
        fixes["height_m"] = fixes["height_m"] + geoid_m(None, geoid_offset_m, note)
    fixes |= _velocities_mps(table, fixes) | _sigmas(table)
    fixes |= {"t_ns": _utc_ns(path, table, scale), "line": table["line"].astype(np.int32)}
    return NavigationLog.of({"gps": fixes})


def _rows(path: Path, width: int, notes: list[str]) -> Iterator[np.ndarray]:
    """(epochs, 1 + width), each with its line's number first."""
    number, cut_line = 0, 0
    for piece in read_pieces(path, _PIECE_CHARACTERS):
        rows = []
        for line in piece.translate(_SEPARATORS).removesuffix("\n").split("\n"):
            number += 1
            if not (cells := line.split()) or cells[0].startswith(("%", "#")):
                continue
            try:
                row = [number, *map(float, cells[:width])]
            except ValueError:
                row = []
            if cut_line:
                raise OnboardError(
                    f"{path}, line {cut_line} is not the {width} numbers that its heading names"
                )
            if len(row) > width:
                rows.append(row)
            else:
                cut_line = number
        yield np.reshape(rows, (-1, width + 1))
    if cut_line:
        notes.append(f"{path.name}: the last line is cut short, and is left out")


def _utc_ns(path: Path, table: Columns, scale: str) -> np.ndarray:
    bounds = {"week": (0, 7000), "year": (1980, 2115), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
    bounds |= {"minute": (0, 59), "second": (0, 604_800 if "week" in table else 61)}
    for name, (least, most) in bounds.items():
        if name in table and len(bad := np.flatnonzero(~((least <= table[name]) & (table[name] <= most)))):
            raise OnboardError(f"{path}, line {table['line'][bad[0]]:.0f}: no time has that {name}")
    if "week" in table:
        t_ns = week_time_ns(table["week"], table["second"])
    else:
        months = (12 * (table["year"] - 1970) + table["month"] - 1).astype(np.int64).astype("M8[M]")
        of_month_s = 86_400 * (table["day"] - 1) + 3600 * table["hour"] + 60 * table["minute"]
        whole_s = months.astype("M8[s]").astype(np.int64) + of_month_s.astype(np.int64)
        t_ns = whole_s * SECOND_NS + np.rint(table["second"] * 1e9).astype(np.int64)
    return gps_to_utc_ns(t_ns) if scale == "GPST" else t_ns - (scale == "JST") * 9 * 3600 * SECOND_NS


def _places(path: Path, header: str, table: Columns) -> Columns:
    if "latitude" in table:
        place = _degrees(table, "latitude"), _degrees(table, "longitude"), table["height"]
    elif "x-ecef" in table:
        place = to_geodetic(np.stack([table[f"{axis}-ecef"] for axis in "xyz"], axis=-1))
    elif base := re.search(r"ref pos *:" + r"[\s,;]*(-?\d+\.\d+)" * 3, header):
        lat_deg, lon_deg, height_m = map(float, base.groups())
        baseline_m = np.stack([table[f"{axis}-baseline"] for axis in "enu"], axis=-1)
        place = to_geodetic(to_ecef(lat_deg, lon_deg, height_m) + baseline_m @ enu_axes(lat_deg, lon_deg))
    else:
        raise OnboardError(
            f"{path} gives baselines, but no `ref pos` in degrees: have RTKLIB write latitudes"
        )
    return dict(zip(("lat_deg", "lon_deg", "height_m"), place, strict=True))


def _degrees(table: Columns, name: str) -> np.ndarray:
    """Only the degrees carry the sign, so they may be −0."""
    fraction = table.get(f"{name}'", 0) / 60 + table.get(f'{name}"', 0) / 3600
    return table[name] + np.copysign(fraction, table[name])


def _velocities_mps(table: Columns, fixes: Columns) -> Columns:
    if table.keys() >= {"ve", "vn", "vu"}:
        enu_mps = np.array([table["ve"], table["vn"], table["vu"]])
    elif table.keys() >= {"vx", "vy", "vz"}:
        axes = [enu_axes(*place) for place in zip(fixes["lat_deg"], fixes["lon_deg"], strict=True)]
        enu_mps = np.einsum("nij,jn->in", axes, [table["vx"], table["vy"], table["vz"]])
    else:
        return {}
    # It writes zeros where it has estimated no velocity.
    return dict(zip(VELOCITY, np.where(enu_mps.any(axis=0), enu_mps, np.nan), strict=True))


def _sigmas(table: Columns) -> Columns:
    sigmas = {}
    for key, stem in (("position_sigma_m", "sd"), ("velocity_sigma_mps", "sdv")):
        if stated := [table[stem + axis] for axis in "enuxyz" if stem + axis in table]:
            worst = np.max(stated, axis=0)
            sigmas[key] = np.where(worst > 0, worst, np.nan)
    return sigmas
