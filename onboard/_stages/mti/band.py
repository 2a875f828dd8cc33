"""The Doppler bins about each gate's clutter, in every receiver, and the sums that run along their gates.

A band is (gates, bins), and each gate's row is centred on its own clutter. So one Doppler lies in different
columns of two gates, and whatever combines gates must follow `centres`.
"""

from typing import NamedTuple

import numpy as np
from numba import complex64, float32, int32, int64

from onboard._kernels.cpu.jit import given, inline, kernel
from onboard._kernels.spectra import REACH
from onboard._kernels.spectra.cpu import vertex


class ClutterBand(NamedTuple):
    """One CPI's, over the gates that hold whole echoes."""

    cells: np.ndarray  # (receivers, gates, bins) complex64
    centres: np.ndarray  # (gates,) int32: the bin of each gate's middle column, not wrapped
    offsets: np.ndarray  # (gates, bins) float32: each cell's Doppler less the centroid, in lobes
    floor: np.ndarray  # (gates,) the first receiver's noise

    def core(self, lobes: float) -> slice:
        """The columns so near to the beam's centre, and at least five."""
        middle, row = self.offsets.shape[1] // 2, self.offsets[len(self.offsets) // 2]
        half = min(max(int(lobes / (row[1] - row[0])), 2), middle)
        return slice(middle - half, middle + half + 1)


@kernel(given(complex64, 2), given(int32), given(complex64), int64)
def filtered(cells: np.ndarray, centres: np.ndarray, taps: np.ndarray, first: int) -> np.ndarray:
    """Σ_j taps[j] times the cell of the same Doppler in gate + first + j. Cells beyond the band are 0."""
    (gates, bins), out = cells.shape, np.zeros_like(cells)
    for gate in range(gates):
        for other in range(max(gate + first, 0), min(gate + first + len(taps), gates)):
            shift, tap = centres[gate] - centres[other], taps[other - gate - first]
            for k in range(max(-shift, 0), min(bins - shift, bins)):
                out[gate, np.uint64(k)] += tap * cells[other, np.uint64(k + shift)]
    return out


@kernel(given(complex64, 2), given(int32), given(complex64, 2), int64, int64)
def correlated(
    cells: np.ndarray, centres: np.ndarray, other: np.ndarray, column: int, lags: int
) -> np.ndarray:
    """(2·lags + 1, columns): Σ_gate `other` times the cell of the same Doppler so many gates further.

    `other` covers the band's columns from `column` on.
    """
    (gates, bins), out = cells.shape, np.zeros((2 * lags + 1, other.shape[1]), np.complex64)
    for gate in range(gates):
        for further in range(max(gate - lags, 0), min(gate + lags + 1, gates)):
            shift, sums = column + centres[gate] - centres[further], out[further - gate + lags]
            for k in range(max(-shift, 0), min(bins - shift, len(sums))):
                sums[np.uint64(k)] += other[gate, np.uint64(k)] * cells[further, np.uint64(k + shift)]
    return out


@inline
def _beside(values: np.ndarray, centres: np.ndarray, gate: int, k: int, step: int) -> float:
    """The value at the same Doppler, some gates away."""
    return values[gate + step, min(max(k + centres[gate] - centres[gate + step], 0), values.shape[1] - 1)]


@kernel(given(float32, 2), given(int32), int64, float32, float32)
def peaks(
    values: np.ndarray, centres: np.ndarray, stride: int, median: float, threshold: float
) -> np.ndarray:
    """A CFAR search of values whose median should be `median`, with the `spectra` kernel's reference cells.

    Returns:
        (n, 6): gate, column, the steps from there to the vertex on both axes, the vertex's height over the
        cell's, and the level: the factor, at least 1, by which the references exceed `median`.
    """
    (gates, bins), found, references = values.shape, [], np.empty(2 * REACH, np.float32)
    for gate in range(1, gates - 1):
        for k in range(1, bins - 1):
            cell = values[gate, k]
            if not cell > threshold or cell <= max(values[gate, k - 1], values[gate, k + 1]):
                continue
            around = 0.0
            for step in (-1, 1):
                for column in range(k - 1, k + 2):
                    around = max(around, _beside(values, centres, gate, column, step))
            if cell <= around:
                continue
            count = 0
            for j in range(-min(REACH, gate // stride), min(REACH, (gates - 1 - gate) // stride) + 1):
                if j:
                    references[count], count = values[gate + j * stride, k], count + 1
            level = max(float(np.median(references[:count])) / median, 1.0) if count else 1.0
            if cell > threshold * level:
                nearer, further = _beside(values, centres, gate, k, -1), _beside(values, centres, gate, k, 1)
                out, gain = vertex(nearer, cell, further)
                up, more = vertex(values[gate, k - 1], cell, values[gate, k + 1])
                found.append((float(gate), float(k), out, up, gain * more, level))
    return np.array(found) if found else np.empty((0, 6))
