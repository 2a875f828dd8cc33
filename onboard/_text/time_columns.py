"""Each row's time, from whichever columns of a table give it."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from onboard._errors import OnboardError
from onboard._text.table import Table
from onboard._text.times import has_date, has_zone, is_day_first, time_of_day_ns, written_time_ns

NO_TIME = -(2**63)
_DAY_NS = 86_400 * 10**9
# Between 1990 and 2100, no two units give the same count.
_EARLIEST_NS, _LATEST_NS = 6.3e17, 4.1e18
_COUNTED = {
    f"{stem}_{unit}": unit_ns
    for stem in ("t", "time", "unix", "unix_time", "timestamp")
    for unit, unit_ns in (("ns", 1), ("us", 10**3), ("ms", 10**6), ("s", 10**9))
}
_IN_UTC = ("utc", "time_utc", "utc_time", "datetime_utc", "timestamp_utc")
_LOCAL = ("lcl_time", "local_time", "time_local")
_WRITTEN = (*_IN_UTC, "datetime", "date_time", "timestamp", "time", "t", "unix", "unix_time", *_LOCAL)
_UTC_DATES = ("utc_date", "date_utc")
_LOCAL_DATES = ("lcl_date", "local_date", "date_local")
# Each column's unit in minutes, for an offset that is a bare number.
_OFFSETS = dict.fromkeys(("utcofst", "utc_offset", "utc_offset_h", "utc_offset_hours"), 60.0)
_OFFSETS |= dict.fromkeys(("tz_offset", "timezone_offset", "time_zone", "timezone", "tz"), 60.0)
_OFFSETS |= {"utc_offset_min": 1.0, "utc_offset_minutes": 1.0, "utc_offset_s": 1 / 60}
TIME_COLUMNS = {*_COUNTED, *_WRITTEN}
DATE_COLUMNS = {"date", *_UTC_DATES, *_LOCAL_DATES, *_OFFSETS}
# Any line, as what goes before its seconds, the seconds, and the rest.
_SECONDS = re.compile(r"^([^:\n]*(?::\d\d)?)(?::(\d\d(?:[.,]\d{1,9})?)(?![\d.,:]))?(.*)", re.MULTILINE)


class RowTimes:
    """Reads the parts of one table in turn, as nanoseconds since 1970 UTC, or `NO_TIME`.

    `near_ns` is a time on the clock that is wanted, for a table that also counts from a logger's start.
    """

    def __init__(self, near_ns: int = 0) -> None:
        self._near_ns = near_ns
        self._day_first: dict[str, bool | None] = {}

    def __call__(self, table: Table) -> np.ndarray:
        if counted := table.find(_COUNTED):
            t_ns = _as_array(table.counts(counted, _COUNTED[counted]))
            if not (t_ns.max(initial=0) < _EARLIEST_NS < self._near_ns and self._has_dates(table)):
                return t_ns
        name, day = table.find(_WRITTEN), table.find(("date", *_UTC_DATES, *_LOCAL_DATES))
        if not (name := name or day):
            raise OnboardError(f"{table.path} has no time: add a column t_ns, unix_s or utc")
        cells = table.cells(name)
        if ":" not in "".join(cells) and day in (None, name):
            return _since_1970_ns(table, name)
        if day in (None, name) or any(map(has_date, cells[:20])):
            return self._written_ns(table, name, cells, None)
        if name in _IN_UTC and not table.find(_UTC_DATES) and (local_ns := self._local_ns(table)) is not None:
            return _on_nearest_day(_by_minute(table, name, cells, time_of_day_ns), local_ns)
        if name in _IN_UTC and day in _LOCAL_DATES and (zone := table.find(_OFFSETS)):
            noon_ns = self._written_ns(table, zone, ["12:00"] * len(cells), day)
            return _on_nearest_day(_by_minute(table, name, cells, time_of_day_ns), noon_ns)
        return self._written_ns(table, name, cells, (name in _IN_UTC and table.find(_UTC_DATES)) or day)

    def _has_dates(self, table: Table) -> bool:
        name = table.find(_WRITTEN)
        return bool(name and (table.find(["date"]) or any(map(has_date, table.cells(name)[:20]))))

    def _local_ns(self, table: Table) -> np.ndarray | None:
        """From the local date and time, which can tell the day of a UTC time that has no date of its own."""
        name, day = table.find((*_LOCAL, "time")), table.find((*_LOCAL_DATES, "date"))
        if not (name and day and (day != "date" or table.find(_OFFSETS))):
            return None
        cells = table.cells(name)
        return self._written_ns(table, name, cells, day) if ":" in "".join(cells) else None

    def _written_ns(self, table: Table, name: str, cells: list[str], day: str | None) -> np.ndarray:
        if day:
            date = cache(partial(re.sub, r"[T ]0?0:00(:00)?Z?$", ""))
            days = table.cells(day)
            cells = [
                f"{date(one)} {two}" if one and two else "" for one, two in zip(days, cells, strict=True)
            ]
        first = next(filter(None, cells), "")
        if (dated := day or name) not in self._day_first and re.match(r"\d\d?[-/]\d\d?[-/]\d", first):
            orders = (is_day_first(list(set(part.cells(dated)))) for part in table.whole())
            self._day_first[dated] = next((order for order in orders if order is not None), None)
        t_ns = _by_minute(table, name, cells, partial(_instant_ns, table, self._day_first.get(dated)))
        if name in _IN_UTC or has_zone(first):
            return t_ns
        if (zone := table.find(_OFFSETS)) and any(offsets := table.cells(zone)):
            offset_ns = _as_array(table.convert(zone, partial(_offset_ns, table, _OFFSETS[zone]), offsets))
            return np.where((t_ns == NO_TIME) | (offset_ns == NO_TIME), NO_TIME, t_ns - offset_ns)
        note = f"{table.path.name}: {name} is taken as UTC; if it is not, add a column utc_offset"
        if name in _LOCAL and first and not table.find(_IN_UTC) and note not in table.notes:
            table.notes.append(note)
        return t_ns


def _as_array(times_ns: list[int | None]) -> np.ndarray:
    with suppress(TypeError, OverflowError):
        return np.array(times_ns, np.int64)
    return np.array([NO_TIME if each is None else _bounded(each) for each in times_ns], np.int64)


def _bounded(t_ns: int) -> int:
    return min(max(t_ns, -(2**62)), 2**63 - 2 * _DAY_NS)


def _by_minute(table: Table, name: str, cells: list[str], parse: Callable[[str], int]) -> np.ndarray:
    """Parsing is slow, so it is done once for each minute, and the seconds are added."""
    if not cells:
        return np.empty(0, np.int64)
    parts = _SECONDS.findall("\n".join(cells))
    minutes = [before + after for before, _, after in parts]
    try:
        known = {minute: _bounded(parse(minute)) if minute else NO_TIME for minute in set(minutes)}
    except (ValueError, OverflowError):
        return _as_array(table.convert(name, parse, cells))  # which names the line
    seconds = [float(part[1].replace(",", ".") or 0) for part in parts]
    t_ns = np.fromiter(map(known.__getitem__, minutes), np.int64, len(cells))
    return t_ns + np.rint(np.multiply(seconds, 1e9)).astype(np.int64)


def _instant_ns(table: Table, day_first: bool | None, cell: str) -> int:
    if ":" in cell or not re.search(r"\d", cell):
        return written_time_ns(cell, day_first)
    count = table.number(cell)
    return int(count * _unit_ns(float(count)))


def _unit_ns(count: float) -> int:
    for unit_ns in (10**9, 10**6, 10**3, 1):
        if _EARLIEST_NS < count * unit_ns < _LATEST_NS:
            return unit_ns
    raise ValueError(
        "which is not a time since 1970: give UTC, or if the pulses count these same seconds, call the "
        "column time_s"
    )


def _since_1970_ns(table: Table, name: str) -> np.ndarray:
    """Counts whose unit only their size shows."""
    counts = table.floats(name)
    with suppress(ValueError):
        known = counts[np.isfinite(counts)]
        if (unit_ns := _unit_ns(known.min())) == _unit_ns(known.max()):
            return _as_array(table.counts(name, unit_ns))
    return _as_array(table.convert(name, partial(_instant_ns, table, None)))


def _on_nearest_day(clock_ns: np.ndarray, near_ns: np.ndarray) -> np.ndarray:
    t_ns = near_ns + (clock_ns - near_ns + _DAY_NS // 2) % _DAY_NS - _DAY_NS // 2
    return np.where((clock_ns == NO_TIME) | (near_ns == NO_TIME), NO_TIME, t_ns)


def _offset_ns(table: Table, unit_min: float, cell: str) -> int:
    """How far local time is ahead of UTC."""
    text = re.sub(r"^(UTC|GMT|Z) *", "", cell, flags=re.IGNORECASE) or "0"
    match = re.fullmatch(r"([-+]?)(\d\d?):(\d\d)(?::00)?", text)
    match = match or (re.fullmatch(r"([-+])([01]\d)(\d\d)", text) if unit_min == 60 else None)
    minutes = np.inf
    with suppress(ValueError):
        if match:
            minutes = (60 * int(match[2]) + int(match[3])) * (-1 if match[1] == "-" else 1)
        else:
            minutes = round(float(table.number(text)) * unit_min, 6)
    if abs(minutes) > 14 * 60 or minutes % 15:
        raise ValueError("which is not an offset from UTC such as -07:00: mend it, or give the times in UTC")
    return int(minutes) * 60 * 10**9
