"""What the picture and the report need to know of a flight, in memory that does not grow with it."""

import math
from collections import Counter, defaultdict, deque

from onboard import wire
from onboard.wire._topics import TOPICS

_MOST_POINTS = 600
_MOST_MOVERS = 2000
_MOST_PLACES, _MOST_TRACK_REPORTS = 4000, 40
_JUMP_NS = 60 * 10**9
_TIMED_PRODUCTS = (wire.Attitude, wire.Detections, wire.Tracks, wire.Image)


class ContinuousTimeline:
    """Data time with its long jumps taken out, so that a stepped clock does not flatten the plots."""

    def __init__(self) -> None:
        self._end_ns: int | None = None
        # (latest time, shift) for each recent run of the clock: products trail a jump by seconds.
        self._spans: deque[list[int]] = deque(maxlen=4)

    def place(self, t_ns: int) -> int:
        span = next((span for span in reversed(self._spans) if abs(t_ns - span[0]) < _JUMP_NS), None)
        if span is None:
            self._spans.append(span := [t_ns, 0 if self._end_ns is None else self._end_ns - t_ns])
        span[0] = max(span[0], t_ns)
        self._end_ns = max(self._end_ns or 0, t_ns + span[1])
        return t_ns + span[1]


class Series:
    """The least and the greatest of some values in bins of time, which double in width when too many."""

    def __init__(self) -> None:
        self.bins: dict[int, tuple[float, float]] = {}
        self.width_ns = 10_000_000

    def add(self, t_ns: int, value: float | None) -> None:
        if value is None or not math.isfinite(value):
            return
        self._widen(t_ns // self.width_ns, value, value)
        while len(self.bins) > _MOST_POINTS:
            finer, self.bins, self.width_ns = self.bins, {}, 2 * self.width_ns
            for index, (least, greatest) in finer.items():
                self._widen(index // 2, least, greatest)

    def _widen(self, index: int, least: float, greatest: float) -> None:
        low, high = self.bins.get(index, (least, greatest))
        self.bins[index] = min(low, least), max(high, greatest)


class LogHistogram:
    """Positive values, kept to 1%."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, value: float) -> None:
        self._counts[round(math.log(max(value, 1e-6), 1.01))] += 1

    @property
    def count(self) -> int:
        return self._counts.total()

    def percentiles(self) -> dict[str, float]:
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        return {name: round(self.quantile(share), 6) for name, share in shares.items()}

    def quantile(self, share: float) -> float:
        rest = share * self._counts.total()
        for index in sorted(self._counts):
            if (rest := rest - self._counts[index]) <= 0:
                return 1.01**index
        return math.nan


class FlightStatistics:
    """`movers` has each track's strongest report; of very many tracks, only the strongest.

    `path` has where the antenna was, at first and at last and at even steps between. `tracks` has some
    reports of each of the latest tracks, the first and the last among them.
    """

    def __init__(self) -> None:
        self.angles_deg: dict[str, Series] = defaultdict(Series)
        self.latency_s: dict[str, Series] = defaultdict(Series)
        self.latency_histogram_s: dict[str, LogHistogram] = defaultdict(LogHistogram)
        self.load: dict[str, Series] = defaultdict(Series)
        self.movers: dict[int, wire.Target] = {}
        self.tracks: dict[int, list[wire.TrackReport]] = {}
        self.path: list[wire.Platform] = []
        self._path_step, self._places = 4, 0
        self.reports = self.attitudes = self.valid_attitudes = 0
        self._timeline = ContinuousTimeline()

    def add(self, product: wire.Message) -> None:
        if product.topic not in TOPICS:
            return  # a user's own may have any time at all
        if isinstance(product, wire.Health) and not product.t_ns:
            return  # no pulse has been passed on yet, so it has no time
        t_ns = self._timeline.place(product.t_ns)
        if isinstance(product, wire.Attitude):
            self.attitudes += 1
            self.valid_attitudes += product.valid
            self.angles_deg["pitch"].add(t_ns, product.pitch_deg)
            self.angles_deg["yaw"].add(t_ns, product.yaw_deg)
            self.angles_deg["squint"].add(t_ns, None if product.valid else product.squint_deg)
            if product.platform:
                self._extend_path(product.platform)
        elif isinstance(product, wire.Detections):
            self._add_targets(product.targets)
        elif isinstance(product, wire.Tracks):
            self._extend_tracks(product.targets)
        elif isinstance(product, wire.Health):
            for name, figures in product.stages.items():
                self.load[name].add(t_ns, figures.get("load"))
        if isinstance(product, _TIMED_PRODUCTS) and product.sent_ns and product.source_sent_ns:
            latency_s = (product.sent_ns - product.source_sent_ns) / 1e9
            self.latency_s[product.topic].add(t_ns, latency_s)
            self.latency_histogram_s[product.topic].add(latency_s)

    def _extend_path(self, platform: wire.Platform) -> None:
        if self._places and (self._places - 1) % self._path_step:
            self.path.pop()  # it was kept only as the newest
        elif len(self.path) > _MOST_PLACES:
            self.path, self._path_step = self.path[::2], 2 * self._path_step
        self.path.append(platform)
        self._places += 1

    def _extend_tracks(self, reports: list[wire.TrackReport]) -> None:
        for report in reports:
            known = self.tracks.get(report.track, [])
            self.tracks[report.track] = [*known[:: 1 + (len(known) >= _MOST_TRACK_REPORTS)], report]
            if len(self.tracks) > _MOST_MOVERS:
                del self.tracks[next(iter(self.tracks))]

    def _add_targets(self, targets: list[wire.Target]) -> None:
        self.reports += len(targets)
        for target in targets:
            if target.snr_db >= self.movers.get(target.track, target).snr_db:
                self.movers[target.track] = target
        if len(self.movers) > 1.25 * _MOST_MOVERS:
            strongest = sorted(self.movers.values(), key=lambda target: -target.snr_db)[:_MOST_MOVERS]
            self.movers = {target.track: target for target in strongest}
