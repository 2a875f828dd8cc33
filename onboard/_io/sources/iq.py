"""A user's own flight: a file of I/Q samples, a description of the radar and a navigation log."""

import heapq
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs.log import read_navigation
from onboard._io.sources.description import RadarDescription, checked_radar
from onboard._io.sources.source import BATCH_PULSES, ReplaySource, batch, front_end, numbered, some_pulses
from onboard._text.table import TIME_COLUMNS, Table, read_table
from onboard._text.times import utc_text
from onboard.wire._messages import SECOND_NS, Channel

_MARGIN_NS = 10 * SECOND_NS
_BATCH_SAMPLES = 1 << 20
_CHANNELS = get_args(Channel)


@dataclass
class SampleFile:
    """Where the samples lie, and what their container says of them.

    Attributes:
        pulse_t_ns, pulse_bytes: Each pulse's time and place, if the container marks every pulse.
    """

    path: Path
    start_byte: int
    end_byte: int
    format: str | None = None
    radar: dict[str, Any] = field(default_factory=dict)
    start_ns: int | None = None
    samples: int | None = None
    pulse_t_ns: np.ndarray | None = None
    pulse_bytes: np.ndarray | None = None


class LogOptions(NamedTuple):
    """The user's choices about the log."""

    path: Path | None
    time_offset_s: float
    geoid_offset_m: float | None


def sample_type(path: Path, name: str) -> np.dtype:
    """The type of I and of Q, for a SigMF name such as ci16_le. Little-endian unless it says _be."""
    match = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", name.strip().lower())
    if not match:
        raise OnboardError(
            f"{path}: the format {name!r} is not complex samples: give ci8, ci16, ci32, cu8, cu16, cu32, "
            "cf32 or cf64, with _be if big-endian"
        )
    return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")


def to_wire(content: bytes, dtype: np.dtype, samples: int) -> np.ndarray:
    """(pulses, samples, 2), of int16 where that holds the values and otherwise of float32."""
    array = np.frombuffer(content, dtype).reshape(-1, samples, 2)
    if dtype.kind == "u":
        return (array - np.iinfo(dtype).max / 2).astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        return array.astype(np.int16 if dtype.kind == "i" and dtype.itemsize <= 2 else np.float32, copy=False)


def open_iq(data: SampleFile, description: RadarDescription, navigation: LogOptions) -> ReplaySource:
    """Pulses of one length, back to back, timed by a PRF, a table or the container."""
    layout, path, notes = description.layout, description.path, list[str]()
    radar = checked_radar(path, data.radar | description.radar)
    # A receiver may be tuned beside the carrier, but it has only one sample rate.
    rate_hz = data.radar.get("sample_rate_hz", radar.sample_rate_hz)
    if not np.isclose(radar.sample_rate_hz, rate_hz):
        raise OnboardError(f"{path}: sample_rate_hz differs from the SigMF file's {rate_hz:g}; remove it")
    samples = _required(path, "samples", layout.samples or data.samples)
    dtype = sample_type(path, _required(path, "format", data.format or layout.format))
    if layout.format and sample_type(path, layout.format) != dtype:
        raise OnboardError(f"{path}: pulses.format differs from the SigMF file's {data.format}; remove it")
    size = 2 * samples * dtype.itemsize
    count, byte_offset = _pulse_offsets(data, description, size, notes)
    columns = _columns(data, description, count, notes)
    t_ns = columns.pop("t_ns")
    first_ns, last_ns = int(t_ns(np.array([0]))[0]), int(t_ns(np.array([count - 1]))[0])
    step = max(min(BATCH_PULSES, _BATCH_SAMPLES // samples), 1)

    def pulses(from_ns: int | None) -> Iterator[wire.Pulses]:
        with data.path.open("rb") as file:
            start = bisect_left(range(count), from_ns or 0, key=lambda row: t_ns(np.array([row]))[0])
            for first in range(start - start % step, count, step):
                rows = np.arange(first, min(first + step, count))
                content = b"".join(read_at(file, byte, size) for byte in byte_offset(rows).tolist())
                keys = {key: column(rows).tolist() for key, column in columns.items()}
                counters = keys.pop("first", None)
                whole = batch(first, t_ns(rows), to_wire(content, dtype, samples), **keys)
                yield from _split_at_gaps(whole, counters) if counters else [whole]

    try:
        wire.decode(wire.encode(next(pulses(None))))
    except wire.WireError as error:
        raise OnboardError(f"{data.path} cannot be as {path.name} describes it ({error})") from None
    title = f"{count:,} pulses of I/Q samples"
    return with_navigation(title, radar, pulses, (first_ns, last_ns), navigation, notes)


def read_at(file: Any, byte: int, size: int) -> bytes:
    file.seek(byte)
    content = file.read(size)
    if len(content) < size:
        raise OnboardError(f"{file.name} ends before its last pulse: it is cut short, so copy it again")
    return content


def with_navigation(
    description: str,
    radar: wire.Radar,
    pulses: Callable[[int | None], Iterable[wire.Pulses | wire.Radar]],
    span_ns: tuple[int, int],
    navigation: LogOptions,
    notes: list[str],
) -> ReplaySource:
    """Some pulses with the part of a navigation log that covers them."""
    if navigation.path is None:
        raise OnboardError("these pulses need a navigation log: give --navigation FILE, in NMEA, UBX or CSV")
    offset_ns = round(navigation.time_offset_s * SECOND_NS)
    first_ns, last_ns = span_ns[0] + offset_ns, span_ns[1] + offset_ns
    messages = read_navigation(navigation.path, first_ns, navigation.geoid_offset_m, notes)
    fix_ns = [message.t_ns for message in messages if isinstance(message, wire.Gps)]
    near = (each for each in messages if first_ns - _MARGIN_NS <= each.t_ns <= last_ns + _MARGIN_NS)
    messages = list(numbered(near))
    spans = (
        f"{navigation.path} runs from {utc_text(fix_ns[0])} to {utc_text(fix_ns[-1])}, and the pulses from "
        f"{utc_text(first_ns)} to {utc_text(last_ns)}"
    )
    if fix_ns[0] > last_ns or fix_ns[-1] < first_ns or not any(each.topic == "gps" for each in messages):
        raise OnboardError(f"no fix falls among the pulses: {spans}; mend the start, or give --time-offset")
    if fix_ns[0] > first_ns + SECOND_NS or fix_ns[-1] < last_ns - SECOND_NS:
        notes.append(f"the log covers only some of the pulses: {spans}")

    def around(from_ns: int | None) -> Iterator[wire.Message]:
        return (each for each in messages if not from_ns or each.t_ns >= from_ns + offset_ns)

    def outline(from_ns: int | None) -> Iterator[wire.Message | int]:
        ticks_ns = range(max(span_ns[0], from_ns or 0), span_ns[1] + 1, SECOND_NS // 10)
        return heapq.merge(
            around(from_ns),
            ticks_ns,
            key=lambda each: each if isinstance(each, int) else each.t_ns - offset_ns,
        )

    needs_ground = not any(isinstance(message, wire.Altimeter) for message in messages)
    return ReplaySource(
        description,
        "raw",
        span_ns[0],
        lambda: span_ns[1],
        lambda from_ns: front_end(radar, pulses(from_ns), around(from_ns), offset_ns),
        notes,
        needs_ground=needs_ground,
        read_outline=outline,
    )


def _required(path: Path, key: str, value: Any) -> Any:
    if value is None:
        raise OnboardError(f"{path}: add the key {key} under [pulses]")
    return value


Column = Callable[[np.ndarray], np.ndarray]


def _pulse_offsets(
    data: SampleFile, description: RadarDescription, size: int, notes: list[str]
) -> tuple[int, Column]:
    """How many pulses there are, and the byte at which each one's samples start."""
    layout = description.layout
    if data.pulse_bytes is not None and layout.samples in (None, data.samples):
        return len(data.pulse_bytes), data.pulse_bytes.__getitem__
    if data.pulse_bytes is not None:
        raise OnboardError(
            f"{description.path}: pulses.samples is {layout.samples}, but each SigMF capture has "
            f"{data.samples}; if a capture is not one pulse, time the pulses with prf_hz or a table"
        )
    start, stride = data.start_byte + layout.file_header_bytes, layout.pulse_header_bytes + size
    count, spare = divmod(data.end_byte - start, stride)
    if count < 1:
        raise OnboardError(f"{data.path} is too short to hold one pulse of {stride:,} bytes")
    if spare:
        notes.append(
            f"{data.path.name} has {spare:,} bytes more than {count:,} pulses of {stride:,}: unless it was "
            "cut short, samples, format or a header's size is wrong"
        )
    return count, lambda rows: start + layout.pulse_header_bytes + rows * stride


def _columns(
    data: SampleFile, description: RadarDescription, count: int, notes: list[str]
) -> dict[str, Column]:
    """Each key of `pulses` that is known, as a function of the pulses' places in the file."""
    layout, path = description.layout, description.path
    start_ns = description.start_ns() or data.start_ns
    columns: dict[str, Column] = {}
    if layout.table:
        columns = _table_columns(description.beside(layout.table), count, start_ns, notes)
    counter = columns.get("first", lambda rows: rows)
    zero = counter(np.array([0]))

    def sent_before(rows: np.ndarray) -> np.ndarray:
        """Lost pulses have taken their turns too."""
        return counter(rows) - zero

    if "t_ns" not in columns and data.pulse_t_ns is not None:
        columns["t_ns"] = (data.pulse_t_ns - data.pulse_t_ns[0] + start_ns).__getitem__
    if "t_ns" not in columns:
        start_ns, prf_hz = _required(path, "start", start_ns), _required(path, "prf_hz", layout.prf_hz)
        columns["t_ns"] = lambda rows: start_ns + np.rint(sent_before(rows) * 1e9 / prf_hz).astype(np.int64)
    if "delay_s" not in columns:
        delay_s = _required(path, "delay_s", layout.delay_s)
        columns["delay_s"] = lambda rows: np.array(delay_s)
    if layout.attenuation_db is not None:
        columns.setdefault("attenuation_db", lambda rows: np.array(layout.attenuation_db))
    if layout.channel is not None:
        names = layout.channel if isinstance(layout.channel, list) else [layout.channel]
        cycle = np.array([str(name).upper() for name in names])
        if not names or not set(cycle) <= set(_CHANNELS):
            raise OnboardError(f"{path}: pulses.channel must be HH, HV, VH or VV, or a list that repeats")
        columns.setdefault("channel", lambda rows: cycle[sent_before(rows) % len(cycle)])
    return columns


def _table_columns(path: Path, count: int, start_ns: int | None, notes: list[str]) -> dict[str, Column]:
    known = {*TIME_COLUMNS, "offset_s", "counter", "delay_s", "attenuation_db", "shift", "channel"}
    table = read_table(path, lambda names: bool(known & set(names)))
    if table is None:
        raise OnboardError(f"{path} has no header that names t_ns, offset_s, delay_s, shift or the like")
    if len(table.rows) != count:
        raise OnboardError(f"{path} has {len(table.rows):,} rows for {count:,} pulses: it needs one for each")
    if unknown := [name for name in table.names if name and name not in {*known, "date"}]:
        notes.append(f"{path.name}: these columns are not used: {', '.join(unknown)}")
    values = {name: table.floats(name) for name in ("delay_s", "attenuation_db") if table.find([name])}
    for name, key in (("shift", "shift"), ("counter", "first")):
        if table.find([name]):
            values[key] = table.convert(name, lambda cell: _integer(table, cell))
    if table.find(["channel"]):
        values["channel"] = table.convert("channel", _channel)
    if table.find(["offset_s"]):
        start = _required(path, "start", start_ns)
        values["t_ns"] = table.convert("offset_s", lambda cell: start + int(table.number(cell) * SECOND_NS))
    elif TIME_COLUMNS & set(table.names):
        values["t_ns"] = list(table.times_ns())
    return {key: _complete(table, key, column).__getitem__ for key, column in values.items()}


def _integer(table: Table, cell: str) -> int:
    number = table.number(cell)
    if abs(number) >= 2**62 or number % 1:
        raise ValueError("which is not a whole number of 62 bits")
    return int(number)


def _channel(cell: str) -> str:
    if cell.upper() not in _CHANNELS:
        raise ValueError("not HH, HV, VH or VV")
    return cell.upper()


def _complete(table: Table, key: str, column: list[Any]) -> np.ndarray:
    what = {"t_ns": "time", "first": "counter"}.get(key, key)
    if None in column:
        line = table.rows[column.index(None)][0]
        raise OnboardError(f"{table.path}, line {line}: the cell for the pulse's {what} is empty")
    if key in ("t_ns", "first"):
        for (line, _), before, value in zip(table.rows, [-1, *column], column, strict=False):
            if not before < value < 2**62:
                raise OnboardError(
                    f"{table.path}, line {line}: the {what} must rise, and keep all its digits"
                )
    return np.array(column)


def _split_at_gaps(pulses: wire.Pulses, counters: list[int]) -> Iterator[wire.Pulses]:
    """A batch, split wherever the radar's own counter jumps."""
    edges = [0, *(np.flatnonzero(np.diff(counters) != 1) + 1).tolist(), len(counters)]
    for start, stop in pairwise(edges):
        yield replace(some_pulses(pulses, start, stop), first=counters[start])
