import numpy as np

from onboard._kernels.area import reference, selfcheck


def test_looks_match_the_float64_reference(backend):
    echoes, *rest = selfcheck.arguments(backend, np.random.default_rng(1))
    expected = reference.sum_looks(echoes.samples(), *rest)
    found = backend.area.sum_looks(echoes, *rest, threads=2)
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()
