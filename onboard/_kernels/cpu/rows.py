"""Pulses that lie in several arrays, as one table for a kernel."""

from collections.abc import Sequence

import numpy as np


def row_addresses(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Where each row of these arrays starts, as int64. The caller must keep them alive."""
    starts = ((piece.__array_interface__["data"][0], piece.strides[0], len(piece)) for piece in pieces)
    return np.concatenate([np.arange(at, at + step * rows, step) for at, step, rows in starts if rows])
