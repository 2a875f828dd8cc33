"""timeline.jsonl: what the display needs of a finished run, beside its pixels.

Each line is a product as the JSON array [topic, map]. Attitude is thinned, health keeps the figures that the
page shows, and image lines lose their pixels and are joined while their flags stay the same.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from onboard import wire
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.record_files import AppendingSink
from onboard._json import to_json

_TOPICS = {
    kind.topic: kind
    for kind in (wire.Grid, wire.Image, wire.Detections, wire.Tracks, wire.Attitude, wire.Health)
}
_ATTITUDE_NS, _LINES_NS, _STORED_NS = 240_000_000, 500_000_000, 2_000_000_000
_FIGURES = {"load", "lost", "latency_s", "calibrated", "gps"}
_FIGURES |= {"pulses_received", "pulses_lost", "lost_by_cause", "messages_refused"}
_FIGURES |= {"receivers", "dead_receivers", "cancellation_db"}
_FIGURES |= {"receiver_gain_db", "receiver_phase_deg", "receiver_delay_ns"}


def _condition(attitude: wire.Attitude) -> tuple[bool, bool | None]:
    return attitude.valid, attitude.platform.coasting if attitude.platform else None


class TimelineSink(AppendingSink):
    names = ("timeline.jsonl",)
    topics = tuple(_TOPICS.values())

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._taken: wire.Message | None = None
        self._entries: list[bytes] = []  # those that the disk has not yet taken
        self._attitude: wire.Attitude | None = None
        self._channel: str | None = None  # the first, which stands for all
        self._lines: wire.Image | None = None  # the last entered, or those since then, joined
        self._joining = False
        self._lines_ns = self._stored_ns = 0

    def write(self, product: wire.Message) -> None:
        if product is not self._taken:
            self._taken = product
            self._take(product)
        if isinstance(product, wire.Health) or (
            isinstance(product, wire.Attitude) and abs(product.t_ns - self._stored_ns) > _STORED_NS
        ):
            self._store()
            self._stored_ns = product.t_ns

    def close(self, summary: dict[str, Any]) -> None:
        self._enter_joined()
        self._store()
        super().close(summary)

    def entries(self, product: wire.Message) -> int:
        return 0  # each is counted under the file that holds it whole

    def _take(self, product: wire.Message) -> None:
        if isinstance(product, wire.Image):
            self._take_lines(product)
        elif isinstance(product, wire.Attitude):
            last = self._attitude
            if (
                not last
                or abs(product.t_ns - last.t_ns) > _ATTITUDE_NS
                or _condition(last) != _condition(product)
            ):
                self._attitude = product
                self._enter(product)
        elif isinstance(product, wire.Health):
            stages = {
                name: {key: value for key, value in figures.items() if key in _FIGURES}
                for name, figures in product.stages.items()
            }
            self._enter(
                replace(product, stages=stages, alerts=None if product.alert_spans else product.alerts)
            )
        elif isinstance(product, wire.Detections):
            self._enter(replace(product, platform=None))
        else:
            self._enter(product)

    def _take_lines(self, image: wire.Image) -> None:
        self._channel = self._channel or image.channel
        if image.channel != self._channel:
            return
        last, image = self._lines, replace(image, array=None, quality=None)
        if last and (last.strip, last.flags, last.line + last.lines) == (
            image.strip,
            image.flags,
            image.line,
        ):
            if self._joining:
                image.line, image.lines = last.line, last.lines + image.lines
        else:
            self._enter_joined()
            self._lines_ns = 0  # so that they are entered at once, with their own time
        self._lines, self._joining = image, True
        if abs(image.t_ns - self._lines_ns) > _LINES_NS:
            self._enter_joined()

    def _enter_joined(self) -> None:
        if self._lines and self._joining:
            self._enter(self._lines)
            self._joining, self._lines_ns = False, self._lines.t_ns

    def _enter(self, product: wire.Message) -> None:
        self._entries.append(to_json((product.topic, product)) + b"\n")

    def _store(self) -> None:
        if self._entries:
            self.append(b"".join(self._entries))
            self._entries = []


def read_timeline(path: Path) -> Iterator[wire.Message | None]:
    """The products in such a file, with None for each line that is damaged."""
    with path.open("rb") as file:
        for line in filter(bytes.strip, file):
            try:
                topic, keys = msgspec.json.decode(line, type=tuple[str, msgspec.Raw])
                if topic in _TOPICS:
                    yield msgspec.json.decode(keys, type=_TOPICS[topic])
            except (ValueError, msgspec.DecodeError, wire.WireError):
                yield None
