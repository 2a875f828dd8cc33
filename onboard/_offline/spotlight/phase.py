"""One-dimensional estimators of a spotlight aperture's error: range alignment, map drift and PGA.

`profiles` are range-compressed: (range bins, evenly spaced places along the aperture).
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, ndimage

_BRIGHTEST_BINS = 384
_MIGRATION_GROUPS = 32
_MIGRATION_DEGREE = 10


def entropy(image: np.ndarray) -> float:
    """−Σ p·ln p of a complex image's share of power in each pixel. Lower is sharper."""
    power = np.square(image.real) + np.square(image.imag)
    share = power / max(float(power.sum(dtype=np.float64)), 1e-30) + np.float32(1e-30)
    return -float(np.sum(share * np.log(share), dtype=np.float64))


def broad_entropy(image: np.ndarray, side: int) -> float:
    """The part of `entropy` that is due to the power's spread among squares of `side` pixels."""
    power = np.square(image.real) + np.square(image.imag)
    for axis in (1, 0):
        power = np.add.reduceat(power, np.arange(0, power.shape[axis], side), axis)
    return entropy(np.sqrt(power))


def migration(profiles: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Mao's ξ at each of `slopes`, in range bins, from how far the profiles drift in range.

    After the polar format the drift is ξ − u·ξ′ at slope u (eq. 20). Its inverse, eq. 22, is singular
    in the aperture's middle, so a polynomial is fitted to the drift instead.
    """
    groups = np.array_split(np.arange(len(slopes)), min(_MIGRATION_GROUPS, len(slopes) // 2))
    level = np.sqrt([np.mean(np.abs(profiles[:, group]) ** 2, axis=1) for group in groups])
    spectra = fft.rfft(level - ndimage.uniform_filter1d(level, 32, axis=1, mode="wrap"))
    steps = _circular_peaks(fft.irfft(spectra[1:] * spectra[:-1].conj(), 4 * len(profiles))) / 4
    u = slopes / np.abs(slopes).max()
    middles = np.array([u[group].mean() for group in groups])
    terms = np.eye(_MIGRATION_DEGREE + 1)[:, 2:]
    drifts = legendre.legval(middles, terms) - middles * legendre.legval(middles, legendre.legder(terms))
    model = np.diff(drifts).T
    damping = 1e-3 * np.diag(np.sum(model**2, axis=0))
    return np.linalg.solve(model.T @ model + damping, model.T @ steps) @ legendre.legval(u, terms)


def map_drift(profiles: np.ndarray, length: int) -> np.ndarray:
    """The phase error, from the drift between the images of neighbouring subapertures of `length` places.

    The drift is measured around the circle, so the error may be steep enough to alias.
    """
    count = profiles.shape[1]
    starts = np.linspace(0, count - length, 2 * (count // length) - 1).round().astype(int)
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32)
    size = fft.next_fast_len(2 * length, real=True)
    spectra = []
    for start in starts:
        power = np.abs(fft.fft(profiles[:, start : start + length] * window, size)) ** 2
        # Coarser in range, so that what is left of the migration does not part the two images.
        coarse = power[: len(power) // 3 * 3].reshape(-1, 3, size).sum(axis=1)
        spectra.append(fft.rfft(np.sqrt(coarse)))
    cross = np.array([np.sum(b * a.conj(), axis=0) for a, b in zip(spectra, spectra[2:], strict=False)])
    cross *= np.minimum(np.arange(cross.shape[1]) / 3, 1) ** 2  # the beam's pattern is not the scene
    drift_rad = _circular_peaks(fft.irfft(cross, 4 * size)) * (2 * np.pi / (4 * size))
    middles = (starts[2:] + starts[:-2] + length - 1) / 2
    curvature = np.interp(np.arange(count), middles, drift_rad / (starts[2:] - starts[:-2]))
    return np.cumsum(np.cumsum(curvature) - curvature) - curvature / 2


def phase_gradient(profiles: np.ndarray, width: int) -> np.ndarray:
    """The phase error by phase gradient autofocus (PGA), in a window that starts `width` cells wide."""
    count = profiles.shape[1]
    size = fft.next_fast_len(2 * count)
    peaks = np.abs(fft.fft(profiles, size)).max(axis=1)
    profiles = profiles[np.argsort(peaks)[-min(_BRIGHTEST_BINS, max(len(peaks) // 3, 1)) :]]
    places, phase_rad = np.arange(count), np.zeros(count)
    for narrowing in (1, 0.8, 0.6):
        half = min(max(round(width * narrowing * size / count / 2), 6), size // 2 - 1)
        image = fft.fft(profiles * np.exp(-1j * phase_rad).astype(np.complex64), size)
        offsets = np.arange(-half, half + 1)
        centred = np.zeros_like(image)
        columns = (np.argmax(np.abs(image), axis=1)[:, None] + offsets) % size
        centred[:, offsets] = np.take_along_axis(image, columns, axis=1)
        signal = fft.ifft(centred)[:, :count]
        # A bin counts by how steady its amplitude is, which tells one point from clutter.
        amplitude = np.abs(signal)
        weights = 1 / (amplitude.var(axis=1) + 1e-3 * amplitude.mean(axis=1) ** 2 + 1e-30)
        step = np.cumsum(np.r_[0, np.angle(weights @ (signal[:, 1:] * signal[:, :-1].conj()))])
        phase_rad += step - np.polyval(np.polyfit(places, step, 1), places)
    return phase_rad


def _circular_peaks(curves: np.ndarray) -> np.ndarray:
    """The signed, fractional lag of each row's peak."""
    size, rows = curves.shape[1], np.arange(len(curves))
    best = np.argmax(curves, axis=1)
    before, top, after = (curves[rows, (best + step) % size] for step in (-1, 0, 1))
    offset = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-30)
    return (best + offset + size / 2) % size - size / 2
