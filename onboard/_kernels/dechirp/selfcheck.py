import numpy as np

from onboard._kernels import Backend
from onboard._kernels.dechirp import TAPS, TERMS, SweepTables
from onboard._kernels.selfcheck import GATES, noise


def random_tables(rng: np.random.Generator, entries: int, sweeps: int) -> SweepTables:
    return SweepTables(
        rng.permutation(entries).astype(np.int32),
        rng.integers(0, sweeps, (entries, TAPS), np.int32),
        noise(rng, entries, TAPS) * (rng.random((entries, TAPS)) < 0.8),
        rng.standard_normal((entries, TAPS, TERMS), np.float32),
    )


def trial(backend: Backend, rng: np.random.Generator) -> list[np.ndarray]:
    entries, samples, length, results = 7, 301, 384, []
    dechirper = backend.dechirp.Dechirper(length, rng.permutation(length)[:GATES], noise(rng, GATES))
    for parts in (1, 2):
        sweeps = rng.standard_normal((9, samples, parts), np.float32)
        out = backend.memory.empty((entries, GATES), np.complex64)
        dechirper.run(sweeps, noise(rng, samples), random_tables(rng, entries, len(sweeps)), out, 1)
        results.append(backend.memory.to_host(out))
    return results
