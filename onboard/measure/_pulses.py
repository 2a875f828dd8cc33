"""Lines up a device's pulses with a reference's. Both are complex, (pulses, gates)."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize

_WHOLE = 3e-4  # of a gate: a delay so near a whole number is one
# The interpolator is 80 dB down at half the sample rate, which lets it delay any signal exactly.
_REACH, _CUTOFF, _BETA = 16, 0.42, 8.0
_FINE = 8


class PulseFit(NamedTuple):
    """The pulses are `gain` times the reference, `delay_gates` later."""

    gain: complex = 1
    delay_gates: float = 0.0

    @property
    def gain_db(self) -> float:
        return 20 * math.log10(abs(self.gain))

    @property
    def phase_deg(self) -> float:
        return float(np.angle(self.gain, deg=True))

    @property
    def interpolates(self) -> bool:
        return abs(self.delay_gates - round(self.delay_gates)) >= _WHOLE

    def difference(self, reference: np.ndarray, pulses: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The reference, the pulses' error once the fit is undone, and the gate at which both begin.

        Only the gates that both have are kept. For a fractional delay both pass one low-pass filter,
        which leaves out 16 gates at each end, and the sixth of the band that is farthest from zero.
        """
        reference, pulses, first = _aligned(reference, pulses, self.delay_gates, self.interpolates)
        return reference, (pulses if self.gain == 1 else pulses / self.gain) - reference, first


def fit_pulses(reference: np.ndarray, pulses: np.ndarray) -> PulseFit:
    """The gain and the delay that explain the most of `pulses`. The two may differ in their gates' count."""
    reference, pulses = (np.where(np.isfinite(each), each, 0).astype(complex) for each in (reference, pulses))
    length = scipy.fft.next_fast_len(reference.shape[1] + pulses.shape[1])
    cross = (scipy.fft.fft(pulses, length) * scipy.fft.fft(reference, length).conj()).sum(axis=0)
    if not cross.any():
        return PulseFit()
    lag = np.abs(scipy.fft.ifft(scipy.fft.fftshift(cross), _FINE * length)).argmax() / _FINE
    lag -= length * (lag >= pulses.shape[1])

    def solve(delay: float, filtered: bool = True) -> tuple[complex, float]:
        """The gain, and the share of the pulses' energy that it leaves."""
        a, b, _ = _aligned(reference, pulses, delay, filtered)
        if not (product := complex(np.vdot(a, b))):
            return 1, 1.0
        gain = product / np.vdot(a, a).real
        return gain, float(np.linalg.norm(b - gain * a) / np.linalg.norm(b)) ** 2

    best = scipy.optimize.minimize_scalar(
        lambda step: solve(lag + step)[1], bounds=(-0.3, 0.3), method="bounded", options={"xatol": 1e-6}
    )
    delay = float(lag + best.x)
    if abs(delay - round(delay)) < _WHOLE or solve(round(delay))[1] < 1.02 * best.fun:
        return PulseFit(solve(round(delay), filtered=False)[0], float(round(delay)))
    return PulseFit(solve(delay)[0], delay)


def _aligned(
    a: np.ndarray, b: np.ndarray, delay: float, filtered: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    whole = round(delay)
    first = max(-whole, 0)
    count = max(min(a.shape[1], b.shape[1] - whole) - first, 0)
    a, b = a[:, first : first + count], b[:, first + whole : first + whole + count]
    if not (filtered and (reach := min(_REACH, count // 3))):
        return a, b, first
    return _low_pass(a, 0.0, reach), _low_pass(b, delay - whole, reach), first + reach


def _low_pass(pulses: np.ndarray, ahead: float, reach: int) -> np.ndarray:
    """Read `ahead` gates on, without the `reach` gates at each end."""
    x = np.arange(-reach, reach + 1) + ahead
    window = np.i0(_BETA * np.sqrt(1 - (x / (reach + 0.5)) ** 2)) / np.i0(_BETA)
    length = scipy.fft.next_fast_len(pulses.shape[1])
    response = scipy.fft.fft(2 * _CUTOFF * np.sinc(2 * _CUTOFF * x) * window, length)
    return scipy.fft.ifft(scipy.fft.fft(pulses, length) * response)[:, 2 * reach : pulses.shape[1]]
