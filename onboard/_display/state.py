"""Turns products into what the page shows, in bounded memory.

For pages that open late it keeps the last 12 million pixels, the latest movers and a thinned flight path.
The page knows no map projection. It gets points on the ellipsoid in ECEF, and for each tile of a
strip the ECEF of its corner and of a step along each axis.
"""

import secrets
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from pyproj import Transformer

from onboard import wire
from onboard._display.frames import FrameQueue, frame
from onboard._geometry.earth import to_ecef

TILE_LINES = 128
TAP_VIEWS = {"raw": 0, "centroid": 0, "range_doppler": 0, "real_beam": 1 << 18}  # the bytes kept of each
_MOST_STRIPS = 500
_MOST_PATH_POINTS = 1000


@dataclass
class _DisplayedStrip:
    grid: wire.Grid
    to_degrees: Transformer
    span: tuple[int, int] | None = None
    tile: dict[str, Any] | None = None
    outline_m: Any = None

    def places_m(self, pixels: Any, lines: Any) -> np.ndarray:
        a, b, c, d, e, f = self.grid.transform
        pixels, lines = np.asarray(pixels, float), np.asarray(lines, float)
        lon_deg, lat_deg = self.to_degrees.transform(a * pixels + b * lines + c, d * pixels + e * lines + f)
        return to_ecef(lat_deg, lon_deg, 0.0)

    def tile_at(self, top: int) -> dict[str, Any]:
        if self.tile is None or self.tile["top"] != top:
            pixels = self.grid.pixels
            corner, beside, ahead = self.places_m([0, pixels, 0], [top, top, top + TILE_LINES])
            across, along = (beside - corner) / pixels, (ahead - corner) / TILE_LINES
            self.tile = {"top": top, "height": TILE_LINES, "corner": corner, "across": across, "along": along}
        return self.tile


def _span_s(alert: dict[str, Any]) -> list[float] | None:
    """None if it was raised before the first pulse."""
    times_ns = [alert.get("from_ns") or alert.get("to_ns"), alert.get("to_ns")]
    return [t_ns / 1e9 for t_ns in times_ns if isinstance(t_ns, int) and t_ns > 0] or None


class DisplayState:
    """One run of the processor. `name` tells a page whether what it holds is of this run."""

    def __init__(self) -> None:
        self.name = secrets.token_hex(8)
        self.ended = False
        self.queues = {
            "health": FrameQueue(),
            "map": FrameQueue(),
            "targets": FrameQueue(1 << 19),
            "attitude": FrameQueue(1 << 19),
            "lines": FrameQueue(24 << 20),
        }
        self.taps = {view: FrameQueue(limit_bytes) for view, limit_bytes in TAP_VIEWS.items()}
        self._strips: dict[int, _DisplayedStrip] = {}
        self._seq: dict[str, int] = {}
        self._path_m: list[np.ndarray] = []
        self._path_step_m = 20.0
        self._map_is_stale = False

    def is_over(self, message: wire.Message) -> bool:
        """Whether a message is of a later run, which starts its counters again."""
        if isinstance(message, wire.End | wire.Tap):
            return False
        return self.ended or message.seq < self._seq.get(message.topic, 0)

    def add(self, message: wire.Message) -> None:
        self._seq[message.topic] = message.seq
        if isinstance(message, wire.Grid):
            self._add_grid(message)
        elif isinstance(message, wire.Image):
            self._add_lines(message)
        elif isinstance(message, wire.Attitude):
            self._add_attitude(message)
        elif isinstance(message, wire.Detections) and message.targets:
            targets = [{**msgspec.structs.asdict(each), "t_s": each.t_ns / 1e9} for each in message.targets]
            self.queues["targets"].add(frame("targets", {"targets": targets}))
        elif isinstance(message, wire.Health):
            fields: dict[str, Any] = {
                "stages": message.stages,
                "backend": message.backend,
                "alerts": message.alerts or [],
            }
            fields["spans_s"] = [_span_s(alert) for alert in message.alert_spans or ()]
            self.queues["health"].add(frame("health", fields))
        elif isinstance(message, wire.Tap) and message.view in self.taps:
            self._add_tap(message)
        elif isinstance(message, wire.End):
            self.ended = True

    def update_map(self) -> None:
        """The flight path and the strips' outlines go out whole, so call this only now and then."""
        if not self._map_is_stale:
            return
        for strip in self._strips.values():
            if strip.span and strip.outline_m is None:
                (first, end), pixels = strip.span, strip.grid.pixels
                strip.outline_m = strip.places_m([0, pixels, pixels, 0], [first, first, end, end]).round(1)
        outlines_m = [strip.outline_m for strip in self._strips.values() if strip.span]
        self.queues["map"].add(frame("map", {"path": self._path_m, "outlines": outlines_m}))
        self._map_is_stale = False

    def _add_grid(self, grid: wire.Grid) -> None:
        known = self._strips.get(grid.strip)
        if known and (known.grid.crs, known.grid.transform) == (grid.crs, grid.transform):
            return
        same_crs = (strip.to_degrees for strip in self._strips.values() if strip.grid.crs == grid.crs)
        to_degrees = next(same_crs, None) or Transformer.from_crs(grid.crs, 4326, always_xy=True)
        self._strips[grid.strip] = _DisplayedStrip(grid, to_degrees)
        if len(self._strips) > _MOST_STRIPS:
            del self._strips[next(iter(self._strips))]

    def _add_lines(self, image: wire.Image) -> None:
        if (strip := self._strips.get(image.strip)) is None:
            return  # joined late: the grid comes again within a second
        end = image.line + image.lines
        for top in range(image.line - image.line % TILE_LINES, end, TILE_LINES):
            first, last = max(top, image.line), min(top + TILE_LINES, end)
            fields = {
                "t_s": image.t_ns / 1e9,
                "strip": image.strip,
                "channel": image.channel,
                "flags": image.flags,
                "line": first,
                "lines": last - first,
                "pixels": image.pixels,
                "tile": strip.tile_at(top),
            }
            self.queues["lines"].add(
                frame("lines", fields, image.array[first - image.line : last - image.line])
            )
        strip.span, strip.outline_m = (strip.span[0] if strip.span else image.line, end), None
        self._map_is_stale = True

    def _add_attitude(self, attitude: wire.Attitude) -> None:
        names = ("pitch_deg", "yaw_deg", "squint_deg", "valid", "reason", "platform")
        fields = {"t_s": attitude.t_ns / 1e9, **{name: getattr(attitude, name) for name in names}}
        self.queues["attitude"].add(frame("attitude", fields))
        if attitude.platform is None:
            return
        place_m = to_ecef(attitude.platform.lat_deg, attitude.platform.lon_deg, 0.0).round(1)
        moved = not self._path_m or np.linalg.norm(place_m - self._path_m[-1]) >= self._path_step_m
        if moved and np.isfinite(place_m).all():
            self._path_m.append(place_m)
            self._map_is_stale = True
        if len(self._path_m) > _MOST_PATH_POINTS:
            self._path_m, self._path_step_m = self._path_m[::2], 2 * self._path_step_m

    def _add_tap(self, tap: wire.Tap) -> None:
        fields = {"view": tap.view, "t_s": tap.t_ns / 1e9, "shape": tap.shape, "labels": tap.labels}
        if tap.view in ("range_doppler", "real_beam"):
            self.taps[tap.view].add(frame("tap", fields, tap.array))
        else:
            self.taps[tap.view].add(frame("tap", {**fields, "values": tap.array}))
