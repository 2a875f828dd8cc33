"""Back-projection of single looks: each sums its own run of pulses, with its own weights, onto a tile."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

MOST_PIXELS = 1024  # in a tile; gpu.cu is given it too


class LookBatch(NamedTuple):
    """Positions are in any one Cartesian frame.

    Attributes:
        centre_m: (looks, 3) float64, of each look's tile.
        offset_m: (looks, 3, pixels) float32, from that centre. They come in close groups of 16.
        first: (looks,) int32, its first pulse.
        bounds: (looks + 1,) int32. Look k has the pulses from `first[k]` on, and for them the
            weights from `bounds[k]` up to `bounds[k + 1]`.
        weights: float32.
    """

    centre_m: np.ndarray
    offset_m: np.ndarray
    first: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray


class AreaKernels(Protocol):
    def sum_looks(
        self,
        echoes: Any,
        slot: int,
        antenna_m: np.ndarray,
        near_m: float,
        sample_m: float,
        wavelength_m: float,
        looks: LookBatch,
        threads: int = 1,
    ) -> np.ndarray:
        """Σ weight·profile(R)·exp(+j4πR/λ) over each look's pulses, as (looks, pixels) complex64 on the host.

        Args:
            echoes: This back end's `focus.EchoRing`, upsampled. A range beyond it takes that end's sample.
            slot: That of pulse 0. The others follow it around the ring.
            antenna_m: (pulses, 3) float64.
            near_m: The range of sample 0.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.area import cpu, gpu

    _bodies: list[AreaKernels] = [cpu, gpu]
