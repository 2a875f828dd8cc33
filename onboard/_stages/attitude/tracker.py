"""Tracks pitch and yaw from block to block, once the beam has been acquired.

A block is left out if its spectra are much narrower than the clutter's, as those of a ship on still water
are.
"""

import math

import numpy as np

from onboard._stages.attitude import bins, kalman
from onboard._stages.attitude.contrast_bias import ContrastBiasFilter
from onboard._stages.attitude.error_budget import ErrorBudget
from onboard._stages.attitude.pulse_pair import LONG
from onboard._stages.attitude.swath import (
    PATTERN_SIGMA,
    ClutterObservation,
    ClutterSwath,
    bin_edges,
    fewest_bins,
)

_DEGREE = math.radians(1)
_PROCESS_NOISE = 2.5 * _DEGREE**2  # the density of angular acceleration, rad²/s³
_ORBITAL_PROCESS_NOISE = 1e-8 * _DEGREE**2
_POINT_WIDTH = 0.3  # of the ground's spectrum: a swath whose spectra are narrower holds only lone points
_SLIP_S = 0.3  # over which the check on the long lag's ambiguity is averaged


class AttitudeTracker:
    """Pitch, yaw and their rates at `t_ns`.

    Attributes:
        seen_ns: When the ground's echo last corrected them.
        errors: How far to trust the worse of the two.
        ambiguity_slipped: Whether the short lag says that the long one has the wrong ambiguity number.
        observed_hz: Each bin's last centroid; NaN where it had none.
    """

    def __init__(self, swath: ClutterSwath, angles: np.ndarray, t_ns: int) -> None:
        self.t_ns = self.seen_ns = self._first_ns = t_ns
        self.squint_only = swath.squint_only
        self._state = np.array([*angles, 0.0, 0.0])
        direction = swath.squint_direction
        free = np.outer(direction, direction) + 1e-6 * np.eye(2) if swath.squint_only else np.eye(2)
        noise = self._process_noise = (_ORBITAL_PROCESS_NOISE if swath.orbital else _PROCESS_NOISE) * free
        sigma_rad = max(0.3 * swath.sensor.az_beamwidth_rad, 0 if swath.orbital else 0.3 * _DEGREE)
        self._covariance = np.kron(np.diag([sigma_rad**2, 0]), free) + np.kron(np.diag([0, 1]), noise)
        self._edges = bin_edges(swath.sensor.gates, bins.MOST_BINS)
        count = len(self._edges) - 1
        self._table = np.zeros((bins.ROWS, count))
        self._contrast = ContrastBiasFilter(count)
        self._slip_hz = 0.0
        self.ambiguity_slipped = False
        self.errors = ErrorBudget(math.inf, 0.0, 0.0)
        self.observed_hz: np.ndarray | None = None

    @property
    def angles(self) -> np.ndarray:
        return self._state[:2].copy()

    def angles_at(self, t_ns: int) -> np.ndarray:
        return self._state[:2] + kalman.extrapolation_s((t_ns - self.t_ns) * 1e-9) * self._state[2:]

    def update(self, observation: ClutterObservation) -> bool:
        """Take one block. False if it held no echo from the ground."""
        swath, acf = observation.swath, observation.acf
        step_s, self.t_ns = (acf.t_ns - self.t_ns) * 1e-9, acf.t_ns
        kalman.predict(self._state, self._covariance, self._process_noise, step_s)
        sensor, (pitch_rad, yaw_rad), table = swath.sensor, self._state[:2].tolist(), self._table
        model, sigma_rad = swath.model((pitch_rad, yaw_rad)), PATTERN_SIGMA * sensor.az_beamwidth_rad
        bins.fill_geometry(model, swath.ranges_m, swath.drops_m, self._edges, pitch_rad, sigma_rad, table)
        usable = swath.clutter_gates(observation.block.whole_gates, pitch_rad)
        clear, width, coarse_hz = bins.fill_statistics(
            acf.products, acf.delays_s, acf.pairs, acf.span_s, acf.faint_coherence, model[0],
            usable, self._edges, sensor.looks_per_gate, table,
        )  # fmt: skip
        if clear < fewest_bins(table.shape[1]) or (acf.has_width and width < _POINT_WIDTH):
            self.observed_hz = None
            return False
        self.seen_ns = acf.t_ns
        self.observed_hz = np.add(table[bins.MODEL], table[bins.ERROR], dtype=np.float32)
        self._contrast.update(swath, pitch_rad, yaw_rad, table, acf.has_width)
        kalman.correct(self._state, self._covariance, table, acf.span_s)
        age_s = max(acf.t_ns - self._first_ns, 0) * 1e-9
        self.errors = ErrorBudget.of(swath, self._covariance, table, age_s)
        self._slip_hz += (coarse_hz - self._slip_hz) * min(acf.span_s / _SLIP_S, 1)
        self.ambiguity_slipped = abs(self._slip_hz) * acf.delays_s[LONG] > 0.5
        return True
