"""The CSV file with a row for each pulse."""

from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from onboard._errors import OnboardError
from onboard._io.navigation_logs.readings import Columns, Gathering
from onboard._text.table import Table
from onboard._text.table_file import read_parts
from onboard._text.time_columns import DATE_COLUMNS, NO_TIME, TIME_COLUMNS, RowTimes
from onboard.wire._messages import SECOND_NS, Channel

CHANNELS = get_args(Channel)
_KNOWN = {*TIME_COLUMNS, "offset_s", "counter", "delay_s", "attenuation_db", "shift", "channel"}
_WORDS = {"t_ns": "time", "first": "counter"}


def read_pulse_table(path: Path, start_ns: int | None, notes: list[str]) -> Columns:
    """The keys of `pulses` that it gives, and each row's `line`."""
    table, times, gathering = None, RowTimes(), Gathering()
    for table in read_parts(path, lambda names: bool(_KNOWN.intersection(names))):
        gathering.add(_columns(table, times, start_ns))
    if table is None:
        raise OnboardError(f"{path} has no header that names t_ns, offset_s, delay_s, shift or the like")
    notes += table.notes
    if unknown := [name for name in table.names if name and name not in _KNOWN | DATE_COLUMNS]:
        notes.append(f"{path.name}: these columns are not used: {', '.join(unknown)}")
    columns = gathering.joined()
    for key in (key for key in _WORDS if key in columns):
        if (wrong := (np.diff(columns[key], prepend=-1) <= 0) | (columns[key] >= 2**62)).any():
            line = columns["line"][wrong.argmax()]
            raise OnboardError(f"{path}, line {line}: the {_WORDS[key]} must rise, and keep all its digits")
    return columns


def _columns(table: Table, times: RowTimes, start_ns: int | None) -> Columns:
    values = {name: table.floats(name) for name in ("delay_s", "attenuation_db") if table.find([name])}
    empty = {key: np.isnan(column) for key, column in values.items()}

    def add(key: str, column: list[Any], dtype: Any = np.int64) -> None:
        empty[key] = np.array([each is None for each in column], bool)
        values[key] = np.array([each or 0 for each in column], dtype)

    for name, key in (("shift", "shift"), ("counter", "first")):
        if table.find([name]):
            add(key, table.convert(name, partial(_integer, table)))
    if table.find(["channel"]):
        add("channel", table.convert("channel", _channel), "U2")
    if table.find(["offset_s"]):
        if start_ns is None:
            raise OnboardError(f"{table.path} counts offset_s from a start: add the key start under [pulses]")
        offsets_ns = table.counts("offset_s", SECOND_NS)
        add("t_ns", [None if each is None else min(max(start_ns + each, -1), 2**62) for each in offsets_ns])
    elif TIME_COLUMNS & set(table.names):
        values["t_ns"] = times(table)
        empty["t_ns"] = values["t_ns"] == NO_TIME
    for key, lacking in empty.items():
        if lacking.any():
            line, what = table.lines[lacking.argmax()], _WORDS.get(key, key)
            raise OnboardError(f"{table.path}, line {line}: the cell for the pulse's {what} is empty")
    return values | {"line": table.lines}


def _integer(table: Table, cell: str) -> int:
    if cell.isdecimal() and len(cell) <= 18:
        return int(cell)
    number = table.number(cell)
    if abs(number) >= 2**62 or number % 1:
        raise ValueError("which is not a whole number of 62 bits")
    return int(number)


def _channel(cell: str) -> str:
    if cell.upper() not in CHANNELS:
        raise ValueError("not HH, HV, VH or VV")
    return cell.upper()
