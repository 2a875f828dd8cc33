"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np


def corrected(iq: np.ndarray, balance: np.ndarray, tones: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """(pulses, samples): what `Compressor.correction` makes of `iq`, (pulses, samples, 2)."""
    i, q = iq[..., 0].astype(float), iq[..., 1].astype(float)
    samples = i + balance[0] + 1j * (balance[1] + balance[2] * i + balance[3] * q)
    return samples - samples @ probes.conj().T @ tones


def filtered(samples: np.ndarray, spectra: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """(pulses, length): each pulse through its own filter, then delayed."""
    length = spectra.shape[1]
    ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(length)))
    return np.fft.ifft(np.fft.fft(samples.astype(complex), length) * spectra * ramps)
