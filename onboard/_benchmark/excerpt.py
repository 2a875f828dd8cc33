"""A stretch of a user's flight, held in a file, so that sending it costs nothing but the sending."""

import subprocess
import tempfile
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import msgspec
import zmq

from onboard import OnboardError, wire
from onboard._benchmark import playback
from onboard._benchmark.playback import ScheduledMessage
from onboard._io.recording.entries import Entry, decode_entry, encode_entry
from onboard._io.sources.play import pulse_time_ns
from onboard._qualification.trial import last_line
from onboard._runtime.processes import python
from onboard.pipeline import Block, PrefilteredBlock

# Unless the user gives the span, it ends at whichever of these comes first.
_FLIGHT_S, _SIZE_BYTES, _MAKING_S = 15.0, 2 << 30, 30.0
_LONGEST_PAUSE_S = 10.0  # a longer one is a step of the clock, and is not waited out
_POLL_MS = 100


def is_simulated(name: str) -> bool:
    """Whether it is for the simulator to play: a scenario's name or file, or a saved flight."""
    path = Path(name)
    if not path.is_file():
        return not (path.exists() or path.suffix or Path(f"{name}.sigmf-meta").exists())
    return path.suffix.lower() in (".toml", ".json") or playback.is_saved_flight(path)


def simulated(name: str, duration_s: float | None) -> Generator[Entry]:
    """The messages of a scenario or a saved flight, as fast as the simulator makes them."""
    if Path(name).is_file() and playback.is_saved_flight(Path(name)):
        yield from filter(None, (decode_entry(each.frames()) for each in playback.read(Path(name))))
        return
    with tempfile.TemporaryDirectory(prefix="onboard-") as folder, zmq.Context() as context:
        endpoint, log = f"ipc://{folder}/flight", Path(folder, "log")
        flags = ["--bind", endpoint, "--pace", "lossless", "--quiet"]
        flags += [f"--duration={duration_s}"] if duration_s else []
        with (
            log.open("wb") as errors,
            subprocess.Popen(python("simulator", "fly", *flags, "--", name), stderr=errors) as simulator,
            context.socket(zmq.SUB) as socket,
        ):
            socket.linger, socket.rcvhwm = 0, 32
            socket.subscribe(b"")
            socket.connect(endpoint)
            try:
                while (status := simulator.poll()) is None or socket.poll(_POLL_MS):
                    if socket.poll(_POLL_MS) and (entry := decode_entry(socket.recv_multipart())):
                        yield entry
                raise OnboardError(last_line(log.read_text(encoding="utf-8", errors="replace"), status))
            finally:
                simulator.kill()


def started(entries: Iterator[Entry]) -> Generator[Entry]:
    """The same entries, of which the first is read at once, so that a wrong input is refused early."""
    first = list(islice(entries, 1))

    def rest() -> Generator[Entry]:
        yield from first
        yield from entries

    return rest()


def held(entries: Generator[Entry], duration_s: float | None, path: Path) -> list[ScheduledMessage]:
    """The start of a flight, by way of a file at `path`, which lasts only as long as the messages."""
    with closing(entries):
        playback.write(_cut(_scheduled(entries), duration_s), path)
    messages = playback.read(path)
    path.unlink()
    if not any(each.last_pulse_ns for each in messages):
        raise OnboardError("the flight has no pulses there; `onboard inspect` says what it holds")
    return messages


def ending(due_s: float, t_ns: int) -> ScheduledMessage:
    return ScheduledMessage(due_s, b"end", {"v": wire.VERSION, "seq": 0, "t_ns": t_ns})


def _scheduled(entries: Iterable[Entry]) -> Iterator[ScheduledMessage]:
    """Pulses are due at their last one's time. The other messages keep their places among them."""
    due_s, last_ns = 0.0, None
    for entry in entries:
        if isinstance(entry, wire.End):
            return
        if isinstance(entry, wire.WireError):
            continue
        if (t_ns := _last_pulse_ns(entry)) is not None:
            step_s = 0.0 if last_ns is None else (t_ns - last_ns) / 1e9
            due_s, last_ns = due_s + (step_s if abs(step_s) < _LONGEST_PAUSE_S else 0.0), t_ns
        topic, header, *array = encode_entry(entry)
        is_block = isinstance(entry, Block)
        fields = {"packed": header, "last_pulse_ns": t_ns} if is_block else msgspec.msgpack.decode(header)
        content = memoryview(array[0]) if array else None
        yield ScheduledMessage(due_s, topic, fields, content.cast("B") if content else None)


def _last_pulse_ns(entry: Entry) -> int | None:
    if isinstance(entry, PrefilteredBlock) and entry.rows:
        return int(entry.last_pulse_ns[-1])
    return pulse_time_ns(entry)


def _cut(messages: Iterable[ScheduledMessage], duration_s: float | None) -> Iterator[ScheduledMessage]:
    size_bytes, due_s, last_ns, began_s = 0, 0.0, 0, None
    for message in messages:
        began_s = began_s or time.monotonic()
        size_bytes += len(message.array or b"")
        enough = size_bytes > _SIZE_BYTES or time.monotonic() - began_s > _MAKING_S
        if message.due_s > (duration_s or _FLIGHT_S) or (enough and not duration_s):
            break
        due_s, last_ns = message.due_s, message.last_pulse_ns or last_ns
        yield message
    yield ending(due_s, last_ns)
