"""Following pitch and yaw from block to block with a Kalman filter."""

import math

import numpy as np

from onboard._stages.attitude import bins
from onboard._stages.attitude.contrast import Contrast
from onboard._stages.attitude.fit import robust_step
from onboard._stages.attitude.lags import LONG, Lags
from onboard._stages.attitude.swath import PATTERN_SIGMA, Swath, bin_edges

_DEGREE = math.radians(1)
_AGILITY = 4 * _DEGREE**2  # the density of angular acceleration, rad²/s³
_ORBITAL_AGILITY = 1e-8 * _DEGREE**2
_RATE_MEMORY_S = 1.0
_HEIGHT_ERROR_M = 3.0
_FEWEST_ROWS_FOR_WIDTH = 2
_SLOW_S = 0.3  # over which residuals and the check on the long lag's fold are averaged


class Tracker:
    """Pitch, yaw and their rates at `t_ns`.

    Attributes:
        seen_ns: When the ground's echo last corrected them.
        error_rad: The standard errors of pitch and yaw.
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
        self._middles = (self._edges[:-1] + self._edges[1:]) // 2
        self._running = np.zeros(swath.sensor.gates)
        self._table = np.empty((bins.ROWS, len(self._middles)))
        self._weights, self._lasting_hz = np.zeros((2, len(self._middles)))
        self._contrast = Contrast(self._middles)
        self._slip_hz = 0.0
        self.slipped = False
        self.error_rad = np.full(2, np.inf)
        self.observed_hz: np.ndarray | None = None

    def angles_at(self, t_ns: int) -> np.ndarray:
        return self._state[:2] + _reach_s((t_ns - self.t_ns) * 1e-9) * self._state[2:]

    def update(self, swath: Swath, whole_gates: tuple[int, int], lags: Lags) -> None:
        """Take one block's lags."""
        self._advance(lags.t_ns)
        sensor, (pitch_rad, yaw_rad) = swath.sensor, self._state[:2].tolist()
        model, table = swath.model(self._state), self._table
        spread = model[4, self._middles] * (PATTERN_SIGMA * sensor.az_beamwidth_rad)
        cells = min(sensor.gate_m / sensor.range_area_m, 1.0)
        speckles = np.minimum(2 * math.sqrt(math.pi) * lags.span_s * spread + 0.5, lags.pairs)
        bins.summarise(
            lags.products, lags.delays_s, model[0], swath.ground(whole_gates, pitch_rad), self._edges,
            spread, cells * lags.pairs, cells * speckles, self._running, table,
        )  # fmt: skip
        clear = table[bins.VARIANCE] < np.inf
        if clear.sum() < min(3, len(clear)):
            self.observed_hz = None
            return
        model = model.take(self._middles, axis=1)
        self.observed_hz = np.where(clear, model[0] + table[bins.ERROR], np.nan).astype(np.float32)
        variances = table[bins.VARIANCE] + (_HEIGHT_ERROR_M * model[3]) ** 2
        errors_hz = table[bins.ERROR]
        if lags.long_rows >= _FEWEST_ROWS_FOR_WIDTH:
            pulls, doubts = self._contrast.update(swath, pitch_rad, yaw_rad, table)
            errors_hz, variances = errors_hz - spread * pulls, variances + spread**2 * doubts
        self._correct(errors_hz, variances, model[1:3], lags.span_s)
        self._check_fold(table[bins.COARSE_ERROR, clear], lags)
        self.seen_ns = lags.t_ns

    def _advance(self, t_ns: int) -> None:
        step_s, self.t_ns = (t_ns - self.t_ns) * 1e-9, t_ns
        span_s, move = abs(step_s), np.eye(4)
        move[0, 2] = move[1, 3] = _reach_s(step_s)
        move[2, 2] = move[3, 3] = math.exp(-span_s / _RATE_MEMORY_S)
        self._state = move @ self._state
        self._covariance = covariance = move @ self._covariance @ move.T
        shared = self._agility * (step_s * span_s / 2)
        covariance[:2, :2] += self._agility * (span_s**3 / 3)
        covariance[:2, 2:] += shared
        covariance[2:, :2] += shared
        covariance[2:, 2:] += self._agility * span_s

    def _correct(
        self, errors_hz: np.ndarray, variances: np.ndarray, slopes: np.ndarray, span_s: float
    ) -> None:
        prior = _inverse(self._covariance[:2, :2])
        step = np.array(robust_step(errors_hz, variances, slopes, prior, self._weights))
        weighted = slopes * self._weights
        posterior = _inverse(prior + weighted @ slopes.T)
        gain = self._covariance[:, :2] @ prior
        self._state += gain @ step
        self._covariance -= gain @ (self._covariance[:2, :2] - posterior) @ gain.T
        self._covariance = (self._covariance + self._covariance.T) / 2
        self.error_rad = np.sqrt(posterior.diagonal())

    def _check_fold(self, coarse_hz: np.ndarray, lags: Lags) -> None:
        self._slip_hz += (np.sort(coarse_hz)[len(coarse_hz) // 2] - self._slip_hz) * min(
            lags.span_s / _SLOW_S, 1
        )
        self.slipped = abs(self._slip_hz) * lags.delays_s[LONG] > 0.5


def _reach_s(step_s: float) -> float:
    """How far a rate that fades carries the angle."""
    return math.copysign(_RATE_MEMORY_S * -math.expm1(-abs(step_s) / _RATE_MEMORY_S), step_s)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    (a, b), (_, d) = matrix.tolist()
    return np.array([[d, -b], [-b, a]]) / (a * d - b * b)
