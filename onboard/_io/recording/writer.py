"""Writing a recording without bringing down the processing, or holding it up for long.

Each message is written whole as it comes, and the file is synced four times a second. While the disk is
slow, full or failing, messages wait in memory, where a kill loses them. Once too much waits, a lossless
source is held back for a while, and a live one's pulses are left out with a note.
"""

import logging
import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from onboard import wire
from onboard._io import disk
from onboard._io.lock import PathLock
from onboard._io.recording import layout
from onboard._io.recording.claim import claim_recording, give_up
from onboard._io.recording.entries import encode_entry
from onboard._io.recording.part_file import StoredMessage
from onboard._io.recording.parts import PartSequence
from onboard._settings import Settings
from onboard._version import __version__
from onboard.pipeline import CompressedBlock, PrefilteredBlock
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._graph import Level
from onboard.wire._topics import TOPICS

log = logging.getLogger("onboard")

ROLL_BYTES = 4e9  # also fits FAT32
_BACKLOG_BYTES = 256 << 20
_BULKY_BYTES, _OVERHEAD_BYTES = 4096, 200
_SYNC_S = 0.25
_SLOW = "the disk was too slow"
_UNRECORDED = {layout.BLOCK, *(name for name, topic in TOPICS.items() if not topic.recorded)}
_BLOCKS = {"compressed": CompressedBlock, "prefiltered": PrefilteredBlock}


class _PulseTimes(msgspec.Struct):
    pulse_t_ns: list[int] = []


class Recorder:
    """Stores messages in the order given. One thread writes, another forces them on to the disk.

    Only the constructor raises. What is given is copied before the call returns.

    Args:
        path: The first file, or the result of `claim_recording`.
        stages: The run's `--stage` texts, which are stored only to be shown.

    Attributes:
        lossless: Wait for the disk, instead of dropping pulses and noting that.
        problem: After `close`, why the recording ends before the run did.
        lost_span_ns: The data time that it lacks then.
    """

    def __init__(
        self,
        path: str | Path | PathLock,
        level: Level,
        settings: Settings,
        roll_bytes: float = ROLL_BYTES,
        stages: Sequence[str] = (),
    ) -> None:
        self._lock = path if isinstance(path, PathLock) else claim_recording(path)
        self._level = level
        self.lossless = self._has_pulses = False
        self.problem: str | None = None
        self.lost_span_ns = 0, 0
        self._latest_ns = 0
        opening = layout.Opening(
            onboard=__version__,
            recording=uuid.uuid4().hex,
            part=0,
            level=level,
            settings=msgspec.structs.asdict(settings),
            stages=[str(text).encode(errors="replace").decode() for text in stages],  # paths are bytes
        )
        self._parts = PartSequence(self._lock.path, opening, roll_bytes)
        self._queue: deque[tuple[StoredMessage, int]] = deque()  # each with its pulses or rows
        self._queued_bytes = self._dropped_messages = self._dropped_pulses = self._unnoted = 0
        self._told_dropped = 0
        self._faults: dict[str, str] = {}  # since they were last asked for: the cure, by cause
        self._cause = _SLOW
        self._failing_since_s: float | None = None
        self._tried_s: float | None = None  # when the write that is under way began
        self._summary: dict[str, Any] | None = None
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._writing = threading.Thread(target=self._drain, daemon=True)
        self._writing.start()
        threading.Thread(target=self._sync, daemon=True).start()

    def write_frames(self, frames: Sequence[Any]) -> None:
        """A wire message as it was received or published, well-formed or not."""
        topic = bytes(frames[0])[:256].decode("ascii", "replace") if frames else ""
        if topic in _UNRECORDED or topic.startswith("note/") or not self._keeps(topic):
            return
        if len(frames) > 3 or sum(memoryview(frame).nbytes for frame in frames) > 18 << 20:
            self.write(wire.WireError(f"{topic}: the message has too many frames or bytes"))
        else:
            self._put(topic, layout.stated_time_ns(frames[1:]), frames[1:])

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

    def faults(self) -> dict[str, str]:
        """The cure for each thing that has gone wrong since the last call, by its cause."""
        with self._changed:
            faults, self._faults = self._faults, {}
        if self._stalled_s > disk.STALLED_S:
            faults[f"the recording waits, since the disk at {self._lock.path} has stalled"] = "check it"
        if self._dropped_messages > self._told_dropped and not self.problem:
            self._told_dropped = self._dropped_messages
            faults["the recording has gaps"] = "`onboard inspect` lists them, with their causes"
        return faults

    def figures(self) -> dict[str, Any]:
        return {
            "files": [str(path) for path in self._parts.paths],
            "level": self._level,
            "bytes": self._parts.written_bytes,
            "messages_dropped": self._dropped_messages,
            "pulses_dropped": self._dropped_pulses,
            "problem": self.problem,
        }

    def close(self, summary: dict[str, Any] | None = None) -> list[Path]:
        """Write what is waiting and the run's summary. Returns the parts."""
        if not self._closing.is_set():
            with self._changed:
                self._summary = summary
                self._closing.set()
                self._changed.notify_all()
            while self._writing.is_alive() and self._stalled_s < disk.ABANDONED_S:
                self._writing.join(disk.RETRY_S)
            if self._writing.is_alive():
                self._give_up("the disk has stalled")
            if self.problem:
                log.error("%s. What it holds can be replayed", self.problem)
        return self._parts.paths

    def abandon(self) -> None:
        """Close it, unless that has been done, and then leave no file if no pulse has come."""
        if not self._closing.is_set():
            paths = self.close()
            for path in () if self._has_pulses else paths:
                with suppress(OSError):
                    path.unlink()

    def _keeps(self, topic: str) -> bool:
        return topic != "pulses" or self._level == "raw"

    @property
    def _stalled_s(self) -> float:
        tried_s = self._tried_s
        return 0.0 if tried_s is None else time.monotonic() - tried_s

    @property
    def _out_of_patience(self) -> bool:
        since_s = self._failing_since_s
        failed = since_s is not None and time.monotonic() - since_s >= disk.PATIENCE_S
        return failed or self._stalled_s >= disk.ABANDONED_S

    def _note_dropped(self, pulses: int, cause: str, t_ns: int, topic: str = "pulses") -> None:
        """Note that a message came but did not reach the recording."""
        self._dropped_messages += 1
        self._dropped_pulses += pulses
        note = layout.Dropped(topic=topic, cause=cause, t_ns=t_ns, pulses=pulses)
        self._put(layout.DROPPED, t_ns, [msgspec.msgpack.encode(note)])

    def _put(self, topic: str, t_ns: int, frames: Sequence[Any], rows: int = 0) -> None:
        if self._closing.is_set():
            return
        if topic in layout.PULSE_TOPICS:
            self._has_pulses, self._latest_ns = True, t_ns
        size_bytes = sum(memoryview(frame).nbytes for frame in frames)
        # Navigation and notes have room of their own, so that a slow disk costs only pulses.
        limit = _BACKLOG_BYTES * (1 if size_bytes > _BULKY_BYTES and topic != "radar" else 1.125)
        with self._changed:
            while self.lossless and self._queued_bytes >= limit and not self._out_of_patience:
                self._changed.wait(disk.RETRY_S)
        if self._queued_bytes < limit:
            message = StoredMessage(topic, t_ns if 0 <= t_ns < 2**63 else 0, layout.pack_body(topic, frames))
            with self._changed:
                self._queue.append((message, rows))
                self._queued_bytes += len(message.body) + _OVERHEAD_BYTES
                self._changed.notify_all()
        elif topic == layout.DROPPED:
            self._unnoted += 1
        else:
            self._note_dropped(_pulses_in(topic, frames) or rows, self._cause, t_ns, topic)

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closing.is_set())
                if not self._queue:
                    break
                message, _ = self._queue[0]
            if self._attempt(self._parts.add, message):
                with self._changed:
                    if self._queue:
                        self._queue.popleft()
                    self._queued_bytes -= len(message.body) + _OVERHEAD_BYTES
                    self._changed.notify_all()
            elif self._closing.is_set() and self._out_of_patience:
                self._give_up(self._cause)
            else:
                time.sleep(disk.RETRY_S)
        while not self._attempt(self._finish, retract=(last := self._out_of_patience)):
            if last:
                self._give_up(self._cause)
                break
            time.sleep(disk.RETRY_S)
        self._parts.close()
        give_up(self._lock)
        self._parts.paths[:] = filter(os.path.exists, self._parts.paths)

    def _finish(self, retract: bool) -> None:
        stopped = self.problem or (self._stopped_text(self._cause) if retract else None)
        if self._unnoted and not stopped:
            stopped = f"{self._unnoted:,} further messages were dropped, since the disk did not take them"
        if retracted := self._parts.finish(retract=retract, stopped=stopped, summary=self._summary):
            self._queue.extend((message, 0) for message in retracted)
            self._give_up(self._cause)

    def _attempt(self, step: Callable[..., None], *arguments: Any, **keys: Any) -> bool:
        self._tried_s = time.monotonic()
        try:
            step(*arguments, **keys)
        except OSError as error:
            self._failing_since_s = self._failing_since_s or time.monotonic()
            self._cause, cure = disk.explain(error, self._lock.path.parent)
            self._raise(f"the recording waits, since {self._cause}", cure)
            return False
        finally:
            self._tried_s = None
        if self._parts.removed:
            self._parts.removed.clear()
            self._raise(
                "a file of the recording was removed, so it goes on in the next", "leave them in place"
            )
        self._failing_since_s = None
        if len(self._queue) <= 1 and not self.problem:
            self._cause = _SLOW
        return True

    def _raise(self, cause: str, cure: str) -> None:
        with self._changed:
            self._faults[cause] = cure

    def _stopped_text(self, cause: str) -> str:
        return f"the recording stopped before the run did, since {cause}"

    def _give_up(self, cause: str) -> None:
        """What still waits is lost."""
        with self._changed:
            self.problem = self.problem or self._stopped_text(cause)
            times_ns = [each.t_ns for each, _ in self._queue if each.topic in layout.PULSE_TOPICS]
            self.lost_span_ns = min([*times_ns, self.lost_span_ns[0] or self._latest_ns]), self._latest_ns
            for (topic, _, body), rows in self._queue:
                self._dropped_messages += topic != layout.DROPPED
                self._dropped_pulses += _pulses_in(topic, layout.unpack_body(topic, body) or ()) or rows
            self._queue.clear()

    def _sync(self) -> None:
        while not self._closing.wait(_SYNC_S):
            try:
                self._parts.sync()
            except OSError as error:
                cause, cure = disk.explain(error, self._lock.path.parent)
                self._raise(f"the recording may be damaged, since {cause}", cure)


def _pulses_in(topic: str, frames: Sequence[Any]) -> int:
    return len(layout.peek(frames, _PulseTimes).pulse_t_ns) if topic == "pulses" else 0
