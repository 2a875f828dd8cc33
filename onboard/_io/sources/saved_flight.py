"""A flight that `simulator fly --out` saved: a magic line, and each message's due time, sizes and frames."""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording.entries import Entry
from onboard._io.sources.source import ReplaySource
from onboard.wire._messages import MAX_ARRAY_BYTES, MAX_MAP_BYTES
from onboard.wire._topics import INPUTS

MAGIC, RECORD = b"SARFRAMES 1\n", struct.Struct("<dIII")


def open_saved_flight(path: Path) -> ReplaySource:
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            raise OnboardError(f"{path} is from another version of the simulator; save it again")
    notes: list[str] = []

    def read(_: int | None = None) -> Iterator[Entry]:
        now_ns = 0
        for frames in _frames(path):
            try:
                message = wire.decode(frames, INPUTS)
            except wire.WireError as error:
                yield error
                continue
            if isinstance(message, wire.End):
                yield message
                return
            if message:
                now_ns = message.t_ns
                yield message
        if (note := f"{path.name} is cut short or damaged, and is played only up to there") not in notes:
            notes.append(note)
        yield wire.End(t_ns=now_ns)

    def times_ns() -> Iterator[int]:
        return (entry.t_ns for entry in read() if isinstance(entry, wire.Pulses))

    if (start_ns := next(times_ns(), None)) is None:
        raise OnboardError(f"{path} holds no pulses; make it again with `simulator fly --out`")
    find_end_ns = cache(lambda: [start_ns, *times_ns()][-1])
    return ReplaySource("a flight saved by the simulator", "raw", start_ns, find_end_ns, read, notes)


def _frames(path: Path) -> Iterator[list[bytes]]:
    """Up to the first record that is not whole."""
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        while len(head := file.read(RECORD.size)) == RECORD.size:
            _, *sizes = RECORD.unpack(head)
            if max(sizes[:2]) > MAX_MAP_BYTES or sizes[2] > MAX_ARRAY_BYTES:
                break
            if list(map(len, frames := [file.read(size) for size in sizes])) != sizes:
                break
            yield frames if sizes[2] else frames[:2]
