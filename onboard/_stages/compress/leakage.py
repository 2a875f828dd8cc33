"""Takes out what passes straight from an FMCW radar's transmitter to its receiver.

Leakage beats within a few cells of 0 Hz, as do the receiver's offset and echoes from the airframe. It
may be 80 dB above the ground, so its sidelobes would lie across the swath whatever the taper. It hardly
changes from sweep to sweep. So the mean of a block's sweeps is fitted with the beats up to some cell, and
the fit is subtracted from each, sidelobes and all. What moves within those cells stays.
"""

import numpy as np

SKIRT_CELLS = 6  # the fit takes something from this many cells beyond its own
_FEWEST_CELLS, _MOST_CELLS = 3, 48


def widest_cells(samples: int) -> int:
    """The most cells that are fitted."""
    return min(max(samples // 32, _FEWEST_CELLS), _MOST_CELLS)


class LeakageCanceller:
    def __init__(self, samples: int) -> None:
        self._x = (np.arange(samples) - (samples - 1) / 2) / samples
        self._root_weights = np.sqrt(0.54 + 0.46 * np.cos(2 * np.pi * self._x))[:, None]
        self._fits: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def cancel(self, sweeps: np.ndarray, clear_cells: float) -> None:
        """Change (sweeps, samples, parts) in place. No wanted echo beats below `clear_cells`."""
        cells = widest_cells(len(self._x))
        while cells > _FEWEST_CELLS and cells + SKIRT_CELLS > clear_cells:  # a few sizes, each made once
            cells = max(cells * 2 // 3, _FEWEST_CELLS)
        if cells not in self._fits:
            self._fits[cells] = self._fit(cells)
        probes, shapes = self._fits[cells]
        # einsum, since BLAS would wake its threads for this.
        mean = np.ascontiguousarray(sweeps.mean(axis=0).T)
        sweeps -= np.einsum("pn,nk->pk", np.einsum("pk,nk->pn", mean, probes), shapes).T

    def _fit(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares, as two tables (count, samples), for every beat within ±`cells`."""
        angles = 2 * np.pi * np.outer(self._x, np.linspace(0, cells, cells + cells // 4 + 8))
        tones = np.hstack([np.cos(angles), np.sin(angles)]) * self._root_weights
        energies, mixes = np.linalg.eigh(tones.T @ tones)
        kept = energies > 1e-9 * energies[-1]
        basis = tones @ (mixes[:, kept] / np.sqrt(energies[kept]))
        probes, shapes = basis * self._root_weights, basis / self._root_weights
        return probes.T.astype(np.float32, order="C"), shapes.T.astype(np.float32, order="C")
