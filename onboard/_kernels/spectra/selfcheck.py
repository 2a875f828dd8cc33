import numpy as np

from onboard._kernels import Backend
from onboard._kernels.selfcheck import GATES, noise


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    points = 256
    pulses = noise(rng, points, GATES)
    for gate, frequency in ((9, 0.1), (40, -0.333), (70, 0.001)):
        pulses[:, gate - 1 : gate + 2] += np.outer(
            np.exp(2j * np.pi * frequency * np.arange(points)), [1, 2, 1.4]
        )
    pieces = [backend.memory.to_device(piece) for piece in (pulses[:37], pulses[37:])]
    taper = np.hanning(points).astype(np.complex64)
    centres = rng.integers(points, size=GATES, dtype=np.int32)
    spectra = backend.spectra.Spectra(points, GATES)
    search = spectra.search(pieces, taper, centres, (2, GATES), stride=2, threshold=30.0, leakage=1e-5)
    hits, floor, clutter = search.result()
    cells = spectra.sample(pieces, taper, centres[:, None] + np.arange(-9, 10, dtype=np.int32)).result()
    assert hits is not None
    return [*hits[np.argsort(hits[:, 0])].T, floor, clutter, cells]
