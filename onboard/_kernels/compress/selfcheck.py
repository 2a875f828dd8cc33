import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    pulses, samples, results = 7, 301, []
    compressor = backend.compress.Compressor(noise(rng, 3, 768), samples, noise(rng, samples), 2000.0)
    tones = np.linalg.qr(noise(rng, samples, 2))[0].T
    weights = rng.uniform(0.5, 2, samples)
    correction = compressor.correction(np.array([3, -5, 0.1, 0.9]), tones / weights, tones * weights)
    for kind in (np.int16, np.float32):
        iq = rng.integers(-2048, 2048, (pulses, samples, 2)).astype(kind)
        rows, delays = rng.permutation(pulses).astype(np.int32), rng.uniform(-3, 3, pulses).astype(np.float32)
        out = backend.memory.empty((pulses, GATES), np.complex64)
        tables = rows, rows % 3, delays, noise(rng, pulses)
        results += list(
            compressor.run([iq[:2], iq[2:]], correction, *tables, (3, GATES - 2), out, 1).result()
        )
        results.append(backend.memory.to_host(out))
    return results
