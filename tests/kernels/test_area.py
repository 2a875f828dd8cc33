import numpy as np

from onboard._kernels.area import reference, selfcheck


def test_looks_match_the_float64_reference(backend):
    ring, *rest = selfcheck.arguments(np.random.default_rng(1))
    expected = reference.sum_looks(ring, *rest)
    found = backend.area.sum_looks(backend.memory.to_device(ring), *rest, threads=2)
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()
