import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    before, data = (backend.memory.to_device(noise(rng, pulses, GATES)) for pulses in (5, 9))
    pairs = rng.integers(14, size=(3, 21, 2), dtype=np.int32)
    return [backend.centroid.correlate(before, data, pairs, noise(rng, 3, 21)).result()]
