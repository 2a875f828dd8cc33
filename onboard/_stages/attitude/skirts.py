"""A finer centroid for each range bin, from the two skirts of the clutter's spectrum.

There the pattern falls so steeply that a small error of the centroid changes the power a lot. The
ground's own brightness is known for the trailing skirt, since that ground has passed the beam's centre
and was noted then. Ground that is yet to come is taken to be like that at the centre, and the two skirts'
disagreement shows where it is not. Frequencies are in standard deviations of the spectrum, as is travel.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float32, float64, int64

from onboard._kernels import Backend
from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bands, bins, passed
from onboard._stages.attitude.fit import ramp
from onboard.pipeline import CompressedBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS

_WIDEST_RAD = math.radians(2.0)  # a wider beam gains nothing: it takes too long to pass over its ground
_SPREADS_HZ = 10.0, 200.0  # below, the window is too long to follow an aircraft; above, the sums too slow
_LONGEST_PAUSE_NS = 4 * BLOCK_NS  # after which the travel since the notes is not known

_LEVEL = 0.012  # of a skirt's band, over the centre's
_SLOPE = 3.0  # of the log of that level
_PLACE = 2.4  # of the ground that fills such a band
# Shares over which the skirts come into use. Noise would agree with any centroid, and a shore that pulls
# only the bins without skirts would tilt the fit.
_CLUTTER_SHARE, _SWATH_SHARE = (0.3, 0.55), (0.5, 0.8)
_CELL_GATES = 4  # that share a weight
_CAUTION = 1.5  # of that weight toward a cell that is brighter than expected

_SPECKLE = 3.0  # a log power's variance, times its independent gates. Windows overlap, so it exceeds 1
_MEMORY = 0.2  # the newest block's share in the skirts' disagreement
_SEEN_DOUBT, _UNSEEN_DOUBT = 2.0, 10.0  # a skirt's further variance, for each squared disagreement
_UNSEEN_VARIANCE = 0.0025
_UNSEEN_PULL = 0.8  # of the lags' pull, that unseen ground may have on a skirt

# The bands are moved in or out until they lie at `_LEVEL`, whatever the real antenna's width and shape.
_LEARNING, _MOST_LESSON = 0.05, 0.15
_NARROWEST, _BROADEST = 0.6, 1.6


def suits(sensor: Sensor, table: np.ndarray) -> bool:
    """Whether this radar has skirts to measure, given a PRF at which the lags have a width."""
    narrow = sensor.az_beamwidth_rad < _WIDEST_RAD and sensor.gates >= simd.LANES
    return narrow and _SPREADS_HZ[0] < table[bins.SPREAD, table.shape[1] // 2] < _SPREADS_HZ[1]


class Skirts:
    """Call `refine` before each correction of the angles, and `settle` after it."""

    def __init__(self, backend: Backend, edges: np.ndarray) -> None:
        count, gates = len(edges) - 1, int(edges[-1])
        self._edges, self._sizes = edges, np.diff(edges)
        self._bands, self._passed = bands.Bands(backend, gates), passed.Passed(count, gates)
        self._disagreements = np.zeros(count)
        self._width, self._lessons = 1.0, 1.0  # of the real spectrum, over that of the stated beam
        self._last: tuple[int, np.ndarray] | None = None

    def refine(
        self, block: CompressedBlock, t_ns: int, model_hz: np.ndarray, ground: np.ndarray,
        travel: np.ndarray, table: np.ndarray, pulls: np.ndarray,
    ) -> None:  # fmt: skip
        """Blend the skirts' centroids into a `table` of `bins` and the `pulls` of `contrast`.

        `model_hz` is each gate's expected centroid at `t_ns`, and `travel` each bin's since the last call.
        """
        sensor, past = block.sensor, self._passed
        last_ns, last_hz = self._last or (t_ns - BLOCK_NS, table[bins.MODEL])
        step_s, gates_a_turn = (t_ns - last_ns) * 1e-9, sensor.wavelength_m / (2 * sensor.gate_m)
        if t_ns - last_ns > _LONGEST_PAUSE_NS:
            past.forget()
        past.odometers[passed.TRAVEL] += travel
        past.odometers[passed.WALK] += table[bins.MODEL] * (step_s * gates_a_turn)
        past.odometers[passed.TIME] += step_s

        spread_hz = table[bins.SPREAD] * self._width
        middle_hz = spread_hz[len(spread_hz) // 2]
        spread_hz = spread_hz.clip(middle_hz / bands.LEEWAY, middle_hz * bands.LEEWAY)
        self._bands.add(block, model_hz.astype(np.float32), middle_hz)
        ago_s = (t_ns - self._bands.end_ns) * 1e-9 + bands.DELAY / spread_hz
        then_hz = model_hz + ((last_hz - table[bins.MODEL]) * (ago_s / step_s)).repeat(self._sizes)
        powers = self._bands.powers(
            then_hz.astype(np.float32), spread_hz.astype(np.float32).repeat(self._sizes)
        )
        if powers is None:
            return
        used, excess = _refine(
            powers, past.notes, past.noted_at, past.odometers, ground, self._edges, spread_hz, self._width,
            gates_a_turn, sensor.looks_per_gate, self._disagreements, table, pulls,
        )  # fmt: skip
        past.note(powers[bands.CENTRE])
        lesson = used * max(_LEARNING, 1 / self._lessons) * excess
        self._width = min(max(self._width * (1 + lesson / _PLACE), _NARROWEST), _BROADEST)
        self._lessons += used

    def settle(self, t_ns: int, centroids_hz: np.ndarray) -> None:
        """Take each bin's centroid by the corrected angles, from which the next block's drift is known."""
        self._last = t_ns, centroids_hz


@inline
def _compare(
    power: Any, centre: Any, ground: Any, start: int, stop: int, floor: float
) -> tuple[float, float]:
    """The log of a skirt's power over that expected, and the share of the latter that is not `floor`.

    `centre` begins at gate `start`.
    """
    found = expected = clutter = here = echo = noise = 0.0
    for g in range(start, stop):
        if ground[g]:
            here, echo, noise = here + power[g], echo + _LEVEL * centre[g - start], noise + floor
        if echo > 0 and (g == stop - 1 or ((g + 1 - start) % _CELL_GATES == 0 and g < stop - 2)):
            weight = echo / ((echo + noise) * (echo + noise + _CAUTION * here))
            found, expected = found + weight * here, expected + weight * (echo + noise)
            clutter += weight * echo
            here = echo = noise = 0.0
    return math.log(found / expected), clutter / expected


@inline
def _blend(errors_hz: Any, weights: Any, seen: Any, b: int, table: Any, pulls: Any) -> None:
    """Weigh a bin's two skirts against its lags. `weights` are inverse variances.

    `kalman` takes the pull out of the error and counts it as a doubt, so the share that is one is put back.
    """
    spread_hz = table[bins.SPREAD, b]
    pull_hz, lags = spread_hz * pulls[0, b], 1 / (table[bins.VARIANCE, b] + spread_hz**2 * pulls[1, b])
    information, pulled, total = lags, lags, lags * (table[bins.ERROR, b] - pull_hz)
    for band in (bands.UPPER, bands.LOWER):
        information += weights[band]
        pulled += weights[band] * (1 - seen[band]) * _UNSEEN_PULL
        total += weights[band] * errors_hz[band]
    table[bins.ERROR, b] = (total + pulled * pull_hz) / information
    table[bins.VARIANCE, b] *= lags / information
    pulls[0, b] *= pulled / information
    pulls[1, b] *= lags / information


@kernel(
    given(float32, 2), given(float32, 2), given(float64, 3), given(float64, 2), given(boolean), given(int64),
    given(float64), float64, float64, float64, written(float64), written(float64, 2), written(float64, 2),
)  # fmt: skip
def _refine(
    powers: Any, notes: Any, noted_at: Any, odometers: Any, ground: Any, edges: Any, spreads_hz: Any,
    width: float, gates_a_turn: float, looks_per_gate: float, disagreements: Any, table: Any, pulls: Any,
) -> tuple[float, float]:  # fmt: skip
    """Returns how far the skirts were used, from 0 to 1, and by how much they lie outside their bands."""
    centre, shares = np.zeros(notes.shape[1], np.float32), np.empty(2)
    errors_hz, weights, seen = np.zeros((3, len(spreads_hz), 2))
    clear, usable, outside = np.flatnonzero(table[bins.VARIANCE] < np.inf), 0.0, 0.0
    for b in clear:
        start, stop, spread_hz = edges[b], edges[b + 1], spreads_hz[b]
        floor = table[bins.FLOOR, b] * powers[bands.NOISE_GAIN, start]
        travel, walk, time_s = odometers[:, b]
        for band, sign in ((bands.UPPER, 1), (bands.LOWER, -1)):
            for g in range(start, stop):
                centre[g - start] = powers[bands.CENTRE, g]
            now = travel + sign * _PLACE * width, walk, time_s
            drift = sign * _PLACE * spread_hz * gates_a_turn / 2
            seen[b, band] = passed.recall(notes, noted_at[b], now, drift, start, stop, centre)
            level, shares[band] = _compare(
                simd.pointer(powers[band]), simd.pointer(centre), ground, start, stop, floor
            )
            # The centre's own speckle, which the notes average away, lifts the level.
            level -= (
                (1 - seen[b, band]) * shares[band] / ((1 + _CAUTION) * (1 + _CELL_GATES * looks_per_gate))
            )
            errors_hz[b, band] = sign * spread_hz * level / (_SLOPE * shares[band])
        excess = (errors_hz[b, bands.UPPER] - errors_hz[b, bands.LOWER]) / (2 * spread_hz)
        if not math.isfinite(excess):
            errors_hz[b] = 0
            continue
        clipped = abs(table[bins.SPREAD, b] * width / spread_hz - 1)  # to the bands' leeway
        use = ramp(shares.min(), _CLUTTER_SHARE) * ramp(clipped, (0.1, 0.0))
        usable, outside = usable + use, outside + use * min(max(excess, -_MOST_LESSON), _MOST_LESSON)
        disagreements[b] += use * _MEMORY * (excess - disagreements[b])
        speckle, square = _SPECKLE / (looks_per_gate * ground[start:stop].sum()), disagreements[b] ** 2
        for band in (bands.UPPER, bands.LOWER):
            doubt = _SEEN_DOUBT * square + (1 - seen[b, band]) * (_UNSEEN_DOUBT * square + _UNSEEN_VARIANCE)
            weights[b, band] = use / (spread_hz**2 * (speckle / (_SLOPE * shares[band]) ** 2 + doubt))
    used = ramp(usable / len(clear), _SWATH_SHARE)
    weights *= used
    for b in clear:
        _blend(errors_hz[b], weights[b], seen[b], b, table, pulls)
    return used, outside / max(usable, 1.0)
