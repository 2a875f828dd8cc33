"""A track's bearing, from its phase between the receivers. Angles are in lobes (see `cpi`).

The ground that shares a mover's Doppler lies at another bearing, v_r/v away. Two receivers cannot both null
that ground and measure the mover well in one CPI, so the likelihood of each bearing, with the ground nulled,
is summed over all the track's CPIs. It repeats where the phase wraps, and there the amplitudes choose.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from onboard._stages.mti.tracks import FEWEST_DETECTIONS, OFFSET, SNAPSHOT, TrackHistory

_FURTHEST = 0.7  # of the beam's centre, from the strongest detection
_WIDEST = 1.5  # detections further from the strongest are left out
_STEP_RAD, _STEPS = 0.06, (0.002, 0.02)  # of the grid: between the outer receivers, and in lobes
# Fixed ground must fit so much worse than the best bearing, in all and for each detection.
_EVIDENCE, _EVIDENCE_EACH = 40.0, 3.0
# A mover must be faster than the wind makes any of the passing points but one in ten minutes, and than so
# many standard deviations of the clutter's speed.
_BLOWN_PER_S, _SPREADS = 1 / 600, 3.3
_LEAST_PHASE_RAD = 0.08  # RMS over the receivers: a bright fixed point may seem to have this much
_BLIND = 0.6


class PhaseFit(NamedTuple):
    """`losses` are −2 ln likelihood, for each row of the angles and each of the beam's possible `centres`."""

    losses: np.ndarray
    centres: np.ndarray
    moves: bool  # False for fixed ground, but also at a blind speed
    slowest: float  # the least difference of bearing from the ground's that `moves` allows
    sigmas: float  # how many standard deviations of the clutter's own that is meant to be
    power: np.ndarray  # in each CPI, with the ground nulled; NaN where there is no snapshot
    background: np.ndarray
    wavenumbers: np.ndarray

    @property
    def among_bright_points(self) -> bool:
        return self.sigmas > _SPREADS

    def is_blind(self, apart: float) -> bool:
        """Whether a mover so far from the ground of its Doppler could have looked like that ground."""
        return _unlike(self.wavenumbers, apart) < _BLIND


def fit_phases(history: TrackHistory, angles: np.ndarray, penalties: np.ndarray) -> PhaseFit | None:
    """`angles` (trials, CPIs) say how the target may have crossed the beam. None if few have snapshots."""
    indices = history.detections[:, SNAPSHOT]
    rows = np.flatnonzero((indices >= 0) & (np.abs(angles[0]) < _WIDEST)).tolist()
    rows = [k for k in rows if history.snapshots[k].wavenumbers == history.snapshots[rows[-1]].wavenumbers]
    if len(rows) < FEWEST_DETECTIONS:
        return None
    latest, offsets = history.snapshots[rows[-1]], history.detections[rows, OFFSET]
    wavenumbers = np.array(latest.wavenumbers)
    cells = np.array([history.snapshots[k].cells[int(indices[k])] for k in rows])
    precisions = np.array([history.snapshots[k].precisions[int(indices[k])] for k in rows])
    whitened = (precisions @ cells[..., None])[..., 0]
    total = np.vecdot(cells, whitened).real

    # Each detection's loss, over a grid of its own angle from the beam's centre.
    step = float(np.clip(_STEP_RAD / max(np.ptp(wavenumbers), 1e-9), *_STEPS))
    near, far = round(_FURTHEST / step), round(_WIDEST / step)
    shifts = np.clip(np.rint(angles[:, rows] / step).astype(int), -far, far)
    grid = step * np.arange(shifts.min() - near, shifts.max() + near + 1)
    ground = np.exp(1j * np.outer(offsets, wavenumbers))
    steering = np.exp(1j * np.outer(wavenumbers, grid))
    matched = np.abs((whitened * ground) @ steering.conj()) ** 2
    turned = (precisions * ground[:, :, None] * ground[:, None].conj()).reshape(len(rows), -1)
    gains = (turned @ (steering.conj()[:, None] * steering).reshape(-1, len(grid))).real
    table, each = _loss(total[:, None] - matched / gains).astype(np.float32), np.arange(len(rows))
    starts = shifts - shifts.min()
    losses = sliding_window_view(table, 2 * near + 1, axis=1)[each, starts].sum(axis=1)[:, ::-1]
    centres = step * np.arange(-near, near + 1)

    trial, best = np.unravel_index((losses + penalties[:, None]).argmin(), losses.shape)
    fixed = _loss(total - np.abs(whitened.sum(axis=1)) ** 2 / precisions.sum(axis=(1, 2)).real).sum()
    apart = float(np.median(angles[trial, rows] - centres[best] - offsets))
    rms_rad = max(float(np.std(wavenumbers)), 1e-9)
    spreads = max(-ndtri(_BLOWN_PER_S / 2 / max(history.fixed_per_s, _BLOWN_PER_S)), _SPREADS)
    slowest = max(spreads * latest.spread, _LEAST_PHASE_RAD / rms_rad)
    evident = fixed - losses[trial, best] > max(_EVIDENCE, _EVIDENCE_EACH * len(rows))
    power, background = np.full((2, angles.shape[1]), np.nan)
    at = each, starts[trial] + 2 * near - best
    power[rows], background[rows] = matched[at] / gains[at] ** 2, 1 / gains[at]
    moves = evident and _unlike(wavenumbers, apart) > min(
        _unlike(wavenumbers, min(slowest, 1 / rms_rad)), _BLIND
    )
    return PhaseFit(losses, centres, bool(moves), slowest, spreads, power, background, wavenumbers)


def _unlike(wavenumbers: np.ndarray, apart: float) -> float:
    """The share of its amplitude that a null on the ground leaves of a mover so far from it."""
    return math.sqrt(max(1 - abs(np.exp(1j * wavenumbers * apart).mean()) ** 2, 0))


def _loss(residual: np.ndarray) -> np.ndarray:
    """Of a whitened power, with heavy tails, since a cell may hold far more clutter than those about it."""
    return 4 * np.log1p(np.maximum(residual, 0) / 2)
