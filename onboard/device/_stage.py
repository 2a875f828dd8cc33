"""Sends raw pulses to a device, and holds what comes back against the processor's own compression."""

import threading
import time
from collections import deque
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import zmq
from msgspec.structs import replace

from onboard import OnboardError, pipeline, wire
from onboard.device._checker import ReplyChecker

_QUEUED_MESSAGES, _MESSAGE_BYTES = 64, 4 << 20
_FORMATS: dict[tuple[int, str], Any] = {
    (2, "i"): "ci16",
    (2, "f"): "cf32",
    (1, "i"): "ri16",
    (1, "f"): "rf32",
}
_REMEMBERED_PULSES = 1 << 17
_JOIN_MS, _LAST_WAIT_S = 1500, 1.5  # for the device to subscribe at the start, and to answer at the end


class Device(pipeline.Stage):
    """It never waits for the device while pulses flow: those that the device cannot take are not sent.

    Args:
        send: Bound here, as a front-end would. The device subscribes to `radar` and `pulses`.
        receive: Where the device has bound, to publish `pulses` with the same `pulse_t_ns`.
        limit_db: A greater error raises an alert.
        timeout_s: So does a longer wait for an answer.
        fit: Take out the constant gain, phase and delay that the first answers show.
        insecure: Allow `send` beyond loopback. Nothing is encrypted.
    """

    beside = "intake"

    def __init__(
        self,
        send: str,
        receive: str,
        limit_db: float = -50.0,
        timeout_s: float = 1.0,
        fit: bool = False,
        insecure: bool = False,
    ) -> None:
        if not (insecure or send.startswith("ipc://") or urlsplit(send).hostname == "127.0.0.1"):
            raise OnboardError(f"send={send} is open to others: give tcp://127.0.0.1:PORT, or insecure=true")
        self._where, self._limit_db, self._timeout_s = f"the device at {receive}", limit_db, timeout_s
        self._fit, self._context = fit, zmq.Context()
        self._context.linger = 0
        self._out, self._in = self._context.socket(zmq.XPUB), self._context.socket(zmq.SUB)
        self._out.sndhwm, self._out.xpub_verbose = _QUEUED_MESSAGES, 1
        self._in.maxmsgsize, self._in.rcvhwm = 17 << 20, _QUEUED_MESSAGES
        for socket in (self._out, self._in):  # a board that loses power closes no connection
            socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 2
            socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 1, 5
        self._in.subscribe(wire.Pulses.topic)
        try:
            self._out.bind(send)
            self._in.connect(receive)
        except zmq.ZMQError as error:
            self._context.destroy()
            raise OnboardError(f"cannot bind {send} and connect to {receive}: {error}") from None
        self._checker = ReplyChecker(self.settings, fit)
        self._held: list[wire.Pulses] = []  # the channels of one block's time, which go out interleaved
        self._radar: wire.Radar | None = None
        self._described_ns: int | None = None
        self._sequence = {wire.Radar.topic: 0, wire.Pulses.topic: 0}
        self._next_number = 0
        self.counters.update(sent=0, answered=0)
        # What follows is shared with the listener.
        self._lock = threading.Lock()
        self._awaited: dict[int, tuple[int, float]] = {}  # by a pulse's time: its count, and when it was sent
        self._order: deque[int] = deque()
        self._unanswered_since_s: float | None = None
        self._last_count: int | None = None
        self._latencies_s: deque[float] = deque(maxlen=40)
        self._worst_latency_s: float | None = None
        self._complaints: set[tuple[str, str]] = set()
        self._ended = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        self._out.poll(_JOIN_MS)

    def process(self, block: pipeline.RawBlock) -> None:
        if self._held and (block.primary or self._held[0].run != block.epoch_ns):
            self._send_held()
        if self._radar is None or self._radar.run != block.epoch_ns:
            self._radar, self._described_ns = replace(block.radar, run=block.epoch_ns, lossless=False), None
        self._held.append(_message(block))
        self._raise_alerts()

    def finish(self) -> None:
        if self._held:
            self._send_held()
        deadline_s = time.monotonic() + _LAST_WAIT_S
        while self._unanswered_since_s and not self._is_silent() and time.monotonic() < deadline_s:
            time.sleep(0.01)
        self._ended.set()
        self._listener.join()
        self._context.destroy()
        self._checker.finish()
        self._raise_alerts()

    def gauges(self) -> dict[str, Any]:
        with self._lock:
            answering = bool(self._latencies_s) and not self._is_silent()
            latency_s = round(float(np.median(self._latencies_s)), 6) if answering else None
            worst_s = self._worst_latency_s and round(self._worst_latency_s, 6)
        figures = {"answering": answering, "device_latency_s": latency_s, "worst_device_latency_s": worst_s}
        return figures | self._checker.figures()

    def _is_silent(self) -> bool:
        since_s = self._unanswered_since_s
        return since_s is not None and time.monotonic() - since_s > self._timeout_s

    def _raise_alerts(self) -> None:
        if self._is_silent():
            self.alert(f"{self._where} does not answer", "the chain goes on, and uses it again when it does")
        if (error_db := self._checker.take_worst_db()) is not None and error_db > self._limit_db:
            self.alert(
                f"{self._where} differs from compress by more than {self._limit_db:g} dB",
                "its worst_t_ns and worst_gate say where"
                + ("" if self._fit else "; fit=true takes out a gain, phase and delay"),
            )
        if self._checker.lacks_gates:
            self._checker.lacks_gates = False
            self.alert(f"{self._where} returns fewer gates than compress makes", "the rest are not checked")
        if self._checker.lacks_receivers:
            self._checker.lacks_receivers = False
            self.alert(f"{self._where} returns fewer receivers than it is sent", "the rest are not checked")
        with self._lock:
            complaints, self._complaints = self._complaints, set()
        for cause, cure in sorted(complaints):
            self.alert(f"{self._where} {cause}", cure)

    def _send_held(self) -> None:
        assert self._radar
        whole, self._held = _interleaved(self._held), []
        while self._out.poll(0):  # a device that has just subscribed needs the radar at once
            self._out.recv()
            self._described_ns = None
        if self._described_ns is None or whole.t_ns - self._described_ns >= 10**9:
            self._described_ns = whole.t_ns
            self._send(replace(self._radar, t_ns=whole.t_ns))
        present = np.array([row is not None for row in whole.array])
        most = max(_MESSAGE_BYTES // (8 * whole.samples * (whole.receivers or 1)), 1)
        for start, stop in (
            np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2).tolist()
        ):
            for first in range(start, stop, most):
                pulses = _some(whole, range(first, min(first + most, stop)))
                array = np.stack(pulses.array)
                form = _FORMATS[array.shape[-1], array.dtype.kind]
                self._send(replace(pulses, first=self._next_number + first, format=form, array=array))
        self._next_number += len(present)

    def _send(self, message: wire.Radar | wire.Pulses) -> None:
        message.seq, message.sent_ns = self._sequence[message.topic], time.time_ns()
        self._sequence[message.topic] += 1
        if isinstance(message, wire.Pulses):
            with self._lock:
                now_s = time.monotonic()
                for count, t_ns in enumerate(message.pulse_t_ns, self.counters["sent"]):
                    self._awaited[t_ns] = count, now_s
                self._order.extend(message.pulse_t_ns)
                while len(self._order) > _REMEMBERED_PULSES:
                    self._awaited.pop(self._order.popleft(), None)
                self.counters["sent"] += len(message.pulse_t_ns)
                self._unanswered_since_s = self._unanswered_since_s or now_s
        self._checker.expect(message)
        self._out.send_multipart(wire.encode(message), copy=False)

    def _listen(self) -> None:
        while not self._ended.is_set():
            if not self._in.poll(20):
                continue
            frames, now_s = self._in.recv_multipart(), time.monotonic()
            try:
                reply = wire.decode(frames, [wire.Pulses])
            except wire.WireError as error:
                with self._lock:
                    self._complaints.add(("sends pulses that break the protocol", str(error)))
                continue
            if isinstance(reply, wire.Pulses):
                with self._lock:
                    self._take(reply, now_s)

    def _take(self, reply: wire.Pulses, now_s: float) -> None:
        found = [self._awaited.pop(t_ns) for t_ns in reply.pulse_t_ns if t_ns in self._awaited]
        if len(found) < len(reply.pulse_t_ns):
            self._complaints.add(("returns pulses that are not awaited", "copy pulse_t_ns, and answer once"))
        if not found:
            return
        count, sent_s = found[-1]
        if self._last_count is not None and count - self._last_count > len(found):
            self._complaints.add(("has left some pulses unanswered", "it is too slow for them, or was away"))
        if now_s - sent_s > self._timeout_s:
            self._complaints.add(
                (f"takes over {self._timeout_s:g} s to answer", "it is too slow, or has stalled")
            )
        self._last_count = count
        self._unanswered_since_s = None if count + 1 == self.counters["sent"] else now_s
        self._latencies_s.append(now_s - sent_s)
        self._worst_latency_s = max(self._worst_latency_s or 0.0, now_s - sent_s)
        self.counters["answered"] += len(found)
        self._checker.check(reply)


_PER_PULSE = ("pulse_t_ns", "delay_s", "attenuation_db", "shift", "channel", "array")


def _message(block: pipeline.RawBlock) -> wire.Pulses:
    """With a list for each key, and in `array` a list that has None for each lost pulse."""
    receivers = len(block.axes[0].values)
    rows = (pulse for batch in block.batches for pulse in batch.swapaxes(0, 1))
    pulses = (np.array(pulse if receivers > 1 else pulse[0]) for pulse in rows)
    return wire.Pulses(
        t_ns=int(block.t_ns[0]),
        run=block.epoch_ns,
        first=0,
        pulse_t_ns=block.t_ns.tolist(),
        samples=block.samples,
        receivers=receivers if receivers > 1 else None,
        format="ci16",
        delay_s=block.delay_s.tolist(),
        attenuation_db=block.attenuation_db.tolist(),
        shift=block.shift.tolist(),
        channel=[block.channel] * block.rows,  # type: ignore[list-item]
        array=[next(pulses) if weight else None for weight in block.weight.tolist()],
    )


def _interleaved(messages: list[wire.Pulses]) -> wire.Pulses:
    joined = replace(
        messages[0], **{key: [x for each in messages for x in getattr(each, key)] for key in _PER_PULSE}
    )
    return _some(joined, np.argsort(joined.pulse_t_ns).tolist())


def _some(message: wire.Pulses, rows: Any) -> wire.Pulses:
    keys = {key: [getattr(message, key)[row] for row in rows] for key in _PER_PULSE}
    return replace(message, t_ns=keys["pulse_t_ns"][0], **keys)
