"""Tables of text as people and spreadsheets save them. What could mean two things is refused."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from pathlib import Path

from onboard._errors import OnboardError
from onboard._text.decoding import read_text

_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_HEADER_WITHIN = 200
_UNITS = {
    *("m", "metres", "meters", "ft", "feet", "mps", "kt", "kn", "knots", "km_h"),
    *("s", "ms", "us", "ns", "deg", "degrees", "rad"),
}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.IGNORECASE)
_TIME = re.compile(
    r"(?P<date>.+?)(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" *(?P<half>[AP]M)? *(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")


def column_name(heading: str) -> str:
    """ "Height (m)" is height_m, and "Speed [m/s]" is speed_mps."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("m/s", "mps").replace("°", " deg")
    return "_".join(re.findall(r"[a-z0-9]+", text))


@dataclass
class Table:
    """`rows` pairs each line's number with its cells. A row that is cut short is not among them."""

    path: Path
    names: list[str]
    rows: list[tuple[int, list[str]]]
    notes: list[str]

    def find(self, names: Iterable[str]) -> str | None:
        """The first of some names that a column has."""
        name = next((name for name in names if name in self.names), None)
        if name and self.names.count(name) > 1:
            raise OnboardError(f"{self.path} has two columns called {name}: rename or remove one")
        return name

    def cells(self, name: str) -> list[str]:
        index = self.names.index(name)
        cells = (row[index] for _, row in self.rows)
        return ["" if cell.lower() in _MISSING else cell for cell in cells]

    def convert(self, name: str, convert: Callable[[str], object], cells: list[str] | None = None) -> list:
        """A column, with None for its empty cells. A `ValueError` is reported with its place."""
        values = []
        for (line, _), cell in zip(self.rows, cells or self.cells(name), strict=True):
            try:
                values.append(convert(cell) if cell else None)
            except (ValueError, OverflowError) as error:
                raise OnboardError(f"{self.path}, line {line}: {name} is {cell[:60]!r}, {error}") from None
        return values

    def number(self, cell: str) -> Decimal:
        """Exact, since a time in nanoseconds has more digits than a float."""
        cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell.replace("−", "-"))
        if "," in cell or ("." in cell and self._decimal_mark != "."):
            mark = self._decimal_mark
            if mark is None and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
                raise ValueError("whose comma may mark decimals or thousands: write it with no comma")
            mark = mark or ("," if cell.rfind(",") > cell.rfind(".") and cell.count(",") == 1 else ".")
            group = "." if mark == "," else ","
            if group in cell and not re.fullmatch(rf"[-+]?\d{{1,3}}(\{group}\d{{3}})+(\{mark}\d*)?", cell):
                raise ValueError(f"but elsewhere the decimal mark is {mark!r}: use one throughout")
            cell = cell.replace(group, "").replace(mark, ".")
        if not _PLAIN.fullmatch(cell):
            raise ValueError("which is not a number")
        return Decimal(cell)

    def floats(self, name: str, scale: float = 1.0) -> list[float | None]:
        return self.convert(name, lambda cell: float(self.number(cell)) * scale)

    def times_ns(self) -> list[int | None]:
        """From whichever columns give the time, as nanoseconds since 1970 UTC."""
        if name := self.find(_COUNTED_TIMES):
            unit_ns = _COUNTED_TIMES[name]
            return self.convert(name, lambda cell: int(self.number(cell) * unit_ns))
        name = self.find(_WRITTEN_TIMES)
        day = self.find(("date", "utc_date", "date_utc", "lcl_date"))
        if not (name := name or day):
            raise OnboardError(f"{self.path} has no time: add a column t_ns, unix_s or utc")
        cells = self.cells(name)
        if day and day != name and not any(map(_TIME.fullmatch, cells[:20])):
            days = (re.sub(r"[T ]0?0:00(:00)?Z?$", "", cell) for cell in self.cells(day))
            cells = [f"{one} {two}" if one and two else "" for one, two in zip(days, cells, strict=True)]
        if zone := self.find(("utcofst", "utc_offset")):
            cells = [cell and cell + offset for cell, offset in zip(cells, self.cells(zone), strict=True)]
        day_first = _day_first(cells)
        return self.convert(name, lambda cell: self._time_ns(cell, day_first), cells)

    def _time_ns(self, cell: str, day_first: bool | None) -> int:
        if ":" in cell:
            return written_time_ns(cell, day_first)
        count = self.number(cell)
        # Between 1990 and 2100, no two units give the same count.
        for unit_ns in (10**9, 10**6, 10**3, 1):
            if 6.3e17 < count * unit_ns < 4.1e18:
                return int(count * unit_ns)
        raise ValueError("which is not a time since 1970: if it is the pulses' clock, call the column time_s")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark in the first number that can be read in only one way."""
        telling = re.compile(r"[-+−]?(?:\d+([.,])(?:\d{1,2}|\d{4,})|(?:0|\d{4,})([.,])\d{3})(?:[eE].*)?")
        matches = (telling.fullmatch(cell) for _, row in self.rows[:1000] for cell in row)
        return next((match[1] or match[2] for match in matches if match), None)


_COUNTED_TIMES = {
    f"{stem}_{unit}": unit_ns
    for stem in ("t", "time", "unix", "unix_time", "timestamp")
    for unit, unit_ns in (("ns", 1), ("us", 10**3), ("ms", 10**6), ("s", 10**9))
}
_WRITTEN_TIMES = (
    *("utc", "time_utc", "utc_time", "datetime", "date_time", "datetime_utc", "timestamp", "timestamp_utc"),
    *("time", "t", "unix", "unix_time", "lcl_time"),
)
TIME_COLUMNS = {*_COUNTED_TIMES, *_WRITTEN_TIMES}


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> Table | None:
    """The table under the first line whose column names satisfy `is_header`, if there is one."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t| ":
            names = [column_name(cell) for cell in _split(path, line.lstrip("#% "), delimiter)]
            if is_header(names):
                return _table(path, names, lines, start, delimiter)
    return None


def _split(path: Path, line: str, delimiter: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).replace("\ufeff", "").replace("\u200b", "")
    try:
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise OnboardError(f"{path} is not a table of text") from None
    return [cell.strip() for cell in cells]


def _table(path: Path, names: list[str], lines: list[str], start: int, delimiter: str) -> Table:
    table = Table(path, names.copy(), [], [])  # a row of units changes the copy
    width = max(index for index, name in enumerate(names) if name) + 1
    last = max(index for index, line in enumerate(lines) if line.strip())
    for index in range(start + 1, last + 1):
        cells = _split(path, lines[index], delimiter)
        if not any(cells) or lines[index].lstrip().startswith(("#", "%", "//")):
            continue
        if not any(cell[:1].isdigit() or cell[1:2].isdigit() for cell in cells) and (
            not table.rows or [column_name(cell) for cell in cells] == names
        ):
            _take_units(table, cells)
        elif any(cells[width:]):
            raise OnboardError(
                f"{path}, line {index + 1} has more cells than the header has names: if commas mark the "
                "decimals, separate the cells with semicolons"
            )
        elif index == last and table.rows and len(cells) < width:
            table.notes.append(f"{path.name}: the last line is cut short, and is left out")
        else:
            table.rows.append((index + 1, cells + [""] * (len(names) - len(cells))))
    return table


def _take_units(table: Table, cells: list[str]) -> None:
    """A row of units under the header completes the names."""
    for index, unit in enumerate(map(column_name, cells[: len(table.names)])):
        name = table.names[index]
        if unit in _UNITS and not any(name.endswith(f"_{each}") for each in _UNITS):
            table.names[index] += f"_{unit}"


def _day_first(cells: list[str]) -> bool | None:
    """Whether dates such as 01/02/2026 put the day first, if any of them shows it."""
    for cell in cells:
        match = re.match(r"(\d\d?)[-/](\d\d?)[-/]\d", cell)
        if match and max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    return None


def written_time_ns(text: str, day_first: bool | None = None) -> int:
    """A date and a time of day, which is UTC unless it gives an offset. Raises `ValueError`."""
    match = _TIME.fullmatch(text.strip())
    if not match:
        raise ValueError("which is not a date and time such as 2026-05-04T10:30:00.25Z")
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    try:
        day = _date(match["date"], day_first)
        minute = datetime(day.year, day.month, day.day, hour, int(match["minute"]), tzinfo=UTC)
    except ValueError as error:
        raise ValueError(f"which cannot be read ({error}): write it as 2026-05-04T10:30:00.25Z") from None
    offset_s = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    second_ns = int(Decimal((match["second"] or "0").replace(",", ".")) * 10**9)
    return (int(minute.timestamp()) + (offset_s if match["sign"] == "-" else -offset_s)) * 10**9 + second_ns


def wire_time_ns(text: str) -> int:
    """As `written_time_ns`, for a time that the wire must be able to carry."""
    if not 0 < (t_ns := written_time_ns(text)) < 2**62:
        raise ValueError("which is not between the years 1970 and 2116")
    return t_ns


def _date(text: str, day_first: bool | None) -> date:
    if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", text):
        return date(*(int(part) for part in match.groups() if part))
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})", text):
        one, two, year = int(match[1]), int(match[3]), int(match[4])
        if match[2] != "." and day_first is None and one != two:
            raise ValueError("the day and the month could be either way round")
        return date(year, two, one) if day_first or match[2] == "." else date(year, one, two)
    for form in _NAMED_MONTHS:
        try:
            return datetime.strptime(" ".join(re.findall(r"\w+", text)), form).date()
        except ValueError:
            continue
    raise ValueError("the date is in no known form")


def utc_text(t_ns: int) -> str:
    """ISO 8601, to the millisecond."""
    if not 0 <= t_ns < 2**63:
        return f"{t_ns:.3g} ns"
    return datetime.fromtimestamp(t_ns // 10**9, UTC).strftime(
        f"%Y-%m-%dT%H:%M:%S.{t_ns // 10**6 % 1000:03}Z"
    )
