import numpy as np
import pytest

from onboard import wire
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._navigation.trajectory import Trajectory

ORIGIN_M, AXES = to_ecef(60, 179.999, 2000), enu_axes(60, 179.999)
RADIUS_M, SPEED_MPS = 3000.0, 50.0


def circle(t_s):
    """ECEF position and velocity of a right turn that starts northward."""
    angle = SPEED_MPS / RADIUS_M * np.asarray(t_s, float)
    sin, cos = np.sin(angle), np.cos(angle)
    position, heading = np.stack([1 - cos, sin, 0 * sin], -1), np.stack([sin, cos, 0 * sin], -1)
    return ORIGIN_M + RADIUS_M * position @ AXES, SPEED_MPS * heading @ AXES


def ns(t_s):
    return np.rint(np.multiply(t_s, 1e9)).astype(np.int64)


def give(trajectory, t_s, off_m=0.0, off_mps=0.0, velocity=True):
    position_m, velocity_mps = circle(t_s)
    lat_deg, lon_deg, height_m = map(float, to_geodetic(position_m + off_m))
    enu_mps = tuple((enu_axes(lat_deg, lon_deg) @ velocity_mps + off_mps).tolist()) if velocity else None
    fix = wire.Gps(
        t_ns=int(ns(t_s)), lat_deg=lat_deg, lon_deg=lon_deg, height_m=height_m, vel_enu_mps=enu_mps
    )
    return trajectory.add(fix)


def flown(times_s, **options):
    trajectory = Trajectory()
    assert all(give(trajectory, t_s, **options) for t_s in times_s)
    return trajectory


@pytest.mark.parametrize(("rate_hz", "velocity"), [(20, True), (1, True), (100, True), (20, False)])
def test_exact_fixes_give_the_path_between_them(rate_hz, velocity):
    trajectory, t_s = flown(np.arange(0, 10, 1 / rate_hz), velocity=velocity), np.linspace(7, 8, 99)
    path = trajectory.at(ns(t_s))
    errors_m = path.position_m - circle(t_s)[0]
    assert np.abs(errors_m).max() < 0.05
    assert np.abs(errors_m - errors_m.mean(0)).max() < 0.002
    np.testing.assert_allclose(path.velocity_mps, circle(7.5)[1], atol=0.01)
    assert not path.coasting


def test_metres_of_noise_in_position_leave_millimetres_within_an_aperture():
    rng, trajectory = np.random.default_rng(0), Trajectory()
    for t_s in np.arange(0, 30, 0.05):
        give(trajectory, t_s, rng.normal(0, 1.5, 3), rng.normal(0, 0.02, 3))
    apertures_s = np.arange(5, 29)[:, None] + np.linspace(0, 0.4, 20)
    errors_m = np.array([trajectory.at(ns(t_s)).position_m - circle(t_s)[0] for t_s in apertures_s])
    line = np.vander(np.arange(20), 2)
    bends_m = errors_m - line @ np.linalg.pinv(line) @ errors_m
    assert np.sqrt(np.mean(bends_m**2)) < 0.001
    assert np.abs(errors_m).max() < 4


def swaying(rate_hz, sway_m):
    """The RMS error of the path's vertical velocity, and its sigmas, for a sway of period 6 s."""
    trajectory, per_s = Trajectory(), 2 * np.pi / 6
    for t_s in np.arange(0, 40, 1 / rate_hz):
        off_m, off_mps = sway_m * np.sin(per_s * t_s), sway_m * per_s * np.cos(per_s * t_s)
        assert give(trajectory, t_s, off_m * AXES[2], np.array([0, 0, off_mps]))
    times_s = np.arange(15, 39, 0.13)
    paths = [trajectory.at(ns([t_s])) for t_s in times_s]
    climbs_mps = np.array([path.velocity_mps @ AXES[2] for path in paths])
    return np.std(climbs_mps - sway_m * per_s * np.cos(per_s * times_s)), paths[-1].sigmas


def test_slow_fixes_are_joined_by_a_curve_and_state_what_it_misses():
    error_mps, sigmas = swaying(1, 1.0)
    assert error_mps < 0.05  # straight lines between the velocities would leave 0.07
    assert error_mps < sigmas.rough_mps < sigmas.path_mps < 4 * error_mps
    assert swaying(1, 0.0)[1].rough_mps == swaying(10, 1.0)[1].rough_mps == 0


def test_the_lever_arm_is_forward_right_and_down():
    trajectory, t_ns = flown(np.arange(-1, 1, 0.05)), ns([0.0])
    arm_m = trajectory.at(t_ns, (1.0, 2.0, 3.0)).position_m - trajectory.at(t_ns).position_m
    np.testing.assert_allclose(arm_m @ AXES.T, [[2, 1, -3]], atol=0.001)


def test_an_outage_is_coasted_in_a_straight_line_and_then_left_behind():
    trajectory = flown([*np.arange(0, 2.01, 0.05), *np.arange(10, 12, 0.05)])
    during, after = trajectory.at(ns([5.0])), trajectory.at(ns([11.0]))
    last_m, last_mps = circle(2)
    assert during.coasting
    assert not after.coasting
    np.testing.assert_allclose(during.middle_m, last_m + 3 * last_mps, rtol=0, atol=0.02)
    np.testing.assert_allclose(after.middle_m, circle(11)[0], rtol=0, atol=0.02)
    assert trajectory.at(ns([-1.0])) is None
    assert trajectory.at(ns([200.0])) is None


def test_a_fix_that_no_aircraft_could_reach_is_refused():
    trajectory = flown(np.arange(0, 2, 0.05))
    assert not give(trajectory, 2.0, off_m=500)
    assert give(trajectory, 2.05)
    np.testing.assert_allclose(trajectory.at(ns([2.0])).middle_m, circle(2)[0], rtol=0, atol=0.01)
