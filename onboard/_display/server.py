"""Subscribes to the products, and serves the page and its WebSocket.

The workers compute taps only while something subscribes to them, so the server does that only while a page
shows the engineer's view. There is no password: the server answers only to an IP address, `localhost`, the
machine's own name or the name that it was told to bind, and refuses requests from other sites' pages.
"""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import socket
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from pathlib import Path

import zmq
from aiohttp import WSMsgType, web
from pyproj.exceptions import ProjError

from onboard import wire
from onboard._display.frames import FrameQueue, frame
from onboard._display.state import DisplayState
from onboard._errors import OnboardError

log = logging.getLogger("onboard")

DEFAULT_PORT = 8642
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_SHOWN = (wire.Grid, wire.Image, wire.Detections, wire.Attitude, wire.Health, wire.End)
_POLL_S = 0.04  # one look at the socket for each frame that the page draws
_SILENCE_S = 4.0
_BATCH = 32


def listen(host: str, port: int | None) -> socket.socket:
    """A listening socket. With no port given, the usual one, or any if that is taken."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        if busy and port is None:
            return listen(host, 0)
        cause = "the port is in use" if busy else str(error.strerror).split(" (")[0].lower()
        raise OnboardError(
            f"cannot serve the display at {host}:{port} ({cause}); give another address"
        ) from None


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


class DisplayServer:
    """`products` is a connected SUB socket. `host` is a further name that the page answers to."""

    def __init__(self, products: zmq.Socket, host: str = "localhost") -> None:
        self.state = DisplayState()
        self._products = products
        machine = socket.gethostname().lower()
        self._names = {"localhost", machine, f"{machine}.local", host.lower()}
        self._pages = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _TYPES}
        self._status = FrameQueue()
        self._heard_s: float | None = None
        self._problem: tuple[float, str] | None = None
        self._wakers: dict[web.WebSocketResponse, asyncio.Event] = {}
        self._watchers: set[web.WebSocketResponse] = set()
        for kind in _SHOWN:
            products.subscribe(kind.topic)

    async def serve(self, listener: socket.socket, stopped: Callable[[], bool]) -> None:
        app = web.Application(middlewares=[self._guard])
        app.add_routes([web.get("/stream", self._stream), web.get("/{name:[^/]*}", self._page)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await self._follow(stopped)
        finally:
            await runner.cleanup()

    async def _follow(self, stopped: Callable[[], bool]) -> None:
        announced_s = 0.0
        while not stopped():
            behind = self._receive()
            if time.monotonic() - announced_s >= 1:
                announced_s = time.monotonic()
                self._announce()
            self._wake()
            await asyncio.sleep(0 if behind else _POLL_S)
        if self._wakers:  # let open pages see the last lines, and that the flight has ended
            await asyncio.sleep(0.1)
            self._receive()
            self._announce()
            self._wake()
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
        if self.state.is_over(message):
            self.state = DisplayState()
            self._announce()
        self.state.add(message)

    def _announce(self) -> None:
        now_s = time.monotonic()
        if self.state.ended or self._heard_s is None:
            link = "ended" if self.state.ended else "waiting"
        else:
            link = "live" if now_s - self._heard_s < _SILENCE_S else "lost"
        if self._problem and now_s - self._problem[0] > _SILENCE_S:
            self._problem = None
        problem = self._problem and self._problem[1]
        self._status.add(frame("status", {"run": self.state.name, "link": link, "problem": problem}))
        self.state.update_map()

    def _wake(self) -> None:
        for waker in self._wakers.values():
            waker.set()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        """Keep out other sites' pages, including those that point their own name at this machine."""
        authority = request.headers.get("Host", "").lower()
        name = authority[1:].split("]")[0] if authority.startswith("[") else authority.split(":")[0]
        if name not in self._names and not _is_address(name):
            raise web.HTTPForbidden(text="Open the display by this machine's own name, or by its IP address.")
        if request.headers.get("Origin", f"http://{authority}").lower().partition("://")[2] != authority:
            raise web.HTTPForbidden(text="Other sites' pages may not read the display.")
        return await handler(request)

    async def _page(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._pages:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._pages[name], content_type=kind, charset="utf-8", headers=_HEADERS)

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """The page sends "taps on" and "taps off"; all else goes the other way."""
        page = web.WebSocketResponse(heartbeat=20, compress=False, max_msg_size=256, timeout=1)
        await page.prepare(request)
        self._wakers[page] = asyncio.Event()
        sender = asyncio.create_task(self._send(page, self._wakers[page]))
        try:
            async for message in page:
                if message.type == WSMsgType.TEXT:
                    self._watch(page, message.data == "taps on")
        finally:
            sender.cancel()
            self._watch(page, False)
            del self._wakers[page]
        return page

    def _watch(self, page: web.WebSocketResponse, watching: bool) -> None:
        before = bool(self._watchers)
        (self._watchers.add if watching else self._watchers.discard)(page)
        if self._watchers and not before:
            self._products.subscribe(wire.Tap.topic)
        elif before and not self._watchers:
            self._products.unsubscribe(wire.Tap.topic)
            for queue in self.state.taps.values():
                queue.clear()

    async def _send(self, page: web.WebSocketResponse, waker: asyncio.Event) -> None:
        state = self.state
        positions: dict[FrameQueue, int] = defaultdict(int)
        with contextlib.suppress(ConnectionError):
            while True:
                waker.clear()
                if state is not self.state:
                    state = self.state
                    positions.clear()
                # The status goes first, since it tells the page when to forget an earlier run.
                taps = state.taps.values() if page in self._watchers else ()
                for queue in [self._status, *state.queues.values(), *taps]:
                    frames, positions[queue] = queue.read(positions[queue], _BATCH)
                    for content in frames:
                        await page.send_bytes(content)
                        waker.set()
                await asyncio.sleep(0)
                await waker.wait()


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
