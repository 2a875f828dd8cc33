"""When a run had alerts and gaps, and which image line belongs to a time.

Its seconds are those of `RunClock`. Only `t_s` is UTC.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np

from onboard import wire
from onboard._display.flight_map import FlightMap, MappedStrip
from onboard._display.run_clock import RunClock
from onboard.pipeline._alerts import Alert

_TEXTS = {
    "gap": "Gap: pulses are missing, so the image has fewer looks here, or a hole.",
    "coasting": "Coasting: these lines were placed without GPS, and may be tens of metres out.",
    "beam assumed": "The beam's direction was not measured for these lines, so their level may be off.",
}
_SAME_EPISODE_S = 1.5
_SEAM_S = 0.5  # between two strips; a longer pause, with ground left out, is a gap
_MARK_S = 0.25


@dataclass(eq=False)
class TimelineEvent:
    """`kind` is "alert" or a key of `_TEXTS`. `edge` has the ends of a stretch along a strip's near side."""

    kind: str
    text: str
    from_s: float
    to_s: float
    t_s: float
    strip: int | None = None
    edge: Any = None


class LineTime(NamedTuple):
    """The beam's centre had crossed a strip up to `line` by then."""

    at_s: float
    t_s: float
    strip: int
    line: int


class _Episode(NamedTuple):
    event: TimelineEvent
    raised: int  # how often its alert has been, in all
    health: int  # the number of the last `health` in which that rose


class Timeline:
    """Give it each product after `flight_map`. It keeps the newest `most_events`, or all.

    Attributes:
        changed: Whether the events have, since `fields`.
        channel: The first that had lines, by which the line is timed.
    """

    def __init__(self, flight_map: FlightMap, most_events: int | None = None) -> None:
        self.events: deque[TimelineEvent] = deque(maxlen=most_events)
        self.line_times: deque[LineTime] = deque(maxlen=most_events)
        self.changed = False
        self._map, self._clock = flight_map, RunClock()
        self._first: tuple[float, float] | None = None  # seconds, and UTC
        self._last = 0.0, 0.0
        self._early: list[TimelineEvent] = []  # alerts from before the first pulse
        self._episodes: dict[tuple[str, str], _Episode] = {}
        self._healths, self._health_s = 0, 0.0
        self.channel: str | None = None
        self._outages_s: deque[list[float]] = deque(maxlen=100)  # of the GPS, each from and to
        self._coasting: bool | None = None  # until a product has told
        self._ends: dict[int, LineTime] = {}  # of the strips at work
        self._flagged: dict[int, TimelineEvent] = {}
        self._seams: dict[int, TimelineEvent] = {}  # by the strip before each

    def add(self, message: wire.Message) -> float:
        """Returns the message's time on the line."""
        at_s = self._place(message)
        if isinstance(message, wire.Health):
            self._add_health(message, at_s)
        elif isinstance(message, wire.Attitude) and message.platform:
            if message.platform.coasting and not self._coasting:
                self._outages_s.append([at_s, at_s])
            self._coasting = message.platform.coasting
            if self._coasting:
                self._outages_s[-1][1] = at_s
        elif isinstance(message, wire.Image) and (strip := self._map.strips.get(message.strip)):
            self.channel = self.channel or message.channel
            if message.channel == self.channel and not strip.is_area:
                self._add_lines(message, strip, at_s)
        return at_s

    def _place(self, message: wire.Message) -> float:
        """A time of 0, which is that of what precedes the first pulse, counts as the latest."""
        if message.t_ns <= 0:
            return self._last[0]
        now = self._clock.place(message), message.t_ns / 1e9
        self._first, self._last = min(self._first or now, now), max(self._last, now)
        while self._early:
            event = self._early.pop()
            event.from_s, event.to_s, event.t_s, self.changed = now[0], now[0], now[1], True
        return now[0]

    def add_closing(self, alerts: list[Alert]) -> None:
        """Those of the summary, of which `health` may have told nothing."""
        for alert in alerts:
            if (alert.source, alert.cause) not in self._episodes:
                self._add_alert(alert, *(self._last if alert.to_ns else self._first or self._last))

    @property
    def span(self) -> dict[str, Any]:
        first = self._first or self._last
        return {"span_s": [first[0], self._last[0]], "utc_s": [first[1], self._last[1]]}

    def fields(self) -> dict[str, Any]:
        self.changed = False
        return {"events": sorted(self.events, key=lambda event: event.from_s)}

    def head(self, at_s: float) -> dict[str, Any] | None:
        """Where the beam was in the image: a strip, and a tile that begins at its line."""
        marks = [mark for mark in self.line_times if mark.strip in self._map.strips]
        if not marks:
            return None
        nearest = min(marks, key=lambda mark: abs(mark.at_s - at_s))
        times_s, lines = self._course(nearest.strip)
        strip, line = self._map.strips[nearest.strip], round(float(np.interp(at_s, times_s, lines)))
        pixels = strip.grid.pixels
        return {"strip": nearest.strip, "pixels": pixels, "tile": strip.places.tile(0, line, pixels, 1)}

    def time_of(self, point_m: np.ndarray, strips: Iterable[int]) -> float | None:
        """When the beam crossed a point, in the first of some strips that it lies on or beside."""
        for number in strips:
            times_s, lines = self._course(number)
            if lines:
                strip = self._map.strips[number]
                pixel, line = strip.places.indices(point_m)[:, 0]
                if lines[0] <= line <= lines[-1] and abs(pixel / strip.grid.pixels - 0.5) < 1:
                    return float(np.interp(line, lines, times_s))
        return None

    def _course(self, strip: int) -> tuple[list[float], list[int]]:
        marks = [mark for mark in self.line_times if mark.strip == strip]
        return [mark.at_s for mark in marks], [mark.line for mark in marks]

    def _enter(self, event: TimelineEvent) -> TimelineEvent:
        self.events.append(event)
        self.changed = True
        return event

    def _add_health(self, health: wire.Health, at_s: float) -> None:
        self._healths += 1
        try:
            alerts = msgspec.convert(health.alert_spans, list[Alert])
        except msgspec.ValidationError:  # release 0.1.0 had only the sentences, for as long as they stood
            alerts = [Alert(source="", cause=text, count=2 * self._healths) for text in health.alerts or ()]
        for alert in alerts:
            self._add_alert(alert, at_s, health.t_ns / 1e9 or self._last[1])
        self._health_s = at_s

    def _add_alert(self, alert: Alert, at_s: float, t_s: float) -> None:
        """An alert holds only its first and last time, so its episodes are told from how its count rises."""
        known = self._episodes.get(key := (alert.source, alert.cause))
        if known and alert.count == known.raised:
            return
        first_s, last_s = self.span["span_s"]
        from_s, to_s = (
            min(max(at_s + t_ns / 1e9 - t_s, first_s), last_s) if t_ns else at_s
            for t_ns in (alert.from_ns or alert.to_ns, alert.to_ns)
        )
        repeated = known is not None and alert.count > known.raised + 1
        if known and (
            to_s - known.event.to_s < _SAME_EPISODE_S or (repeated and known.health == self._healths - 1)
        ):
            event, self.changed = known.event, True
            event.to_s = max(event.to_s, to_s)
        else:
            if known:
                from_s = min(max(self._health_s, known.event.to_s), to_s) if repeated else to_s
            event = self._enter(TimelineEvent("alert", alert.sentence, from_s, to_s, t_s + from_s - at_s))
            if self._first is None:
                self._early.append(event)
        self._episodes[key] = _Episode(event, alert.count, self._healths)
        if self.events.maxlen and len(self._episodes) > self.events.maxlen:
            del self._episodes[next(iter(self._episodes))]

    def _add_lines(self, image: wire.Image, strip: MappedStrip, at_s: float) -> None:
        beam_ns = image.beam_t_ns or image.t_ns
        half_aperture_s = (image.t_ns - beam_ns) / 1e9
        end = LineTime(at_s - half_aperture_s, beam_ns / 1e9, image.strip, image.line + image.lines)
        before = self._ends.get(image.strip)
        if before is None:
            self._open_strip(before := end._replace(line=image.line), strip)
        elif image.line > before.line:
            self._flag("gap", strip, before, before := end._replace(line=image.line))
        seam = self._seams.pop(image.strip, None)
        if seam and seam in self.events:  # the strip goes on, and so closes the seam
            self.events.remove(seam)
            self.changed = True
        if kind := self._kind(image.flags, before.at_s - half_aperture_s, at_s):
            self._flag(kind, strip, before, end)
        else:
            self._flagged.pop(image.strip, None)
        self._ends[image.strip] = end
        recent = [self.line_times[index] for index in range(-min(len(self.line_times), 2), 0)]
        if len(recent) == 2 and all(
            each.strip == end.strip and end.at_s - each.at_s < _MARK_S for each in recent
        ):
            self.line_times.pop()
        self.line_times.append(end)

    def _kind(self, flags: list[str], from_s: float, to_s: float) -> str | None:
        """Lines are flagged "coasting" for want of fixes or of a measured beam. The platform tells which."""
        if "gap" in flags:
            return "gap"
        if "coasting" not in flags:
            return None
        without_gps = any(first_s - 1 < to_s and from_s < last_s + 1 for first_s, last_s in self._outages_s)
        return "coasting" if without_gps or self._coasting is None else "beam assumed"

    def _flag(self, kind: str, strip: MappedStrip, start: LineTime, end: LineTime) -> None:
        edge = strip.places.places_m([0, 0], [start.line, end.line]).round(3)
        event = self._flagged.get(end.strip)
        if event and event.kind == kind:
            event.to_s, event.edge[1], self.changed = end.at_s, edge[1], True
        else:
            event = TimelineEvent(kind, _TEXTS[kind], start.at_s, end.at_s, start.t_s, end.strip, edge)
            self._flagged[end.strip] = self._enter(event)

    def _open_strip(self, start: LineTime, strip: MappedStrip) -> None:
        """After a long loss no line is flagged: one strip ends, and the next begins further on."""
        self.line_times.append(start)
        if not self._ends:
            return
        last = next(reversed(self._ends.values()))
        if len(self._ends) > 8:
            oldest = next(iter(self._ends))
            for by_strip in (self._ends, self._flagged, self._seams):
                by_strip.pop(oldest, None)
        if (earlier := self._map.strips.get(last.strip)) is None or abs(start.t_s - last.t_s) < _SEAM_S:
            return
        near_m, middle_m = strip.places.places_m([0, strip.grid.pixels / 2], [start.line] * 2)
        if earlier.places.indices(middle_m)[1, 0] > last.line + 2:
            edge = np.array([earlier.places.places_m([0], [last.line])[0], near_m]).round(3)
            to_s = max(start.at_s, last.at_s)
            event = TimelineEvent("gap", _TEXTS["gap"], last.at_s, to_s, last.t_s, start.strip, edge)
            self._seams[last.strip] = self._enter(event)
