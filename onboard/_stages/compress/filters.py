"""The design of range compression filters, and the measuring of their impulse response.

Without weighting, every filter is matched. With it, a chirp has its ripple divided out and gets a 40 dB
Taylor taper, which costs 1.1 dB of SNR and widens the response by 40%. A replica is treated as a chirp
if its spectrum is flat, and stays matched if not. A phase code is matched for each shift and lightly
tapered, or gets the long filter of `mismatched`. Pulses that come compressed get only the taper,
unless they have one.

Time is in samples and frequency in cycles per sample.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from onboard import wire
from onboard._stages.compress import mismatched, waveforms
from onboard.wire._messages import Waveform

_MAX_TABLE_BYTES = 128 << 20
_TAYLOR_DB, _TAYLOR_TERMS = 40, 6
_LONG_CHIRP = 150  # the time-bandwidth product above which a chirp's own length is taps enough


class FilterDesignError(Exception):
    """No filter can be made. The arguments are the cause and the cure."""


@dataclass(frozen=True)
class RangeFilter:
    """Makes a peak of 1 from an echo of amplitude 1, at the gate of its leading edge.

    The figures describe the mean response over the shifts.
    """

    spectra: np.ndarray  # (shifts, FFT length) complex64, in FFT order, to multiply a pulse's
    gates: int
    echo_samples: int
    relative_bandwidth: float  # holds 99% of a point's energy; over the sample rate
    resolution_gates: float  # at −3 dB
    area_gates: float  # the integral of a point's power, over its peak


def fft_length(least: int) -> int:
    """The first length that the kernels take: 64 times powers of 2, 3 and 5."""
    return 64 * scipy.fft.next_fast_len(-(-least // 64), real=True)


def _checked_sizes(
    waveform: Waveform, rate_hz: float, samples: int, every_shift: bool, weighting: bool, long: bool
) -> tuple[int, int, int, int]:
    """In samples: the echo, the FFT, the taps on each side of the echo, and the design's own FFT.

    Raises `FilterDesignError` beyond a limit, before any work is done.
    """
    span = math.floor(waveforms.duration(waveform, rate_hz) + 1e-6) + 1
    if span > samples:
        raise FilterDesignError(
            f"the waveform lasts {span} samples but a pulse has only {samples}, so no echo is whole",
            "check the waveform and sample_rate_hz, or lengthen the window",
        )
    shifts = waveforms.shift_count(waveform) if every_shift else 1
    # The taps may overhang the echo by as much as the FFT overhangs the window, and nothing wraps.
    length = fft_length(samples + max(long * span, _margin(waveform, rate_hz, span, weighting)))
    margin = min(length - samples, span + 64)
    bins = 2 * scipy.fft.next_fast_len(span + margin + 128, real=True)
    most_bytes = _MAX_TABLE_BYTES // (4 if long else 1)
    if 8 * shifts * max(length, bins + shifts) > most_bytes:
        raise FilterDesignError(
            f"filters for {shifts} code shifts of {samples} samples would need more memory than the limit "
            f"of {most_bytes >> 20} MB",
            "use the short range filter" if long else "use a shorter code, or one shift",
        )
    return span, length, margin, bins


@lru_cache(maxsize=2)
def design(
    waveform: Waveform, rate_hz: float, samples: int, shift: int | None, weighting: bool, long: bool
) -> RangeFilter:
    """The filter for one code shift, or for every one if `shift` is None."""
    long = long and isinstance(waveform, wire.BinaryPhase)
    weighting = weighting and not (isinstance(waveform, wire.Compressed) and waveform.tapered)
    span, length, margin, bins = _checked_sizes(waveform, rate_hz, samples, shift is None, weighting, long)
    shifts = np.arange(waveforms.shift_count(waveform)) if shift is None else np.array([shift])
    with np.errstate(all="ignore"):
        pulse = waveforms.spectra(waveform, rate_hz, shifts, bins)
    if not 1e-9 < np.abs(pulse).max() < 1e12:
        raise FilterDesignError(
            "the waveform is all zeros, out of scale or not finite", "check its samples or chips"
        )
    weights = _weights(waveform, rate_hz, pulse) if weighting else np.ones(bins, np.float32)
    if long and isinstance(waveform, wire.BinaryPhase):
        wanted = weights * _chip_power(rate_hz / waveform.chip_rate_hz, bins)
        taps = mismatched.taps(pulse / np.abs(pulse).max(), wanted, span, margin)
    elif isinstance(waveform, wire.Compressed) and not weighting:
        taps = np.eye(1, span + 2 * margin, margin)
    else:
        taps = np.roll(scipy.fft.ifft(pulse * weights), margin, axis=1)[:, : span + 2 * margin]
    return _normalised(taps, pulse, margin, length, samples)


def _normalised(taps: np.ndarray, pulse: np.ndarray, margin: int, length: int, samples: int) -> RangeFilter:
    span, bins = taps.shape[1] - 2 * margin, pulse.shape[1]
    responses = _correlator(taps, margin, bins)
    responses *= pulse
    peaks = responses.mean(axis=1, keepdims=True)
    mean = (responses * (1 / peaks)).mean(axis=0).astype(complex)
    spectra = _correlator(taps * (1 / peaks.conj()), margin, length)
    return RangeFilter(spectra, samples - span + 1, span, *response_figures(mean))


def response_figures(spectrum: np.ndarray) -> tuple[float, float, float]:
    """The last three fields of `RangeFilter`, for a response in FFT order whose mean is 1."""
    return _bandwidth(spectrum), _resolution(spectrum), float(np.mean(np.abs(spectrum) ** 2))


def _margin(waveform: Waveform, rate_hz: float, span: int, weighting: bool) -> int:
    """The taps needed on each side of the echo."""
    if isinstance(waveform, wire.BinaryPhase):
        return 0 if span > 64 else 16
    band = 1.0 if isinstance(waveform, wire.Replica) else min(waveform.bandwidth_hz / rate_hz, 1.0)
    if span * band >= _LONG_CHIRP or not weighting:
        return 0
    return min(span // 2 + math.ceil(16 / band), span + 64)


def _correlator(taps: np.ndarray, margin: int, bins: int) -> np.ndarray:
    """The spectrum that correlates with taps which start `margin` samples before the echo."""
    padded = np.zeros((len(taps), bins), np.complex64)
    padded[:, : taps.shape[1] - margin] = taps[:, margin:]
    padded[:, bins - margin :] += taps[:, :margin]
    spectra = scipy.fft.fft(padded, overwrite_x=True)
    return np.conjugate(spectra, out=spectra)


def _weights(waveform: Waveform, rate_hz: float, pulse: np.ndarray) -> np.ndarray:
    """What turns the matched filter's response into one of low sidelobes."""
    frequency = scipy.fft.fftfreq(pulse.shape[1])
    if isinstance(waveform, wire.BinaryPhase):
        chip = rate_hz / waveform.chip_rate_hz
        # A chip's own spectrum is nearly taper enough, where the samples hold its whole main lobe.
        x = frequency / min(2 / chip, 1)
        taper = taylor(x) / (_chip_power(chip, len(x)) + 1e-12)
        return np.minimum(taper, 0.91 + 0.09 * np.cos(2 * np.pi * x)).astype(np.float32)
    power = np.abs(pulse[0]) ** 2
    if isinstance(waveform, wire.Replica):
        centre, band = _flat_band(frequency, power)
        if not band:
            return np.ones(1, np.float32)
    else:
        centre, band = 0.0, min(waveform.bandwidth_hz / rate_hz, 1.0)
    taper = taylor(((frequency - centre + 0.5) % 1 - 0.5) / band)
    level = np.median(power[taper > 0])
    return (taper * level / np.maximum(power, level / 4)).astype(np.float32)


def _chip_power(chip: float, bins: int) -> np.ndarray:
    return np.sinc(scipy.fft.fftfreq(bins) * chip) ** 2


def _flat_band(frequency: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The centre and width of a chirp-like spectrum. The width is 0 for one that is tapered or ragged."""
    frequency, power = scipy.fft.fftshift(frequency), scipy.fft.fftshift(power)
    low, high = np.interp([0.1, 0.9], np.cumsum(power, dtype=float) / power.sum(), frequency)
    centre, band = (low + high) / 2, min((high - low) / 0.8, 1.0)
    inside = power[np.abs(frequency - centre) <= 0.45 * band]
    flat = len(inside) > 8 and inside.std() < 0.4 * inside.mean()
    return centre, band if flat else 0.0


def taylor(x: np.ndarray) -> np.ndarray:
    """Taylor's taper over −½ ≤ x ≤ ½, 1 at the centre and 0 outside. SciPy's cannot be read at any x."""
    a, m = math.acosh(10 ** (_TAYLOR_DB / 20)) / math.pi, np.arange(1, _TAYLOR_TERMS)
    zeros = _TAYLOR_TERMS**2 * (a**2 + (m - 0.5) ** 2) / (a**2 + (_TAYLOR_TERMS - 0.5) ** 2)
    ratios = m[:, None] ** 2 / m**2
    np.fill_diagonal(ratios, 0)
    terms = (-1.0) ** (m + 1) * np.prod(1 - m[:, None] ** 2 / zeros, axis=1) / np.prod(1 - ratios, axis=1)
    return (1 + np.cos(2 * np.pi * np.outer(x, m)) @ terms) / (1 + terms.sum()) * (np.abs(x) <= 0.5)


def _bandwidth(response: np.ndarray) -> float:
    offset = np.abs(scipy.fft.fftfreq(len(response)))
    order = np.argsort(offset)
    energy = np.cumsum(np.abs(response[order]) ** 2)
    return min(float(2 * offset[order[np.searchsorted(energy, 0.99 * energy[-1])]] + 1 / len(response)), 1.0)


def _resolution(response: np.ndarray) -> float:
    fine, half = 16, (len(response) + 1) // 2
    padded = np.concatenate([response[:half], np.zeros((fine - 1) * len(response)), response[half:]])
    power = np.abs(fine * scipy.fft.ifft(padded.astype(np.complex64))) ** 2
    width = 0.0
    for side in (power, np.roll(power[::-1], 1)):
        below = max(int(np.argmax(side < 0.5)), 1)
        width += np.interp(0.5, side[[below, below - 1]], [below, below - 1]) / fine
    return float(width)
