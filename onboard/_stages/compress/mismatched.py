"""The long filter for a phase code: a least-squares mismatched filter for each shift.

It is about three times as long as the code. The range sidelobes that differ from shift to shift spread
over all Doppler bins, and limit clutter rejection. Those that the shifts share appear in the image.
One solve for all shifts minimises both, and the noise:

    mean over shifts of Σ cost(lag)·|response − desired|²
    + _SHARED·|mean response − desired|² + _NOISE·|taps|²
"""

import numpy as np
from scipy.fft import fftfreq, irfft, rfft

_SHARED = 9.0
_NOISE = 0.025  # relative to the code's spectral peak; it costs an M-sequence 1.7 dB
# Near ground is brighter than far, so a sidelobe is the worse the farther beyond its echo it falls.
_COST_DB_PER_SPAN = 3.5
_ITERATIONS = 10


def taps(pulse: np.ndarray, desired: np.ndarray, span: int, margin: int) -> np.ndarray:
    """Real taps, (shifts, span + 2·margin), that start `margin` samples before the echo.

    Args:
        pulse: (shifts, bins) spectra of real pulses; `bins` is even and at least 2·(span + margin).
        desired: (bins,) the real spectrum of the response.
    """
    bins = pulse.shape[1]
    pulse, desired = pulse[:, : bins // 2 + 1], desired[: bins // 2 + 1].astype(np.float32)
    power, matched, lags = np.abs(pulse) ** 2, pulse.conj(), fftfreq(bins, 1 / bins)
    noise = np.float32(_NOISE * (power.mean(axis=0) @ desired) / (desired @ desired))
    cost = (10 ** (_COST_DB_PER_SPAN / 10 * np.clip(lags / span, -2, 2))).astype(np.float32)
    allowed = (lags <= margin) & (lags > -span - margin)
    gain = 1 / (power + noise)
    coupling = _SHARED / (1 + _SHARED * (power * gain).mean(axis=0))

    def confine(spectra: np.ndarray) -> np.ndarray:
        return rfft(irfft(spectra) * allowed)

    def gradient(responses: np.ndarray) -> np.ndarray:
        return matched * (rfft(irfft(responses) * cost) + _SHARED * responses.mean(axis=0))

    def precondition(residual: np.ndarray) -> np.ndarray:
        """The exact solution for endless taps and an even cost."""
        return confine(gain * (residual - matched * coupling * (pulse * gain * residual).mean(axis=0)))

    residual = confine(gradient(desired[None]))
    filters, direction = np.zeros_like(residual), precondition(residual)
    progress = np.vdot(residual, direction).real
    for _ in range(_ITERATIONS):  # conjugate gradients
        change = confine(gradient(pulse * direction)) + noise * direction
        step = progress / np.vdot(direction, change).real
        filters += step * direction
        residual -= step * change
        scaled = precondition(residual)
        progress, last = np.vdot(residual, scaled).real, progress
        if progress < 1e-6 * last:
            break
        direction = scaled + progress / last * direction
    return irfft(filters)[:, margin - np.arange(span + 2 * margin)]
