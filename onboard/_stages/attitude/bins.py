"""Each range bin's Doppler centroid error, power and spectral width, from the pulse-pair correlations.

Every bin counts alike however bright it is, so narrow bins let the ground outvote a bright point. A bin is
"clear" if it holds usable clutter. It is left out if its echo and its neighbours' are not coherent, or if it
is both noisy and 35 dB under the strongest gate, whose range sidelobes it may be.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, complex64, float64, int64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude.pulse_pair import FAINT, LONG, POWER, SHORT

MOST_BINS = 128

# The rows of a table with a column for each bin. Frequencies are in Hz.
ERROR, VARIANCE = 0, 1  # of the long lag's centroid, less the model's
COARSE_ERROR = 2  # the same from the short lag
LOG_POWER = 3
WIDTH = 4  # the spectrum's variance, over that of uniform ground
SAMPLES = 5  # the independent samples in the power
RANGE, LOOK_COSINE = 6, 7  # metres, and the cosine of the angle from the beam's steepest ray
MODEL, BY_PITCH, BY_YAW, BY_DROP = 8, 9, 10, 11  # the model's centroid and its derivatives
SPREAD = 12  # the standard deviation of uniform ground's spectrum
BIAS, BIAS_VARIANCE = 13, 14  # the part of ERROR that `contrast_bias` explains
WEIGHT, RESIDUAL = 15, 16  # the inverse variance that `kalman` gave the bin, and its mean recent residual
ROWS = 17

_SIGNIFICANT = 2.5  # times the coherence of noise alone


@kernel(
    given(float64, 2), given(float64), given(float64), given(int64), float64, float64, written(float64, 2)
)
def fill_geometry(
    model: Any, ranges_m: Any, drops_m: Any, edges: Any, pitch_rad: float, sigma_rad: float, table: Any
) -> None:
    """Fill the table's geometry, at each bin's middle gate, from `ClutterSwath.model`."""
    for b in range(len(edges) - 1):
        g = (edges[b] + edges[b + 1]) // 2
        cosine = drops_m[g] / (ranges_m[g] * math.cos(pitch_rad))
        table[RANGE, b], table[LOOK_COSINE, b] = ranges_m[g], min(max(cosine, 0.0), 0.99)
        table[BY_PITCH, b], table[BY_YAW, b], table[BY_DROP, b] = model[1, g], model[2, g], model[3, g]
        table[MODEL, b], table[SPREAD, b] = model[0, g], model[4, g] * sigma_rad


@inline
def _phasor(phase: float) -> complex:
    single = np.float32(phase - 2 * math.pi * np.rint(phase / (2 * math.pi)))
    return complex(math.cos(single), math.sin(single))


@inline
def _magnitude(value: complex) -> float:
    return math.sqrt(value.real**2 + value.imag**2)  # abs is several times as slow


@inline
def _median(values: Any) -> float:
    """NumPy's takes seconds to compile."""
    for value in values:
        below = equal = 0
        for other in values:
            below, equal = below + (other < value), equal + (other == value)
        if below <= len(values) // 2 < below + equal:
            return value
    return 0.0


@kernel(
    *(given(complex64, 2), given(float64), int64, float64, float64),
    *(given(float64), given(boolean), given(int64), float64, written(float64, 2)),
)
def fill_statistics(
    products: Any,
    delays_s: Any,
    pairs: int,
    span_s: float,
    faint_coherence: float,
    model_hz: Any,
    clutter_gates: Any,
    edges: Any,
    looks_per_gate: float,
    table: Any,
) -> Any:
    """Fill the measurements in `table`, (ROWS, bins), from the lags' `products` turned back by `model_hz`.

    A bin with no clear echo gets an infinite variance. Returns how many bins are clear, and their median
    WIDTH and COARSE_ERROR.
    """
    count, pairs_per_gate, strongest = len(edges) - 1, looks_per_gate * pairs, products[POWER].real.max()
    short_rad, long_rad = 2 * math.pi * delays_s[SHORT], 2 * math.pi * delays_s[LONG]
    sums, sizes = np.zeros((3, count), np.complex128), np.zeros(count)
    for b in range(count):
        power, gates, short, long = 0.0, 0, 0j, 0j
        for g in range(edges[b], edges[b + 1]):
            if clutter_gates[g] and products[POWER, g].real > 0:
                power, gates = power + products[POWER, g].real, gates + 1
                short += products[SHORT, g] * _phasor(-short_rad * model_hz[g])
                long += products[LONG, g] * _phasor(-long_rad * model_hz[g])
        faint = _magnitude(short) <= FAINT * strongest * gates
        if 2 * gates >= edges[b + 1] - edges[b] and not (
            faint and _magnitude(short) < faint_coherence * power
        ):
            sums[POWER, b], sums[SHORT, b], sums[LONG, b], sizes[b] = (
                power,
                short / power,
                long / power,
                gates,
            )
    table[ERROR], table[VARIANCE] = np.nan, np.inf
    for b in range(count):
        if not sizes[b]:
            continue
        first, short, long, gates = max(b - 1, 0), sums[SHORT, b], sums[LONG, b], sizes[b]
        about = _magnitude(sums[SHORT, first : b + 2].sum()) / len(sizes[first : b + 2])
        if about * math.sqrt(sizes[first : b + 2].sum() * pairs_per_gate) <= _SIGNIFICANT or not (
            short and long
        ):
            continue
        spread_hz, coherence = table[SPREAD, b], _magnitude(short)
        short_loss, long_loss = (short_rad * spread_hz) ** 2 / 2, min((long_rad * spread_hz) ** 2 / 2, 2.0)
        share = min(coherence * math.exp(min(short_loss, 2.0)), 1.0)  # of the power, that is clutter
        speckles = looks_per_gate * min(2 * math.sqrt(math.pi) * span_s * spread_hz + 0.5, pairs)
        kept = math.exp(-2 * long_loss)
        speckle, noise = (1 - kept) / speckles, (1 / share**2 - 1) / pairs_per_gate
        table[ERROR, b] = math.atan2(long.imag, long.real) / long_rad
        table[VARIANCE, b] = (speckle + noise) / (2 * kept * gates * long_rad**2)
        table[COARSE_ERROR, b] = math.atan2(short.imag, short.real) / short_rad
        table[LOG_POWER, b] = math.log(coherence * sums[POWER, b].real / gates)
        table[WIDTH, b] = math.log(coherence / _magnitude(long)) / max(long_loss - short_loss, 1e-9)
        table[SAMPLES, b] = gates / (1 / speckles + noise)
    clear = table[VARIANCE] < np.inf
    return clear.sum(), _median(table[WIDTH][clear]), _median(table[COARSE_ERROR][clear])
