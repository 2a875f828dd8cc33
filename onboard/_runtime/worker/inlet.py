"""The sources' messages, decoded, on their way to intake.

A lossless source is read only as fast as it is processed. A live one is always read: when pulses
have waited too long, all that wait are shed at once. That leaves one gap and no delay, where
shedding here and there would spoil the whole image and save nothing downstream.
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
from onboard._runtime.plan import Plan
from onboard._runtime.transport.links import PATIENCE_MS
from onboard._runtime.worker.control_block import Flags
from onboard._runtime.worker.subscription import LARGEST_FRAME_BYTES, SILENCE_S, Feed
from onboard.wire._topics import INPUTS

_BACKLOG_BYTES = 192 << 20  # for each second of --max-backlog
_OVERHEAD_BYTES = 10_000  # of a decoded message, and the receive buffer that it keeps alive
_RECORDED_BYTES = 1 << 20  # of a larger malformed message, only the cause is kept
_BURST, _BURST_BYTES = 16, 8 << 20
_TEND_S, _NEGLECT_S, _STOPPING_S, _DRAINED_S = 0.05, 0.02, 1.0, 2.0
_IN_STEP_NS, _UNRELATED_NS, _LAGGARD_S = 500_000_000, 60_000_000_000, 1.5


@dataclass(slots=True)
class _Entry:
    item: Any
    frames: list[Any]
    size_bytes: int
    read_s: float


class Inlet:
    """Takes the place of a link in intake's worker.

    Attributes:
        frames: Those of the last item taken, without the array if it was shed.
        born_ns: When that item was read, by the wall clock.
        joined_at: The counter of the first pulse taken.
    """

    missed = 0

    def __init__(self, feeds: list[Feed], plan: Plan, orders: Flags) -> None:
        self._feeds, self._plan, self._orders = feeds, plan, orders
        self._decode = _decoder(plan)
        self._offset_ns = round(plan.settings.time_offset_s * 1e9)
        self._front_ends = [feed for feed in feeds if not feed.source.receiver]
        self._has_receiver = len(self._front_ends) < len(feeds)
        self._limit_bytes = _BACKLOG_BYTES * max(plan.max_backlog_s, 1)
        self._queue: deque[_Entry] = deque()
        self._unshed: deque[_Entry] = deque()
        self._bytes = 0
        self._poller, self._lock = zmq.Poller(), threading.Lock()
        self._subscribed = self._closed = False
        self._taken_s = self._tended_s = 0.0
        self._stop_by_s: float | None = None
        self._end: _Entry | None = None  # held back until the other sources have caught up
        self._ending: list[tuple[str, str]] = []  # the alert that says why it gave the sources up
        self.lossless = plan.level != "raw"
        self.frames: list[Any] = []
        self.born_ns = 0
        self.joined_at: int | None = None
        self.ended_by: str | None = None

    @property
    def alerts(self) -> list[tuple[str, str]]:
        """The cause and the cure of whatever is now wrong with the sources."""
        return self._ending or [feed.silence(SILENCE_S) for feed in self._feeds if feed.silent]

    def take(self) -> Any:
        """The next message, block or `WireError`, or None after a short wait."""
        if not self._subscribed:
            self._await_go()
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
        self.frames, self.born_ns = entry.frames, time.time_ns() - int((now_s - entry.read_s) * 1e9)
        if isinstance(entry.item, wire.End):
            self.ended_by = "end"
        elif self.joined_at is None and isinstance(entry.item, wire.Pulses):
            self.joined_at = entry.item.first
        return entry.item

    def _await_go(self) -> None:
        if self._orders.stop:
            self.ended_by = "stop"
        elif self._orders.go:
            for feed in self._feeds:
                feed.subscribe()
                self._poller.register(feed.socket, zmq.POLLIN)
            self._subscribed = True
            threading.Thread(target=self._stand_in, daemon=True).start()
        else:
            time.sleep(0.01)

    def _stand_in(self) -> None:
        """Read a live source while the worker is held up in a long step or by a full link."""
        while not self.ended_by and self._stop_by_s is None:
            time.sleep(_NEGLECT_S)
            if not self.lossless and time.monotonic() - self._taken_s > _NEGLECT_S:
                with self._lock:
                    self._read_all()

    def _fill(self) -> None:
        now_s = time.monotonic()
        if self._orders.stop and self._stop_by_s is None:
            self._stop_by_s = now_s + _STOPPING_S  # to read what was sent already
        if self._stop_by_s is None or now_s < self._stop_by_s:
            self._read_in_turn() if self.lossless else self._read_all()
        if now_s - self._tended_s > _TEND_S:
            self._tend(now_s)
        if self._end and not self._awaits_sensors(now_s - self._end.read_s):
            self._closed = True
            self._enqueue(self._end.item, self._end.frames)
        if self._queue:
            return
        if self._stop_by_s is not None:
            self.ended_by = "stop"
            return
        readable = dict(self._poller.poll(PATIENCE_MS))
        if not any(feed.socket in readable for feed in self._front_ends):
            self._end_if_idle()
        if self.ended_by or not readable:
            return
        if len(self._feeds) > 1 and self.lossless and not self._read_in_turn():
            time.sleep(0.002)  # only a source that is ahead has anything

    def _awaits_sensors(self, waited_s: float) -> bool:
        """Whether the fixes for the last pulses may still come from another source."""
        end_ns = max((feed.clock_ns for feed in self._feeds if feed.is_radar), default=0) + _IN_STEP_NS // 2
        sensors = [feed for feed in self._feeds if not (feed.is_radar or feed.ended)]
        behind = any(0 < end_ns - feed.clock_ns < _UNRELATED_NS for feed in sensors)
        return behind and waited_s < _LAGGARD_S and self._stop_by_s is None

    def _tend(self, now_s: float) -> None:
        self._tended_s = now_s
        for feed in self._feeds:
            if feed.tend():
                text = f"a frame from {feed.source.name} is over {LARGEST_FRAME_BYTES >> 20} MiB; reconnected"
                self._enqueue(wire.WireError(text), [])

    def _end_if_idle(self) -> None:
        """A receiver's fixes do not keep a run going."""
        feeds = self._front_ends
        quiet_s, timeout_s = time.monotonic() - max(feed.heard_s for feed in feeds), self._plan.idle_timeout_s
        if self._end:
            return
        if timeout_s is not None and quiet_s > timeout_s:
            cause, cure = feeds[0].silence(timeout_s)
            self._ending = [(f"{cause}, so the run ends", cure)]
            self.ended_by = "idle_timeout"
        elif self._orders.drain and quiet_s > _DRAINED_S:
            self._ending = [(f"{feeds[0].source.name} exited without sending `end`", "the run ends")]
            self.ended_by = "front_end"

    def _read_all(self) -> None:
        for feed in self._feeds:
            for _ in range(1024):
                if self._bytes > self._limit_bytes:
                    self._shed()
                if self._closed or self.lossless or self._bytes > self._limit_bytes or not self._read(feed):
                    break
        if self._unshed and time.monotonic() - self._unshed[0].read_s > self._plan.max_backlog_s:
            self._shed()

    def _read_in_turn(self) -> bool:
        """Read one message, keeping several sources in step by their data's time."""
        if self._queue:
            return True
        if len(self._feeds) == 1:  # in bursts, which keeps the decoder's code in the cache
            for _ in range(_BURST):
                if self._bytes > _BURST_BYTES or not self._read(self._feeds[0]):
                    break
            return bool(self._queue)
        feeds = sorted(self._feeds, key=lambda feed: feed.clock_ns)
        for feed, ahead in pairwise(feeds):
            if self._read(feed):
                return True
            lag_ns = ahead.clock_ns - feed.clock_ns
            expected = not feed.ended and time.monotonic() - feed.heard_s < _LAGGARD_S
            if expected and lag_ns > _IN_STEP_NS and (lag_ns < _UNRELATED_NS or not feed.clock_ns):
                return False
        return self._read(feeds[-1])

    def _read(self, feed: Feed) -> bool:
        frames = feed.read()
        if frames is None:
            return False
        if self._end and feed.ended:
            return True
        try:
            item = self._decode(frames)
        except wire.WireError as error:
            item = error.with_traceback(None)  # which would keep the frames
            item.__context__ = None
        if isinstance(item, wire.End):
            feed.ended = True  # but a sensor that signs off does not end the flight
            if feed.is_radar or all(each.ended for each in self._front_ends):
                self._end = self._end or _Entry(item, frames, 0, time.monotonic())
        elif item is not None and self._admits(feed, item):
            self._enqueue(item, frames)
        return True

    def _admits(self, feed: Feed, item: Any) -> bool:
        if isinstance(item, wire.Pulses | wire.Radar):
            feed.is_radar, feed.clock_ns = True, item.t_ns + self._offset_ns
            if isinstance(item, wire.Radar) and self._plan.level == "raw":
                self.lossless = bool(item.lossless)
        elif isinstance(item, wire.Message) and not feed.is_radar:
            feed.clock_ns = item.t_ns
        return not (self._has_receiver and isinstance(item, wire.Gps) and not feed.source.receiver)

    def _enqueue(self, item: Any, frames: list[Any]) -> None:
        if isinstance(item, wire.WireError) and sum(map(len, frames)) > _RECORDED_BYTES:
            frames = []
        entry = _Entry(item, frames, sum(map(len, frames)) + _OVERHEAD_BYTES, time.monotonic())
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


def _decoder(plan: Plan) -> Callable[[list[Any]], Any]:
    if plan.level == "raw":
        return lambda frames: wire.decode(frames, INPUTS)
    from onboard._io.sources.source import decode_entry

    return decode_entry
