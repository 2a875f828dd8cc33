import math

import numpy as np
import pytest

from onboard._geometry import beam
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._geometry.pose import pose_at


def flying(height_m=2000.0, side=1, climb_mps=0.0, roll_deg=0.0):
    velocity_mps = np.array([30, -40, climb_mps]) @ enu_axes(-33, 151)
    return pose_at(0, to_ecef(-33, 151, height_m + 150), velocity_mps, side, 150.0, math.radians(roll_deg))


@pytest.mark.parametrize(
    ("pitch_deg", "yaw_deg", "wanted_m"),
    [
        (0, 0, (0, 4000, -3000)),
        (0, 30, (2000, 2000 * math.sqrt(3), -3000)),
        (45, 0, (3000, 1000 * math.sqrt(7), -3000)),
    ],
)
def test_either_angle_moves_the_footprint_forward(pitch_deg, yaw_deg, wanted_m):
    angles_rad = math.radians(pitch_deg), math.radians(yaw_deg)
    (los_m,) = beam.footprint_m(*angles_rad, np.array([5000.0]), np.array([3000.0]))
    np.testing.assert_allclose(los_m, wanted_m, atol=1e-9)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("height_m", "within_m"), [(2000, 0.01), (790e3, 10)])
def test_the_footprint_is_on_the_ellipsoid_at_its_range_and_in_the_beams_plane(height_m, within_m, side):
    pose, ranges_m = flying(height_m, side), height_m * np.array([1.1, 1.3])
    points_m = beam.locate(pose, -0.03, 0.05, ranges_m, None)
    los_m = points_m - pose.position_m
    np.testing.assert_allclose(to_geodetic(points_m)[2], 150, atol=within_m)
    np.testing.assert_allclose(np.linalg.norm(los_m, axis=1), ranges_m)
    np.testing.assert_allclose(los_m @ (beam.antenna_axis(-0.03, 0.05) @ pose.axes), 0, atol=1e-6)
    right = np.cross(pose.velocity_mps, pose.position_m)
    assert (np.sign(los_m @ right) == side).all()


def test_the_centroid_is_the_rate_at_which_the_range_shrinks():
    pose = flying(climb_mps=3)
    points_m = beam.locate(pose, 0.1, 0.3, np.array([2300.0, 3700.0]), None)
    before_m, after_m = (
        np.linalg.norm(points_m - pose.position_m - dt_s * pose.velocity_mps, axis=1)
        for dt_s in (-5e-4, 5e-4)
    )
    found_hz = beam.centroids_hz(pose, (points_m - pose.position_m) @ pose.axes.T, 0.02)
    np.testing.assert_allclose(found_hz, 2 * (before_m - after_m) / 1e-3 / 0.02, rtol=1e-5)
    assert (found_hz > 0).all()


@pytest.mark.parametrize("side", [1, -1])
def test_roll_raises_the_beam_on_either_side(side):
    pose = flying(side=side, roll_deg=20)
    axes = beam.elevation_axes(pose, 0, 0, math.radians(40)) @ pose.axes.T
    np.testing.assert_allclose(axes, [[0, math.sqrt(0.75), -0.5], [0, 0.5, math.sqrt(0.75)]], atol=1e-12)


def test_the_elevation_plane_is_normal_to_the_long_axis():
    pose = flying()
    axes = np.vstack([beam.antenna_axis(0.2, -0.4) @ pose.axes, beam.elevation_axes(pose, 0.2, -0.4, 0.7)])
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-12)


def test_the_beamwidth_is_one_way_at_half_power():
    assert beam.two_way_amplitude(0.01, 0.02) == pytest.approx(0.5, abs=1e-3)
