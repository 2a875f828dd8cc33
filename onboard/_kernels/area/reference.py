"""A slow float64 version of the kernel, for the tests."""

import numpy as np

from onboard._kernels.area import LookBatch


def sum_looks(
    ring: np.ndarray,
    slot: int,
    antenna_m: np.ndarray,
    near_m: float,
    sample_m: float,
    wavelength_m: float,
    looks: LookBatch,
) -> np.ndarray:
    sums, ranges_m = (
        np.zeros(looks.offset_m[:, 0].shape, complex),
        near_m + sample_m * np.arange(ring.shape[1]),
    )
    for look, first in enumerate(looks.first):
        pixels_m = looks.centre_m[look] + looks.offset_m[look].T
        for pulse, weight in enumerate(looks.weights[looks.bounds[look] : looks.bounds[look + 1]], first):
            range_m = np.linalg.norm(pixels_m - antenna_m[pulse], axis=1)
            echo = np.interp(range_m, ranges_m, ring[(slot + pulse) % len(ring)])
            sums[look] += weight * echo * np.exp(4j * np.pi * range_m / wavelength_m)
    return sums
