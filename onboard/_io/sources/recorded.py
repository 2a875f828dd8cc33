"""A recording as a source."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import Place, Record, Recording, layout
from onboard._io.sources.source import OUTLINED, Entry, Source, decode_entry

_SENSORS = ("gps", "altimeter", "roll")
_PULSES = ("pulses", layout.BLOCK)
_PLAYED = {
    "raw": {"radar", "pulses", *_SENSORS, "end", layout.REFUSED},
    # The recorded `end` came before the last blocks, which were still on their way. Blocks carry
    # their own positions; the sensors are played so that a recording of the replay keeps them.
    "compressed": {"radar", *_SENSORS, layout.BLOCK},
    "prefiltered": {"radar", *_SENSORS, layout.BLOCK, "attitude", "detections"},
}


def open_recording(path: Path) -> Source:
    """The inputs of a recording, at its own level. Its faults join the notes as they are met."""
    reader = _Reader(path)
    opening = reader.recording.opening
    return Source(
        f"a recording of {opening.level} pulses",
        opening.level,
        reader.start_ns,
        lambda: _end_ns(reader.recording),
        reader.read,
        reader.notes,
        opening.settings,
        read_outline=reader.outline,
    )


class _Reader:
    def __init__(self, path: Path) -> None:
        self.recording = Recording(path)
        self.start_ns = _start_ns(self.recording)
        self.notes: list[str] = []
        # The last `radar` before a time that was asked for, so that reading onward costs no search.
        self._bookmark: tuple[int, Place] | None = None

    def read(self, from_ns: int | None) -> Iterator[Entry]:
        last_ns, end = self.start_ns, None
        for record in self._played(from_ns or 0, skimmed=()):
            if end:
                yield end
            entry = decode_record(record)
            end = entry if isinstance(entry, wire.End) else None
            if not end:
                last_ns = last_ns if isinstance(entry, wire.WireError) else record.t_ns or last_ns
                yield entry
        yield end or wire.End(t_ns=last_ns)

    def outline(self, from_ns: int | None) -> Iterator[wire.Message | int]:
        for record in self._played(from_ns or 0, skimmed=_PULSES):
            if record.topic in _PULSES:
                yield from [record.t_ns] if record.t_ns else []
            elif isinstance(entry := decode_record(record), OUTLINED):
                yield entry

    def _played(self, from_ns: int, skimmed: tuple[str, ...]) -> Iterator[Record]:
        """The inputs from the first pulses at `from_ns` on, after the `radar` that holds for them."""
        recording = copy.copy(self.recording)  # each walk has its own faults
        topics = _PLAYED[recording.opening.level]
        started, described = from_ns <= self.start_ns, False
        radar: Record | None = None

        def wanted(topic: str, t_ns: int) -> bool:
            nonlocal started
            started = started or (topic in _PULSES and from_ns <= t_ns)
            if topic == layout.CARRIED:
                return not described
            return topic in topics and (started or topic == "radar")

        start = self._bookmark[1] if self._bookmark and self._bookmark[0] <= from_ns else None
        try:
            for record in recording.records(wanted, skimmed, start):
                described = described or record.topic in ("radar", layout.CARRIED)
                if not started:
                    radar = record
                    continue
                if radar:
                    self._bookmark = from_ns, radar.place
                    yield radar
                    radar = None
                yield record
        finally:
            self.notes.extend(fault for fault in recording.faults if fault not in self.notes)


def decode_record(record: Record) -> Entry:
    """What a record of a known topic holds, or the `WireError` that the processor saw in it."""
    if record.topic == layout.REFUSED:
        return wire.WireError(b"".join(record.frames).decode(errors="replace"))
    topic = "radar" if record.topic == layout.CARRIED else record.topic
    try:
        return decode_entry([topic.encode(), *record.frames]) or wire.WireError(f"{topic}: an unknown topic")
    except wire.WireError as error:
        return error


def _start_ns(recording: Recording) -> int:
    records = recording.records(lambda topic, t_ns: topic in _PULSES and t_ns > 0, skimmed=_PULSES)
    times = [record.t_ns for record in islice(records, 3)]
    if not times:
        raise OnboardError(f"{recording.path} holds no pulses; `onboard inspect` says what it does hold")
    return _plausible_ns(times)


def _end_ns(recording: Recording) -> int:
    """When the last batch began, from headers alone."""
    times: deque[int] = deque(maxlen=3)

    def note(topic: str, t_ns: int) -> bool:
        times.extendleft([t_ns] if topic in _PULSES and t_ns else [])
        return False

    for path in reversed(recording.parts.values()):
        with contextlib.suppress(OnboardError):
            next(Recording(path).records(note), None)
        if times:
            break
    return _plausible_ns(list(times) or [_start_ns(recording)])


def _plausible_ns(times_ns: list[int]) -> int:
    """The first of three times that is near the middle one, in case one is absurd."""
    middle_ns = sorted(times_ns)[len(times_ns) // 2]
    return next(t_ns for t_ns in times_ns if abs(t_ns - middle_ns) < 60e9)
