import numpy as np
import pytest

from onboard._kernels import Backend
from onboard._kernels.dechirp.reference import dechirped
from onboard._kernels.dechirp.selfcheck import random_tables
from onboard._kernels.selfcheck import noise
from onboard._settings import Settings
from onboard._stages.compress import Compress
from onboard.pipeline._builtin import Context
from tests.kernels.conftest import on_gpus
from tests.stages.compress import sweeps, test_baseband


def run(backend, parts, threads=1):
    rng, entries, samples, length, gates = np.random.default_rng(parts), 37, 203, 270, 131
    given, window = rng.standard_normal((20, samples, parts), np.float32), noise(rng, samples)
    tables, gating = (
        random_tables(rng, entries, 20),
        (length, rng.permutation(length)[:gates], noise(rng, gates)),
    )
    out = backend.memory.empty((entries, gates), np.complex64)
    backend.dechirp.Dechirper(*gating).run(given, window, tables, out, threads)
    return backend.memory.to_host(out)[tables.rows], dechirped(given, window, tables, *gating)


@pytest.mark.parametrize("parts", [1, 2])
def test_it_matches_the_reference(backend, parts):
    found, expected = run(backend, parts)
    assert np.abs(found - expected).max() < 1e-4 * expected.std()


def test_threads_change_nothing():
    assert (run(Backend(), 2, threads=3)[0] == run(Backend(), 2)[0]).all()


@on_gpus
def test_the_stage_makes_the_same_of_sweeps_and_of_real_pulses_on_the_gpu(backend):
    flight = sweeps.Flight(speed_mps=12.0, real=True, samples=500, sweeps=30, lost=(4, 5))
    pulses = test_baseband.real_block(test_baseband.NARROW, 25e6, late=(0.0, 0.0)).replace(epoch_ns=1)
    found, expected = (
        sweeps.through(Compress(Context(Settings(ranges_m=(100, 3000)), each)), [*flight.blocks(), pulses])
        for each in (backend, Backend())
    )
    assert len(found) == 4
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(backend.memory.to_host(ours.data), theirs.data, atol=0.01)
