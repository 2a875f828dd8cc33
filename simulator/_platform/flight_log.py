"""The columns of a flight log, such as a Garmin G1000's: their headings, units and limits.

A unit stands in the heading, or on the line above or below it. Only differences of time matter, so a date
is ignored and the time of day is unwrapped past midnight. Rows without a fix are left out.
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from onboard._text.table import Table
from onboard._text.table_file import read_table
from onboard._text.times import time_of_day_ns
from simulator._errors import SimulatorError
from simulator._files import reading

LOG_LIMIT_MB = 50
# Each quantity's headings, best first, in lower case and without units or punctuation.
_HEADINGS = {
    "time": ("lcltime", "time", "timestamp", "datetime", "utctime", "timeutc", "utc", "t"),
    "offset": ("utcofst", "utcoffset"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "height": ("altgps", "height", "gpsaltitude", "altitude", "alt", "altmsl"),
    "speed": ("gndspd", "groundspeed", "speed"),
    "pitch": ("pitch",),
    "roll": ("roll", "bank"),
    "heading": ("heading", "hdg"),
    "variation": ("magvar",),
}
_ANGLE = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / math.pi}
_LENGTH = dict.fromkeys(("m", "mt", "metres", "meters"), 1.0) | {"ft": 0.3048, "feet": 0.3048}
_SPEED = dict.fromkeys(("kt", "kts", "kn", "knots"), 1852 / 3600) | {
    "mps": 1.0,
    "kmh": 1 / 3.6,
    "mph": 0.44704,
}
_UNITS = {
    "time": {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0},
    "height": _LENGTH,
    "speed": _SPEED,
}
_GARMIN_UNITS = {"altgps": "ft", "altmsl": "ft", "gndspd": "kt"}  # for a log that has lost its line of units
_LIMITS = {"time": math.inf, "offset": 86_400, "latitude": 90, "longitude": 360}
_LIMITS |= {"height": 20_000, "speed": 400, "pitch": 90}
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}
_DAY_S = 86_400


@dataclass(frozen=True)
class FlightLog:
    """The rows that hold a fix. Columns are in seconds, degrees, metres and m/s, with NaN for a blank."""

    lines: np.ndarray  # counted from 1
    columns: dict[str, np.ndarray]

    def rows(self, which: slice | np.ndarray) -> "FlightLog":
        return FlightLog(self.lines[which], {key: column[which] for key, column in self.columns.items()})


def read_flight_log(path: Path) -> FlightLog:
    with reading(path, LOG_LIMIT_MB):
        table = read_table(path, _names_a_position, unnamed_columns=True)
        if table is None:
            raise SimulatorError(
                f"{path}: no line names a latitude and a longitude column; save the log as CSV with "
                "headings such as time_s, lat_deg, lon_deg, height_m"
            )
        columns = _find_columns(table)
        time, lat, lon = (table.cells(columns[key][0]) for key in ("time", "latitude", "longitude"))
        rows = zip(time, lat, lon, strict=True)
        has_fix = np.array([all(re.search(r"\d", cell) for cell in cells) for cells in rows], bool)
        # A position always has decimals, so it shows which mark its row uses.
        marks = np.array(["," if "," in a + b else "." for a, b in zip(lat, lon, strict=True)], str)[has_fix]
        table = table.take(has_fix)
        values = {key: np.empty(len(table.rows)) for key in columns}
        for mark in ".,":
            part = replace(table.take(marks == mark), decimal_mark=mark)
            for key, column in columns.items():
                values[key][marks == mark] = _values(part, key, *column)
    if ":" in next(compress(time, has_fix), ""):
        values["time"] = np.unwrap(values["time"] - np.nan_to_num(values.get("offset", 0.0)), period=_DAY_S)
    fixed = np.isfinite(values["height"]) & ((values["latitude"] != 0) | (values["longitude"] != 0))
    return FlightLog(table.lines, values).rows(fixed)


def _names_a_position(names: list[str]) -> bool:
    stems = {re.sub(r"_(deg|degrees?|rad)(_.*)?$", "", name) for name in names}
    return all(stems.intersection(_HEADINGS[key]) for key in _HEMISPHERES)


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z0-9]+|°", re.sub(r"km/h|kph", "kmh", text.lower()).replace("m/s", "mps"))


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Both `Height (ft)` and `height_ft` give ("height", "ft")."""
    if bracketed := re.fullmatch(r"(.+?)[(\[](.*)[)\]]", heading):
        return "".join(_words(bracketed[1])), next(iter(_words(bracketed[2])), "")
    *words, last = _words(heading) or [""]
    if words and any(last in units for units in (_ANGLE, *_UNITS.values())):
        return "".join(words), last
    return "".join([*words, last]), ""


def _find_columns(table: Table) -> dict[str, tuple[str, float]]:
    """For each quantity that the log has: its column's name, and the scale to the units of `FlightLog`."""
    path, headings, columns = table.path, table.headings, {}
    names, own_units = zip(*map(_name_and_unit, headings), strict=True)
    for key, known in _HEADINGS.items():
        name = next((name for name in known if name in names), None)
        if name is None:
            continue
        index, units = names.index(name), _UNITS.get(key, _ANGLE)
        if names.count(name) > 1:
            raise SimulatorError(f"{path}: two columns are headed {headings[index]}; remove or rename one")
        beside = (_words("".join(cells[index : index + 1])) for cells in table.beside_header)
        stated = (words[0] for words in beside if words and words[0] in units)
        unit = own_units[index] or next(stated, _GARMIN_UNITS.get(name, ""))
        if unit not in units and (key in ("height", "speed") or (unit and key not in ("time", "offset"))):
            raise SimulatorError(
                f"{path}: the unit of the column {headings[index]} is not clear; name one of "
                f"{', '.join(units)} in its heading, as in `{name} ({next(iter(units))})`"
            )
        columns[key] = table.names[index], units.get(unit, 1.0)
    for key in ("time", "height"):
        if key not in columns:
            raise SimulatorError(f"{path} has no {key} column; head one with {', '.join(_HEADINGS[key])}")
    return columns


def _values(table: Table, key: str, name: str, scale: float) -> np.ndarray:
    def value(cell: str) -> float:
        if key == "time" and ":" in cell:
            return time_of_day_ns(cell) / 1e9
        if key == "offset" and (zone := re.fullmatch(r"([-+]?)(\d\d?)(?::(\d\d))?(?::00)?", cell)):
            return (int(zone[2]) * 3600 + int(zone[3] or 0) * 60) * (-1 if zone[1] == "-" else 1)
        return float(table.number(cell)) * scale

    if key in _HEMISPHERES:
        values = table.angles(name, _HEMISPHERES[key]) * scale
    else:
        values = np.array(table.convert(name, value), float)
    if (wrong := np.abs(values) >= _LIMITS.get(key, 720) + 1e-9).any():
        row = int(wrong.argmax())
        raise SimulatorError(
            f"{table.path}, line {table.lines[row]}: {name} = {table.cells(name)[row][:40]} is out of "
            "range; check it and its unit"
        )
    return values
