import numpy as np
import pytest

from onboard._kernels import Backend
from onboard._stages.compress import Compress
from onboard.pipeline._builtin import Context
from tests.stages.compress import sweeps
from tests.stages.compress.test_receivers import PLACES_M, ground, raw, swept


def pulsed():
    z = ground(np.random.default_rng(0), 3)
    z[2, 5] = 0
    return [raw(z), raw(z * np.array([1, 0, 1])[:, None, None], number=1)]


def fmcw():
    flight = sweeps.Flight(speed_mps=10, lost=(20,), radar={"receivers_m": PLACES_M})
    return swept(flight, [flight.beats(), 0 * flight.beats(), 1j * flight.beats()])


@pytest.mark.parametrize("blocks", [pulsed, fmcw])
def test_receivers_are_compressed_and_left_out_alike_on_both_back_ends(pretend, blocks):
    expected = sweeps.through(Compress(Context()), blocks())
    pretend()
    backend = Backend("gpu")
    found = sweeps.through(Compress(Context(backend=backend)), blocks())
    assert [len(each.data) for each in (expected[0], expected[-1])] == [3, 2]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.sensor == theirs.sensor and (ours.weight == theirs.weight).all()
        np.testing.assert_allclose(backend.memory.to_host(ours.data), theirs.data, atol=2e-3)
