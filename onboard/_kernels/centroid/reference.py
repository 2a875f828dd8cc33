"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np


def correlated(pulses: np.ndarray, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(lags, gates): what `correlate` gives."""
    pulses = pulses.astype(complex)
    return np.einsum("ki,kig,kig->kg", weights, pulses[pairs[..., 0]].conj(), pulses[pairs[..., 1]])
