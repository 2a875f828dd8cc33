"""Pulse-pair correlations, gate by gate, from which the Doppler centroid is found."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray
from onboard._kernels.pending import Pending


class CentroidKernels(Protocol):
    def correlate(
        self, before: DeviceArray, data: DeviceArray, pairs: np.ndarray, weights: np.ndarray
    ) -> Pending[np.ndarray]:
        """out[k, g] = Σ_i weights[k, i]·conj(x[pairs[k, i, 0], g])·x[pairs[k, i, 1], g].

        Args:
            before, data: (pulses, gates) complex64. x is the pulses of `before`, which may be none,
                then those of `data`.
            pairs: (lags, count, 2) int32, each a pulse of x.
            weights: (lags, count) complex64.

        Returns:
            (lags, gates) complex64.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.centroid import cpu, gpu

    _bodies: list[CentroidKernels] = [cpu, gpu]
