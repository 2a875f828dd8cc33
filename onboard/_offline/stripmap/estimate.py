"""The path's error over a leg of flight, estimated in overlapping frames and joined."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import linalg

from onboard._geometry.terrain import Terrain
from onboard._offline.stripmap.contrast import ContrastEstimator
from onboard._offline.stripmap.fit import PathErrorFit, explained, fit
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.looks import LookTiming, is_usable
from onboard._stages.autofocus.pairing import MapDriftEstimator
from onboard.pipeline import PrefilteredBlock

Method = Literal["contrast", "map-drift"]

_STEADY_MPS2 = 1.0
_ITERATIONS = 4
_SETTLED_CELLS = 0.5  # RMS drift: below it, an iteration was not misled by its own blur
_ACROSS_RETURN_S, _ALONG_RETURN_S = 20, 200  # slower errors are left to the GPS


def estimate(
    blocks: Sequence[PrefilteredBlock],
    method: Method,
    timing: LookTiming,
    span_s: tuple[float, float],
    terrain: Terrain | None,
) -> PathErrorFit:
    """Measure, correct and measure again. The blocks start within `span_s`.

    Map drift ends with looks of twice the length, and contrast with a fine search. Both need a
    focused start.
    """
    hop_s = timing.hop_s
    knots = range(math.floor(span_s[0] / hop_s) - 2, math.ceil(span_s[1] / hop_s) + 3)
    solution = PathErrorFit(knots.start, np.zeros((len(knots), 3)))

    def measure(estimator: MapDriftEstimator | ContrastEstimator) -> tuple[list[LookDrift], float]:
        """The whole drifts, measured with the estimate so far applied; and what was left, in cells."""
        applied = solution if solution.found else replace(solution, velocity_mps=0 * solution.velocity_mps)
        correction = PathCorrection.integrating(hop_s, knots.start, applied.velocity_mps)
        left: list[LookDrift] = []
        cell_mps = 1.0
        for block in filter(is_usable, blocks):
            left += estimator.feed(correction.apply(block))
            cell_mps = block.sensor.wavelength_m / (4 * hop_s)
        # Over one look's length, since that is what blurs it.
        sizes = [drift.typical_mps * 2 * hop_s / drift.lag_s for drift in left]
        whole = [replace(d, closing_mps=d.closing_mps + explained(d, hop_s, applied)) for d in left]
        return whole, float(np.sqrt(np.mean(np.square(sizes or [0])))) / cell_mps

    fine = False
    for iteration in range(_ITERATIONS):
        if method == "contrast":
            drifts, left_cells = measure(ContrastEstimator(timing, terrain, fine))
        else:
            drifts, left_cells = measure(MapDriftEstimator(timing, terrain))
        solution = fit(drifts, hop_s, knots, _STEADY_MPS2)
        if not solution.directions:  # the ground shows nothing, and a finer search would only find chance
            return solution
        settled = not solution.found or left_cells < _SETTLED_CELLS
        if settled and (method == "map-drift" or fine):
            break
        fine = settled or iteration > 0  # a second wide search finds what lay beyond the first
    if method == "map-drift":
        drifts += measure(MapDriftEstimator(replace(timing, hop_s=2 * hop_s), terrain))[0]
        solution = fit(drifts, hop_s, knots, _STEADY_MPS2)
    return solution


def join(solutions: Sequence[PathErrorFit], hop_s: float) -> PathCorrection:
    """One correction from frames in order, each overlapping the next. One that found nothing adds nothing.

    Across the track their accelerations are blended, since no frame can know the velocity that it
    started with. Along it they do know the velocity, which sets the Doppler rate.
    """
    first = solutions[0].first
    knots = solutions[-1].first + len(solutions[-1].velocity_mps) - first
    steps_mps, along_mps, weights = np.zeros((knots, 3)), np.zeros((knots, 3)), np.zeros((knots, 1))
    for solution in solutions:
        velocity_mps = solution.velocity_mps * solution.found
        count = len(velocity_mps)
        # Steeply, because a frame's ends lack the looks beyond them.
        weight = np.minimum(np.arange(1, count + 1), np.arange(count, 0, -1))[:, None] ** 4.0
        within = slice(solution.first - first, solution.first - first + count)
        ahead_mps = np.outer(velocity_mps @ solution.heading, solution.heading)
        across_mps = velocity_mps - ahead_mps
        steps_mps[within] += weight * np.diff(across_mps, axis=0, prepend=across_mps[:1])
        along_mps[within] += weight * ahead_mps
        weights[within] += weight
    weights = np.maximum(weights, 1)
    across_mps = _high_passed(np.cumsum(steps_mps / weights, axis=0), 2, _ACROSS_RETURN_S / hop_s)
    along_mps = _high_passed(along_mps / weights, 1, _ALONG_RETURN_S / hop_s)
    return PathCorrection.integrating(hop_s, first, across_mps + along_mps)


def _high_passed(velocity_mps: np.ndarray, order: int, hops: float) -> np.ndarray:
    """Without what is slower than some hops, which blurs nothing and would only move the map.

    That slow part is the position's smoothing spline, which minimises
    |slow − all|² + hops^(2·order)·|differences of that order|².
    """
    stiffness = min(hops ** (2 * order), 1e11)  # any stiffer, and the solver loses its precision
    position = np.cumsum(np.pad(velocity_mps, ((1, 0), (0, 0))), axis=0)
    column = stiffness * np.array([-1.0, 2] if order == 1 else [1.0, -4, 6])
    column[-1] += 1
    bands = np.repeat(column[:, None], len(position) - order, axis=1)
    bends = linalg.solveh_banded(bands, stiffness * np.diff(position, order, axis=0))
    return (-1) ** order * np.diff(np.pad(bends, ((order, order), (0, 0))), order + 1, axis=0)
