"""The Doppler centroid's bias from scatterers above the ground: woods, buildings, orchards and hedges.

A scatterer at height h shifts a squinted beam's centroid as if the aircraft flew h lower, so a wood over the
near swath tilts the whole fit. Each range bin therefore has a probability of being raised. It is a two-state
Markov chain, updated by the bin's residuals, whose prior rises with the bin's brightness.

Towns, orchards and hedges raise the echo by only a few metres, which residuals cannot tell from a tilt. They
are recognised by their texture from gate to gate, which fields lack.
"""

import math
from typing import Any

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins
from onboard._stages.attitude.robust_fit import median, ramp

CANOPY_HEIGHT_M, _HEIGHT_SPREAD_M = 13.0, 4.0
PRIOR_PROBABILITY = 0.05
_BRIGHTER = 6.0  # log odds for each unit of log power over the swath's median
_DARK = 2.3  # in log power under the swath's upper quartile: water and shadow, which are left out
_MEMORY_S = 0.05
_MOST_EVIDENCE = 9.0  # in one block, as log odds
_SMOOTH, _ROUGH = 0.04, 0.16  # textures
_LOW_HEIGHT_M = 2.2  # of a rough bin's echo, on average
_LOW_SIGMA_M = 12.0  # far more than such heights vary, since their error persists


@inline
def low_clutter_height_m(texture: float) -> tuple[float, float]:
    """The likely height of a bin's echo, woods aside, and the error to allow for it in each block."""
    rough = ramp(texture, (_SMOOTH, _ROUGH))
    return _LOW_HEIGHT_M * rough, _LOW_SIGMA_M * rough


@inline
def _bayes(probability: float, log_odds: float) -> float:
    return probability / (probability + (1 - probability) * math.exp(-log_odds))


@kernel(given(float64, 2), float64, float64, written(float64))
def fill_priors(table: Any, boresight_rad: float, el_sigma_rad: float, prior: Any) -> None:
    """Fill `prior` with each clear bin's probability of being raised, from its brightness alone."""
    clear = np.flatnonzero(table[bins.VARIANCE] < np.inf)
    levels = np.empty(len(clear))
    for i, b in enumerate(clear):
        look_rad = table[bins.LOOK_ANGLE, b]
        spreading = math.log(table[bins.RANGE, b] ** 3 * math.sin(look_rad))
        levels[i] = (
            table[bins.LOG_POWER, b] + spreading + ((look_rad - boresight_rad) / el_sigma_rad) ** 2 / 2
        )
    bright = median(levels[levels >= median(levels)])
    usual = median(levels[levels > bright - _DARK])
    for i, b in enumerate(clear):
        prior[b] = _bayes(PRIOR_PROBABILITY, _BRIGHTER * min(max(levels[i] - usual, -2), 2))


@inline
def updated_probability(
    probability: float, prior: float, span_s: float, residual_hz: float, variance: float, drop_hz_m: float
) -> float:
    """The probability after a residual. `drop_hz_m` is the centroid's derivative by the aircraft's height."""
    probability += (prior - probability) * min(span_s / _MEMORY_S, 1)
    wider = variance + (_HEIGHT_SPREAD_M * drop_hz_m) ** 2
    misfits = residual_hz**2 / variance - (residual_hz + CANOPY_HEIGHT_M * drop_hz_m) ** 2 / wider
    evidence = (misfits - math.log(wider / variance)) / 2
    return _bayes(probability, min(max(evidence, -_MOST_EVIDENCE), _MOST_EVIDENCE))
