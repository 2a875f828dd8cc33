"""Fits the antenna's pattern to a track's amplitudes: which lobe lit it, and when was it in the centre?

A sidelobe has a peak too, but it is half as wide as the main lobe. Angles are in lobes.
"""

from typing import NamedTuple

import numpy as np

# Where the beam's centre may lie, from the strongest hit. Every far sidelobe looks like the fourth.
_MAIN = np.linspace(-0.6, 0.6, 31)
_SIDE = np.concatenate([np.arange(0.65, 2, 0.05), np.arange(4, 5, 0.05)])
_SIDE = np.concatenate([-_SIDE, _SIDE])
_JITTER = 0.06  # of the peak amplitude: what an error of 0.04 lobes in the beam's direction makes on a flank
_TAILS = 4  # Student's degrees of freedom, for targets that twinkle and hits that belong to another


class Fit(NamedTuple):
    loss: float  # −2 ln likelihood; χ² while the residuals are small
    centre: float
    which: int  # the row of the angles that fitted best


class Amplitudes:
    """A track's amplitude in each spectrum.

    Args:
        power: NaN where there was no hit.
        background: The power of noise and clutter.
        ceiling: Where there was no hit, the power that would surely have made one; else ignored.
    """

    def __init__(self, power: np.ndarray, background: np.ndarray, ceiling: np.ndarray) -> None:
        self.seen = ~np.isnan(power)
        peak = np.nanmax(power)
        self.values = np.sqrt(np.where(self.seen, np.maximum(power - background, 0), ceiling) / peak)
        self._weights = 1 / (background / (2 * peak) + _JITTER**2)

    def main_lobe(self, angles: np.ndarray, penalties: np.ndarray) -> Fit:
        """The best fit to any row of `angles` (trials, spectra), each with a penalty added to its loss."""
        losses = self._losses(angles, _MAIN) + penalties[:, None]
        which, k = np.unravel_index(losses.argmin(), losses.shape)
        finer = _MAIN[k] + np.linspace(-1, 1, 41) * (_MAIN[1] - _MAIN[0])
        losses = self._losses(angles[which : which + 1], finer)[0]
        return Fit(float(losses.min() + penalties[which]), float(finer[losses.argmin()]), int(which))

    def sidelobe_loss(self, angles: np.ndarray) -> float:
        """The best that a fit can do with the beam's centre well away from the strongest hit."""
        return float(self._losses(angles, _SIDE).min())

    def _losses(self, angles: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(trials, centres), each with the scale that suits the hits best."""
        x = (np.pi * (angles[:, None] - centres[:, None])).astype(np.float32)
        x[x == 0] = 1e-6
        pattern = (np.sin(x) / x) ** 2
        weights = self._weights * self.seen
        scale = pattern @ (weights * np.where(self.seen, self.values, 0)) / (pattern**2 @ weights + 1e-30)
        excess = scale[..., None] * pattern - self.values
        excess = np.where(self.seen, excess, np.maximum(excess, 0))
        return (_TAILS + 1) * np.log1p(excess**2 * (self._weights / _TAILS)).sum(-1)
