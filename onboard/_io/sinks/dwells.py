"""A flight as the dwells of STANAG 4607: one for each report's time, and enough to cover searched ground.

Reports and attitudes come from different workers, in no fixed order between them. They are merged by their
own times, so that a replay gives the same file.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace
from pyproj import Geod

from onboard import wire

GEOD = Geod(ellps="WGS84")
_SKEW_MS = 5000  # the most that a report trails or leads the attitude
_LONGEST_STEP_MS = 1000


class Dwell(NamedTuple):
    t_ms: int
    sensor: wire.Platform
    targets: list[wire.Target]


class DwellSequence:
    """A report without the aircraft's position takes it from the last product that had one."""

    def __init__(self) -> None:
        self.latest_ns = self._platform_ns = 0
        self._platform: wire.Platform | None = None
        self._attitude_ms: int | None = None
        self._last_searched: Dwell | None = None
        self._searched: deque[Dwell] = deque()
        self._reported: deque[Dwell] = deque()

    @property
    def simulated(self) -> bool:
        return bool(self._platform and self._platform.simulated)

    def add(self, product: wire.Attitude | wire.Detections) -> Iterator[Dwell]:
        """The dwells that nothing can come before any more."""
        self.latest_ns = product.t_ns
        if product.platform:
            self._platform, self._platform_ns = product.platform, product.t_ns
        if isinstance(product, wire.Detections):
            self._add_reports(product.targets)
        else:
            t_ms = _milliseconds(product.t_ns)
            if t_ms < (self._attitude_ms or 0):  # the clock has stepped back
                yield from self.finish()
            self._attitude_ms = t_ms
            if product.platform and product.platform.searching:
                self._add_search(Dwell(t_ms, product.platform, []))
        now_ms = self._attitude_ms or 0
        while self._reported and not 0 <= self._reported[0].t_ms - now_ms < _SKEW_MS:
            yield from self._next_report()
        yield from self._searched_until(now_ms - _SKEW_MS)

    def finish(self) -> Iterator[Dwell]:
        while self._reported:
            yield from self._next_report()
        yield from self._searched_until(math.inf)
        self._last_searched = None

    def _add_reports(self, targets: list[wire.Target]) -> None:
        ordered = sorted(targets, key=lambda target: target.t_ns)
        for t_ms, group in groupby(ordered, key=lambda target: _milliseconds(target.t_ns)):
            found, since_s = list(group), t_ms / 1e3 - self._platform_ns / 1e9
            sensor = _moved(self._platform, since_s) if self._platform else _still_at(found[0])
            self._reported.append(Dwell(t_ms, sensor, found))

    def _add_search(self, dwell: Dwell) -> None:
        last = self._last_searched
        if not last or dwell.t_ms - last.t_ms >= _LONGEST_STEP_MS or _has_swept(last.sensor, dwell.sensor):
            self._last_searched = dwell
            self._searched.append(dwell)

    def _next_report(self) -> Iterator[Dwell]:
        yield from self._searched_until(self._reported[0].t_ms)
        yield self._reported.popleft()

    def _searched_until(self, t_ms: float) -> Iterator[Dwell]:
        while self._searched and self._searched[0].t_ms <= t_ms:
            yield self._searched.popleft()


def _milliseconds(t_ns: int) -> int:
    return round(t_ns // 1000 / 1000)


def _has_swept(earlier: wire.Platform, later: wire.Platform) -> bool:
    """Whether either end of the footprint has moved by half the beam's width there."""
    half_rad, here = math.radians(later.beamwidth_deg or 0) / 2, (later.lat_deg, later.lon_deg)
    ends = zip(earlier.footprint, later.footprint, strict=False)
    return any(_apart_m(before, now) >= half_rad * _apart_m(here, now) for before, now in ends)


def _apart_m(one: tuple[float, float], two: tuple[float, float]) -> float:
    return GEOD.inv(one[1], one[0], two[1], two[0])[2]


def _moved(platform: wire.Platform, by_s: float) -> wire.Platform:
    """Where the aircraft and its footprint are a little later, or earlier."""
    by_m = platform.speed_mps * by_s
    here = platform.lat_deg, platform.lon_deg
    (lat_deg, lon_deg), *footprint = (ahead(p, platform.track_deg, by_m) for p in (here, *platform.footprint))
    height_m, footprint = platform.height_m + platform.climb_mps * by_s, footprint or [(lat_deg, lon_deg)]
    return replace(platform, lat_deg=lat_deg, lon_deg=lon_deg, height_m=height_m, footprint=footprint)


def _still_at(target: wire.Target) -> wire.Platform:
    """The sensor's position is mandatory. Without one, it stands still at the target."""
    place = target.lat_deg, target.lon_deg
    return wire.Platform(
        lat_deg=place[0],
        lon_deg=place[1],
        height_m=0,
        track_deg=0,
        speed_mps=0,
        climb_mps=0,
        coasting=True,
        footprint=[place],
    )


def ahead(place: tuple[float, float], azimuth_deg: float, distance_m: float) -> tuple[float, float]:
    lon_deg, lat_deg, _ = GEOD.fwd(place[1], place[0], azimuth_deg, distance_m)
    return lat_deg, lon_deg
