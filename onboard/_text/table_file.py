"""The one reader of tables of text, as loggers, people and spreadsheets save them.

`csv` splits the lines. It cannot find a header under a title, so that is searched for here, and the
delimiter (comma, semicolon, tab, bar or spaces) is the one under which the caller recognises its columns.
Comments, empty rows, repeated headers and a last line that is cut short are left out.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, compress, pairwise, repeat
from pathlib import Path

import numpy as np

from onboard._errors import OnboardError
from onboard._text.decoding import read_pieces
from onboard._text.table import SEPARATOR, Table

_HEADER_WITHIN_LINES = 200
_PART_CHARACTERS = 1 << 21
_UNITS = {
    *("m", "metres", "meters", "ft", "feet", "mps", "kt", "kn", "knots", "km_h"),
    *("s", "ms", "us", "ns", "deg", "degrees", "rad"),
}
_SAME_UNIT = {"metres": "m", "meters": "m", "feet": "ft", "kn": "kt", "knots": "kt", "degrees": "deg"}
_ONE_READING = re.compile(r"[-+]?(?:\d+([.,])(?:\d{1,2}|\d{4,})|(?:0|\d{4,})([.,])\d{3})(?:[eE].*)?")
_OPEN_CELL, _REMARK_LINES = re.compile(r'(^|[,;\t|])"[^",;\t|][^"]*$'), 8
_COMMENT_MARKS = ("#", "%", "//")

IsHeader = Callable[[list[str]], bool]


def read_table(path: Path, is_header: IsHeader, unnamed_columns: bool = False) -> Table | None:
    """The table under the first line whose column names satisfy `is_header`, if there is one.

    With `unnamed_columns`, cells may also stand under empty headings at the header's end.
    """
    if not (parts := list(read_parts(path, is_header, unnamed_columns))):
        return None
    lines, rows = np.concatenate([part.lines for part in parts]), [row for part in parts for row in part.rows]
    return replace(parts[-1], lines=lines, rows=rows)


def read_parts(path: Path, is_header: IsHeader, unnamed_columns: bool = False) -> Iterator[Table]:
    """The same table, a few megabytes at a time. The parts share their `notes`."""
    reader, first_line = None, 1
    pieces = (_normalised(piece) for piece in read_pieces(path, _PART_CHARACTERS))
    for piece, following in pairwise(chain(pieces, [""])):
        lines, start = piece.removesuffix("\n").split("\n"), 0
        if reader is None:
            if not (found := _find_header(path, lines, is_header)):
                return
            start, delimiter, headings = found
            sides = (lines[: start - 1][::-1], lines[start:])
            nearest = (next(filter(re.compile(r"\w").search, side), "") for side in sides)
            header = Table(
                path,
                headings,
                [_column_name(cell) for cell in headings],
                [_split(path, each, delimiter) for each in nearest],
                lambda: read_parts(path, is_header, unnamed_columns),
            )
            reader = _RowReader(header, delimiter, is_header, unnamed_columns)
        yield reader.part(lines[start:], first_line + start, is_last=not following or following.isspace())
        first_line += len(lines)


def _normalised(text: str) -> str:
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").replace("−", "-")


def _column_name(heading: str) -> str:
    """ "Height (m)" is height_m, "Speed [m/s]" is speed_mps, and "Time (hh:mm:ss)" is time."""
    text = re.sub(r"m/s(ec)?", "mps", heading.lower()).replace("°", " deg").replace("μ", "u")
    return re.sub(r"_(yyyy_mm_dd|hh_mm(_ss(_s+)?)?)$", "", "_".join(re.findall(r"[a-z0-9]+", text)))


def _find_header(path: Path, lines: list[str], is_header: IsHeader) -> tuple[int, str, list[str]] | None:
    """How many lines go before the rows, the delimiter and the headings."""
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in ",;\t| ":
            headings = _split(path, line.lstrip("#% "), delimiter)
            if is_header([_column_name(cell) for cell in headings]):
                return index + 1, delimiter, headings
    return None


def _split(path: Path, line: str, delimiter: str) -> list[str]:
    try:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise OnboardError(f"{path} is not a table of text") from None
    return [cell.strip() for cell in cells]


class _RowReader:
    """Most lines are plainly rows and are handled in bulk. Only the others are looked at one by one."""

    def __init__(self, header: Table, delimiter: str, is_header: IsHeader, unnamed_columns: bool) -> None:
        self._header, self._delimiter, self._is_header = header, delimiter, is_header
        self._named = max(index for index, name in enumerate(header.names) if name) + 1
        self._most = len(header.names) if unnamed_columns else self._named
        self._title_rows = [header.names.copy()]  # a row of units changes the table's
        self._has_rows = False

    def part(self, lines: list[str], first_line: int, is_last: bool) -> Table:
        while is_last and lines and not lines[-1].strip():
            lines.pop()
        _join_broken_cells(lines)
        rows = [row.rstrip(SEPARATOR + " ") for row in self._separated(lines)]
        cells = np.fromiter(map(str.count, rows, repeat(SEPARATOR)), int, len(rows)) + 1
        kept = np.ones(len(rows), bool)

        def look_at(index: int) -> None:
            kept[index] = self._is_row(lines[index], first_line + index, is_last and index == len(rows) - 1)
            rows[index] = SEPARATOR.join(rows[index].split(SEPARATOR)[: self._most])
            cells[index] = min(cells[index], self._most)

        start = 0
        while not self._has_rows and start < len(rows):
            look_at(start)
            self._has_rows, start = bool(kept[start]), start + 1
        heading = re.escape(self._header.headings[0]) or "#"
        plain = re.compile(rf"(?!\s*(?:[#%]|//|{heading}))\D*\d(?<![a-z]\d)", re.IGNORECASE).match
        odd = np.array([not (row[:1].isdigit() or plain(row)) for row in rows], bool) | (cells > self._most)
        odd[-1:] = True
        for index in np.flatnonzero(odd[start:]).tolist():
            look_at(start + index)
        if (lacking := len(self._header.names) - cells).any():
            rows = [row + SEPARATOR * count for row, count in zip(rows, lacking.tolist(), strict=True)]
        rows = list(compress(rows, kept.tolist()))
        self._header.decimal_mark = self._header.decimal_mark or _decimal_mark(rows[:1000])
        return replace(self._header, lines=first_line + np.flatnonzero(kept), rows=rows)

    def _separated(self, lines: list[str]) -> list[str]:
        delimiter = self._delimiter
        if delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        if not any('"' in line for line in lines):
            return [line.replace(delimiter, SEPARATOR) for line in lines]
        with suppress(csv.Error):
            rows = list(map(SEPARATOR.join, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
            if len(rows) == len(lines):  # or else a stray quote has swallowed the lines after it
                return rows
        return [SEPARATOR.join(_split(self._header.path, line, delimiter)) for line in lines]

    def _is_row(self, line: str, number: int, is_last: bool) -> bool:
        path = self._header.path
        cells = _split(path, line, self._delimiter)
        if not any(cells) or line.lstrip().startswith(_COMMENT_MARKS):
            return False
        if not any(re.match(r"[^a-zA-Z]?\d", cell) for cell in cells) and self._is_title_row(cells):
            return False
        if any(cells[self._most :]):
            raise OnboardError(
                f"{path}, line {number} has more cells than the header has names: if commas mark the "
                "decimals, separate the cells with semicolons"
            )
        if is_last and self._has_rows and len(cells) < self._named:
            self._header.notes.append(f"{path.name}: the last line is cut short, and is left out")
            return False
        return True

    def _is_title_row(self, cells: list[str]) -> bool:
        """Whether a line with no number repeats the header, or adds units or other names to it."""
        names, known = [_column_name(cell) for cell in cells], self._header.names
        if self._has_rows or names in self._title_rows:
            return names in self._title_rows
        if self._named == 1 and names[0] not in _UNITS:  # a column of words
            return False
        self._title_rows.append(names)
        if self._is_header(names):
            self._header.other_names = names[: len(known)]
        for index, unit in enumerate(names[: len(known)]):
            own = next((each for each in _UNITS if known[index].endswith(f"_{each}")), None)
            if unit in _UNITS and own is None:
                known[index] += f"_{unit}"
            elif own and unit in _UNITS and _SAME_UNIT.get(own, own) != _SAME_UNIT.get(unit, unit):
                raise OnboardError(
                    f"{self._header.path}: the row of units gives {unit} for {known[index]}: mend one"
                )
        return True


def _join_broken_cells(lines: list[str]) -> None:
    """A spreadsheet quotes a remark that has line breaks. Its row is put on its first line."""
    odd = [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    for first, last in pairwise(odd):
        # An inch or a second of arc has a quote too, but that opens no cell.
        if (
            last - first < _REMARK_LINES
            and _OPEN_CELL.search(lines[first])
            and not _OPEN_CELL.search(lines[last])
        ):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]


def _decimal_mark(rows: list[str]) -> str | None:
    """That of the first number that can be read in only one way."""
    matches = (_ONE_READING.fullmatch(cell.strip()) for row in rows for cell in row.split(SEPARATOR))
    return next((match[1] or match[2] for match in matches if match), None)
