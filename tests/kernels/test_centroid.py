import numpy as np
import pytest

from onboard._benchmark.kernels import error_db
from onboard._kernels.centroid.reference import correlated
from onboard._kernels.selfcheck import noise


@pytest.mark.parametrize(
    ("held", "pulses", "gates", "count"), [(0, 2, 1, 1), (5, 9, 33, 7), (40, 41, 131, 64)]
)
def test_correlations_match_their_definition(backend, held, pulses, gates, count):
    rng = np.random.default_rng(gates)
    data, weights = noise(rng, held + pulses, gates), noise(rng, 3, count)
    pairs = rng.integers(held + pulses, size=(3, count, 2), dtype=np.int32)
    found = backend.centroid.correlate(
        *map(backend.memory.to_device, np.split(data, [held])), pairs, weights
    ).result()
    wanted = correlated(data, pairs, weights)
    assert error_db(found, wanted) < -120
    np.testing.assert_allclose(found, wanted, atol=1e-4)
