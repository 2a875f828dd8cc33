"""Which range bins hold woods or buildings, and not the ground.

What stands h above the ground shifts a squinted beam's centroid as if the aircraft flew h lower. A wood
that covers the near swath tilts the whole fit, so each bin has a chance of being raised: a two-state
Markov chain, fed by its residuals, that leans toward raised where the bin is brighter than the rest.
Towns, orchards and hedges mix low things with the ground, and show by their texture, which fields lack.
"""

import math
from typing import Any

import numpy as np
from numba import float64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.attitude import bins
from onboard._stages.attitude.fit import middle, ramp

HEIGHT_M, _HEIGHT_SPREAD_M = 13.0, 4.0
USUAL_CHANCE = 0.05
_BRIGHTER = 6.0  # log odds for each unit of log power over the swath's median
_DARK = 2.3  # so far under the swath's upper quartile lie water and shadow, which are no guide
_MEMORY_S = 0.05
_MOST_EVIDENCE = 9.0  # in one block, as log odds
_SMOOTH, _ROUGH = 0.04, 0.16  # textures
_LOW_HEIGHT_M = 2.2  # of a rough bin's echo, on average
_LOW_DOUBT_M = 12.0  # far more than such heights vary, since their error lasts


@inline
def low(texture: float) -> tuple[float, float]:
    """The likely height of a bin's echo, woods aside, and the error to allow for it in each block."""
    rough = ramp(texture, (_SMOOTH, _ROUGH))
    return _LOW_HEIGHT_M * rough, _LOW_DOUBT_M * rough


@inline
def _updated(chance: float, log_odds: float) -> float:
    return chance / (chance + (1 - chance) * math.exp(-log_odds))


@kernel(given(float64, 2), float64, float64, written(float64))
def expect(table: Any, boresight_rad: float, el_sigma_rad: float, expected: Any) -> None:
    """Fill `expected` with each clear bin's chance of being raised, from its brightness alone."""
    clear = np.flatnonzero(table[bins.VARIANCE] < np.inf)
    levels = np.empty(len(clear))
    for i, b in enumerate(clear):
        look_rad = table[bins.LOOK, b]
        spreading = math.log(table[bins.RANGE, b] ** 3 * math.sin(look_rad))
        levels[i] = (
            table[bins.LOG_POWER, b] + spreading + ((look_rad - boresight_rad) / el_sigma_rad) ** 2 / 2
        )
    bright = middle(levels[levels >= middle(levels)])
    usual = middle(levels[levels > bright - _DARK])
    for i, b in enumerate(clear):
        expected[b] = _updated(USUAL_CHANCE, _BRIGHTER * min(max(levels[i] - usual, -2), 2))


@inline
def observed(
    chance: float, expected: float, span_s: float, residual_hz: float, variance: float, drop_hz_m: float
) -> float:
    """The chance after a residual. `drop_hz_m` is the centroid's derivative by the drop to the ground."""
    chance += (expected - chance) * min(span_s / _MEMORY_S, 1)
    wider = variance + (_HEIGHT_SPREAD_M * drop_hz_m) ** 2
    misfits = residual_hz**2 / variance - (residual_hz + HEIGHT_M * drop_hz_m) ** 2 / wider
    evidence = (misfits - math.log(wider / variance)) / 2
    return _updated(chance, min(max(evidence, -_MOST_EVIDENCE), _MOST_EVIDENCE))
