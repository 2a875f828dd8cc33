"""The display of a finished run. The page asks for the tiles and the moments that it shows.

The Map shows image.tif. The Strip view shows the strips around its time on their own grids, so that each
pass over the same ground can be seen and measured as it was made.
"""

import asyncio
import secrets
import signal
import socket
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import msgspec
import numpy as np
import rasterio
from aiohttp import web

from onboard._display.flight_map import FlightMap
from onboard._display.frames import FrameQueue, attitude_fields, frame, tap_frame
from onboard._display.page_server import PageServer, Point, PointQuestion
from onboard._display.point_response import ImageSource
from onboard._display.rasters import RasterFile
from onboard._display.recorded_taps import recorded_taps
from onboard._display.stored_run import StoredRun
from onboard._errors import OnboardError
from onboard._runtime.processes import on_stop_signals, reopening_command

_NEIGHBOURS = 8  # strips on each side of the one in view, which in a turn stop short of a circle
_MOST_TILES = 150  # in one view, or as many files as it has
_HISTORY_S, _FRESH_S = 60.0, 2.0
_GDAL_CACHE_BYTES = 64 << 20

_Index = Annotated[int, msgspec.Meta(ge=0, le=1 << 30)]


class MomentQuestion(msgspec.Struct):
    at_s: Annotated[float, msgspec.Meta(ge=-1e11, le=1e11)]


class ViewQuestion(msgspec.Struct):
    """`metres` is the width of the screen's pixel. `at_s` is as in `PointQuestion`."""

    corners: Annotated[list[Point], msgspec.Meta(min_length=4, max_length=4)]
    metres: Annotated[float, msgspec.Meta(gt=0, le=1e9)]
    channel: str
    at_s: float | None = None


class TileQuestion(msgspec.Struct, array_like=True):
    raster: _Index
    channel: str
    level: Annotated[int, msgspec.Meta(ge=0, le=30)]
    row: _Index
    column: _Index


def serve_finished(path: Path, listener: socket.socket, host: str, ready: Callable[[], None]) -> None:
    """Open a folder or a recording, call `ready`, and serve it. A signal ends either quietly."""
    stops: list[int] = []
    with (
        suppress(KeyboardInterrupt),
        on_stop_signals(signal.default_int_handler),
        TemporaryDirectory(prefix="onboard-display-") as scratch,
        rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES),
    ):
        server = FinishedServer(StoredRun(path, Path(scratch)), host)
        with on_stop_signals(lambda number, _: stops.append(number)):
            ready()
            asyncio.run(server.serve(listener, lambda: bool(stops)))


class FinishedServer(PageServer):
    def __init__(self, run: StoredRun, host: str = "localhost") -> None:
        super().__init__(host)
        self._run, self._rasters = run, [*run.mosaics, *run.strips]
        self._replaying = asyncio.Lock()
        self.answers |= {
            "moment": (MomentQuestion, self._moment),
            "view": (ViewQuestion, self._view),
            "tile": (TileQuestion, self._tile),
            "taps": (MomentQuestion, self._taps),
        }
        self._queue = FrameQueue(1 << 40)
        self._queue.add(frame("finished", self._description()))
        self._queue.add(frame("map", run.map.fields()))
        self._queue.add(frame("timeline", run.timeline.fields()))
        self._queue.add(frame("tracks", {"targets": run.track_reports}))
        self._queue.add(frame("targets", {"targets": list(run.tracks.values())}))

    @property
    def flight_map(self) -> FlightMap:
        return self._run.map

    async def follow(self, stopped: Callable[[], bool]) -> None:
        run, outcome = self._run, self._run.outcome
        status = run.timeline.span | {
            "run": secrets.token_hex(8),
            "link": "unfinished" if outcome is None else "failed" if outcome.failure else "finished",
            "problem": " ".join(run.notes) or None,
            "failure": outcome and outcome.failure,
            "ended_by": outcome and outcome.ended_by,
            "reopen": reopening_command(run.path),
        }
        announced_s = 0.0
        while not stopped():
            if time.monotonic() - announced_s >= 1:
                announced_s = time.monotonic()
                self.announce(status)
                self.wake()
            await asyncio.sleep(0.1)

    def queues(self, page: web.WebSocketResponse) -> Iterable[FrameQueue]:
        return [self._queue]

    def _moment(self, question: MomentQuestion) -> dict[str, Any]:
        """All that the page shows of one time, but for the pixels."""
        run, at_s = self._run, question.at_s
        first, end = (
            bisect_right(run.attitudes, each, key=lambda entry: entry[0])
            for each in (at_s - _HISTORY_S, at_s + 0.05)
        )
        history = run.attitudes[first:end]
        then_s, last = (
            run.attitudes[max(end - 1, 0)] if run.attitudes else (run.timeline.span["span_s"][0], None)
        )
        return {
            "t_s": round((last.t_ns / 1e9 if last else run.timeline.span["utc_s"][0]) + at_s - then_s, 3),
            "head": run.timeline.head(at_s),
            "attitude": attitude_fields(last) if last and abs(at_s - then_s) < _FRESH_S else None,
            "attitudes": [attitude_fields(each) | {"platform": None} for _, each in history],
            "health": self._health(at_s),
        }

    def images(self, question: PointQuestion) -> Iterable[ImageSource]:
        return (
            ImageSource(raster.places, partial(raster.square, question.channel))
            for raster in reversed(self._shown(question.channel, question.at_s))
        )

    def _description(self) -> dict[str, Any]:
        outcome = self._run.outcome
        stages = outcome.stages if outcome else self._run.healths[-1][1].stages if self._run.healths else {}
        channels = dict.fromkeys(name for raster in self._rasters for name in raster.channels)
        return {
            "channels": sorted(channels, key=lambda name: name != self._run.timeline.channel),
            "calibrated": stages.get("synthesis", {}).get("calibrated") is True,
            "no_image": outcome and outcome.no_image,
        }

    def _health(self, at_s: float) -> dict[str, Any] | None:
        """The first that knew of that time. At the end there are the totals, and no load."""
        healths, outcome = self._run.healths, self._run.outcome
        index = bisect_right(healths, at_s, key=lambda entry: entry[0])
        if index < len(healths) - 1 or (healths and not outcome):
            health = healths[min(index, len(healths) - 1)][1]
            return {"stages": health.stages, "backend": health.backend}
        return {"stages": outcome.stages, "backend": outcome.backend, "final": True} if outcome else None

    def _shown(self, channel: str, at_s: float | None) -> list[RasterFile]:
        """The files that a view draws, the topmost last."""
        run = self._run
        rasters = run.strips or run.mosaics if at_s is not None else run.mosaics or run.strips
        if at_s is not None and run.strips and (head := run.timeline.head(at_s)):
            order = {number: index for index, number in enumerate(run.map.strips)}
            apart = {
                each: abs(order.get(each.strip or 0, -np.inf) - order[head["strip"]]) for each in rasters
            }
            rasters = sorted(
                (each for each in rasters if apart[each] <= _NEIGHBOURS), key=lambda each: -apart[each]
            )
        return [raster for raster in rasters if channel in raster.channels]

    def _view(self, question: ViewQuestion) -> dict[str, Any]:
        """The tiles to draw, in order, and the time of the ground in the middle."""
        rasters, corners_m = self._shown(question.channel, question.at_s), np.array(question.corners)
        most = max(_MOST_TILES, 4 * len(rasters))
        for metres in question.metres * 2.0 ** np.arange(40):
            every = (
                (self._rasters.index(raster), question.channel, *place)
                for raster in rasters
                for place in raster.tiles(corners_m, metres)
            )
            if len(tiles := list(islice(every, most + 1))) <= most:
                break
        strips = [
            raster.strip for raster in reversed(rasters) if raster.strip is not None
        ] or self._run.map.strips
        at_s = None if question.at_s is None else self._run.timeline.time_of(corners_m.mean(axis=0), strips)
        return {"tiles": tiles, "at_s": at_s}

    def _tile(self, question: TileQuestion) -> bytes:
        if (
            question.raster >= len(self._rasters)
            or question.channel not in self._rasters[question.raster].channels
        ):
            raise OnboardError("there is no such image")
        raster, *place = msgspec.structs.astuple(question)
        return frame("tile", *self._rasters[raster].tile(*place))

    async def _taps(self, question: MomentQuestion) -> bytes:
        """Their frames, each after its length."""
        if self._run.recording is None:
            raise OnboardError("the folder has no pulses, and no recording of the run was found")
        async with self._replaying:
            taps = await asyncio.to_thread(recorded_taps, self._run.recording, self._moment(question)["t_s"])
        return b"".join(len(content).to_bytes(4, "little") + content for content in map(tap_frame, taps))
