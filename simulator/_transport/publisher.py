"""Publish messages over ZeroMQ, at a set real-time factor or as fast as the reader takes them.

At a set factor the publisher never waits: a reader that falls 64 MB behind loses messages. If the
publisher itself falls behind it warns, skips nothing, and catches up when it can. An elastic one instead
slows down smoothly as its stock of messages runs low, and never makes up the time.
"""

import math
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from simulator._errors import SimulatorError
from simulator._transport.message import WIRE_VERSION, Message, TimedMessage

_NEEDED = (b"radar", b"pulses", b"gps", b"end")
_AHEAD_S, _AHEAD_BYTES = 1.0, 96e6  # made before it is due, to ride out a busy moment
_SOCKET_BYTES = 64e6  # held for a slow reader
_LAG_LIMIT_S = 0.25  # lateness that is worth a warning
_WARN_EVERY_S = 5.0
_SLOWEST_SHARE = 0.05  # of the pace, when the stock is empty
_POLL_MS = 100
_EXAMPLE = "tcp://127.0.0.1:5555"
_LINGER_S, _LOSSLESS_LINGER_S = 2.0, 60.0  # the wait for a reader to leave


@dataclass
class PacingReport:
    """What was sent, and how far it lagged behind its schedule."""

    pulses: int = 0
    flown_s: float = 0.0
    wall_s: float = 0.0  # since the first pulse
    worst_lag_s: float = 0.0
    complete: bool = False

    @property
    def kept_pace(self) -> bool:
        return self.worst_lag_s <= _LAG_LIMIT_S


class PacedPublisher:
    """One bound socket. `pace` is the real-time factor; None sends as fast as the reader takes it."""

    def __init__(
        self, endpoint: str, pace: float | None, log: Callable[[str], None], elastic: bool = False
    ) -> None:
        self._pace, self._log, self._elastic = pace, log, elastic
        self.stop, self.report = threading.Event(), PacingReport()
        self._requested = endpoint
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_NODROP, pace is None)
        self._socket.setsockopt(zmq.SNDTIMEO, _POLL_MS)
        self._subscribed: set[bytes] = set()
        self._sent_since_restart = self._newest_ns = 0
        self._latest: Message | None = None

    def bind(self, message_bytes: int) -> str:
        """Returns the endpoint, with the port filled in if it was `*`."""
        # The high-water mark counts messages, so it is set from their size.
        self._socket.setsockopt(zmq.SNDHWM, max(16, int(_SOCKET_BYTES / max(message_bytes, 4096))))
        try:
            _refuse_if_taken(self._requested)
            self._socket.bind(self._requested)
        except zmq.ZMQError as error:
            self.close()
            taken = error.errno == zmq.EADDRINUSE
            advice = "stop what is using it, or choose another" if taken else f"give one such as {_EXAMPLE}"
            cause = zmq.strerror(error.errno or 0)
            raise SimulatorError(f"cannot bind {self._requested}: {cause}; {advice}") from None
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, messages: Iterable[TimedMessage], wait: bool = True) -> PacingReport:
        """Send to the end, or until `stop` is set; either way the last message is `end`."""
        prefetcher = _MessagePrefetcher(messages)
        try:
            prefetcher.wait_until_full(self.stop)
            if wait or self._pace is None:
                self._await_reader()
            self._send_on_schedule(prefetcher)
        finally:
            prefetcher.close()
            if not self.report.complete and self._latest is not None:
                self._send_early_end(self._latest)
        return self.report

    def close(self) -> None:
        """Waits for a lossless reader to take what is queued, for as long as it stays connected."""
        lossless_end = self._pace is None and self.report.complete
        # Over ipc, closing first would discard what a busy reader has not yet taken from the kernel.
        deadline_s = time.monotonic() + (_LOSSLESS_LINGER_S if lossless_end else _LINGER_S)
        while self._requested.startswith("ipc://") and time.monotonic() < deadline_s and self._has_reader(0):
            time.sleep(0.02)
        self._socket.close(linger=-1 if lossless_end else round(1000 * _LINGER_S))
        self._context.term()

    def _send_on_schedule(self, messages: "_MessagePrefetcher") -> None:
        report, first_s = self.report, None
        for due_s, message in messages if self._pace is None else self._when_due(messages, self._pace):
            if not self._put(message):
                return
            if message.topic == "pulses":
                first_s = first_s or time.monotonic()
                self._count(message.header)
                report.flown_s, report.wall_s = due_s, time.monotonic() - first_s
            self._latest, report.complete = message, message.topic == "end"
        if self._pace is not None and self._latest is not None:
            for repeat in (1, 2):  # a live reader may have missed it
                time.sleep(0.05)
                self._put(self._latest._replace(header=self._latest.header | {"seq": repeat}))

    def _when_due(self, messages: "_MessagePrefetcher", pace: float) -> Iterator[TimedMessage]:
        """Each message, once its time has come."""
        zero_s, slip_s, before_s, warned_s = None, 0.0, math.inf, -math.inf
        for due_s, message in messages:
            zero_s = time.monotonic() - due_s / pace if zero_s is None else zero_s
            lag_s = time.monotonic() - zero_s - due_s / pace
            if self._elastic:
                share = min(max(2 * messages.stock, _SLOWEST_SHARE), 1)
                slip_s += max(due_s - before_s, 0) / pace * (1 / share - 1)
                slip_s, before_s = max(slip_s, lag_s - _LAG_LIMIT_S), due_s
            if lag_s < slip_s:
                self.stop.wait(slip_s - lag_s)
            self.report.worst_lag_s = max(self.report.worst_lag_s, lag_s)
            if self._elastic:
                if slip_s > _LAG_LIMIT_S and math.isinf(warned_s):
                    warned_s = time.monotonic()
                    self._log(
                        "this machine cannot simulate the flight in real time, so it is flown more slowly"
                    )
            elif lag_s > _LAG_LIMIT_S and time.monotonic() - warned_s > _WARN_EVERY_S:
                warned_s = time.monotonic()
                self._log(
                    f"cannot keep the pace: {lag_s:.1f} s behind at {due_s:.0f} s of the flight; "
                    "free a core, or lower --pace"
                )
            yield due_s, message

    def _count(self, header: dict[str, Any]) -> None:
        """By the counter, as the truth does: a lost pulse counts, and a repeated or late one only once."""
        reached = header["first"] + len(header["pulse_t_ns"])
        if reached <= self._sent_since_restart:
            if header["t_ns"] <= self._newest_ns:
                return
            self._sent_since_restart = 0
        self.report.pulses += reached - self._sent_since_restart
        self._sent_since_restart, self._newest_ns = reached, header["t_ns"]

    def _put(self, message: Message) -> bool:
        """False if told to stop first."""
        extra = {"lossless": self._pace is None} if message.topic == "radar" else {}
        while not self.stop.is_set():
            if self._pace is None and not self._has_reader(0):
                self._log("the reader has gone; waiting for another")
                self._await_reader()
                continue
            stamped = message._replace(header=message.header | extra | {"sent_ns": time.time_ns()})
            try:
                self._socket.send_multipart(stamped.frames(), copy=False)
            except zmq.Again:
                continue
            return True
        return False

    def _send_early_end(self, latest: Message) -> None:
        header: dict[str, Any] = {key: latest.header[key] for key in ("t_ns", "run") if key in latest.header}
        header.update(v=WIRE_VERSION, seq=0, pulses_sent=self._sent_since_restart, sent_ns=time.time_ns())
        self._socket.setsockopt(zmq.SNDTIMEO, 2000)
        try:
            self._socket.send_multipart(Message("end", header, None).frames())
        except zmq.Again:
            self._log("the reader is not reading, so it was not told of the end")

    def _has_reader(self, timeout_ms: int) -> bool:
        while self._socket.poll(timeout_ms):
            request = self._socket.recv()
            (self._subscribed.add if request[:1] == b"\x01" else self._subscribed.discard)(request[1:])
        return any(topic.startswith(prefix) for prefix in self._subscribed for topic in _NEEDED)

    def _await_reader(self) -> None:
        """A reader's subscriptions come one by one, so this also waits until they have stopped coming."""
        while not self._has_reader(_POLL_MS) and not self.stop.is_set():
            pass


def _refuse_if_taken(endpoint: str) -> None:
    """ZeroMQ would silently take an ipc path from the process that holds it, or replace a file."""
    if not endpoint.startswith("ipc://") or not Path(path := endpoint[6:]).exists():
        return
    with socket.socket(socket.AF_UNIX) as probe:
        if not Path(path).is_socket() or probe.connect_ex(path) == 0:
            raise zmq.ZMQError(zmq.EADDRINUSE)


class _MessagePrefetcher:
    """Makes messages in a thread, ahead of their sending. `queue.Queue` cannot bound bytes and seconds."""

    def __init__(self, messages: Iterable[TimedMessage]) -> None:
        self._queue: queue.SimpleQueue[TimedMessage | Exception | None] = queue.SimpleQueue()
        self._room, self._full, self._closed = threading.Condition(), threading.Event(), False
        self._bytes, self._taken_s, self._made_s = 0, 0.0, 0.0
        self._thread = threading.Thread(target=self._make, args=(messages,), daemon=True)
        self._thread.start()

    @property
    def stock(self) -> float:
        """The share of what it may hold that is ready."""
        return max((self._made_s - self._taken_s) / _AHEAD_S, self._bytes / _AHEAD_BYTES)

    def wait_until_full(self, stop: threading.Event) -> None:
        while not self._full.wait(_POLL_MS / 1000) and not stop.is_set():
            pass

    def __iter__(self) -> Iterator[TimedMessage]:
        while (item := self._queue.get()) is not None:
            if isinstance(item, Exception):
                raise item
            with self._room:
                self._bytes, self._taken_s = self._bytes - _size(item), item[0]
                self._room.notify()
            yield item

    def close(self) -> None:
        with self._room:
            self._closed = True
            self._room.notify()
        self._thread.join()

    def _make(self, messages: Iterable[TimedMessage]) -> None:
        try:
            for item in messages:
                with self._room:
                    self._bytes, self._made_s = self._bytes + _size(item), item[0]
                    self._queue.put(item)
                    while not self._closed and (
                        self._bytes > _AHEAD_BYTES or item[0] > self._taken_s + _AHEAD_S
                    ):
                        self._full.set()
                        self._room.wait()
                    if self._closed:
                        return
        except Exception as error:
            self._queue.put(error)
        finally:
            self._made_s = math.inf
            self._queue.put(None)
            self._full.set()


def _size(item: TimedMessage) -> int:
    return 0 if item[1].array is None else item[1].array.nbytes
