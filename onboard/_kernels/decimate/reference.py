"""A slow float64 version of the kernel, for the benchmark and the tests."""

import numpy as np


def decimated_sums(
    data: np.ndarray,
    turns: np.ndarray,
    centroid_hz: np.ndarray,
    dt_s: np.ndarray,
    slot: np.ndarray,
    taps: np.ndarray,
    slots: int,
) -> np.ndarray:
    """(slots, gates): what `FilterAccumulator.add` leaves in an empty ring."""
    sums = np.zeros((slots, data.shape[1]), complex)
    for n, pulse in enumerate(data):
        phase = turns.astype(float) + centroid_hz.astype(float) * float(dt_s[n])
        for j, tap in enumerate(taps[n]):
            sums[(slot[n] + j) % slots] += tap * pulse * np.exp(-2j * np.pi * phase)
    return sums
