"""The columns of a flight log, from a table of text as avionics, people and spreadsheets save it."""

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simulator._errors import SimulatorError
from simulator._files import read_text

LOG_LIMIT_MB = 50
_HEADER_WITHIN = 200  # lines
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
_LIMITS = {"latitude": 90, "longitude": 360, "height": 20_000, "speed": 400, "pitch": 90, "time": math.inf}
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:.*?[T ])??(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *([AP]M)? *(?:Z|UTC|GMT)?(?:([-+]\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DAY_S = 86_400


@dataclass(frozen=True)
class Log:
    """The rows that hold a fix. Columns are in seconds, degrees, metres and m/s, with NaN for a blank."""

    lines: np.ndarray  # counted from 1
    columns: dict[str, np.ndarray]

    def rows(self, which: slice | np.ndarray) -> "Log":
        return Log(self.lines[which], {key: column[which] for key, column in self.columns.items()})


@dataclass(frozen=True)
class _Column:
    index: int
    heading: str
    scale: float


def read_log(path: Path) -> Log:
    lines = read_text(path, LOG_LIMIT_MB).split("\n")
    try:
        at, split = _find_header(lines)
        return _read_rows(lines, at, split)
    except (SimulatorError, csv.Error) as error:
        raise SimulatorError(f"{path}: {error}") from None


def _find_header(lines: list[str]) -> tuple[int, Callable[[str], list[str]]]:
    """The index of the line of headings, and the function that splits a line into cells."""
    for at, line in enumerate(lines[:_HEADER_WITHIN]):
        for mark in ",;\t| ":

            def split(text: str, mark: str = mark) -> list[str]:
                if '"' in text:
                    return [
                        cell.strip()
                        for cell in next(csv.reader([text], delimiter=mark, skipinitialspace=True))
                    ]
                return text.split() if mark == " " else [cell.strip() for cell in text.split(mark)]

            names = {_name_and_unit(cell)[0] for cell in split(line[:100_000])}
            if names & set(_HEADINGS["latitude"]) and names & set(_HEADINGS["longitude"]):
                return at, split
    raise SimulatorError(
        "no line names a latitude and a longitude column; save the log as CSV with headings such as "
        "time_s, lat_deg, lon_deg, height_m"
    )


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


def _find_columns(headings: list[str], neighbours: list[list[str]]) -> dict[str, _Column]:
    """`neighbours` are the lines above and below the headings, one of which may give units."""
    parsed = [_name_and_unit(heading) for heading in headings]
    names, columns = [name for name, _ in parsed], {}
    for key, known in _HEADINGS.items():
        name = next((name for name in known if name in names), None)
        if name is None:
            continue
        index, units = names.index(name), _UNITS.get(key, _ANGLE)
        if names.count(name) > 1:
            raise SimulatorError(f"two columns are headed {headings[index]}; remove or rename one")
        beside = [
            word for cells in neighbours for cell in cells[index : index + 1] for word in _words(cell)[:1]
        ]
        unit = parsed[index][1] or next(
            (word for word in beside if word in units), _GARMIN_UNITS.get(name, "")
        )
        if unit not in units and (key in ("height", "speed") or (unit and key not in ("time", "offset"))):
            raise SimulatorError(
                f"the unit of the column {headings[index]} is not clear; name one of {', '.join(units)} "
                f"in its heading, as in `{name} ({next(iter(units))})`"
            )
        columns[key] = _Column(index, headings[index], units.get(unit, 1.0))
    for key in ("time", "height"):
        if key not in columns:
            raise SimulatorError(f"has no {key} column; head one with any of {', '.join(_HEADINGS[key])}")
    return columns


def _read_rows(lines: list[str], at: int, split: Callable[[str], list[str]]) -> Log:
    headings = split(lines[at])
    filled = [
        [line for line in side if re.search(r"\w", line)][:1] for side in (lines[:at][::-1], lines[at + 1 :])
    ]
    columns = _find_columns(headings, [split(line) for side in filled for line in side])
    width = max(index for index, heading in enumerate(headings) if heading) + 1
    last = max(index for index, line in enumerate(lines) if line.strip())
    numbers, rows = [], []
    for index in range(at + 1, last + 1):
        cells = split(lines[index])
        cut_short = index == last and len(cells) < width
        if cut_short or lines[index].lstrip().startswith("#"):
            continue
        cells += [""] * (width - len(cells))
        if not all(re.search(r"\d", cells[columns[key].index]) for key in ("latitude", "longitude", "time")):
            continue  # blank, units, headings again, or from before the first fix
        if any(cells[len(headings) :]):
            raise SimulatorError(
                f"line {index + 1} has more cells than there are headings; "
                "with decimal commas, separate the cells by semicolons"
            )
        numbers.append(index + 1)
        # A position always has decimals, so it shows which mark the file uses.
        decimal = "," if "," in cells[columns["latitude"].index] + cells[columns["longitude"].index] else "."
        row = {key: _value(key, cells[c.index], c, decimal, index + 1) for key, c in columns.items()}
        for key, negative in (("latitude", "S"), ("longitude", "W")):
            at_hemisphere = columns[key].index + 1  # some loggers give it a column of its own
            if "".join(cells[at_hemisphere : at_hemisphere + 1]).upper() == negative:
                row[key] = -abs(row[key])
        rows.append(list(row.values()))
    values = dict(zip(columns, np.reshape(rows, (-1, len(columns))).T, strict=True))
    if rows and ":" in split(lines[numbers[0] - 1])[columns["time"].index]:
        offset_s = np.nan_to_num(values.get("offset", 0.0))
        values["time"] = np.unwrap(values["time"] - offset_s, period=_DAY_S)  # past midnight
    fixed = np.isfinite(values["height"]) & ((values["latitude"] != 0) | (values["longitude"] != 0))
    return Log(np.array(numbers, int), values).rows(fixed)


def _value(key: str, cell: str, column: _Column, decimal: str, line: int) -> float:
    text = cell.replace("\u2212", "-").lstrip("'").rstrip("°")
    if text.lower() in _MISSING:
        return math.nan
    if key == "offset" and (zone := re.fullmatch(r"([-+]?)(\d\d?)(?::(\d\d))?(?::00)?", text)):
        return (int(zone[2]) * 3600 + int(zone[3] or 0) * 60) * (-1 if zone[1] == "-" else 1)
    if key == "time" and (clock := _CLOCK.fullmatch(text)):
        return _seconds_of_day(clock)
    grouping = "." if decimal == "," else ","
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping} '\u202f]\d{{3}})+([{decimal}]\d*)?", text):
        text = re.sub(f"[{grouping} '\u202f]", "", text)
    if grouping in text or not _NUMBER.fullmatch(text := text.replace(",", ".")):
        wanted = "seconds, or a time such as 13:18:41" if key == "time" else f"a number such as 12{decimal}5"
        raise SimulatorError(f"line {line}: {column.heading} = {cell[:40]} will not do; give {wanted}")
    value = float(text) * column.scale
    if not abs(value) < _LIMITS.get(key, 720) + 1e-9:
        raise SimulatorError(
            f"line {line}: {column.heading} = {cell[:40]} is out of range; check it and its unit"
        )
    return value


def _seconds_of_day(clock: re.Match[str]) -> float:
    hour, minute, second, half, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    zone_s = 0.0
    if zone_hours:
        zone_s = int(zone_hours) * 3600 + int(zone_minutes or 0) * (-60 if zone_hours[0] == "-" else 60)
    return hours * 3600 + int(minute) * 60 + float((second or "0").replace(",", ".")) - zone_s
