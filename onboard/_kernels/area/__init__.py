"""Back-projection of single looks: each sums its own run of pulses, with its own weights, onto a tile."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from onboard._kernels.memory import DeviceArray

MOST_PIXELS = 256  # in a tile; gpu.cu is given it too


class LookBatch(NamedTuple):
    """Positions are in any one Cartesian frame.

    Attributes:
        centre_m: (looks, 3) float64, of each look's tile.
        offset_m: (looks, 3, pixels) float32, from that centre. Sixteen divides the number of pixels.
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
        ring: DeviceArray,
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
            ring: (slots, samples) range profiles, finely enough sampled to interpolate linearly. A range
                beyond them takes the sample at that end.
            slot: That of pulse 0. The others follow it around the ring.
            antenna_m: (pulses, 3) float64.
            near_m: The range of sample 0.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.area import cpu, gpu

    _bodies: list[AreaKernels] = [cpu, gpu]
