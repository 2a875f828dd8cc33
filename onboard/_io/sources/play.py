"""Playing a source as a front-end: a span of it, at a real-time factor, on a socket.

A span starts the navigation filter and the strip afresh, so its grid and its speckle differ from those
of the whole flight.
"""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import zmq
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording.entries import Entry, encode_entry
from onboard._io.sources import ReplaySource, open_source
from onboard._io.sources.child import run_as_child
from onboard._io.sources.source import some_pulses
from onboard.pipeline import Block
from onboard.wire._messages import SECOND_NS
from onboard.wire._topics import RADAR_AND_SENSORS

# Navigation is played from this long before the span to this long after it, for the smoother.
_MARGIN_NS = 5 * SECOND_NS
# A longer silence, or a step of the clock, is not waited out.
_LONGEST_WAIT_NS = 10 * SECOND_NS
_QUEUED_MESSAGES = 32


class PlayRequest(msgspec.Struct, frozen=True, kw_only=True):
    """What to play. `from_s` and `to_s` count from the first pulse; `speed` None is as fast as taken."""

    path: str
    radar: str | None = None
    navigation: str | None = None
    time_offset_s: float = 0.0
    geoid_offset_m: float | None = None
    from_s: float | None = None
    to_s: float | None = None
    speed: float | None = None

    def __post_init__(self) -> None:
        if self.speed is not None and not 1e-6 < self.speed < 1e9:
            raise OnboardError(f"--speed cannot be {self.speed:g}: give a number above 0, 1 for real time")
        check_span(self.from_s, self.to_s)

    def absolute(self) -> "PlayRequest":
        """The same, for a process in another folder."""
        paths = {key: getattr(self, key) for key in ("path", "radar", "navigation")}
        return replace(self, **{key: str(Path(path).absolute()) for key, path in paths.items() if path})

    def open(self) -> ReplaySource:
        return open_source(self.path, self.radar, self.navigation, self.time_offset_s, self.geoid_offset_m)


def check_span(from_s: float | None, to_s: float | None) -> None:
    for flag, value in (("--from", from_s), ("--to", to_s)):
        if value is not None and not 0 <= value < 1e9:
            raise OnboardError(f"{flag} cannot be {value:g}: give seconds after the first pulse")
    if to_s is not None and to_s <= (from_s or 0):
        raise OnboardError(f"--to {to_s:g} must be later than --from {from_s or 0:g}")


def command(request: PlayRequest, endpoint: str) -> list[str]:
    """The command line of a child of this process that plays at `endpoint`."""
    text = msgspec.json.encode(request).decode()
    return [sys.executable, "-m", "onboard._io.sources.play", str(os.getpid()), text, endpoint]


class PulseSpan(NamedTuple):
    """The pulses from one time up to another."""

    first_ns: int = 0
    last_ns: int = 2**62

    @classmethod
    def of(cls, source: ReplaySource, from_s: float | None, to_s: float | None) -> "PulseSpan":
        return cls(
            source.start_ns + round(from_s * SECOND_NS) if from_s else 0,
            2**62 if to_s is None else source.start_ns + round(to_s * SECOND_NS),
        )

    @property
    def reading_ns(self) -> int:
        """Where reading starts."""
        return max(self.first_ns - _MARGIN_NS, 0)


def span(source: ReplaySource, from_s: float | None, to_s: float | None) -> Iterator[Entry]:
    """The pulses from `from_s` up to `to_s` after the first, with the navigation around them."""
    chosen, played = PulseSpan.of(source, from_s, to_s), False
    for entry in within(source.read(chosen.reading_ns), chosen):
        played = played or pulse_time_ns(entry) is not None
        if isinstance(entry, wire.End) and not played and chosen != PulseSpan():
            raise OnboardError("no pulse lies between --from and --to; `onboard inspect` gives the duration")
        yield entry


def within(entries: Iterable[Entry], chosen: PulseSpan) -> Iterator[Entry]:
    """Leave out the pulses and products that are outside a span, and stop soon after it."""
    if chosen == PulseSpan():
        yield from entries
        return
    (first_ns, last_ns), beyond, now_ns = chosen, 0, 0
    for entry in entries:
        if (t_ns := pulse_time_ns(entry)) is not None:
            now_ns = t_ns
            # Three in a row, since one may have an absurd time.
            beyond = beyond + 1 if now_ns > last_ns + _MARGIN_NS else 0
            if beyond == 3:
                break
        if isinstance(entry, wire.Pulses):
            start, stop = np.searchsorted(entry.pulse_t_ns, [first_ns, last_ns]).tolist()
            if start < stop:
                yield some_pulses(entry, start, stop)
        elif isinstance(entry, Block):
            if first_ns <= now_ns < last_ns:
                yield entry
        elif isinstance(entry, wire.Detections | wire.Tracks):
            targets = [target for target in entry.targets if first_ns <= target.t_ns < last_ns]
            if targets or first_ns <= entry.t_ns < last_ns:
                yield replace(entry, targets=targets)
        elif isinstance(entry, wire.Product):
            if first_ns <= entry.t_ns < last_ns:
                yield entry
        elif not isinstance(entry, wire.End):
            yield entry
    yield wire.End(t_ns=now_ns)


def pulse_time_ns(entry: Entry) -> int | None:
    """The time of its last pulse or row, if it has any."""
    if isinstance(entry, wire.Pulses):
        return entry.pulse_t_ns[-1]
    return int(entry.t_ns[-1]) if isinstance(entry, Block) and entry.rows else None


def paced(entries: Iterable[Entry], speed: float | None) -> Iterator[Entry]:
    """Each batch when its last pulse is due. Other topics, whose clock may differ, keep their places."""
    due_s, last_ns = 0.0, None
    for entry in entries:
        if speed and (t_ns := pulse_time_ns(entry)) is not None:
            if last_ns is None or abs(t_ns - last_ns) > _LONGEST_WAIT_NS:
                due_s = time.monotonic()
            else:
                due_s += (t_ns - last_ns) / SECOND_NS / speed
            last_ns = t_ns
            time.sleep(max(due_s - time.monotonic(), 0))
        yield entry


def prepare(socket: zmq.Socket, lossless: bool) -> None:
    """Set up an XPUB socket for `send`, before it is bound."""
    socket.setsockopt(zmq.XPUB_NODROP, int(lossless))
    socket.sndhwm = _QUEUED_MESSAGES if lossless else 1000
    socket.sndtimeo = 200
    socket.linger = 0


def send(socket: zmq.Socket, entries: Iterable[Entry], lossless: bool, patience_s: float) -> bool:
    """Wait for a reader and send it everything. Returns False if it left before the end.

    After the end, waits up to `patience_s` for the reader to leave: over ipc, closing first would
    lose what a busy reader has not yet taken.
    """
    topics: set[bytes] = set()

    def listen(timeout_ms: int | None) -> bool:
        if heard := socket.poll(timeout_ms):
            event = socket.recv()
            (topics.add if event[:1] == b"\x01" else topics.discard)(event[1:])
        return bool(heard)

    while not topics:
        listen(None)
    # A reader that names its topics subscribes to them one by one.
    while b"" not in topics and listen(200):
        pass
    for entry in entries:
        frames = _frames(entry, lossless)
        while True:
            listen(0)
            if not topics:
                return isinstance(entry, wire.End)
            with suppress(zmq.Again):
                socket.send_multipart(frames, copy=False)
                break
    deadline_s = time.monotonic() + patience_s
    while topics and time.monotonic() < deadline_s:
        listen(100)
    socket.linger = -1 if lossless else 1000
    return True


def _frames(entry: Entry, lossless: bool) -> list[bytes]:
    if isinstance(entry, wire.WireError):
        # A message that was refused when recorded is refused again, so that the counts agree.
        topic = str(entry).partition(":")[0]
        return [topic.encode() if topic in (kind.topic for kind in RADAR_AND_SENSORS) else b"pulses"]
    if isinstance(entry, Block):
        return encode_entry(replace(entry, sent_ns=np.full(entry.rows, time.time_ns())))
    if isinstance(entry, wire.Radar):
        entry = replace(entry, lossless=lossless)
    if isinstance(entry, wire.Product):
        entry = replace(entry, source_sent_ns=time.time_ns())
    return encode_entry(replace(entry, sent_ns=time.time_ns()))


def _play(request_json: str, endpoint: str) -> None:
    request = msgspec.json.decode(request_json, type=PlayRequest)
    source = request.open()

    def entries() -> Iterator[Entry]:
        told = len(source.notes)  # the parent has those known at the start
        for entry in paced(span(source, request.from_s, request.to_s), request.speed):
            for note in source.notes[told:]:
                print(note, file=sys.stderr, flush=True)  # the parent raises each line as an alert
                told += 1
            yield entry

    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        prepare(socket, lossless=True)
        socket.bind(endpoint)
        send(socket, entries(), lossless=True, patience_s=60)


if __name__ == "__main__":
    run_as_child(lambda: _play(*sys.argv[2:]), int(sys.argv[1]))
