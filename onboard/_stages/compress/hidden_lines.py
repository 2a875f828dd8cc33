"""Finds tones that a pulse's plain spectrum does not show.

A tone lasts the whole window, and an echo does not. So each sample is weighted by the inverse of the power
around it, which mutes the transmitter's leakage and any bright echo. Such a window has high sidelobes, so the
lines are fitted and subtracted one at a time, the strongest first. A line counts only if it stands clear of
all that is then left, and is as strong in every quarter of the window.

Frequencies are in bins: cycles in a window.
"""

import numpy as np
import scipy.fft

MAX_LINES = 8
FEWEST_CELLS = 64  # of range resolution: in fewer, an echo is itself a line in the spectrum
_CELL = 8  # samples that share an estimate of the power
_LEAST_POWER = 1e-8  # of the brightest echo's: a noise-free echo's own tails would pass for tones below
_SUBBAND = 48  # independent bins that share an estimate of the spectrum's level
# Lines raise each other's background until they are subtracted, so a few faint peaks are fitted on trial.
_WORTH_FITTING, _MOST_FAINT = 10.0, 3
_FIT_ERROR = 1e-6  # of a line's power
_BAND = 0.94  # of the sample rate: a sharp filter makes a bright echo ring at its edge
_CLEAR = 4.0  # times the highest peak that is left
_STEADY = 0.4  # a line's least power in a quarter of the window, over its greatest


def power_profile(pulses: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean power in each run of `_CELL` samples, and that which the quietest quarter stay under."""
    cells = pulses[:, : pulses.shape[1] // _CELL * _CELL].reshape(len(pulses), -1, _CELL)
    profile = np.vecdot(cells, cells).real.sum(axis=0) / (len(pulses) * _CELL)
    return profile, max(float(np.sort(profile)[len(profile) // 4]), _LEAST_POWER * float(profile.max()))


def quiet_weights(profile: np.ndarray, quiet: float, samples: int) -> np.ndarray:
    """1 for a quiet sample, and inversely as the power for a loud one or its neighbour."""
    padded = np.pad(profile.astype(float), 1, "edge")
    loudest = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    weights = 3 * quiet / np.maximum(loudest, 3 * quiet)
    return np.interp(np.arange(samples), _CELL * (np.arange(len(profile)) + 0.5), weights)


def phasors(centres: np.ndarray, samples: int) -> np.ndarray:
    """(samples, lines)"""
    return np.exp(2j * np.pi / samples * np.outer(np.arange(samples), centres))


def search(pulses: np.ndarray, weights: np.ndarray, ratio: float, resolution_gates: float) -> list[float]:
    """The lines that are `ratio` times above the spectrum near them, the strongest first.

    There is one over `MAX_LINES` if there are too many.
    """
    samples, total = len(weights), weights.sum()
    if total < FEWEST_CELLS * max(resolution_gates, 1):
        return []
    taper = (weights * np.sin(np.pi * weights.cumsum() / total) ** 2).astype(np.float32)
    taper /= taper.sum()
    floor = _LEAST_POWER * float(np.abs(pulses).max()) ** 2
    centres, faint, rest = np.zeros(0), 0, pulses
    bins, cell = scipy.fft.fftfreq(2 * samples, 1 / samples), samples / total
    sought = np.abs(bins) < _BAND * samples / 2
    while True:
        power = (np.abs(scipy.fft.fft(rest * taper, 2 * samples, overwrite_x=True)) ** 2).mean(axis=0)
        levels = np.maximum(subband_levels(power, 2 * samples // int(total // _SUBBAND)), floor / ratio)
        peaks = power * (sought & (power > _WORTH_FITTING * levels))
        if not peaks.any() or faint > _MOST_FAINT or len(centres) > MAX_LINES:
            break
        top = int(peaks.argmax())
        faint += peaks[top] < ratio * levels[top]
        floor = max(floor, _FIT_ERROR * peaks[top])
        trial, left = _fit(pulses, weights, np.append(centres, _nearest_peak(rest, weights, bins[top])))
        if (np.diff(np.sort(trial)) > cell).all():
            centres, rest = trial, left
        else:  # what an earlier line left
            faint += 1
        sought &= np.abs(bins - bins[top]) > 2 * cell
    if not len(centres) or (len(centres) > MAX_LINES and _is_comb(centres)):
        return []
    powers = _quarter_powers(pulses, weights, centres)
    least = np.maximum(
        ratio * levels[np.rint(2 * centres).astype(int)], _CLEAR * peaks.max() * (len(centres) <= MAX_LINES)
    )
    steady = powers.min(axis=0) > _STEADY * powers.max(axis=0)
    return centres[steady & (powers.mean(axis=0) > least)].tolist()


def subband_levels(power: np.ndarray, width: int) -> np.ndarray:
    """Each bin's background: the highest median of three subbands, so that the band's edge is no line."""
    subbands = len(power) // width
    medians = np.sort(power[: subbands * width].reshape(subbands, -1), axis=1)[:, width // 2]
    ring = np.concatenate([medians[-1:], medians, medians[:1]])
    levels = np.maximum(np.maximum(ring[:-2], ring[2:]), np.maximum(medians, 1e-9 * power.max()))
    return np.concatenate([levels.repeat(width), levels[-1:].repeat(len(power) % width)])


def _nearest_peak(pulses: np.ndarray, weights: np.ndarray, centre: float) -> float:
    """Within two bins. Quiet stretches on both sides of an echo split a line into narrow lobes."""
    samples = len(weights)
    spectrum = scipy.fft.fft(pulses * weights.astype(np.float32), 8 * samples, overwrite_x=True)
    near = np.arange(-16, 17) + round(8 * centre)
    return near[(np.abs(spectrum[:, near % (8 * samples)]) ** 2).sum(axis=0).argmax()] / 8


def _fit(pulses: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Better centres, by Gauss-Newton steps, and what the lines leave of the pulses."""
    samples = len(weights)
    times = np.arange(samples) / samples
    slope = 2j * np.pi * (times - times @ weights / weights.sum())[:, None]
    for _ in range(2):
        tones = phasors(centres, samples)
        basis = np.hstack([tones, slope * tones])
        shares = _shares(pulses, weights, basis)
        levels, slopes = np.split(shares, 2)
        steps = np.vecdot(levels, slopes).real / np.maximum(np.vecdot(levels, levels).real, 1e-300)
        centres = centres + steps.clip(-0.5, 0.5)
    return centres, (pulses - (basis @ shares).T).astype(np.complex64)


def _shares(pulses: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(columns of `basis`, pulses), by weighted least squares."""
    probes = basis.conj().T * weights
    return np.linalg.lstsq(probes @ basis, probes @ pulses.T, rcond=1e-10)[0]


def _quarter_powers(pulses: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(4, lines): each line's power in each quarter of the weight."""
    tones = phasors(centres, len(weights))
    shares = _shares(pulses, weights, tones)
    rest = pulses - (tones @ shares).T
    quarters = np.minimum((4 * weights.cumsum() / weights.sum()).astype(int), 3)
    powers = []
    for quarter in range(4):
        part = weights * (quarters == quarter)
        powers.append((np.abs(shares + (tones.conj().T * part) @ rest.T / part.sum()) ** 2).mean(axis=1))
    return np.array(powers)


def _is_comb(centres: np.ndarray) -> bool:
    """Whether most lines lie on one even grid, as those of evenly spaced targets do."""
    gaps = np.diff(np.sort(centres))
    steps = np.outer(gaps, 1 / np.arange(1, 5)).ravel()
    steps = steps[steps > 2][:, None]
    misses = np.abs(gaps - steps * np.rint(gaps / steps))
    return bool(((misses < 0.03 * steps).sum(axis=1) >= len(gaps) - 1).any())
