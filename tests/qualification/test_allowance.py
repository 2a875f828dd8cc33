"""The realistic limits, against figures worked out by hand and against a random process."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from onboard._qualification.allowance import Allowance
from onboard._stages.imaging.blur import blur_m

# At this range the incidence has a cosine of 0.6 and a cotangent of 0.75.
ORDINARY = Allowance(1.5, 0.02, 4.0, 50.0, 3000.0, np.array([5000.0]), np.zeros(2), 0.02)
PERFECT = replace(ORDINARY, position_sigma_m=0, velocity_sigma_mps=0, height_sigma_m=0)


def limits(allowed):
    places = allowed.map_m(0.5), allowed.along_m(5), allowed.range_m(1.5)
    return *places, allowed.speed_mps(0.1), allowed.angle_deg(0.05)


def test_perfect_navigation_keeps_every_limit():
    assert (*limits(PERFECT), PERFECT.width_m(3, 45)) == (0.5, 5, 1.5, 0.1, 0.05, 3.3)


def test_an_ordinary_gps_widens_each_by_its_formula():
    assert limits(ORDINARY) == (6.27, 6.25, 4.5, 0.104, 0.0607)


def test_an_error_of_height_under_pitch_looks_like_one_of_pitch():
    # The footprint lies H·tan α ahead, so δα is sin α·cos α·δH/H.
    swath = {"ranges_m": np.array([5000.0, 6000.0]), "mount_rad": np.radians([30, 0])}
    expected_deg = 1.5 * np.degrees(3**0.5 / 4 * 4 / 3000)
    pitched = replace(ORDINARY, velocity_sigma_mps=0, **swath)
    assert pitched.angle_deg(0) == pytest.approx(expected_deg, rel=0.01)


@pytest.mark.parametrize("looks", [1, 45])
def test_the_blur_is_the_spread_of_a_gauss_markov_error_over_the_aperture(looks):
    kept, steps = np.exp(-0.01 / 2), round(50 * (looks / 2 + 0.2))  # of 10 ms, for a look of 0.5 s
    white = np.random.default_rng(0).normal(size=(1000, steps)) * np.sqrt(1 - kept**2)
    white[:, 0] /= np.sqrt(1 - kept**2)
    shifts_m = 5000 / 50 * 0.02 * lfilter([1], [1, -kept], white)
    spread_m = np.sqrt(shifts_m.var(axis=1).mean())
    assert blur_m(0.02, 5000, 50, 0.005, looks) == pytest.approx(2.355 * spread_m, rel=0.05)
