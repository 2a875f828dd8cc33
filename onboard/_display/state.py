"""Turns a running processor's products into what the page shows, in bounded memory.

For pages that open late it keeps the last 12 million pixels, the latest movers, the map and the time line.
"""

import secrets
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from onboard import wire
from onboard._display.flight_map import FlightMap
from onboard._display.frames import (
    FrameQueue,
    attitude_fields,
    frame,
    tap_frame,
    target_fields,
    to_power,
    unframe,
)
from onboard._display.point_response import ImageSource
from onboard._display.timeline import Timeline

TILE_LINES = 128
TAP_VIEWS = {"raw": 0, "centroid": 0, "range_doppler": 0, "real_beam": 1 << 18}  # the bytes kept of each
_MOST_STRIPS, _MOST_EVENTS = 500, 300
_FAILED = "The run failed: "


def _span_s(alert: dict[str, Any]) -> list[float] | None:
    """None if it was raised before the first pulse."""
    times_ns = [alert.get("from_ns") or alert.get("to_ns"), alert.get("to_ns")]
    return [t_ns / 1e9 for t_ns in times_ns if isinstance(t_ns, int) and t_ns > 0] or None


class DisplayState:
    """One run of the processor. `name` tells a page whether what it holds is of this run.

    Attributes:
        end: The run's last message, once it has come.
        failure: Why the run failed, if it has.
        folder: Where it writes its files.
    """

    def __init__(self) -> None:
        self.name = secrets.token_hex(8)
        self.end: wire.End | None = None
        self.failure: str | None = None
        self.folder: str | None = None
        self.queues = defaultdict[str, FrameQueue](FrameQueue)
        self.queues.update(
            targets=FrameQueue(1 << 19),
            tracks=FrameQueue(1 << 21),
            attitude=FrameQueue(1 << 19),
            lines=FrameQueue(24 << 20),
        )
        self.taps = {view: FrameQueue(limit_bytes) for view, limit_bytes in TAP_VIEWS.items()}
        self.map = FlightMap(_MOST_STRIPS)
        self.timeline = Timeline(self.map, _MOST_EVENTS)
        self._seq: dict[str, int] = {}
        self._tile: tuple[tuple[int, int], dict[str, Any]] | None = None  # the last, by strip and top

    def is_over(self, message: wire.Message) -> bool:
        """Whether a message is of a later run, which starts its counters again."""
        if isinstance(message, wire.End | wire.Tap):
            return False
        return self.end is not None or message.seq < self._seq.get(message.topic, 0)

    def add(self, message: wire.Message) -> None:
        self._seq[message.topic] = message.seq
        self.map.add(message)
        shift_s = self.timeline.add(message) - message.t_ns / 1e9
        if isinstance(message, wire.Image):
            self._add_lines(message, (message.beam_t_ns or message.t_ns) / 1e9 + shift_s)
        elif isinstance(message, wire.Preview):
            self._add_preview(message)
        elif isinstance(message, wire.Attitude):
            self.queues["attitude"].add(frame("attitude", attitude_fields(message)))
        elif isinstance(message, wire.Detections | wire.Tracks) and message.targets:
            targets = [target_fields(each, shift_s) for each in message.targets]
            kind = "tracks" if isinstance(message, wire.Tracks) else "targets"
            self.queues[kind].add(frame(kind, {"targets": targets}))
        elif isinstance(message, wire.Health):
            self._add_health(message)
        elif isinstance(message, wire.Tap) and message.view in self.taps:
            self.taps[message.view].add(tap_frame(message))
        elif isinstance(message, wire.End):
            self.end, self.failure = message, message.failure or self.failure

    def update_map(self) -> None:
        """The map and the time line go out whole, so call this only now and then."""
        if self.map.changed:
            self.queues["map"].add(frame("map", self.map.fields()))
        if self.timeline.changed:
            self.queues["timeline"].add(frame("timeline", self.timeline.fields()))

    def images(self, channel: str) -> list[ImageSource]:
        """The lines that it still holds, the newest strip first."""
        held: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
        for fields, codes in map(unframe, self.queues["lines"]):
            if fields["channel"] == channel and fields["strip"] in self.map.strips:
                held[fields["strip"]].append((fields["line"], codes.reshape(fields["lines"], -1)))
        return [
            ImageSource(self.map.strips[number].places, partial(_window, held[number]))
            for number in reversed(held)
        ]

    def _add_health(self, health: wire.Health) -> None:
        alerts = health.alerts or []
        spans_s = [_span_s(alert) for alert in health.alert_spans or ()]
        fields = {"stages": health.stages, "backend": health.backend, "alerts": alerts, "spans_s": spans_s}
        self.queues["health"].add(frame("health", fields))
        self.folder = health.folder
        for sentence in alerts:  # `end` says it too, but may be lost
            if sentence.startswith(_FAILED):
                self.failure = sentence.removeprefix(_FAILED)

    def _add_lines(self, image: wire.Image, at_s: float) -> None:
        if (strip := self.map.strips.get(image.strip)) is None:
            return  # joined late: the grid comes again within a second
        end = image.line + image.lines
        for top in range(image.line - image.line % TILE_LINES, end, TILE_LINES):
            if self._tile is None or self._tile[0] != (image.strip, top):
                self._tile = (image.strip, top), strip.places.tile(0, top, strip.grid.pixels, TILE_LINES)
            first, last = max(top, image.line), min(top + TILE_LINES, end)
            fields = {
                "at_s": at_s,
                "strip": image.strip,
                "channel": image.channel,
                "line": first,
                "lines": last - first,
                "pixels": image.pixels,
                "tile": self._tile[1],
            }
            self.queues["lines"].add(
                frame("lines", fields, image.array[first - image.line : last - image.line])
            )

    def _add_preview(self, preview: wire.Preview) -> None:
        if strip := self.map.strips.get(preview.strip):
            fields = {name: getattr(preview, name) for name in ("strip", "channel", "pixels", "step")}
            fields["tile"] = strip.places.tile(0, 0, preview.pixels, preview.lines, preview.step)
            self.queues[f"preview {preview.channel}"].add(frame("preview", fields, preview.array))


def _window(batches: list[tuple[int, np.ndarray]], left: int, top: int, size: int) -> np.ndarray:
    """As `ImageSource.read`, from batches of codes with the number of their first line."""
    window = np.zeros((size, size), np.uint16)
    for line, codes in batches:
        part = codes[max(top - line, 0) : max(top + size - line, 0), max(left, 0) : max(left + size, 0)]
        row, column = max(line - top, 0), max(-left, 0)
        window[row : row + part.shape[0], column : column + part.shape[1]] = part
    return to_power(window)
