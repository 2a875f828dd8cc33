"""A slow float64 version of the kernel, for the tests."""

import numpy as np

from onboard._kernels.dechirp import SweepTables


def dechirped(
    sweeps: np.ndarray,
    window: np.ndarray,
    tables: SweepTables,
    length: int,
    bins: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """(entries, gates): what `Dechirper.run` puts in the rows of its output."""
    samples = sweeps.astype(float) @ np.array([1, 1j])[: sweeps.shape[2]]
    x = (2 * np.arange(len(window)) + 1) / len(window) - 1
    weights = tables.polynomials.astype(float) @ x ** np.arange(tables.polynomials.shape[2])[:, None]
    combined = (tables.factors[..., None] * weights * samples[tables.sources]).sum(axis=1)
    return np.fft.fft(combined * window, length)[:, bins] * scales
