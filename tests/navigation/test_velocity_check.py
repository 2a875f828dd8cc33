"""Sound receivers must never be told that their velocities disagree with their positions."""

import numpy as np
import pytest
import scipy.signal

from onboard import wire
from onboard._io.navigation_logs.log import read_navigation
from onboard._navigation.velocity_check import VelocityCheck


def share_alerted(fixes):
    check = VelocityCheck()
    return np.mean([check.add(fix) or bool(check.alert) for fix in fixes])


def circling(rate_hz, correlation_s, lag_s=0.0, course_error_deg=0.0):
    """Ten minutes of a turn at 3° a second, with positions good to 2 m and velocities to 0.05 m/s."""
    rng, t_s, turn = np.random.default_rng(0), np.arange(0, 600, 1 / rate_hz), np.radians(3)
    kept = np.exp(-1 / (rate_hz * correlation_s))
    errors_m = scipy.signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(0, 2, (3, len(t_s))))
    east_m, north_m, up_m = errors_m + 50 / turn * np.array(
        [1 - np.cos(turn * t_s), np.sin(turn * t_s), 0 * t_s]
    )
    courses = turn * (t_s - lag_s) + np.radians(course_error_deg)
    velocities = 50 * np.array([np.sin(courses), np.cos(courses), 0 * t_s]) + rng.normal(
        0, 0.05, errors_m.shape
    )
    for k, t in enumerate(t_s):
        place = {"lat_deg": north_m[k] / 110_574, "lon_deg": east_m[k] / 111_319, "height_m": up_m[k]}
        yield wire.Gps(t_ns=10**18 + round(t * 1e9), vel_enu_mps=tuple(velocities[:, k]), **place)


@pytest.mark.parametrize(
    ("rate_hz", "correlation_s", "lag_s"), [(1, 100, 0), (10, 100, 0.3), (10, 10, 0), (10, 0.01, 0)]
)
def test_noise_wander_and_lag_raise_nothing(rate_hz, correlation_s, lag_s):
    assert share_alerted(circling(rate_hz, correlation_s, lag_s)) == 0


def test_a_magnetic_course_shows_through_them():
    assert share_alerted(circling(10, 100, course_error_deg=5)) > 0.5


@pytest.mark.parametrize("name", ["NmeaSampleData.txt", "220114_0121.ubx"])
def test_real_receivers_raise_nothing(shared_data, name):
    fixes = [
        each
        for each in read_navigation(shared_data / "gnss" / name, 16 * 10**17, 0, [])
        if each.topic == "gps"
    ]
    assert sum(bool(fix.vel_enu_mps) for fix in fixes) > 600 and share_alerted(fixes) == 0
