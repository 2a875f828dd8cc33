"""The small pieces, against closed forms."""

import numpy as np
import pytest

from onboard._offline.stripmap.estimate import join
from onboard._offline.stripmap.fit import PathErrorFit
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.looks import excess_m
from onboard._stages.autofocus.resample import along_rows, at_points, rotate


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_interpolation_and_rotation_match_a_tone(rng):
    rows, columns = np.ogrid[:40, :61]
    tone = np.exp(2j * np.pi * (0.11 * rows + 0.23 * columns)).astype(np.complex64)
    down, across = rng.uniform(5, 34, (2, 40, 7))
    assert along_rows(tone, across) == pytest.approx(
        np.exp(2j * np.pi * (0.11 * rows + 0.23 * across)), abs=0.02
    )
    assert at_points(tone, down, across) == pytest.approx(
        np.exp(2j * np.pi * (0.11 * down + 0.23 * across)), abs=0.02
    )
    assert not along_rows(tone, across + 100).any()
    turns = rng.uniform(-50, 50, (39, 61)).astype(np.float32)  # not a whole number of vectors
    assert rotate(tone[:39].copy(), turns) == pytest.approx(tone[:39] * np.exp(2j * np.pi * turns), abs=3e-4)


def test_the_excess_range_is_right_to_a_small_part_of_a_wave(rng):
    away_m, los_m = (
        rng.uniform(-6, 6, (50, 3)),
        rng.uniform([-500, 900, -2000], [500, 4000, -1900], (20, 3)),
    )
    exact_m = np.linalg.norm(los_m - away_m[:, None], axis=2) - np.linalg.norm(los_m, axis=1)
    assert excess_m(away_m, los_m) == pytest.approx(exact_m, abs=1e-4)


def test_a_correction_integrates_its_velocity():
    t_s = 0.1 * np.arange(5, 40)
    correction = PathCorrection.integrating(0.1, 5, np.outer(t_s, [2.0, 0, -1]))
    times_s = np.array([1.03, 2.57])
    position_m, velocity_mps = correction.during(1, 3).at(times_s)
    assert velocity_mps == pytest.approx(np.outer(times_s, [2, 0, -1]))
    assert position_m[1] - position_m[0] == pytest.approx(np.diff(times_s**2) * [1, 0, -0.5])


def test_frames_join_without_a_step_and_an_hour_of_bias_leaves_the_map_in_place(rng):
    t_s = 0.1 * np.arange(36_000)
    true_mps = np.outer(np.sin(2 * t_s), [0.02, 0.05, -0.04])
    # Across the track each frame starts from a velocity of its own, and all have a bias.
    biased_mps, fits = true_mps + np.outer(t_s, [0, 0.001, 0]), []
    for first in range(0, 35_800, 128):
        offset_mps = np.array([0.01, *rng.normal(size=2)])
        fits.append(PathErrorFit(first, biased_mps[first : first + 192] + offset_mps, 99, 3, np.eye(3)[0]))
    correction = join(fits, 0.1)
    assert correction.velocity_mps[15_000:20_000] == pytest.approx(true_mps[15_000:20_000], abs=1e-3)
    assert np.abs(correction.position_m).max() < 2.5
