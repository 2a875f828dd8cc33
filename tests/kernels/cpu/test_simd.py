import numpy as np
from numba import complex64, float32

from onboard._kernels.cpu import phasors, simd
from onboard._kernels.cpu.jit import given, kernel, written


@kernel(given(float32), given(complex64), written(complex64, 2))
def _turn(turns, values, out):
    for k in range(0, len(turns), simd.LANES):
        cos, sin = phasors.phasor(simd.load(simd.pointer(turns), k))
        real, imag = simd.load_complex(simd.pointer(values), 2 * k)
        real, imag = phasors.times(real, imag, cos, sin)
        simd.store_complex(simd.pointer(out[0]), 2 * k, cos, sin)
        simd.store_complex(simd.pointer(out[1]), 2 * k, real, imag)


def test_phasors_and_their_products_are_as_accurate_as_stated():
    turns = np.linspace(-3, 3, 4096, dtype=np.float32)
    values, out = np.exp(0.37j * np.arange(4096)).astype(np.complex64), np.empty((2, 4096), np.complex64)
    _turn(turns, values, out)
    wanted = np.exp(2j * np.pi * turns.astype(float)) * [np.ones(4096), values]
    assert 20 * np.log10(np.sqrt(np.mean(np.abs(out - wanted) ** 2))) < -85
    assert np.abs(out - wanted).max() < 2e-4


@kernel(given(float32), given(float32), written(float32, 2))
def _pick(values, places, out):
    at = simd.truncate(simd.load_wide(simd.pointer(places), 0))
    simd.add_to(simd.pointer(out[0]), 0, 2 * simd.permute(simd.load_wide(simd.pointer(values), 0), at))
    for n, picked in enumerate(simd.gather_pairs(simd.pointer(values), 3, at)):
        simd.store(simd.pointer(out[1 + n]), 0, picked + simd.splat_wide(0.5))


def test_wide_vectors_pick_lanes_and_neighbours():
    rng, out = np.random.default_rng(0), np.ones((3, simd.WIDE), np.float32)
    values, places = rng.random(32, np.float32), rng.integers(simd.WIDE, size=simd.WIDE)
    _pick(values, places.astype(np.float32), out)
    np.testing.assert_allclose(
        out, [1 + 2 * values[places], values[places + 3] + 0.5, values[places + 4] + 0.5]
    )
