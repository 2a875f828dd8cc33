"""Following pitch and yaw from block to block."""

import math

import numpy as np

from onboard._kernels import Backend
from onboard._stages.attitude import bins, canopy, kalman, skirts
from onboard._stages.attitude.contrast import Contrast
from onboard._stages.attitude.lags import LONG
from onboard._stages.attitude.search import Look
from onboard._stages.attitude.swath import PATTERN_SIGMA, Swath, bin_edges, fewest_bins

_DEGREE = math.radians(1)
_AGILITY = 2 * _DEGREE**2  # the density of angular acceleration, rad²/s³
_ORBITAL_AGILITY = 1e-8 * _DEGREE**2
_UNKNOWN_PULL = 0.25  # in standard deviations of the spectrum, where there is no width to find it by
_POINT_WIDTH = 0.3  # of the ground's spectrum: a swath whose spectra are narrower holds only lone points
_SLIP_S = 0.3  # over which the check on the long lag's fold is averaged
_PULL_DOUBT = 0.7  # the error that the correction for uneven ground leaves, as a share of it
_UNLEARNED, _LEARNING_TRAVEL = 3.0, 0.5  # until the pulls are known, errors are so much above their scatter
_HASTE, _MOST_HASTE = 3.0, 1000.0


class Tracker:
    """Pitch, yaw and their rates at `t_ns`.

    Attributes:
        seen_ns: When the ground's echo last corrected them.
        error_rad: The standard error of the worse of the two.
        slipped: Whether the short lag says that the long one is on the wrong fold.
        observed_hz: Each bin's last centroid; NaN where it had none.
    """

    def __init__(self, swath: Swath, angles: np.ndarray, t_ns: int) -> None:
        self.t_ns = self.seen_ns = t_ns
        self.pinned = swath.pinned
        self._state = np.array([*angles, 0.0, 0.0])
        free = np.outer(swath.squinting, swath.squinting) + 1e-6 * np.eye(2) if swath.pinned else np.eye(2)
        self._agility = (_ORBITAL_AGILITY if swath.orbital else _AGILITY) * free
        doubt_rad = max(0.3 * swath.sensor.az_beamwidth_rad, 0 if swath.orbital else 0.3 * _DEGREE)
        self._covariance = np.kron(np.diag([doubt_rad**2, 0]), free) + np.kron(np.diag([0, 1]), self._agility)
        self._edges = bin_edges(swath.sensor.gates)
        count = len(self._edges) - 1
        self._running = np.zeros(swath.sensor.gates)
        self._table = np.zeros((bins.ROWS, count))
        self._no_pulls = np.repeat([[0.0], [_UNKNOWN_PULL**2]], count, axis=1)
        self._lasting_hz = np.zeros(count)
        self._expected, self._raised = np.full((2, count), canopy.USUAL_CHANCE)
        self._contrast = Contrast(count)
        self._skirts: skirts.Skirts | None = None
        self._slip_hz, self._haste = 0.0, 1.0
        self.slipped = False
        self.error_rad = math.inf
        self.observed_hz: np.ndarray | None = None

    def angles_at(self, t_ns: int) -> np.ndarray:
        return self._state[:2] + kalman.reach_s((t_ns - self.t_ns) * 1e-9) * self._state[2:]

    def sharpen(self, backend: Backend) -> None:
        """From now on, use the spectrum's skirts too. They need looks in the order of their time."""
        self._skirts = skirts.Skirts(backend, self._edges)

    def update(self, look: Look) -> bool:
        """Take one block. False if it held no echo from the ground."""
        swath, lags = look.swath, look.lags
        kalman.advance(
            self._state, self._covariance, self._haste * self._agility, (lags.t_ns - self.t_ns) * 1e-9
        )
        self.t_ns = lags.t_ns
        sensor, (pitch_rad, yaw_rad), table = swath.sensor, self._state[:2].tolist(), self._table
        model, sigma_rad = swath.model((pitch_rad, yaw_rad)), PATTERN_SIGMA * sensor.az_beamwidth_rad
        bins.describe(model, swath.ranges_m, swath.drops_m, self._edges, pitch_rad, sigma_rad, table)
        ground = swath.ground(look.block.whole_gates, pitch_rad)
        clear, width, coarse_hz = bins.summarise(
            lags.products, lags.delays_s, lags.pairs, lags.span_s, lags.faint_coherence, model[0],
            ground, self._edges, sensor.looks_per_gate, self._running, table,
        )  # fmt: skip
        if clear < fewest_bins(table.shape[1]) or (lags.has_width and width < _POINT_WIDTH):
            self.observed_hz = None
            return False
        self.seen_ns = lags.t_ns
        self.observed_hz = np.add(table[bins.MODEL], table[bins.ERROR], dtype=np.float32)
        pulls = self._contrast.update(swath, pitch_rad, yaw_rad, table) if lags.has_width else self._no_pulls
        boresight_rad = sensor.el_boresight_rad + swath.pose.roll_rad
        canopy.expect(table, boresight_rad, PATTERN_SIGMA * sensor.el_beamwidth_rad, self._expected)
        fine = self._skirts if lags.has_width and skirts.suits(sensor, table) else None
        if fine:
            fine.refine(look.block, lags.t_ns, model[0], ground, self._contrast.travel, table, pulls)
        doubts = kalman.correct(
            self._state, self._covariance, table, pulls, self._expected, lags.span_s,
            self._lasting_hz, self._raised,
        )  # fmt: skip
        if fine:
            step = self._state[:2] - (pitch_rad, yaw_rad)
            fine.settle(lags.t_ns, table[bins.MODEL] + step @ table[bins.BY_PITCH : bins.BY_YAW + 1])
        self._weigh(kalman.Doubts(*doubts), lags.has_width)
        self._slip_hz += (coarse_hz - self._slip_hz) * min(lags.span_s / _SLIP_S, 1)
        self.slipped = abs(self._slip_hz) * lags.delays_s[LONG] > 0.5
        return True

    def _weigh(self, doubts: kalman.Doubts, correcting: bool) -> None:
        """Sum up the error, and let a filter that trails a manoeuvre move faster."""
        unlearned = _UNLEARNED * math.exp(-self._contrast.travelled / _LEARNING_TRAVEL) if correcting else 0.0
        ground = (1 + unlearned) ** 2 * doubts.scatter + _PULL_DOUBT**2 * doubts.pull
        self.error_rad = math.sqrt(doubts.speckle + doubts.lag + ground)
        self._haste = min(1 + (_HASTE * doubts.lag / doubts.speckle) ** 2, _MOST_HASTE)
