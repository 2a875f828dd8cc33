import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    antenna_m = np.linspace([-20, -8000, 6000], [20, -8000, 6000], 270)
    pixels_m = np.stack([*np.mgrid[:19, :21] * 0.4, rng.random((19, 21))], axis=-1)
    return [backend.backproject.backproject(noise(rng, 270, GATES), antenna_m, 9990.0, 0.3, 0.03, pixels_m)]
