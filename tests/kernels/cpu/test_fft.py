import numpy as np
from numba import complex64, float32, int64

from onboard._kernels.cpu import fft
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._kernels.cpu.simd import WIDE, pointer


def test_transforms_of_every_radix_match_numpy_and_come_back():
    @kernel(written(float32, 4), given(int64, 2), given(complex64))
    def transform(work, steps, twiddles):
        fft.forward(pointer(work[0]), steps, twiddles)
        fft.inverse(pointer(work[1]), steps, twiddles)

    for length in (1, 2, 3, 5, 24, 30, 45, 100, 1024, 1500):
        plan, points = fft.plan(length), np.random.default_rng(1).normal(size=(length, 2, WIDE))
        bins = np.fft.fft(points[:, 0] + 1j * points[:, 1], axis=0)[plan.order]
        scrambled = np.stack([bins.real, bins.imag], 1)
        work = np.array([points, scrambled], np.float32)
        transform(work, plan.steps, plan.twiddles)
        np.testing.assert_allclose(work[0], scrambled, atol=3e-6 * length**0.5)
        np.testing.assert_allclose(work[1] / length, points, atol=3e-6)
