"""Fits the antenna's azimuth pattern to a track's amplitudes, to find the lobe and the beam-centre crossing.

A sidelobe has a peak too, but it is half as wide as the main lobe. Angles are in lobes (see `cpi`).
"""

from typing import NamedTuple

import numpy as np
from numba import boolean, float32, float64

from onboard._kernels.cpu.jit import given, kernel

# Where the beam's centre may lie, from the strongest detection. Every far sidelobe looks like the fourth.
_MAIN = np.linspace(-0.6, 0.6, 31)
_FINER = np.linspace(-1, 1, 41) * (_MAIN[1] - _MAIN[0])
_SIDE = np.concatenate([np.arange(0.65, 2, 0.05), np.arange(4, 5, 0.05)])
_SIDE = np.concatenate([-_SIDE, _SIDE])
_JITTER = 0.06  # of the peak amplitude: what an error of 0.04 lobes in the beam's direction makes on a flank
_DEGREES_OF_FREEDOM = 4  # of Student's t, for fluctuating targets and wrongly associated detections
_OTHER_WRAP = 0.15  # lobes
_BESIDE_PHASES = 0.2  # the amplitudes' weight: their errors last for many CPIs, and the phases' do not


class PatternFit(NamedTuple):
    loss: float  # −2 ln likelihood; χ² while the residuals are small
    centre: float
    trial: int  # the row of the angles that fitted best
    sigma: float  # of `centre`


class TrackAmplitudes:
    """A track's amplitude in each CPI.

    Args:
        power: NaN where there was no detection.
        background: The power of noise and clutter.
        upper_bound: Where there was no detection, the power that would surely have made one.
    """

    def __init__(self, power: np.ndarray, background: np.ndarray, upper_bound: np.ndarray) -> None:
        self.seen = ~np.isnan(power)
        peak = np.fmax.reduce(power)
        self.values = np.sqrt(np.where(self.seen, np.maximum(power - background, 0), upper_bound) / peak)
        self._weights = 1 / (background / (2 * peak) + _JITTER**2)

    def main_lobe(self, angles: np.ndarray, penalties: np.ndarray) -> PatternFit:
        """The best fit to any row of `angles` (trials, CPIs), each with a penalty added to its loss."""
        trials = np.argsort(penalties, kind="stable")
        losses = self._losses(angles[trials[:1]], _MAIN) + penalties[trials[0]]
        trials = trials[: max(np.count_nonzero(penalties < losses.min()), 1)]  # no other can fit better
        if len(trials) > 1:
            losses = self._losses(angles[trials], _MAIN) + penalties[trials, None]
        row, k = divmod(int(losses.argmin()), len(_MAIN))
        trial, (_, sigma), finer = int(trials[row]), _minimum(_MAIN, losses[row]), _MAIN[k] + _FINER
        losses = self._losses(angles[trial : trial + 1], finer)[0]
        return PatternFit(float(losses.min() + penalties[trial]), float(finer[losses.argmin()]), trial, sigma)

    def with_phases(
        self, angles: np.ndarray, penalties: np.ndarray, centres: np.ndarray, phase_losses: np.ndarray
    ) -> tuple[PatternFit, float]:
        """The fit that the phases' losses (trials, centres) prefer, and its margin over their other wraps."""
        trial = int((phase_losses.min(axis=1) + penalties).argmin())
        losses = self._losses(angles[trial : trial + 1], centres)[0]
        total = losses + phase_losses[trial]
        same = np.abs(centres - centres[total.argmin()]) < _OTHER_WRAP
        margin = float(total[~same].min(initial=np.inf) - total.min())
        centre, sigma = _minimum(centres[same], (_BESIDE_PHASES * losses + phase_losses[trial])[same])
        loss = float(np.interp(centre, centres, losses) + penalties[trial])
        return PatternFit(loss, centre, trial, sigma), margin

    def sidelobe_loss(self, angles: np.ndarray) -> float:
        """The best that a fit can do with the beam's centre well away from the strongest detection."""
        return float(self._losses(angles, _SIDE).min())

    def _losses(self, angles: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(trials, centres), each with the scale that suits the detections best."""
        x = (np.pi * (angles[:, None] - centres[:, None])).astype(np.float32)
        x[x == 0] = 1e-6
        pattern = (np.sin(x) / x) ** 2
        return _misfits(pattern, self.values, self._weights, self.seen)


@kernel(given(float32, 3), given(float64), given(float64), given(boolean))
def _misfits(patterns: np.ndarray, values: np.ndarray, weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    losses = np.zeros(patterns.shape[:2])
    for trial, centre in np.ndindex(losses.shape):
        pattern, product, energy = patterns[trial, centre], 0.0, 1e-30
        for k in range(len(values)):
            if seen[k]:
                product += weights[k] * pattern[k] * values[k]
                energy += weights[k] * pattern[k] ** 2
        odds = 1.0  # the factors of several CPIs share a logarithm
        for k in range(len(values)):
            excess = product / energy * pattern[k] - values[k]
            if seen[k] or excess > 0:
                odds *= 1 + excess**2 * weights[k] / _DEGREES_OF_FREEDOM
            if odds > 1e100 or k == len(values) - 1:
                losses[trial, centre] += (_DEGREES_OF_FREEDOM + 1) * np.log(odds)
                odds = 1.0
    return losses


def _minimum(centres: np.ndarray, losses: np.ndarray) -> tuple[float, float]:
    """The vertex of the parabola through the least loss and its neighbours, and its standard error."""
    k, step = min(max(int(losses.argmin()), 1), len(losses) - 2), float(centres[1] - centres[0])
    before, least, after = losses[k - 1 : k + 2].tolist()
    curvature = max(before - 2 * least + after, 2 * step**2)  # an error of a whole lobe, at worst
    steps = min(max((before - after) / (2 * curvature), -1), 1)
    return float(centres[k]) + step * steps, step * (2 / curvature) ** 0.5
