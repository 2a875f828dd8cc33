"""The display of a running processor, whose products it subscribes to.

The workers compute taps only while something subscribes to them, so the server does that only while a page
shows the engineer's view.
"""

import asyncio
import errno
import ipaddress
import logging
import socket
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import zmq
from aiohttp import web
from pyproj.exceptions import ProjError

from onboard import wire
from onboard._display.flight_map import FlightMap
from onboard._display.frames import FrameQueue
from onboard._display.page_server import PageServer, PointQuestion
from onboard._display.point_response import ImageSource
from onboard._display.state import DisplayState
from onboard._errors import OnboardError
from onboard._runtime.processes import reopening_command
from onboard._runtime.transport.sockets import host_and_port, is_loopback

log = logging.getLogger("onboard")

DEFAULT_PORT = 8642
_SHOWN = (
    wire.Grid,
    wire.Image,
    wire.Preview,
    wire.Detections,
    wire.Tracks,
    wire.Attitude,
    wire.Health,
    wire.End,
)
_POLL_S = 0.04  # one look at the socket for each frame that the page draws
_SILENCE_S = 4.0
_STILL_S = 3.0  # without an attitude, which is longer than a block waits for its fixes


def listen(host: str, port: int | None) -> socket.socket:
    """A listening socket. With no port given, the usual one, or any if that is taken."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        if busy and port is None:
            return listen(host, 0)
        cause = "the port is in use" if busy else str(error.strerror).split(" (")[0].lower()
        raise OnboardError(
            f"cannot serve the display at {host}:{port} ({cause}); give another address"
        ) from None
    if not is_loopback(host):
        log.warning("the display has no password: whoever can reach %s sees the products", address(listener))
    return listener


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://{host_and_port(host, port)}/"


class DisplayServer(PageServer):
    """`products` is a connected SUB socket."""

    def __init__(self, products: zmq.Socket, host: str = "localhost") -> None:
        super().__init__(host)
        self.state = DisplayState()
        self._products = products
        self._heard_s: float | None = None
        self._flown_s: float | None = None  # when the last attitude came
        self._problem: tuple[float, str] | None = None
        self._watchers: set[web.WebSocketResponse] = set()
        for kind in _SHOWN:
            products.subscribe(kind.topic)

    @property
    def flight_map(self) -> FlightMap:
        return self.state.map

    def queues(self, page: web.WebSocketResponse) -> Iterable[FrameQueue]:
        return [*self.state.queues.values(), *(self.state.taps.values() if page in self._watchers else ())]

    def images(self, question: PointQuestion) -> Iterable[ImageSource]:
        return self.state.images(question.channel)

    def watch(self, page: web.WebSocketResponse, watching: bool) -> None:
        before = bool(self._watchers)
        (self._watchers.add if watching else self._watchers.discard)(page)
        if self._watchers and not before:
            self._products.subscribe(wire.Tap.topic)
        elif before and not self._watchers:
            self._products.unsubscribe(wire.Tap.topic)
            for queue in self.state.taps.values():
                queue.clear()

    async def follow(self, stopped: Callable[[], bool]) -> None:
        announced_s = 0.0
        while not stopped():
            behind = self._receive()
            if time.monotonic() - announced_s >= 1:
                announced_s = time.monotonic()
                self._announce()
            self.wake()
            await asyncio.sleep(0 if behind else _POLL_S)
        if self._wakers:  # let open pages see the last lines, and that the flight has ended
            await asyncio.sleep(0.1)
            until_s = time.monotonic() + 2
            while self._receive() and time.monotonic() < until_s:
                pass
            self._announce()
            self.wake()
            await asyncio.sleep(0.2)

    def _receive(self) -> bool:
        """Take what has come, for one poll's time at most. Returns whether there may be more."""
        until_s = time.monotonic() + _POLL_S
        while (now_s := time.monotonic()) < until_s:
            try:
                frames = self._products.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return False
            self._heard_s = now_s
            try:
                if message := wire.decode(frames, only=(*_SHOWN, wire.Tap)):
                    self._take(message)
            except (wire.WireError, ProjError) as error:
                if self._problem is None:
                    log.warning("the display refused a message: %s", error)
                self._problem = now_s, f"The display refused a message: {str(error)[:200]}"
        return True

    def _take(self, message: wire.Message) -> None:
        if is_new := self.state.is_over(message):
            self.state, self._flown_s = DisplayState(), None
        if isinstance(message, wire.Attitude):
            self._flown_s = self._heard_s
        self.state.add(message)
        if is_new or isinstance(message, wire.End):
            self._announce()

    def _link(self, now_s: float) -> str:
        if self.state.failure or self.state.end:
            return "failed" if self.state.failure else "ended"
        if self._heard_s is None:
            return "waiting"
        if now_s - self._heard_s >= _SILENCE_S:
            return "lost"
        return "still" if self._flown_s and now_s - self._flown_s > _STILL_S else "live"

    def _announce(self) -> None:
        now_s, state = time.monotonic(), self.state
        if self._problem and now_s - self._problem[0] > _SILENCE_S:
            self._problem = None
        status = {
            "run": state.name,
            "link": self._link(now_s),
            "problem": self._problem and self._problem[1],
            "failure": state.failure,
            "ended_by": state.end and state.end.ended_by,
            "reopen": state.folder and reopening_command(Path(state.folder)),
        }
        self.announce(status | state.timeline.span)
        state.update_map()
