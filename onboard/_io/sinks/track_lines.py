"""tracks.geojson: a line for each track, which is written once the track has fallen silent."""

from pathlib import Path
from typing import Any

import msgspec

from onboard import wire
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.record_files import FeatureSink
from onboard._json import to_json
from onboard.wire._messages import SECOND_NS

_SILENCE_NS = 20 * SECOND_NS  # far longer than any gap through which a track keeps its number
_MOST_REPORTS = 3600  # in one line; a longer track goes on in another


class TrackLinesSink(FeatureSink):
    names = ("tracks.geojson",)
    topics = (wire.Tracks, wire.Attitude)  # the attitude only tells the time

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._open: dict[int, list[wire.TrackReport]] = {}
        self._taken: wire.Message | None = None
        self._features: list[bytes] = []  # those that the disk has not yet taken

    def write(self, product: wire.Tracks | wire.Attitude) -> None:
        if product is not self._taken:
            self._taken = product
            for report in product.targets if isinstance(product, wire.Tracks) else ():
                self._open.setdefault(report.track, []).append(report)
            for track, reports in list(self._open.items()):
                if abs(product.t_ns - reports[-1].t_ns) > _SILENCE_NS or len(reports) >= _MOST_REPORTS:
                    self._features.append(_line(self._open.pop(track)))
        self._store()

    def close(self, summary: dict[str, Any]) -> None:
        self._features += map(_line, self._open.values())
        self._open.clear()
        self._store()
        super().close(summary)

    def entries(self, product: wire.Tracks | wire.Attitude) -> int:
        return len(product.targets) if isinstance(product, wire.Tracks) else 0

    def _store(self) -> None:
        self.add_features(self._features)
        self._features = []


def _line(reports: list[wire.TrackReport]) -> bytes:
    """Its properties are those of the last report, and each vertex's time and error."""
    vertices = reports * 2 if len(reports) == 1 else reports  # a line needs two
    start_deg = vertices[0].lon_deg - 360 * (vertices[0].lon_deg > 180)
    # Within 180° of its start, so that a line across the antimeridian does not circle the earth.
    points = [
        [each.lon_deg + 360 * round((start_deg - each.lon_deg) / 360), each.lat_deg] for each in vertices
    ]
    properties = msgspec.structs.asdict(reports[-1]) | {
        "reports": len(reports),
        "times_ns": [each.t_ns for each in vertices],
        "sigmas_m": [each.sigma_m for each in vertices],
    }
    geometry = {"type": "LineString", "coordinates": points}
    return to_json({"type": "Feature", "geometry": geometry, "properties": properties})
