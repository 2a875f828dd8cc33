"""The spectrum of each kind of pulse, as the receiver's samples show it.

Pulses are continuous in time, with the leading edge at sample 0, and the receiver keeps only
±half the sample rate. Time is in samples and frequency in cycles per sample.
"""

import numpy as np
import scipy.fft
import scipy.special

from onboard import wire
from onboard.wire._messages import Waveform


def duration(waveform: Waveform, rate_hz: float) -> float:
    """From the pulse's first instant to its last."""
    match waveform:
        case wire.BinaryPhase():
            return len(waveform.chips) * rate_hz / waveform.chip_rate_hz
        case wire.Lfm():
            return waveform.duration_s * rate_hz
        case wire.Replica():
            return len(waveform.samples) // 8 - 1
    return 0.0


def shift_count(waveform: Waveform) -> int:
    """How many different pulses the code shift can make."""
    return len(waveform.chips) if isinstance(waveform, wire.BinaryPhase) else 1


def spectra(waveform: Waveform, rate_hz: float, shifts: np.ndarray, bins: int) -> np.ndarray:
    """(shifts, bins) complex64, in FFT order."""
    frequency = scipy.fft.fftfreq(bins)
    match waveform:
        case wire.BinaryPhase():
            return _code(np.array(waveform.chips), rate_hz / waveform.chip_rate_hz, shifts, bins)
        case wire.Lfm():
            rate = waveform.bandwidth_hz / waveform.duration_s / rate_hz**2
            spectrum = _chirp(frequency, waveform.duration_s * rate_hz, rate, waveform.slope == "up")
        case wire.Replica():
            spectrum = scipy.fft.fft(np.frombuffer(waveform.samples, "<c8", len(waveform.samples) // 8), bins)
        case wire.Compressed():
            band = min(waveform.bandwidth_hz / rate_hz, 1.0)
            spectrum = (np.abs(frequency) <= band / 2) / band
    return spectrum.astype(np.complex64)[None]


def _chirp(frequency: np.ndarray, span: float, rate: float, up: bool) -> np.ndarray:
    """In closed form, by Fresnel's integrals."""
    sign = 1 if up else -1
    sine, cosine = scipy.special.fresnel(np.sqrt(2 * rate) * ([[-span / 2], [span / 2]] - frequency / rate))
    integral = (cosine[1] - cosine[0] + 1j * sign * (sine[1] - sine[0])) / np.sqrt(2 * rate)
    return integral * np.exp(-1j * np.pi * frequency * (span + sign * frequency / rate))


def _code(chips: np.ndarray, chip: float, shifts: np.ndarray, bins: int) -> np.ndarray:
    """By Bluestein's algorithm, since a chip need not last a whole number of samples."""
    count, step = len(chips), chip / bins
    size = scipy.fft.next_fast_len(count + bins - 1)

    def sweep(index: np.ndarray) -> np.ndarray:
        return np.exp(-1j * np.pi * step * index.astype(float) ** 2).astype(np.complex64)

    index = np.arange(bins) - bins // 2
    rolled = np.lib.stride_tricks.sliding_window_view(np.tile(chips.astype(np.float32), 2), count)[shifts]
    work = scipy.fft.fft(rolled * sweep(np.arange(count)), size)
    work *= scipy.fft.fft(sweep(np.arange(index[0] - count + 1, index[-1] + 1)).conj(), size)
    work = scipy.fft.ifft(work, overwrite_x=True)[:, count - 1 : count - 1 + bins]
    one_chip = chip * np.sinc(index * step) * np.exp(-1j * np.pi * index * step)
    work *= sweep(index) * one_chip.astype(np.complex64)
    return scipy.fft.ifftshift(work, axes=1)
