import numpy as np
import pytest

from onboard._kernels import Backend
from onboard._kernels.dechirp.reference import dechirped
from onboard._kernels.dechirp.selfcheck import random_tables
from onboard._kernels.selfcheck import noise


def run(backend, parts, threads=1):
    rng, entries, samples, length, gates = np.random.default_rng(parts), 37, 203, 270, 131
    sweeps, window = rng.standard_normal((20, samples, parts), np.float32), noise(rng, samples)
    tables, gating = (
        random_tables(rng, entries, 20),
        (length, rng.permutation(length)[:gates], noise(rng, gates)),
    )
    out = backend.memory.empty((entries, gates), np.complex64)
    backend.dechirp.Dechirper(*gating).run(sweeps, window, tables, out, threads)
    return backend.memory.to_host(out)[tables.rows], dechirped(sweeps, window, tables, *gating)


@pytest.mark.parametrize("parts", [1, 2])
def test_it_matches_the_reference(backend, parts):
    found, expected = run(backend, parts)
    assert np.abs(found - expected).max() < 1e-4 * expected.std()


def test_threads_change_nothing():
    assert (run(Backend(), 2, threads=3)[0] == run(Backend(), 2)[0]).all()
