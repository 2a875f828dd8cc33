"""Plain back-projection of any pulses onto any pixels, with the inner loop that synthesis uses."""

from typing import TYPE_CHECKING, Protocol

import numpy as np


class BackprojectKernels(Protocol):
    def backproject(
        self,
        profiles: np.ndarray,
        antenna_m: np.ndarray,
        near_m: np.ndarray | float,
        sample_m: float,
        wavelength_m: float,
        pixels_m: np.ndarray,
        threads: int = 1,
    ) -> np.ndarray:
        """Σ profiles[n](R)·exp(+j4πR/λ) over pulses n, where R is the range from the antenna to each pixel.

        Args:
            profiles: (pulses, samples), finely enough sampled to interpolate linearly. A range beyond
                either end takes that end's sample, so end them with zeros.
            antenna_m: (pulses, 3), in any Cartesian frame.
            near_m: The range of sample 0: one for all pulses, or one for each.
            pixels_m: (lines, pixels, 3), in the same frame, with neighbours close together.

        Returns:
            (lines, pixels) complex64.
        """


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.backproject import cpu, gpu

    _bodies: list[BackprojectKernels] = [cpu, gpu]
