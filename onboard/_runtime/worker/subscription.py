"""The connection to one front-end.

ZeroMQ takes in all the frames of a message before it hands over the first, and limits only each frame's
size. So a sender of thousands of large frames can still exhaust the memory: front-ends must be trusted.
"""

import time
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from onboard._runtime.plan import SourceSpec
from onboard._runtime.transport.liveness import LOSSLESS_PATIENCE_S, PATIENCE_S, unanswered_s
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import connect, is_local, open_socket

_DEPTH = 32
# A frame between the protocol's limit and this one is refused without harm to the connection.
LARGEST_FRAME_BYTES = (64 << 20) + 4096
_RETRY_S = 0.1
_SILENCE_S = 5.0
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_CHANGES = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_EVENTS = _CHANGES | zmq.EVENT_CONNECT_RETRIED | _REFUSALS
_NOBLOCK = int(zmq.NOBLOCK)


class SourceSubscription:
    """A subscription to every topic of one source.

    Attributes:
        heard_s: When its last message was read, by the monotonic clock.
        clock_ns: The time of that message's data, on the navigation clock.
        is_radar: Whether it has sent `radar` or pulses.
    """

    def __init__(self, context: zmq.Context, spec: SourceSpec, keys: Keys | None) -> None:
        self.spec = spec
        self.socket = open_socket(context, zmq.SUB, _DEPTH, LOSSLESS_PATIENCE_S)
        self.socket.maxmsgsize = LARGEST_FRAME_BYTES
        if keys and spec.key:
            keys.secure_client(self.socket, spec.key)
        self._monitor = self.socket.get_monitor_socket(_EVENTS)
        self.heard_s, self.clock_ns = 0.0, 0
        self.is_radar = self.ended = self.silent = False
        self._connected = self._refused = False
        self._dropped_s: float | None = None
        self._descriptor: int | None = None  # of the connection

    def subscribe(self) -> None:
        self.socket.subscribe(b"")
        connect(self.socket, self.spec.endpoint)
        self.heard_s = time.monotonic()

    def read(self) -> list[Any] | None:
        """The frames of the next message, uncopied, if one is waiting."""
        try:
            frames = [self.socket.recv(_NOBLOCK, copy=False)]
        except zmq.Again:
            return None
        more = frames[0].more
        while more:
            frame = self.socket.recv(copy=False)
            more = frame.more
            if len(frames) < 4:  # one too many is enough to refuse it
                frames.append(frame)
        self.heard_s, self.silent = time.monotonic(), False
        return [frame.buffer for frame in frames]

    def poll(self, lossless: bool) -> bool:
        """Mend the connection and note a silence. Returns whether a frame was too large to read."""
        self._follow_events()
        if self.socket.poll(0):
            return False
        now_s = time.monotonic()
        if self.spec.own and not (self._connected or self.clock_ns):  # it is still starting
            self.heard_s = now_s
        self.silent = now_s - self.heard_s > _SILENCE_S and not self.ended
        if self.silent and not lossless and self._unanswered_s() > PATIENCE_S:
            self._reconnect()
        if self._dropped_s is None or now_s - self._dropped_s < _RETRY_S:
            return False
        # ZeroMQ gives up for good on a peer that breaks its limits or fails the handshake.
        oversized = self._connected
        self._reconnect()
        return oversized

    def _reconnect(self) -> None:
        self._connected, self._dropped_s, self._descriptor = False, None, None
        self.socket.disconnect(self.spec.endpoint)
        connect(self.socket, self.spec.endpoint)

    def _unanswered_s(self) -> float:
        return 0.0 if self._descriptor is None else unanswered_s(self._descriptor)

    def advice(self) -> str:
        """What the user should check about its silence."""
        if self.spec.receiver:
            return "check its cable, its baud rate and its view of the sky"
        if self._unanswered_s():
            return "its host has stopped answering, so check its power and the network"
        if self._connected:
            return "it is connected but sends nothing, so check that the radar is on"
        if self._refused:
            return "what answers there is no PUB socket, or the keys do not match (--source-key, --keys)"
        if self.clock_ns and self.spec.endpoint.startswith("ipc://"):
            return "it has gone; over ipc its `end` is lost unless it stays until the processor unsubscribes"
        beyond = "" if is_local(self.spec.endpoint) else ", and that its host and the network are up"
        return f"check that the front-end is running and binds this endpoint{beyond}"

    def _follow_events(self) -> None:
        while self._monitor.poll(0):
            message = parse_monitor_message(self._monitor.recv_multipart())
            if (event := message["event"]) == zmq.EVENT_CONNECTED:
                self._descriptor = int(message["value"])
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connected, self._refused, self._dropped_s = True, False, None
            elif event == zmq.EVENT_DISCONNECTED:
                self._dropped_s, self._descriptor = time.monotonic(), None
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._connected, self._dropped_s = False, None
            else:
                self._refused = True
