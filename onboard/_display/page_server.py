"""Serves the page, its WebSocket, and the answers to what it asks.

There is no password: the server answers only to an IP address, `localhost`, the machine's own name or the
name that it was told to bind, and refuses requests from other sites' pages.
"""

import asyncio
import contextlib
import ipaddress
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Any
from weakref import WeakKeyDictionary

import msgspec
import numpy as np
from aiohttp import WSMsgType, web

from onboard._display.flight_map import FlightMap
from onboard._display.frames import FrameQueue, frame
from onboard._display.point_response import ImageSource, measure_point
from onboard._errors import OnboardError
from onboard._json import to_json

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_BATCH = 32

Metres = Annotated[float, msgspec.Meta(ge=-1e9, le=1e9)]
Point = tuple[Metres, Metres, Metres]  # ECEF


class PointQuestion(msgspec.Struct):
    """`at_s` is the time that the Strip view shows. The Map asks without."""

    point: Point
    radius_m: Metres
    channel: str
    at_s: float | None = None


class PageServer(ABC):
    """What a running and a finished run have in common. `host` is a further name that it answers to.

    Attributes:
        answers: By route, the type of a question, and the function that gives a frame or JSON's fields.
    """

    def __init__(self, host: str) -> None:
        machine = socket.gethostname().lower()
        self._names = {"localhost", machine, f"{machine}.local", host.lower()}
        self._pages = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _TYPES}
        self._status = FrameQueue()
        self._wakers: dict[web.WebSocketResponse, asyncio.Event] = {}
        self.answers: dict[str, tuple[type, Callable[[Any], Any]]] = {
            "measure": (PointQuestion, self._measure),
        }

    @property
    @abstractmethod
    def flight_map(self) -> FlightMap: ...

    @abstractmethod
    async def follow(self, stopped: Callable[[], bool]) -> None:
        """Until `stopped`, fill the queues, `announce` every second, and `wake` the pages."""

    @abstractmethod
    def queues(self, page: web.WebSocketResponse) -> Iterable[FrameQueue]:
        """What a page is sent."""

    @abstractmethod
    def images(self, question: PointQuestion) -> Iterable[ImageSource]:
        """Those that the page shows, the topmost first."""

    def watch(self, page: web.WebSocketResponse, watching: bool) -> None:  # noqa: B027
        """A page has begun or ceased to show the engineer's view."""

    async def serve(self, listener: socket.socket, stopped: Callable[[], bool]) -> None:
        app = web.Application(middlewares=[self._guard])
        app.add_routes([web.get("/stream", self._stream), web.get("/{name:[^/]*}", self._page)])
        app.add_routes(
            web.post(f"/{name}", partial(self._answer, *each)) for name, each in self.answers.items()
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await self.follow(stopped)
        finally:
            await runner.cleanup()

    def announce(self, status: dict[str, Any]) -> None:
        """By `clock_s` a page can tell how far it has fallen behind."""
        self._status.add(frame("status", status | {"clock_s": time.monotonic()}))

    def wake(self) -> None:
        for waker in self._wakers.values():
            waker.set()

    def _measure(self, question: PointQuestion) -> dict[str, Any]:
        point_m, flight_map = np.array(question.point), self.flight_map
        is_area = any(strip.is_area for strip in flight_map.strips.values())
        track = flight_map.track_near(point_m) if is_area else None
        return measure_point(self.images(question), point_m, question.radius_m, track)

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

    async def _answer(self, kind: type, answer: Callable[[Any], Any], request: web.Request) -> web.Response:
        try:
            result = answer(msgspec.json.decode(await request.read(), type=kind))
            result = await result if isinstance(result, Awaitable) else result
        except msgspec.DecodeError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except OnboardError as error:
            result = {"problem": str(error)}
        if isinstance(result, bytes):
            return web.Response(body=result, content_type="application/octet-stream", headers=_HEADERS)
        return web.Response(body=to_json(result), content_type="application/json", headers=_HEADERS)

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """The page sends "taps on" and "taps off"; all else goes the other way."""
        page = web.WebSocketResponse(heartbeat=20, compress=False, max_msg_size=256, timeout=1)
        await page.prepare(request)
        self._wakers[page] = asyncio.Event()
        sender = asyncio.create_task(self._send(page, self._wakers[page]))
        try:
            async for message in page:
                if message.type == WSMsgType.TEXT:
                    self.watch(page, message.data == "taps on")
        finally:
            sender.cancel()
            self.watch(page, False)
            del self._wakers[page]
        return page

    async def _send(self, page: web.WebSocketResponse, waker: asyncio.Event) -> None:
        """A page that opens late is sent the past first, and then the frame "current"."""
        positions = WeakKeyDictionary[FrameQueue, int]()
        was_behind = True
        with contextlib.suppress(ConnectionError):
            while True:
                waker.clear()
                # The status goes first, since it tells the page when to forget an earlier run.
                frames, behind = [], False
                for queue in [self._status, *self.queues(page)]:
                    some, positions[queue] = queue.read(positions.get(queue, 0), _BATCH)
                    frames += some
                    behind |= len(some) == _BATCH
                if was_behind and not behind:
                    frames.append(frame("current", {}))
                    was_behind = False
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
