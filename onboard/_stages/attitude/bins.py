"""Each range bin's Doppler centroid error, power and spectral width, from the pulse-pair correlations.

A bin is "clear" if it holds usable clutter. It is left out if its echo is not coherent, or is both noisy and
35 dB under the strongest gate, whose range sidelobes it may be. Bright gates are weighted down.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, complex64, float64, int64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude.pulse_pair import FAINT, LONG, POWER, SHORT
from onboard._stages.attitude.robust_fit import median

# The rows of a table with a column for each bin. Frequencies are in Hz.
ERROR, VARIANCE = 0, 1  # of the long lag's centroid, less the model's
COARSE_ERROR = 2  # the same from the short lag
LOG_POWER = 3
WIDTH = 4  # the spectrum's variance, over that of uniform ground
INFLOW = 5  # the relative change in power if the ground came one gate nearer
SAMPLES = 6  # the independent samples in the power
RANGE, LOOK_ANGLE = 7, 8  # metres, and radians from the beam's steepest ray
MODEL, BY_PITCH, BY_YAW, BY_DROP = 9, 10, 11, 12  # the model's centroid and its derivatives
SPREAD = 13  # the standard deviation of uniform ground's spectrum
NOISE_FLOOR = 14  # the white noise power of a gate in one pulse
TEXTURE = 15  # the mean relative difference in power between nearby gates, beyond speckle's, lately
ROWS = 16

_SIGNIFICANT = 2.5  # times the coherence of noise alone
_BRIGHT = 15.0  # times a bin's typical power, at which a gate counts half
_MEMORY = 0.25  # the newest block's share in a gate's running power
_TEXTURE_MEMORY = 0.12
_EDGE_GATES = 3  # on each side of a bin's border, over which the power there is averaged


@inline
def _robust_mean(power: Any) -> float:
    """A mean that a few bright gates do not raise."""
    level = power.sum() / len(power)
    for _ in range(3):
        total = 0.0
        for value in power:
            total += min(value, 2 * level)
        level = total / len(power)
    return level


@inline
def _phasor(phase: float) -> complex:
    single = np.float32(phase - 2 * math.pi * np.rint(phase / (2 * math.pi)))
    return complex(math.cos(single), math.sin(single))


@inline
def _weight(power: float, limit: float) -> float:
    return 1 / (1 + (power / limit) ** 3)


@inline
def _edge(running: Any, gate: int, limit: float) -> float:
    """The weighted power at the border before a gate."""
    near, total = running[max(gate - _EDGE_GATES, 0) : gate + _EDGE_GATES], 0.0
    for power in near:
        total += power * _weight(power, limit)
    return total / len(near)


@inline
def _difference(running: Any, start: int, stop: int, apart: int) -> float:
    """The mean of 2·|a − b| / (a + b), over the powers of gates so far apart."""
    total, count = 0.0, 0
    for g in range(start, min(stop, len(running) - apart)):
        a, b = running[g], running[g + apart]
        if a > 0 and b > 0:
            total, count = total + 2 * abs(a - b) / (a + b), count + 1
    return total / max(count, 1)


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
        table[RANGE, b], table[LOOK_ANGLE, b] = ranges_m[g], math.acos(min(max(cosine, 0.0), 0.99))
        table[BY_PITCH, b], table[BY_YAW, b], table[BY_DROP, b] = model[1, g], model[2, g], model[3, g]
        table[MODEL, b], table[SPREAD, b] = model[0, g], model[4, g] * sigma_rad


@kernel(
    *(given(complex64, 2), given(float64), int64, float64, float64),
    *(given(float64), given(boolean), given(int64), float64, written(float64), written(float64, 2)),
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
    running: Any,
    table: Any,
) -> Any:
    """Fill the rest of `table`, (ROWS, bins), from the lags' `products` turned back by `model_hz`.

    `running` is each gate's recent power, kept here. A bin with no clear echo gets an infinite variance.
    Returns how many bins are clear, and their median WIDTH and COARSE_ERROR.
    """
    pairs_per_gate, spreads_hz = looks_per_gate * pairs, table[SPREAD]
    short_rad, long_rad = 2 * math.pi * delays_s[SHORT], 2 * math.pi * delays_s[LONG]
    strongest = 0.0
    for g in range(len(running)):
        now = products[POWER, g].real
        strongest = max(strongest, now)
        running[g] += _MEMORY * (now - running[g]) if running[g] > 0 else now
    for b in range(len(edges) - 1):
        start, stop = edges[b], edges[b + 1]
        limit = _BRIGHT * _robust_mean(running[start:stop])
        power, gates, short, long, usual, usual_squared = 0.0, 0.0, 0j, 0j, 0.0, 0.0
        for g in range(start, stop):
            if clutter_gates[g] and running[g] > 0:
                weight = _weight(running[g], limit)
                gates += 1
                usual += weight * running[g]
                usual_squared += (weight * running[g]) ** 2
                power += weight * products[POWER, g].real
                short += weight * products[SHORT, g] * _phasor(-short_rad * model_hz[g])
                long += weight * products[LONG, g] * _phasor(-long_rad * model_hz[g])
        table[ERROR, b], table[VARIANCE, b] = np.nan, np.inf
        faint = abs(short) <= FAINT * strongest * gates
        if 2 * gates < stop - start or not power or (faint and abs(short) < faint_coherence * power):
            continue
        short_loss = (short_rad * spreads_hz[b]) ** 2 / 2
        clutter = abs(short) * math.exp(min(short_loss, 2.0))
        table[LOG_POWER, b] = math.log(abs(short) / gates)
        table[NOISE_FLOOR, b] = max(power - clutter, 0) / gates
        gates = usual**2 / usual_squared  # as many equal gates would average as well
        if abs(short) * math.sqrt(gates * pairs_per_gate) <= _SIGNIFICANT * power:
            continue
        long_loss = min((long_rad * spreads_hz[b]) ** 2 / 2, 2.0)
        share = min(clutter / power, 1.0)
        speckles = looks_per_gate * min(2 * math.sqrt(math.pi) * span_s * spreads_hz[b] + 0.5, pairs)
        kept = math.exp(-2 * long_loss)
        speckle, noise = (1 - kept) / speckles, (1 / share**2 - 1) / pairs_per_gate
        table[ERROR, b] = math.atan2(long.imag, long.real) / long_rad
        table[VARIANCE, b] = (speckle + noise) / (2 * kept * gates * long_rad**2)
        table[COARSE_ERROR, b] = math.atan2(short.imag, short.real) / short_rad
        table[WIDTH, b] = math.log(abs(short) / max(abs(long), 1e-30)) / max(long_loss - short_loss, 1e-9)
        table[INFLOW, b] = (_edge(running, stop, limit) - _edge(running, start, limit)) / power
        averaged = (2 / _MEMORY - 1) * speckles / looks_per_gate  # in one gate's running power
        by_chance = share * 2 / math.sqrt(math.pi * averaged)
        texture = _difference(running, start, stop, round(1.8 / looks_per_gate)) - by_chance
        table[TEXTURE, b] += _TEXTURE_MEMORY * (texture - table[TEXTURE, b])
        table[SAMPLES, b] = gates / (1 / speckles + noise)
    clear = table[VARIANCE] < np.inf
    return clear.sum(), median(table[WIDTH][clear]), median(table[COARSE_ERROR][clear])
