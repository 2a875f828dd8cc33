"""Writing a recording without ever holding up, or bringing down, the processing.

Each message is written whole as it comes, and the file is synced four times a second. What waits for a
slow disk is lost in a kill. Once too much waits, a lossless source is held back, and a live one's pulses
are left out with a note. A full disk or a failed write stops the recording alone.
"""

import contextlib
import logging
import os
import shutil
import threading
import time
import uuid
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from mcap.writer import Writer

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import layout
from onboard._io.recording.entries import encode_entry
from onboard._json import to_json
from onboard._settings import Settings
from onboard._version import __version__
from onboard.pipeline import CompressedBlock, PrefilteredBlock
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._graph import Level
from onboard.wire._topics import TOPICS

log = logging.getLogger("onboard")

ROLL_BYTES = 4e9  # also fits FAT32
_BACKLOG_BYTES = 256 << 20
_BULKY_BYTES = 4096
_SYNC_S = 0.25
# Left free on the disk, or a quarter of it if that is less, so that the image can still be written.
_RESERVE_BYTES = 512 << 20
_MAX_TOPICS = 64
_FIRST_CHANNELS = (
    *(name for name, topic in TOPICS.items() if topic.recorded),
    *(layout.BLOCK, layout.REFUSED, layout.DROPPED, layout.CARRIED),
)
_UNRECORDED = {layout.BLOCK, *(name for name, topic in TOPICS.items() if not topic.recorded)}
_BLOCKS = {"compressed": CompressedBlock, "prefiltered": PrefilteredBlock}


class _MessageTime(msgspec.Struct):
    t_ns: int = 0


class _PulseTimes(msgspec.Struct):
    pulse_t_ns: list[int] = []


def claim_recording(path: str | Path) -> None:
    """Make sure, before a run starts, that it can record to `path` and will overwrite nothing."""
    path = Path(path)
    if path.is_dir():
        raise OnboardError(f"{path} is a folder: give --record a file, such as {path / 'flight.mcap'}")
    for taken in (path, *layout.later_parts(path).values()):
        if os.path.lexists(taken):
            raise OnboardError(f"{taken} already exists: give --record another name, or remove it")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
        path.unlink()
    except OSError as error:
        raise OnboardError(f"cannot record to {path}: {error.strerror}; give --record another") from None


class Recorder:
    """Stores messages in the order given. One thread writes, another forces them on to the disk.

    Only the constructor raises. What is given is copied before the call returns.

    Args:
        stages: The run's `--stage` texts, which are stored only to be shown.

    Attributes:
        lossless: Wait for a slow disk, instead of dropping pulses and noting that.
        problem: Why the recording has stopped, if it has.
    """

    def __init__(
        self,
        path: str | Path,
        level: Level,
        settings: Settings,
        roll_bytes: float = ROLL_BYTES,
        stages: Sequence[str] = (),
    ) -> None:
        claim_recording(path)
        self._level = level
        self.lossless = False
        self.problem: str | None = None
        self._roll_bytes = roll_bytes
        self._opening = layout.Opening(
            onboard=__version__,
            recording=uuid.uuid4().hex,
            part=0,
            level=level,
            settings=msgspec.structs.asdict(settings),
            stages=[str(text).encode(errors="replace").decode() for text in stages],  # paths are bytes
        )
        try:
            self._part = _PartFile(Path(path), self._opening)
        except OSError as error:
            raise OnboardError(f"cannot record to {path}: {error.strerror}; give --record another") from None
        self._paths = [Path(path)]
        self._radar: tuple[int, bytes] | None = None
        self._queue: deque[tuple[str, int, bytes]] = deque()
        self._queued_bytes = self._written_bytes = self._dropped_messages = self._dropped_pulses = 0
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._drain, self._sync)]
        for thread in self._threads:
            thread.start()

    def write_frames(self, frames: Sequence[Any]) -> None:
        """A wire message as it was received or published, well-formed or not."""
        topic = bytes(frames[0])[:256].decode("ascii", "replace") if frames else ""
        if topic in _UNRECORDED or topic.startswith("note/") or not self._keeps(topic):
            return
        if len(frames) > 3 or sum(memoryview(frame).nbytes for frame in frames) > 18 << 20:
            self.write(wire.WireError(f"{topic}: the message has too many frames or bytes"))
        else:
            self._put(topic, _peek(frames[1:], _MessageTime).t_ns, frames[1:])

    def write(self, entry: Any) -> None:
        """A decoded message, a `WireError` or a block. What is not of this level is ignored."""
        if isinstance(entry, wire.WireError):
            self._put(layout.REFUSED, 0, [str(entry).encode()])
        elif isinstance(entry, wire.Pulses) and entry.array is None:
            self._note_dropped(len(entry.pulse_t_ns), "the processor was overloaded", entry.t_ns)
        elif isinstance(entry, wire.Message) and self._keeps(entry.topic):
            self.write_frames(wire.encode(entry))
        elif isinstance(entry, AnyBlock) and type(entry) is _BLOCKS.get(self._level):
            t_ns = int(entry.t_ns[0]) if entry.rows else entry.pose.t_ns if entry.pose else 0
            self._put(layout.BLOCK, t_ns, encode_entry(entry)[1:], entry.rows)

    def _note_dropped(self, pulses: int, cause: str, t_ns: int, topic: str = "pulses") -> None:
        """Note that a message came but did not reach the recording."""
        self._dropped_messages += 1
        self._dropped_pulses += pulses
        note = layout.Dropped(topic=topic, cause=cause, t_ns=t_ns, pulses=pulses)
        self._put(layout.DROPPED, t_ns, [msgspec.msgpack.encode(note)])

    def figures(self) -> dict[str, Any]:
        return {
            "files": [str(path) for path in self._paths],
            "level": self._level,
            "bytes": self._written_bytes,
            "messages_dropped": self._dropped_messages,
            "pulses_dropped": self._dropped_pulses,
            "problem": self.problem,
        }

    def close(self, summary: dict[str, Any] | None = None) -> list[Path]:
        """Write what is waiting and the run's summary. Returns the parts."""
        if not self._closing.is_set():
            with self._changed:
                self._closing.set()
                self._changed.notify_all()
            for thread in self._threads:
                thread.join()
            try:
                self._part.close(stopped=self.problem, summary=summary)
            except OSError as error:
                self._stop(error.strerror)
        return self._paths

    def _keeps(self, topic: str) -> bool:
        return self.problem is None and (topic != "pulses" or self._level == "raw")

    def _put(self, topic: str, t_ns: int, frames: Sequence[Any], rows: int = 0) -> None:
        if self.problem or self._closing.is_set():
            return
        body = layout.pack_body(topic, frames)
        # Navigation and notes have room of their own, so that a slow disk costs only pulses.
        limit = _BACKLOG_BYTES * (1 if len(body) > _BULKY_BYTES and topic != "radar" else 1.125)
        with self._changed:
            if self.lossless:
                self._changed.wait_for(lambda: self._queued_bytes < limit or self.problem)
            if self._queued_bytes < limit:
                self._queue.append((topic, t_ns if 0 <= t_ns < 2**63 else 0, body))
                self._queued_bytes += len(body) + 200
                self._changed.notify_all()
                return
        if topic != layout.DROPPED:
            pulses = len(_peek(frames, _PulseTimes).pulse_t_ns) if topic == "pulses" else rows
            self._note_dropped(pulses, "the disk was too slow", t_ns, topic)

    def _drain(self) -> None:
        while self.problem is None:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closing.is_set())
                if not self._queue:
                    return
                topic, t_ns, body = self._queue.popleft()
            try:
                self._store(topic, t_ns, body)
            except OSError as error:
                self._stop(error.strerror or str(error))
            with self._changed:
                self._queued_bytes -= len(body) + 200
                self._changed.notify_all()

    def _store(self, topic: str, t_ns: int, body: bytes) -> None:
        disk = shutil.disk_usage(self._part.path.parent)
        if disk.total and disk.free - len(body) < min(_RESERVE_BYTES, disk.total // 4):
            raise OSError("the disk is full")
        if self._part.messages > 1 and self._part.size + len(body) > self._roll_bytes:
            self._roll()
        self._part.add(topic, t_ns, body)
        self._written_bytes += len(body)
        if topic == "radar":
            self._radar = t_ns, body

    def _roll(self) -> None:
        self._opening.part += 1
        path = layout.part_path(self._paths[0], self._opening.part)
        last, self._part = self._part, _PartFile(path, self._opening)
        self._paths.append(path)
        last.close(continued=True)
        if self._radar:
            frames = layout.unpack_body("radar", self._radar[1]) or []
            self._part.add(layout.CARRIED, self._radar[0], layout.pack_body(layout.CARRIED, frames))

    def _sync(self) -> None:
        while not self._closing.wait(_SYNC_S) and self.problem is None:
            try:
                self._part.sync()
            except OSError as error:
                self._stop(error.strerror)

    def _stop(self, cause: str | None) -> None:
        with self._changed:
            if self.problem is None:
                self.problem = f"the recording stopped at {self._part.path}: {cause}"
                log.error("%s. What it holds can be replayed, and the processing goes on", self.problem)
            self._queue.clear()
            self._changed.notify_all()


class _PartFile:
    """One file. It is unchunked, so that each message is whole on the disk as soon as it is written."""

    def __init__(self, path: Path, opening: layout.Opening) -> None:
        self.path = path
        self.messages = 0
        self._file = path.open("xb")
        self._syncing = threading.Lock()
        self._mcap = Writer(self._file, use_chunking=False)
        self._mcap.start(library=f"onboard {opening.onboard}")
        self._describe(layout.OPENING, opening)
        self._channels = {name: self._mcap.register_channel(name, "msgpack", 0) for name in _FIRST_CHANNELS}
        self._file.flush()
        # The file's name must survive a power cut too. Not every system can open a folder.
        with contextlib.suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    @property
    def size(self) -> int:
        return self._file.tell()

    def add(self, topic: str, t_ns: int, body: bytes) -> None:
        if topic not in self._channels:
            if len(self._channels) >= _MAX_TOPICS:
                return
            self._channels[topic] = self._mcap.register_channel(topic, "msgpack", 0)
        self._mcap.add_message(self._channels[topic], time.time_ns(), body, t_ns, self.messages % 2**32)
        self._file.flush()
        self.messages += 1

    def sync(self) -> None:
        with self._syncing:
            if not self._file.closed:
                os.fsync(self._file.fileno())

    def close(self, **closing: Any) -> None:
        with self._syncing, self._file:
            self._describe(layout.CLOSING, layout.Closing(messages=self.messages, **closing))
            self._mcap.finish()
            self._file.flush()
            os.fsync(self._file.fileno())

    def _describe(self, name: str, content: msgspec.Struct) -> None:
        self._mcap.add_metadata(name, {"json": to_json(content).decode()})


def _peek(frames: Sequence[Any], kind: Any) -> Any:
    """Some keys of a message's map, or their defaults if it is malformed."""
    try:
        return msgspec.msgpack.decode(frames[0], type=kind)
    except (IndexError, ValueError, msgspec.DecodeError, RecursionError):
        return kind()
