"""A table's cells as numbers, column by column.

Numbers may have a decimal comma and grouped thousands. A cell that could mean two things is refused with
its line.
"""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache, cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from onboard._errors import OnboardError

SEPARATOR = "\0"  # which decoded text never holds
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.IGNORECASE)
_NUMERALS = b"0123456789+-.eE \0"


@dataclass
class Table:
    """Some or all of the rows under a header."""

    path: Path
    headings: list[str]  # as written
    names: list[str]  # as in height_m; a row of units under the header completes them
    beside_header: list[list[str]]  # the nearest lines above and below, which may give units
    whole: Callable[[], Iterable["Table"]]  # reads every part of the file again
    other_names: list[str] = field(default_factory=list)  # from a second header, as a Garmin G3X writes
    lines: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # each row's, from 1
    rows: list[str] = field(default_factory=list)  # a cell for each name, joined by SEPARATOR
    notes: list[str] = field(default_factory=list)
    decimal_mark: str | None = None  # None if no number shows it

    def take(self, chosen: np.ndarray) -> "Table":
        """The rows that a mask chooses."""
        return replace(self, lines=self.lines[chosen], rows=list(compress(self.rows, chosen.tolist())))

    def find(self, names: Iterable[str]) -> str | None:
        """The first of some names that a column has."""
        name = next((name for name in names if name in self.names or name in self.other_names), None)
        if name and self.names.count(name) > 1:
            raise OnboardError(f"{self.path} has two columns called {name}: rename or remove one")
        return name

    def _index(self, name: str) -> int:
        return (self.names if name in self.names else self.other_names).index(name)

    @cached_property
    def _all_cells(self) -> list[str]:
        return SEPARATOR.join(self.rows).split(SEPARATOR) if self.rows else []

    def _column(self, index: int) -> list[str]:
        if index < len(self.names) // 4:  # the time, which is often all that is wanted of a row
            return [row.split(SEPARATOR, index + 1)[index] for row in self.rows]
        return self._all_cells[index :: len(self.names)]

    def cells(self, name: str) -> list[str]:
        # A spreadsheet marks a cell as text with an apostrophe.
        cells = [cell.strip().lstrip("'") for cell in self._column(self._index(name))]
        return [cell if len(cell) > 4 or cell.lower() not in _MISSING else "" for cell in cells]

    def convert(self, name: str, convert: Callable[[str], object], cells: list[str] | None = None) -> list:
        """A column, with None for its empty cells. A `ValueError` is reported with its place."""
        values, convert = [], cache(convert)
        for cell in cells or self.cells(name):
            try:
                values.append(convert(cell) if cell else None)
            except (ValueError, OverflowError) as error:
                line = self.lines[len(values)]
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

    def _plain(self, cells: list[str]) -> list[str] | None:
        """Cells that Python can read as they are, if nothing in them needs `number`."""
        text = SEPARATOR.join(cells)
        if self.decimal_mark == ",":
            if "." in text:
                return None
            text = text.replace(",", ".")
            cells = text.split(SEPARATOR) if cells else []
        return None if text.encode().translate(None, _NUMERALS) else cells

    def floats(self, name: str, scale: float = 1.0, cells: list[str] | None = None) -> np.ndarray:
        """NaN for an empty cell."""
        with suppress(ValueError):
            if plain := self._plain(cells or self._column(self._index(name))):
                return np.fromiter(map(float, plain), float, len(plain)) * scale
        cells = cells or self.cells(name)
        with suppress(ValueError):
            if plain := self._plain(cells):
                return np.array([float(cell) if cell else math.nan for cell in plain]) * scale
        unit = name.rpartition("_")[2].replace("mps", "m/s")  # which a cell may repeat
        values = self.convert(name, lambda cell: float(self.number(cell.removesuffix(unit).rstrip())), cells)
        return np.array(values, float) * scale

    def counts(self, name: str, scale: int) -> list[int | None]:
        """A column times `scale`, exactly but for a last fraction. None for an empty cell."""
        cells = self.cells(name)
        if (plain := self._plain(cells)) and "e" not in "".join(plain).lower():
            with suppress(ArithmeticError):
                return [int(Decimal(cell) * scale) if cell else None for cell in plain]
        return self.convert(name, lambda cell: int(self.number(cell) * scale), cells)

    def angles(self, name: str, hemispheres: str) -> np.ndarray:
        """Latitudes ("NS") or longitudes ("EW"): signed, or with the hemisphere in some cell."""
        index, letter = self._index(name), hemispheres[1]
        cells, negative = self._column(index), np.zeros(len(self.rows), bool)
        if any(each in "".join(cells) for each in hemispheres):
            cells = self.cells(name)
            negative |= [letter in cell[:1] + cell[-1:] for cell in cells]
            angles = self.floats(name, cells=[cell.strip(hemispheres + "° ") or cell for cell in cells])
        else:
            angles = self.floats(name)
        hints, words = (name[:3], "hemi", hemispheres.lower()), (letter, "SOUTH" if letter == "S" else "WEST")
        for other, title in enumerate(self.names):
            if other == index + 1 or (
                other != index and any(hint in title.replace("_", "") for hint in hints)
            ):
                column = self._column(other)
                if letter in "".join(column).upper():
                    negative |= [cell.strip().upper() in words for cell in column]
        return np.where(negative, -abs(angles), angles)
