"""A socket on which the products are published. A consumer that stalls loses messages, unless awaited."""

import fcntl
import os
import termios
import time
from collections import deque
from contextlib import suppress
from typing import Any

import zmq

from onboard._runtime.transport.liveness import cut_if_vanished, set_probing
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, ipc_file, open_socket

_DEPTH, _LOSSLESS_DEPTH = 500, 64  # messages for each consumer
_SETTLE_S = 0.25  # a consumer that names several topics subscribes to them one by one
_CHECK_S = 0.5
_LINGER_MS, _LOSSLESS_LINGER_MS = 300, 60_000
_LONGEST_REQUEST_BYTES = 4096


class ProductSocket:
    """One socket. With `consumers`, it awaits so many and keeps what they cannot take yet.

    Attributes:
        vanished: How many consumers it has cut off, as their hosts stopped answering, since this was reset.
    """

    def __init__(
        self, context: zmq.Context, endpoint: str, consumers: int = 0, keys: Keys | None = None
    ) -> None:
        self.endpoint, self._awaited, self._lossless = endpoint, consumers, consumers > 0
        self.socket = open_socket(context, zmq.XPUB, _LOSSLESS_DEPTH if consumers else _DEPTH)
        self.socket.maxmsgsize = _LONGEST_REQUEST_BYTES
        self.socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        self.socket.setsockopt(zmq.XPUB_NODROP, int(self._lossless))
        if keys:
            keys.secure_server(self.socket)
        bind(self.socket, endpoint, "the products")
        self.unsent: deque[list[Any]] = deque()
        self.taps = False
        self._peers: set[int] = set()
        self._held_open: list[int] = []
        self._complete_s: float | None = None
        self._remote: set[int] = set()  # the descriptors of TCP connections, of which some may have closed
        self._port = int(endpoint.rpartition(":")[2]) if endpoint.startswith("tcp://") else 0
        self._checked_s, self.vanished = 0.0, 0

    @property
    def missing(self) -> int:
        """How many consumers it still awaits."""
        return max(self._awaited - len(self._peers), 0)

    @property
    def ready(self) -> bool:
        return not self._awaited or (
            self._complete_s is not None and time.monotonic() - self._complete_s > _SETTLE_S
        )

    def listen(self) -> None:
        """Follow the subscriptions. A topic's cancellation shows only when its last reader goes."""
        self._cut_vanished()
        for _ in range(1000):
            if not self.socket.poll(0):
                return
            request = self.socket.recv(copy=False)
            if request.bytes[1:] == b"tap":
                self.taps = request.bytes[0] == 1
            if request.bytes[:1] != b"\x01":
                continue
            descriptor = int(request.get(zmq.SRCFD))
            if self._lossless and self._port:
                self._remote.add(descriptor)
            if self.missing:
                self._add_consumer(descriptor)
                self._complete_s = None if self.missing else time.monotonic()

    def _cut_vanished(self) -> None:
        if self._remote and time.monotonic() - self._checked_s > _CHECK_S:
            self._checked_s = time.monotonic()
            self._set_probing(often=bool(self.unsent))
            cut = {descriptor for descriptor in self._remote if cut_if_vanished(descriptor, self._port)}
            self._remote -= cut
            self.vanished += len(cut)

    def _set_probing(self, often: bool) -> None:
        for descriptor in self._remote:
            set_probing(descriptor, self._port, often)

    def _add_consumer(self, descriptor: int) -> None:
        if descriptor not in self._peers and self.endpoint.startswith("ipc://"):
            with suppress(OSError):  # it has left already
                self._held_open.append(os.dup(descriptor))
        self._peers.add(descriptor)

    def flush(self) -> None:
        while self.unsent:
            try:
                self.socket.send_multipart(self.unsent[0], zmq.NOBLOCK)
            except zmq.Again:
                return
            self.unsent.popleft()

    def give_up(self) -> bool:
        """Stop waiting for slow consumers. Returns whether there were any."""
        stalled = self._lossless and bool(self.unsent)
        if stalled:
            self._lossless = False
            self.socket.setsockopt(zmq.XPUB_NODROP, 0)
        self.flush()
        return stalled

    def close(self, patient: bool) -> None:
        self._set_probing(often=False)
        self.socket.close(_LOSSLESS_LINGER_MS if self._lossless and patient else _LINGER_MS)
        if path := ipc_file(self.endpoint):
            path.unlink(missing_ok=True)

    def close_connections(self, patient: bool) -> None:
        """Once ZeroMQ has closed its end, close the awaited consumers' connections as they are read empty.

        Over ipc, a ZeroMQ reader whose queue is full discards the unread bytes when its sender closes.
        """
        deadline_s = time.monotonic() + _LOSSLESS_LINGER_MS / 1000 * (self._lossless and patient)
        for descriptor in self._held_open:
            while time.monotonic() < deadline_s and _has_unread_bytes(descriptor):
                time.sleep(0.005)
            os.close(descriptor)


def _has_unread_bytes(descriptor: int) -> bool:
    try:
        return any(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
    except OSError:
        return False
