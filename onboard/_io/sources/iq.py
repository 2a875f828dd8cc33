"""A user's own flight: a file of I/Q samples, a description of the radar and a navigation log."""

import heapq
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs.log import read_navigation
from onboard._io.navigation_logs.readings import keep
from onboard._io.sources.description import RadarDescription, checked_radar
from onboard._io.sources.pulse_table import CHANNELS, read_pulse_table
from onboard._io.sources.sample_file import SampleFile, look_inside, read_at
from onboard._io.sources.sample_format import Interleave, SampleType, names_real, sample_type
from onboard._io.sources.source import BATCH_PULSES, ReplaySource, batch, front_end, split_at_gaps
from onboard._text.times import utc_text
from onboard.wire._messages import SECOND_NS, receivers_m

_BATCH_SAMPLES = 1 << 20
_SLOW_LOG_BYTES = 1 << 18
_PROBED_BATCHES = 64


class LogOptions(NamedTuple):
    """The user's choices about the log."""

    path: Path | None
    time_offset_s: float
    geoid_offset_m: float | None
    margin_s: float


def open_iq(data: SampleFile, description: RadarDescription, navigation: LogOptions) -> ReplaySource:
    """Pulses of one length, back to back, timed by a PRF, a table or the container."""
    layout, path, notes = description.layout, description.path, data.notes
    radar, kind = radar_and_type(data, description)
    samples = required(path, "samples", layout.samples or data.samples)
    if len(layout.iq_order) == 4 and samples % 2:
        raise OnboardError(f"{path}: the iq_order {layout.iq_order} needs an even number of samples a pulse")
    if data.pulse_bytes is None and data.samples not in (None, samples):
        raise OnboardError(
            f"{path}: pulses.samples is {samples}, but each row of the {data.stated_by} file has "
            f"{data.samples}; save it with a row for each pulse"
        )
    size = samples * kind.size
    count, byte_offset = _pulse_offsets(data, description, size, notes)
    columns = _columns(data, description, count, notes)
    t_ns = columns.pop("t_ns")
    sent = None if "first" in columns else count  # a table's counter may start anywhere
    if data.turns is not None:
        columns["first"], sent = data.turns.__getitem__, data.sent
    first_ns, last_ns = int(t_ns(np.array([0]))[0]), int(t_ns(np.array([count - 1]))[0])
    step = max(min(BATCH_PULSES, _BATCH_SAMPLES // (samples * kind.receivers)), 1)

    def pulses(from_ns: int | None, blank: int = 0) -> Iterator[wire.Pulses]:
        with data.path.open("rb") as file:
            start = bisect_left(range(count), from_ns or 0, key=lambda row: t_ns(np.array([row]))[0])
            for edge in range(max(start, blank) // step * step, count, step):
                rows = np.arange(max(edge, blank), min(edge + step, count))
                content = b"".join(read_at(file, byte, size) for byte in byte_offset(rows).tolist())
                keys = {key: column(rows).tolist() for key, column in columns.items()}
                counters = keys.pop("first", None)
                array = kind.to_wire(content, samples, layout.iq_order)
                whole = batch(int(rows[0]) - blank, t_ns(rows), array, **keys)
                yield from split_at_gaps(whole, counters) if counters else [whole]

    probes_ns = t_ns(np.unique(np.linspace(0, count - 1, _PROBED_BATCHES).astype(int))).tolist()
    _refuse_if_unreadable(data, path, (next(pulses(each)) for each in probes_ns))
    blank = _leading_blanks(pulses(None)) if kind.dtype.kind == "f" else 0
    if blank:
        notes.append(
            f"{data.path.name} begins with {blank:,} pulses that hold NaN or infinity; they are lost"
        )
    title = f"{count:,} pulses of {'I/Q' if kind.parts == 2 else 'real'} samples"
    return with_navigation(
        title, radar, partial(pulses, blank=blank), (first_ns, last_ns), navigation, notes, sent
    )


def radar_and_type(data: SampleFile, description: RadarDescription) -> tuple[wire.Radar, SampleType]:
    """What the description and the container say, which must agree."""
    layout, path = description.layout, description.path
    if data.format is None:  # or else the container's reader has looked
        data.receivers = description.receivers
        look_inside(data, layout.file_header_bytes, names_real(layout.format))
    radar = checked_radar(path, data.radar | description.radar)
    # A receiver may be tuned beside the carrier, but it has only one sample rate.
    rate_hz = data.radar.get("sample_rate_hz", radar.sample_rate_hz)
    if not np.isclose(radar.sample_rate_hz, rate_hz):
        raise OnboardError(
            f"{path}: sample_rate_hz differs from the {data.stated_by} file's {rate_hz:g}; remove it"
        )
    kind = sample_type(path, required(path, "format", data.format or layout.format))
    if layout.format and sample_type(path, layout.format) != kind:
        cure = "remove it" if kind.parts == 2 else "give that"
        raise OnboardError(
            f"{path}: pulses.format differs from the {data.stated_by} file's {data.format}; {cure}"
        )
    if kind.parts == 1 and layout.iq_order != "iq":
        raise OnboardError(f"{path}: real samples have no iq_order; remove it")
    return radar, kind._replace(receivers=len(receivers_m(radar)), interleave=_interleave(data, description))


def _interleave(data: SampleFile, description: RadarDescription) -> Interleave:
    """A plain file's pulses are as on the wire, unless the description says otherwise."""
    layout, path = description.layout, description.path
    if layout.interleave and description.receivers == 1:
        raise OnboardError(f"{path}: pulses.interleave is for several receivers: list them in receivers_m")
    fixed = "samples" if layout.continuous else data.interleave
    if fixed and layout.interleave not in (None, fixed):
        holder = "a continuous recording" if layout.continuous else f"this {data.stated_by} file"
        raise OnboardError(f"{path}: {holder} interleaves its receivers by {fixed}; remove pulses.interleave")
    return fixed or layout.interleave or "pulses"


def start_time_ns(data: SampleFile, description: RadarDescription) -> int | None:
    stated_ns = description.start_ns()
    return data.start_ns if stated_ns is None else stated_ns


def channel_cycle(description: RadarDescription) -> np.ndarray:
    names = description.layout.channel
    cycle = np.array([str(name).upper() for name in (names if isinstance(names, list) else [names])])
    if not len(cycle) or not set(cycle) <= set(CHANNELS):
        raise OnboardError(
            f"{description.path}: pulses.channel must be HH, HV, VH or VV, or a list that repeats"
        )
    return cycle


def _refuse_if_unreadable(data: SampleFile, description: Path, batches: Iterable[wire.Pulses]) -> None:
    """A batch that cannot be sent is a gap, wherever it lies. If none can be, the description is wrong."""
    for pulses in batches:
        try:
            wire.decode(wire.encode(pulses))
            return
        except wire.WireError as error:
            cause = error
    raise OnboardError(f"{data.path} cannot be as {description.name} describes it ({cause})")


def _leading_blanks(batches: Iterable[wire.Pulses]) -> int:
    """How many pulses go before the first whose samples are all numbers, as while a receiver starts."""
    count = 0
    for pulses in batches:
        if (sound := np.isfinite(pulses.array).reshape(len(pulses.array), -1).all(axis=1)).any():
            return count + int(sound.argmax())
        count += len(sound)
    return count


def with_navigation(
    description: str,
    radar: wire.Radar,
    pulses: Callable[[int | None], Iterable[wire.Pulses | wire.Radar]],
    span_ns: tuple[int, int],
    navigation: LogOptions,
    notes: list[str],
    pulses_sent: int | None = None,
) -> ReplaySource:
    """Some pulses with the part of a navigation log that covers them."""
    if navigation.path is None:
        raise OnboardError("these pulses need a navigation log: give --navigation FILE (docs/files.md)")
    offset_ns = round(navigation.time_offset_s * SECOND_NS)
    first_ns, last_ns = span_ns[0] + offset_ns, span_ns[1] + offset_ns
    margin_ns = round(navigation.margin_s * SECOND_NS)
    wanted_ns = first_ns - margin_ns, last_ns + margin_ns
    log = read_navigation(navigation.path, first_ns, navigation.geoid_offset_m, notes, wanted_ns)
    fix_ns = log.topics["gps"]["t_ns"] if "gps" in log.topics else np.empty(0, int)

    def spans(from_ns: int, to_ns: int) -> str:
        return (
            f"{navigation.path} runs from {utc_text(from_ns)} to {utc_text(to_ns)}, and the pulses from "
            f"{utc_text(first_ns)} to {utc_text(last_ns)}"
        )

    aligning_s = navigation.time_offset_s + (log.extent_ns[0] - first_ns) / 1e9
    cure = (
        f"if their clocks differ, give --time-offset (-18 if the pulses count GPS time; {aligning_s:.0f} "
        "makes both start together)"
    )
    if not len(fix_ns) or fix_ns[0] > last_ns or fix_ns[-1] < first_ns:
        raise OnboardError(
            f"no fix falls among the pulses: {spans(*log.extent_ns)}; check that the log is of this "
            f"flight, and that the start is right, or {cure}"
        )
    late, early = fix_ns[0] > first_ns + SECOND_NS, fix_ns[-1] < last_ns - SECOND_NS
    if late or early:
        # Only the fixes near the pulses were kept, so an end that they reach may not be the log's.
        from_ns = int(fix_ns[0]) if late else log.extent_ns[0]
        to_ns = int(fix_ns[-1]) if early else log.extent_ns[1]
        if last_ns - first_ns > log.extent_ns[1] - log.extent_ns[0]:
            cure = f"the pulses last longer than the whole log, so check prf_hz, samples and format; {cure}"
        notes.append(f"the log covers only some of the pulses: {spans(from_ns, to_ns)}; {cure}")

    def around(from_ns: int | None) -> Iterator[wire.Message]:
        return log.messages(from_ns + offset_ns if from_ns else 0)

    def outline(from_ns: int | None) -> Iterator[wire.Message | int]:
        ticks_ns = range(max(span_ns[0], from_ns or 0), span_ns[1] + 1, SECOND_NS // 10)
        return heapq.merge(
            around(from_ns),
            ticks_ns,
            key=lambda each: each if isinstance(each, int) else each.t_ns - offset_ns,
        )

    return ReplaySource(
        description,
        "raw",
        span_ns[0],
        lambda: span_ns[1],
        lambda from_ns: front_end(radar, pulses(from_ns), around(from_ns), offset_ns, pulses_sent),
        notes,
        needs_ground="altimeter" not in log.topics,
        rest_height_m=log.rest_height_m,
        navigation=log if navigation.path.stat().st_size > _SLOW_LOG_BYTES else None,
        read_outline=outline,
    )


def required(path: Path, key: str, value: Any) -> Any:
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
    start = data.start_byte + layout.file_header_bytes
    stride = layout.pulse_header_bytes + size + layout.pulse_trailer_bytes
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
    start_ns = start_time_ns(data, description)
    columns: dict[str, Column] = {}
    if layout.table:
        columns = _table_columns(description.beside(layout.table), data, count, start_ns, notes)
    counter = columns.get("first", lambda rows: rows)
    zero = counter(np.array([0]))

    def sent_before(rows: np.ndarray) -> np.ndarray:
        """Lost pulses have taken their turns too."""
        return counter(rows) - zero if data.turns is None else data.turns[rows]

    if "t_ns" not in columns and data.pulse_t_ns is not None:
        columns["t_ns"] = (data.pulse_t_ns - data.pulse_t_ns[0] + start_ns).__getitem__
    if "t_ns" not in columns:
        start_ns, prf_hz = required(path, "start", start_ns), required(path, "prf_hz", layout.prf_hz)
        columns["t_ns"] = lambda rows: start_ns + np.rint(sent_before(rows) * 1e9 / prf_hz).astype(np.int64)
    if "delay_s" not in columns:
        delay_s = required(path, "delay_s", layout.delay_s)
        columns["delay_s"] = lambda rows: np.array(delay_s)
    if layout.attenuation_db is not None:
        columns.setdefault("attenuation_db", lambda rows: np.array(layout.attenuation_db))
    if layout.channel is not None:
        cycle = channel_cycle(description)
        columns.setdefault("channel", lambda rows: cycle[sent_before(rows) % len(cycle)])
    return columns


def _table_columns(
    path: Path, data: SampleFile, count: int, start_ns: int | None, notes: list[str]
) -> dict[str, Column]:
    """Where pulses are lost, the table may have rows for them too."""
    columns = read_pulse_table(path, start_ns, notes)
    if data.turns is not None and len(columns["line"]) == data.sent:
        keep(columns, data.turns)
    if (rows := len(columns.pop("line"))) != count:
        raise OnboardError(f"{path} has {rows:,} rows for {count:,} pulses: it needs one for each")
    return {key: column.__getitem__ for key, column in columns.items()}
