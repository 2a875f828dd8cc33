"""A finer Doppler centroid for each range bin, from the power on the two skirts of the clutter spectrum.

The pattern falls so steeply there that a small error of the centroid changes the power a lot, and speckle
matters half as much. The ground in the trailing skirt has already passed the beam's centre, so its
reflectivity is known and scene contrast does not bias it. The ground in the leading skirt is taken to be like
that at the centre, and counts for less where the two skirts disagree.

The filters move in or out until they lie 19 dB down, so the pattern's shape need not be known and the stated
beamwidth may be 20% out. A lopsided pattern biases the result. The pulse-pair centroid alone is used where
the skirts sink into the noise over half the swath, or over 2% of the pulses are missing. Frequencies and
travel are in standard deviations of the spectrum.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float32, float64, int64

from onboard._kernels import Backend
from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.pending import Pausing
from onboard._stages.attitude import bins, reflectivity
from onboard._stages.attitude.robust_fit import ramp
from onboard._stages.attitude.skirt_filters import (
    CENTRE,
    DELAY,
    LOWER,
    NOISE_GAIN,
    TOLERANCE,
    UPPER,
    SkirtFilterBank,
)
from onboard.pipeline import CompressedBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS

_WIDEST_RAD = math.radians(2.0)  # a wider beam gains nothing: it takes too long to pass over its ground
_SPREADS_HZ = 10.0, 200.0  # below, the window is too long to follow an aircraft; above, the sums too slow
_LONGEST_PAUSE_NS = 4 * BLOCK_NS  # after which the travel since the stored profiles is not known

_LEVEL = 0.012  # of a skirt's band, over the centre's
_SLOPE = 3.0  # of the log of that level
_GROUND_OFFSET = 2.4  # of the ground that fills such a band
# Shares over which the skirts come into use. Noise would agree with any centroid, and a shore that biases
# only the bins without skirts would tilt the fit.
_CLUTTER_SHARE, _SWATH_SHARE = (0.3, 0.55), (0.5, 0.8)
_CELL_GATES = 4  # that share a weight
_CAUTION = 1.5  # of that weight toward a cell that is brighter than expected

_SPECKLE = 3.0  # a log power's variance, times its independent gates. Windows overlap, so it exceeds 1
_MEMORY = 0.2  # the newest block's share in the skirts' disagreement
_SEEN_PENALTY, _UNSEEN_PENALTY = 2.0, 10.0  # a skirt's further variance, for each squared disagreement
_UNSEEN_VARIANCE = 0.0025
_UNSEEN_BIAS = 0.8  # of the pulse-pair centroid's bias, that unseen ground may have on a skirt

# The filters are moved until they lie at `_LEVEL`, whatever the real antenna's width and shape.
_ADAPTATION, _LARGEST_STEP = 0.05, 0.15
_NARROWEST, _BROADEST = 0.6, 1.6


def is_applicable(sensor: Sensor, table: np.ndarray) -> bool:
    """Whether this radar has skirts to measure, given a PRF at which pulse pairs give a spectral width."""
    narrow = sensor.az_beamwidth_rad < _WIDEST_RAD and sensor.gates >= simd.LANES
    return narrow and _SPREADS_HZ[0] < table[bins.SPREAD, table.shape[1] // 2] < _SPREADS_HZ[1]


class SkirtCentroidEstimator:
    """Call `refine` before each correction of the angles, and `set_corrected` after it."""

    def __init__(self, backend: Backend, edges: np.ndarray) -> None:
        count, gates = len(edges) - 1, int(edges[-1])
        self._edges, self._sizes = edges, np.diff(edges)
        self._filters = SkirtFilterBank(backend, gates)
        self._history = reflectivity.ReflectivityHistory(count, gates)
        self._disagreements = np.zeros(count)
        self._width, self._updates = 1.0, 1.0  # of the real spectrum, over that of the stated beam
        self._last: tuple[int, np.ndarray] | None = None

    def refine(
        self, block: CompressedBlock, t_ns: int, model_hz: np.ndarray, usable_gates: np.ndarray,
        travel: np.ndarray, table: np.ndarray, biases: np.ndarray,
    ) -> Pausing[None]:  # fmt: skip
        """Blend the skirts' centroids into a `table` of `bins` and the `biases` of `contrast_bias`.

        `model_hz` is each gate's expected centroid at `t_ns`, and `travel` each bin's since the last call.
        """
        sensor, history = block.sensor, self._history
        last_ns, last_hz = self._last or (t_ns - BLOCK_NS, table[bins.MODEL])
        step_s, gates_per_cycle = (t_ns - last_ns) * 1e-9, sensor.wavelength_m / (2 * sensor.gate_m)
        if t_ns - last_ns > _LONGEST_PAUSE_NS:
            history.clear()
        history.coordinates[reflectivity.TRAVEL] += travel
        history.coordinates[reflectivity.WALK] += table[bins.MODEL] * (step_s * gates_per_cycle)
        history.coordinates[reflectivity.TIME] += step_s

        spread_hz = table[bins.SPREAD] * self._width
        middle_hz = spread_hz[len(spread_hz) // 2]
        spread_hz = spread_hz.clip(middle_hz / TOLERANCE, middle_hz * TOLERANCE)
        yield from self._filters.add(block, model_hz.astype(np.float32), middle_hz)
        ago_s = (t_ns - self._filters.end_ns) * 1e-9 + DELAY / spread_hz
        then_hz = model_hz + ((last_hz - table[bins.MODEL]) * (ago_s / step_s)).repeat(self._sizes)
        powers = self._filters.powers(
            then_hz.astype(np.float32), spread_hz.astype(np.float32).repeat(self._sizes)
        )
        if powers is None:
            return
        used, excess = _refine(
            powers, history.profiles, history.stored_at, history.coordinates, usable_gates, self._edges,
            spread_hz, self._width, gates_per_cycle, sensor.looks_per_gate, self._disagreements, table,
            biases,
        )  # fmt: skip
        history.store(powers[CENTRE])
        step = used * max(_ADAPTATION, 1 / self._updates) * excess
        self._width = min(max(self._width * (1 + step / _GROUND_OFFSET), _NARROWEST), _BROADEST)
        self._updates += used

    def set_corrected(self, t_ns: int, centroids_hz: np.ndarray) -> None:
        """Take each bin's centroid by the corrected angles, from which the next block's drift is known."""
        self._last = t_ns, centroids_hz


@inline
def _compare(
    power: Any, centre: Any, usable_gates: Any, start: int, stop: int, floor: float
) -> tuple[float, float]:
    """The log of a skirt's power over that expected, and the share of the latter that is not `floor`.

    `centre` begins at gate `start`.
    """
    found = expected = clutter = here = echo = noise = 0.0
    for g in range(start, stop):
        if usable_gates[g]:
            here, echo, noise = here + power[g], echo + _LEVEL * centre[g - start], noise + floor
        if echo > 0 and (g == stop - 1 or ((g + 1 - start) % _CELL_GATES == 0 and g < stop - 2)):
            weight = echo / ((echo + noise) * (echo + noise + _CAUTION * here))
            found, expected = found + weight * here, expected + weight * (echo + noise)
            clutter += weight * echo
            here = echo = noise = 0.0
    return math.log(found / expected), clutter / expected


@inline
def _blend(errors_hz: Any, weights: Any, seen: Any, b: int, table: Any, biases: Any) -> None:
    """Weigh a bin's two skirts against its pulse-pair centroid. `weights` are inverse variances.

    `kalman` subtracts the contrast bias from the error, so the share of the bias that remains is put back.
    """
    spread_hz = table[bins.SPREAD, b]
    bias_hz = spread_hz * biases[0, b]
    pair_weight = 1 / (table[bins.VARIANCE, b] + spread_hz**2 * biases[1, b])
    information, biased, total = pair_weight, pair_weight, pair_weight * (table[bins.ERROR, b] - bias_hz)
    for band in (UPPER, LOWER):
        information += weights[band]
        biased += weights[band] * (1 - seen[band]) * _UNSEEN_BIAS
        total += weights[band] * errors_hz[band]
    table[bins.ERROR, b] = (total + biased * bias_hz) / information
    table[bins.VARIANCE, b] *= pair_weight / information
    biases[0, b] *= biased / information
    biases[1, b] *= pair_weight / information


@kernel(
    given(float32, 2), given(float32, 2), given(float64, 3), given(float64, 2), given(boolean), given(int64),
    given(float64), float64, float64, float64, written(float64), written(float64, 2), written(float64, 2),
)  # fmt: skip
def _refine(
    powers: Any, profiles: Any, stored_at: Any, coordinates: Any, usable_gates: Any, edges: Any,
    spreads_hz: Any, width: float, gates_per_cycle: float, looks_per_gate: float, disagreements: Any,
    table: Any, biases: Any,
) -> tuple[float, float]:  # fmt: skip
    """Returns how far the skirts were used, from 0 to 1, and by how much they lie outside their bands."""
    centre, shares = np.zeros(profiles.shape[1], np.float32), np.empty(2)
    errors_hz, weights, seen = np.zeros((3, len(spreads_hz), 2))
    clear, usable, outside = np.flatnonzero(table[bins.VARIANCE] < np.inf), 0.0, 0.0
    for b in clear:
        start, stop, spread_hz = edges[b], edges[b + 1], spreads_hz[b]
        floor = table[bins.NOISE_FLOOR, b] * powers[NOISE_GAIN, start]
        travel, walk, time_s = coordinates[:, b]
        for band, sign in ((UPPER, 1), (LOWER, -1)):
            for g in range(start, stop):
                centre[g - start] = powers[CENTRE, g]
            now = travel + sign * _GROUND_OFFSET * width, walk, time_s
            drift = sign * _GROUND_OFFSET * spread_hz * gates_per_cycle / 2
            seen[b, band] = reflectivity.look_up(profiles, stored_at[b], now, drift, start, stop, centre)
            level, shares[band] = _compare(
                simd.pointer(powers[band]), simd.pointer(centre), usable_gates, start, stop, floor
            )
            # The centre's own speckle, which the stored profiles average out, lifts the level.
            level -= (
                (1 - seen[b, band]) * shares[band] / ((1 + _CAUTION) * (1 + _CELL_GATES * looks_per_gate))
            )
            errors_hz[b, band] = sign * spread_hz * level / (_SLOPE * shares[band])
        excess = (errors_hz[b, UPPER] - errors_hz[b, LOWER]) / (2 * spread_hz)
        if not math.isfinite(excess):
            errors_hz[b] = 0
            continue
        clipped = abs(table[bins.SPREAD, b] * width / spread_hz - 1)  # to the filters' tolerance
        use = ramp(shares.min(), _CLUTTER_SHARE) * ramp(clipped, (0.1, 0.0))
        usable, outside = usable + use, outside + use * min(max(excess, -_LARGEST_STEP), _LARGEST_STEP)
        disagreements[b] += use * _MEMORY * (excess - disagreements[b])
        speckle, square = _SPECKLE / (looks_per_gate * usable_gates[start:stop].sum()), disagreements[b] ** 2
        for band in (UPPER, LOWER):
            unseen = (1 - seen[b, band]) * (_UNSEEN_PENALTY * square + _UNSEEN_VARIANCE)
            penalty = _SEEN_PENALTY * square + unseen
            weights[b, band] = use / (spread_hz**2 * (speckle / (_SLOPE * shares[band]) ** 2 + penalty))
    used = ramp(usable / len(clear), _SWATH_SHARE)
    weights *= used
    for b in clear:
        _blend(errors_hz[b], weights[b], seen[b], b, table, biases)
    return used, outside / max(usable, 1.0)
