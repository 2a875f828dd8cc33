"""The pulse-pair estimator: each gate's autocorrelation at lag 0, at one pulse, and at a long lag.

Noise and a phase code's sidelobe floor are white, so they appear at lag 0 only. The one-pulse lag gives the
clutter's power and a coarse Doppler centroid, ambiguous by the PRF. The long lag, about 4 ms for the Ku
radar, gives a fine centroid and the spectral width. Clutter decorrelates so slowly that a few dozen pairs in
a block hold all its information. Lost and blanked pulses are never chosen.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import complex64, float32, float64, int32, int64

from onboard._kernels import Backend
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.pending import Pausing
from onboard.pipeline import CompressedBlock

POWER, SHORT, LONG = range(3)
FAINT = 10 ** (-35 / 10)  # a bin so far below the strongest gate may hold only that gate's range sidelobes
_LONG_LAG_RAD = 0.6  # the phase over the long lag of one standard deviation of the spectrum
_LONGEST_S = 0.012


@dataclass(slots=True)
class PulsePairCorrelations:
    """Mean products of `pairs` pairs of pulses, (3, gates), centred on `t_ns` and `delays_s` apart."""

    t_ns: int
    products: np.ndarray
    delays_s: np.ndarray
    pairs: int
    span_s: float  # of the pulses that the pairs stand for
    long_lag_pulses: int

    @property
    def has_width(self) -> bool:
        """Whether the two lags differ, and so give the spectrum's width."""
        return self.long_lag_pulses > 1

    @property
    def faint_coherence(self) -> float:
        """The coherence that a `FAINT` bin needs for its spectral width to tell clutter from sidelobes."""
        return 0.5 if self.has_width else math.inf


def correlate(
    backend: Backend,
    before: CompressedBlock | None,
    block: CompressedBlock,
    spread_hz: float,
    centroid_hz: float,
    most_pairs: int,
) -> Pausing[PulsePairCorrelations | None]:
    """The correlations of the pairs that end in `block`; None if too many pulses are missing.

    `centroid_hz` is a rough Doppler centroid, which compensates for uneven pulse times.
    """
    times_ns, weight, earlier = block.t_ns, block.weight, block.data[0, :0]
    if before is not None and before.first + before.rows == block.first:
        times_ns, weight = np.concatenate([before.t_ns, times_ns]), np.concatenate([before.weight, weight])
        earlier = before.data[0]
    if len(times_ns) < 2:
        return None
    interval_s = int(times_ns[-1] - times_ns[0]) * 1e-9 / (len(times_ns) - 1)
    lag = max(round(min(_LONG_LAG_RAD / (2 * math.pi * spread_hz), _LONGEST_S) / interval_s), 1)
    pairs, weights = np.empty((3, most_pairs, 2), np.int32), np.empty((3, most_pairs), np.complex64)
    timing, start = np.zeros(5), max(len(earlier) - lag, 0)
    count = _choose_pairs(times_ns, weight, start, lag, centroid_hz, pairs, weights, timing)
    if not count:
        return None
    if count < most_pairs:
        pairs, weights = pairs[:, :count].copy(), weights[:, :count].copy()
    products = yield from backend.awaited(backend.centroid.correlate(earlier, block.data[0], pairs, weights))
    return PulsePairCorrelations(
        int(times_ns[0]) + round(timing[3] * 1e9), products, timing[:3], count, timing[4] * interval_s, lag
    )


@kernel(
    *(given(int64), given(float32), int64, int64, float64),
    *(written(int32, 3), written(complex64, 2), written(float64)),
)
def _choose_pairs(
    times_ns: Any,
    weight: Any,
    start: int,
    lag: int,
    centroid_hz: float,
    pairs: Any,
    weights: Any,
    timing: Any,
) -> int:
    """Spread pairs evenly over the pulses that are present. The three lags share their centre times.

    Fills `timing` with the three mean delays, the mean time from pulse 0, and the pulses represented.
    """
    half, starts, found = (lag - 1) // 2, np.empty(len(times_ns), np.int32), 0
    for a in range(start, len(times_ns) - lag):
        if min(weight[a], weight[a + half], weight[a + half + 1], weight[a + lag]) > 0.5:
            starts[found] = a
            found += 1
    count = min(found, pairs.shape[1])
    for i in range(count):
        a = starts[(2 * i + 1) * found // (2 * count)]
        pairs[POWER, i, 0] = pairs[POWER, i, 1] = pairs[SHORT, i, 0] = a + half
        pairs[SHORT, i, 1], pairs[LONG, i, 0], pairs[LONG, i, 1] = a + half + 1, a, a + lag
        timing[3] += (times_ns[a] - times_ns[0] + times_ns[a + lag] - times_ns[0]) * 0.5e-9 / count
        for k in range(3):
            timing[k] += (times_ns[pairs[k, i, 1]] - times_ns[pairs[k, i, 0]]) * 1e-9 / count
    for k in range(3):
        for i in range(count):
            a, b = pairs[k, i, 0], pairs[k, i, 1]
            phase = -2 * math.pi * centroid_hz * ((times_ns[b] - times_ns[a]) * 1e-9 - timing[k])
            weights[k, i] = complex(math.cos(phase), math.sin(phase)) / (count * weight[a] * weight[b])
    timing[4] = found
    return count
