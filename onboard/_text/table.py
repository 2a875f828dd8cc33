"""The one reader of tables of text, as loggers, people and spreadsheets save them.

`csv` splits the lines. It cannot find a header under a title, so that is searched for here, and the
delimiter (comma, semicolon, tab, bar or spaces) is the one under which the caller recognises its columns.
Comments, empty rows, repeated headers and a last line that is cut short are left out. Numbers may have a
decimal comma and grouped thousands. A cell that could mean two things is refused with its line.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from onboard._errors import OnboardError
from onboard._text.decoding import read_text
from onboard._text.times import has_date, is_day_first, written_time_ns

_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_HEADER_WITHIN_LINES = 200
_UNITS = {
    *("m", "metres", "meters", "ft", "feet", "mps", "kt", "kn", "knots", "km_h"),
    *("s", "ms", "us", "ns", "deg", "degrees", "rad"),
}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.IGNORECASE)
_ONE_READING = re.compile(r"[-+−]?(?:\d+([.,])(?:\d{1,2}|\d{4,})|(?:0|\d{4,})([.,])\d{3})(?:[eE].*)?")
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


def _column_name(heading: str) -> str:
    """ "Height (m)" is height_m, and "Speed [m/s]" is speed_mps."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("m/s", "mps").replace("°", " deg")
    return "_".join(re.findall(r"[a-z0-9]+", text))


@dataclass
class Table:
    """The cells under a header, as text, and their conversion column by column."""

    path: Path
    headings: list[str]  # as written
    names: list[str]  # as in height_m; a row of units under the header completes them
    beside_header: list[list[str]]  # the nearest lines above and below, which may give units
    rows: list[tuple[int, list[str]]]  # each line's number, from 1, and its cells
    notes: list[str]
    decimal_mark: str | None = None  # None if no number shows it

    def find(self, names: Iterable[str]) -> str | None:
        """The first of some names that a column has."""
        name = next((name for name in names if name in self.names), None)
        if name and self.names.count(name) > 1:
            raise OnboardError(f"{self.path} has two columns called {name}: rename or remove one")
        return name

    def cells(self, name: str) -> list[str]:
        index = self.names.index(name)
        # A spreadsheet marks a cell as text with an apostrophe.
        cells = (row[index].lstrip("'").replace("−", "-") for _, row in self.rows)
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
        cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell.rstrip("°"))
        if "," in cell or ("." in cell and self.decimal_mark != "."):
            mark = self.decimal_mark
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

    def angles(self, name: str, hemispheres: str) -> list[float | None]:
        """Latitudes ("NS") or longitudes ("EW"): signed, or with the hemisphere in the cell or the next."""
        negative, cells, after = hemispheres[1], self.cells(name), self.names.index(name) + 1
        for index, (_, row) in enumerate(self.rows):
            if cells[index] and "".join(row[after : after + 1]).upper() == negative:
                cells[index] += negative

        def signed(cell: str) -> float:
            angle = float(self.number(cell.strip(hemispheres + "° ")))
            return -abs(angle) if negative in cell[0] + cell[-1] else angle

        return self.convert(name, signed, cells)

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
        if day and day != name and not any(map(has_date, cells[:20])):
            days = (re.sub(r"[T ]0?0:00(:00)?Z?$", "", cell) for cell in self.cells(day))
            cells = [f"{one} {two}" if one and two else "" for one, two in zip(days, cells, strict=True)]
        if zone := self.find(("utcofst", "utc_offset")):
            cells = [cell and cell + offset for cell, offset in zip(cells, self.cells(zone), strict=True)]
        day_first = is_day_first(cells)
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


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], unnamed_columns: bool = False
) -> Table | None:
    """The table under the first line whose column names satisfy `is_header`, if there is one.

    With `unnamed_columns`, cells may also stand under empty headings at the header's end.
    """
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in ",;\t| ":
            headings = _split(path, line.lstrip("#% "), delimiter)
            if is_header(names := [_column_name(cell) for cell in headings]):
                sides = (lines[:start][::-1], lines[start + 1 :])
                nearest = (next(filter(re.compile(r"\w").search, side), "") for side in sides)
                beside = [_split(path, each, delimiter) for each in nearest]
                table = Table(path, headings, names, beside, [], [])
                _read_rows(table, lines, start, delimiter, unnamed_columns)
                return table
    return None


def _split(path: Path, line: str, delimiter: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line).replace("\ufeff", "").replace("\u200b", "")
    try:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise OnboardError(f"{path} is not a table of text") from None
    return [cell.strip() for cell in cells]


def _read_rows(table: Table, lines: list[str], start: int, delimiter: str, unnamed_columns: bool) -> None:
    path, names = table.path, table.names.copy()  # a row of units changes the table's
    width = max(index for index, name in enumerate(names) if name) + 1
    last = max(index for index, line in enumerate(lines) if line.strip())
    for index in range(start + 1, last + 1):
        cells = _split(path, lines[index], delimiter)
        if not any(cells) or lines[index].lstrip().startswith(("#", "%", "//")):
            continue
        if not any(cell[:1].isdigit() or cell[1:2].isdigit() for cell in cells) and (
            not table.rows or [_column_name(cell) for cell in cells] == names
        ):
            _take_units(table, cells)
        elif any(cells[len(names) if unnamed_columns else width :]):
            raise OnboardError(
                f"{path}, line {index + 1} has more cells than the header has names: if commas mark the "
                "decimals, separate the cells with semicolons"
            )
        elif index == last and table.rows and len(cells) < width:
            table.notes.append(f"{path.name}: the last line is cut short, and is left out")
        else:
            table.rows.append((index + 1, cells + [""] * (len(names) - len(cells))))
    # The decimal mark is that of the first number that can be read in only one way.
    matches = (_ONE_READING.fullmatch(cell) for _, row in table.rows[:1000] for cell in row)
    table.decimal_mark = next((match[1] or match[2] for match in matches if match), None)


def _take_units(table: Table, cells: list[str]) -> None:
    """A row of units under the header completes the names."""
    for index, unit in enumerate(map(_column_name, cells[: len(table.names)])):
        name = table.names[index]
        if unit in _UNITS and not any(name.endswith(f"_{each}") for each in _UNITS):
            table.names[index] += f"_{unit}"
