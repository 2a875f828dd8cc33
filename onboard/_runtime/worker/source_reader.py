"""The sources' messages, decoded, on their way to intake.

A lossless source is read only as fast as it is processed. A live one is always read: when pulses
have waited too long, all that wait are shed at once. That leaves one gap and no delay, where
shedding here and there would spoil the whole image and save nothing downstream. Fixes are never shed.

One source sends `radar` and `pulses`, and any others send the sensors' topics. With a lossless radar they
are read in step by their data's time, so the result is that of a single source unless one stalls for 1.5 s.
The radar's `end` ends the run, after as long a wait for the last fixes. A sensor's `end` does not.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import zmq

from onboard import wire
from onboard._runtime.plan import RunPlan
from onboard._runtime.transport.links import LONGEST_WAIT_MS
from onboard._runtime.worker.control_block import SharedControlFlags
from onboard._runtime.worker.subscription import LARGEST_FRAME_BYTES, SourceSubscription
from onboard.wire._topics import INPUTS

_BACKLOG_BYTES = 192 << 20  # for each second of --max-backlog
_OVERHEAD_BYTES = 10_000  # of a decoded message, and the receive buffer that it keeps alive
_RECORDED_BYTES = 1 << 20  # of a larger malformed message, only the cause is kept
_BURST, _BURST_BYTES = 16, 8 << 20
_POLL_S, _UNREAD_S, _STOPPING_S, _DRAINED_S = 0.05, 0.02, 1.0, 2.0
_IN_STEP_NS, _UNRELATED_NS, _STRAGGLER_S = 500_000_000, 60_000_000_000, 1.5


@dataclass(slots=True)
class _QueuedMessage:
    item: Any
    frames: list[Any]
    size_bytes: int
    read_s: float


class SourceReader:
    """Takes the place of a link in intake's worker.

    Attributes:
        frames: Those of the last item taken, without the array if it was shed.
        arrived_ns: When that item was read, by the wall clock.
        joined_at: The counter of the first pulse taken.
    """

    missed = 0

    def __init__(self, sources: list[SourceSubscription], plan: RunPlan, flags: SharedControlFlags) -> None:
        self._sources, self._plan, self._flags = sources, plan, flags
        self._decode = _decoder(plan)
        self._offset_ns = round(plan.settings.time_offset_s * 1e9)
        self._front_ends = [source for source in sources if not source.spec.receiver]
        self._receivers_topics = {"gps"} if len(self._front_ends) < len(sources) else set()
        self._limit_bytes = _BACKLOG_BYTES * max(plan.max_backlog_s, 1)
        self._queue: deque[_QueuedMessage] = deque()
        self._unshed: deque[_QueuedMessage] = deque()
        self._bytes = 0
        self._poller, self._lock = zmq.Poller(), threading.Lock()
        self._subscribed = self._closed = False
        self._taken_s = self._polled_s = 0.0
        self._stop_by_s: float | None = None
        self._end: _QueuedMessage | None = None  # held back until the other sources have caught up
        self._ending: list[tuple[str, str]] = []  # the alert that says why it gave the sources up
        self.lossless = plan.level != "raw"
        self.frames: list[Any] = []
        self.arrived_ns = 0
        self.joined_at: int | None = None
        self.ended_by: str | None = None

    @property
    def alerts(self) -> list[tuple[str, str]]:
        """The cause and the cure of whatever is now wrong with the sources."""
        silent = [source for source in self._sources if source.silent]
        return self._ending or [(f"nothing is coming from {one.spec.name}", one.advice()) for one in silent]

    @property
    def queued_ns(self) -> int:
        return self.arrived_ns

    @property
    def has_more(self) -> bool:
        """Whether a message has been read and is waiting."""
        return bool(self._queue)

    def take(self) -> Any:
        """The next message, block or `WireError`, or None after a short wait."""
        if not self._subscribed:
            self._await_start()
            return None
        with self._lock:
            if not self._closed:
                self._fill()
            self._taken_s = now_s = time.monotonic()
            if not self._queue:
                return None
            entry = self._queue.popleft()
            self._bytes -= entry.size_bytes
            if self._unshed and self._unshed[0] is entry:
                self._unshed.popleft()
        self.frames, self.arrived_ns = entry.frames, time.time_ns() - int((now_s - entry.read_s) * 1e9)
        if isinstance(entry.item, wire.End):
            self.ended_by = "end"
        elif self.joined_at is None and isinstance(entry.item, wire.Pulses):
            self.joined_at = entry.item.first
        return entry.item

    def _await_start(self) -> None:
        if self._flags.stop:
            self.ended_by = "stop"
        elif self._flags.start:
            for source in self._sources:
                source.subscribe()
                self._poller.register(source.socket, zmq.POLLIN)
            self._subscribed = True
            threading.Thread(target=self._read_in_background, daemon=True).start()
        else:
            time.sleep(0.01)

    def _read_in_background(self) -> None:
        """Read a live source while the worker is held up in a long step or by a full link."""
        while not self.ended_by and self._stop_by_s is None:
            time.sleep(_UNREAD_S)
            if not self.lossless and time.monotonic() - self._taken_s > _UNREAD_S:
                with self._lock:
                    self._read_all()

    def _fill(self) -> None:
        now_s = time.monotonic()
        if self._flags.stop and self._stop_by_s is None:
            self._stop_by_s = now_s + _STOPPING_S  # to read what was sent already
        if self._stop_by_s is None or now_s < self._stop_by_s:
            self._read_in_turn() if self.lossless else self._read_all()
        if now_s - self._polled_s > _POLL_S:
            self._poll(now_s)
        if self._end and not self._awaits_sensors(now_s - self._end.read_s):
            self._closed = True
            self._enqueue(self._end.item, self._end.frames)
        if self._queue:
            return
        if self._stop_by_s is not None:
            self.ended_by = "stop"
            return
        readable = dict(self._poller.poll(LONGEST_WAIT_MS))
        if not any(source.socket in readable for source in self._front_ends):
            self._end_if_idle()
        if self.ended_by or not readable:
            return
        if len(self._sources) > 1 and self.lossless and not self._read_in_turn():
            time.sleep(0.002)  # only a source that is ahead has anything

    def _awaits_sensors(self, waited_s: float) -> bool:
        """Whether the fixes for the last pulses may still come from another source."""
        radar_ns = max((source.clock_ns for source in self._sources if source.is_radar), default=0)
        end_ns = radar_ns + _IN_STEP_NS // 2
        sensors = [source for source in self._sources if not (source.is_radar or source.ended)]
        behind = any(0 < end_ns - source.clock_ns < _UNRELATED_NS for source in sensors)
        return behind and waited_s < _STRAGGLER_S and self._stop_by_s is None

    def _poll(self, now_s: float) -> None:
        self._polled_s = now_s
        for source in self._sources:
            if source.poll(self.lossless):
                text = f"a frame from {source.spec.name} is over {LARGEST_FRAME_BYTES >> 20} MiB; reconnected"
                self._enqueue(wire.WireError(text), [])

    def _end_if_idle(self) -> None:
        """A receiver's fixes do not keep a run going."""
        sources, timeout_s = self._front_ends, self._plan.idle_timeout_s
        quiet_s = time.monotonic() - max(source.heard_s for source in sources)
        if self._end:
            return
        if timeout_s is not None and quiet_s > timeout_s:
            cause = f"nothing has come from {sources[0].spec.name} for {timeout_s:g} s, so the run ends"
            self._ending = [(cause, sources[0].advice())]
            self.ended_by = "idle_timeout"
        elif self._flags.drain and quiet_s > _DRAINED_S:
            self._ending = [(f"{sources[0].spec.name} exited without sending `end`", "the run ends")]
            self.ended_by = "front_end"

    def _read_all(self) -> None:
        for source in self._sources:
            for _ in range(1024):
                if self._bytes > self._limit_bytes:
                    self._shed()
                if self._closed or self.lossless or self._bytes > self._limit_bytes or not self._read(source):
                    break
        if self._unshed and time.monotonic() - self._unshed[0].read_s > self._plan.max_backlog_s:
            self._shed()

    def _read_in_turn(self) -> bool:
        """Read one message, keeping several sources in step by their data's time."""
        if self._queue:
            return True
        if len(self._sources) == 1:  # in bursts, which keeps the decoder's code in the cache
            for _ in range(_BURST):
                if self._bytes > _BURST_BYTES or not self._read(self._sources[0]):
                    break
            return bool(self._queue)
        sources = sorted(self._sources, key=lambda source: source.clock_ns)
        for source, ahead in pairwise(sources):
            if self._read(source):
                return True
            lag_ns = ahead.clock_ns - source.clock_ns
            expected = not source.ended and time.monotonic() - source.heard_s < _STRAGGLER_S
            if expected and lag_ns > _IN_STEP_NS and (lag_ns < _UNRELATED_NS or not source.clock_ns):
                return False
        return self._read(sources[-1])

    def _read(self, source: SourceSubscription) -> bool:
        frames = source.read()
        if frames is None:
            return False
        if self._end and source.ended:
            return True
        try:
            item = self._decode(frames)
        except wire.WireError as error:
            item = error.with_traceback(None)  # which would keep the frames
            item.__context__ = None
        if isinstance(item, wire.End):
            source.ended = True  # but a sensor that signs off does not end the flight
            if source.is_radar or all(each.ended for each in self._front_ends):
                self._end = self._end or _QueuedMessage(item, frames, 0, time.monotonic())
        elif item is not None and self._admits(source, item):
            self._enqueue(item, frames)
        return True

    def _admits(self, source: SourceSubscription, item: Any) -> bool:
        if isinstance(item, wire.Pulses | wire.Radar):
            source.is_radar, source.clock_ns = True, item.t_ns + self._offset_ns
            if isinstance(item, wire.Radar) and self._plan.level == "raw":
                self.lossless = bool(item.lossless)
        elif isinstance(item, wire.Message) and not source.is_radar:
            source.clock_ns = item.t_ns
        if source.spec.receiver and isinstance(item, wire.Orientation):
            self._receivers_topics.add(item.topic)
        return source.spec.receiver or getattr(item, "topic", None) not in self._receivers_topics

    def _enqueue(self, item: Any, frames: list[Any]) -> None:
        if isinstance(item, wire.WireError) and sum(map(len, frames)) > _RECORDED_BYTES:
            frames = []
        entry = _QueuedMessage(item, frames, sum(map(len, frames)) + _OVERHEAD_BYTES, time.monotonic())
        self._queue.append(entry)
        self._bytes += entry.size_bytes
        if isinstance(item, wire.Pulses) and not self.lossless:
            self._unshed.append(entry)

    def _shed(self) -> None:
        for entry in self._unshed:
            size_bytes = len(entry.frames.pop())
            entry.item.array, entry.size_bytes = None, entry.size_bytes - size_bytes
            self._bytes -= size_bytes
        self._unshed.clear()


def _decoder(plan: RunPlan) -> Callable[[list[Any]], Any]:
    if plan.level == "raw":
        return lambda frames: wire.decode(frames, INPUTS)
    from onboard._io.recording.entries import decode_entry

    return decode_entry
