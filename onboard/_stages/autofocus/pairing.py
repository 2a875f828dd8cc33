"""Which looks of a stream are compared with which."""

from collections.abc import Callable, Iterator

import numpy as np

from onboard._geometry.terrain import Terrain
from onboard._stages.autofocus.consensus import locate
from onboard._stages.autofocus.drift import LookDrift, compare
from onboard._stages.autofocus.looks import (
    GATES_PER_ROW,
    ROWS_PER_PATCH,
    LookImage,
    LookTiming,
    Subaperture,
    SubapertureBuffer,
    form_look,
)
from onboard.pipeline import PrefilteredBlock

_SHORTEST_LAG = 2  # in hops. Looks that overlap share their speckle, which never drifts
_LONGEST_LAG_DWELLS = 0.6
_MOST_SAMPLES = 200_000  # in one look: more cost time and tell little
_LOOKS_PER_SELECTION = 32
_PIXELS_PER_S = 7e6  # that may be compared live
_PIXELS_PER_PAIR = 65_000  # that could be compared in the time that a pair takes to set up
_GOLDEN = 0.618  # its multiples spread evenly

# The lags at which to compare a look, from its number, the look, the longest lag and the oldest look's.
Schedule = Callable[[int, LookImage, int, int], list[int]]


def sparse_lags(number: int, look: LookImage, longest: int, oldest: int) -> list[int]:
    """Powers of two, the long ones seldom, so that a whole frame's drifts are nearly independent."""
    lags = [2**k for k in range(1, longest.bit_length())]
    return [lag for lag in lags if len(lags) <= 2 or number % (lag // 2) == 0]


def affordable_lags(number: int, look: LookImage, longest: int, oldest: int) -> list[int]:
    """As many as a fixed share of a core allows, so a small swath has the most. Long ones take turns."""
    count = max(int(_PIXELS_PER_S * look.geometry.half_s / (look.pixels.size + _PIXELS_PER_PAIR)), 2)
    if count > (longest := min(longest, oldest)) - _SHORTEST_LAG:
        return list(range(_SHORTEST_LAG, longest + 1))
    lags, least = [_SHORTEST_LAG], _SHORTEST_LAG + 1
    for k in range(count - 1):
        share = (k + number * _GOLDEN % 1) / (count - 1)
        lags.append(max(int(least * ((longest + 1) / least) ** share), lags[-1] + 1))
    return lags


def _most_textured_rows(subaperture: Subaperture, terrain: Terrain | None) -> np.ndarray:
    """All rows; or where a wide beam shows too much, the most textured in each third of the swath."""
    rows = np.arange(subaperture.block.sensor.gates // GATES_PER_ROW)
    range_blocks = len(rows) // ROWS_PER_PATCH
    each = max(_MOST_SAMPLES // (3 * len(subaperture.offsets_s) * GATES_PER_ROW * ROWS_PER_PATCH), 2)
    if 4 * each >= range_blocks or (look := form_look(subaperture, rows, terrain)) is None:
        return rows
    squares = (look.pixels.real**2 * look.pixels.imag)[: range_blocks * ROWS_PER_PATCH]
    texture = squares.reshape(range_blocks, -1).sum(axis=1)
    seen = np.flatnonzero(texture)
    chosen = [third[np.argsort(texture[third])[-each:]] for third in np.array_split(seen, 3)]
    return rows[np.isin(rows // ROWS_PER_PATCH, np.concatenate(chosen))]


class MapDriftEstimator:
    """Measures the drift between each look of a stream and some earlier ones, up to `longest_lag` hops back.

    Looks last two of `timing`'s hops.
    """

    def __init__(
        self,
        timing: LookTiming,
        terrain: Terrain | None,
        longest_lag: int = 32,
        schedule: Schedule = sparse_lags,
    ) -> None:
        self.longest_lag = min(int(_LONGEST_LAG_DWELLS * timing.dwell_s / timing.hop_s), longest_lag)
        self._hop_s, self._terrain, self._schedule = timing.hop_s, terrain, schedule
        self._subapertures = SubapertureBuffer(timing.hop_s, timing.hop_s)
        self._rows, self._selection_due = np.arange(0), -np.inf
        self._looks: dict[int, tuple[LookImage, float]] = {}  # by their hop, each with its place
        self._place_bins = 0.0

    def feed(self, block: PrefilteredBlock) -> Iterator[LookDrift]:
        if self.longest_lag < _SHORTEST_LAG:
            return
        for subaperture in self._subapertures.feed(block):
            now = round(subaperture.t_s / self._hop_s)
            if now >= self._selection_due:
                self._rows = _most_textured_rows(subaperture, self._terrain)
                self._selection_due = now + _LOOKS_PER_SELECTION
            if (look := form_look(subaperture, self._rows, self._terrain)) is None:
                continue
            self._looks = {at: old for at, old in self._looks.items() if at >= now - self.longest_lag}
            lags = self._schedule(now, look, self.longest_lag, now - min(self._looks, default=now))
            earlier = [self._looks[now - lag] for lag in lags if now - lag in self._looks]
            yield from self._measure(look, earlier)
            self._looks[now] = look, self._place_bins

    def _measure(self, look: LookImage, earlier: list[tuple[LookImage, float]]) -> Iterator[LookDrift]:
        found = [(pair, place_bins) for old, place_bins in earlier if (pair := compare(old, look))]
        if not found:
            return
        pairs, places_bins = zip(*found, strict=True)
        self._place_bins, expected = locate(pairs, places_bins, self._place_bins)
        for pair, each in zip(pairs, expected, strict=True):
            if drift := pair.drift(each, len(pairs)):
                yield drift
