"""The simulator's own FFT and phase rotation against NumPy's."""

import numpy as np
import pytest

from simulator._numerics import fft, kernels
from simulator._numerics.kernels import EchoSources, EchoWorkspace


@pytest.mark.parametrize("size", [128, 192, 256, 384, 448, 576, 640, 704, 1280, 2048, 3072, 12288])
def test_the_pulses_transform_is_a_dft(size):
    plan, rng = fft.make_plan(size), np.random.default_rng(size)
    spectrum = rng.normal(size=size) + 1j * rng.normal(size=size)
    slow = fft.planes(np.tile(spectrum[plan.bins], (8, 1)))
    first, weights = np.zeros(1, int), np.full((1, 8), 1 / 8, np.float32)
    codes = fft.planes(np.ones((1, size), complex))
    sources = EchoSources(
        np.zeros((7, 0)), slow, np.zeros((1, 11)), first, weights, np.ones(1, "c8"), first, codes
    )
    work = fft.zeros((2, size))
    workspace = EchoWorkspace(
        plan, work, plan, work, np.zeros(0, np.uint32), np.zeros((1, 64), np.float32), np.zeros(5)
    )
    out = np.empty((1, size), np.complex64)
    kernels.make_echoes(out, 0, 0, sources, workspace)
    np.testing.assert_allclose(out[0], np.fft.ifft(spectrum, norm="forward"), atol=2e-5 * size**0.5)


@pytest.mark.parametrize(("rows", "columns"), [(30, 4), (54, 64), (192, 65), (250, 200), (1024, 127)])
def test_the_clutters_profiles_are_rotated_rows_of_its_grid(rows, columns):
    rng, steps = np.random.default_rng(rows), np.arange(-rows // 3, rows // 3)
    grid = rng.normal(size=(rows, 2 * columns)).astype("f4").view("c8")
    motion, rates = rng.normal(size=(len(steps), 4)).astype("f4"), rng.normal(size=(4, columns)).astype("f4")
    wanted = np.pad(grid[steps] * np.exp(2j * np.pi * motion @ rates), ((0, 0), (5, 3)))
    out = np.ones((len(steps), 2, columns + 8), "f4")
    kernels.rotate_profiles(out, 5, grid, steps % rows, motion, rates)
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], wanted, atol=1e-3)
