"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np


def correlated(rows: np.ndarray, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(lags, gates): what `correlate` gives."""
    rows = rows.astype(complex)
    return np.einsum("ki,kig,kig->kg", weights, rows[pairs[..., 0]].conj(), rows[pairs[..., 1]])
