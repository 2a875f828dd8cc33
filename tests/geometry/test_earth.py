import math

import numpy as np
import pytest
from pyproj import Geod, Transformer

from onboard._geometry.earth import curvature_radius_m, enu_axes, to_ecef, to_geodetic
from onboard._geometry.grid import MapGrid, map_code
from onboard._geometry.pose import pose_at

A_M = 6_378_137.0
B_M = A_M * (1 - 1 / 298.257223563)
PLACES = [(0, 0), (49.9, 36.3), (-33, 151), (61, -150), (-17, 179.999), (-0.001, -180), (87, 10), (-85, -100)]


@pytest.mark.parametrize(
    ("geodetic", "ecef_m"),
    [
        ((0, 0, 0), (A_M, 0, 0)),
        ((0, 90, 100), (0, A_M + 100, 0)),
        ((0, 180, -50), (50 - A_M, 0, 0)),
        ((90, 0, 0), (0, 0, B_M)),
        ((-90, 77, 8e5), (0, 0, -B_M - 8e5)),
    ],
)
def test_points_that_the_ellipsoid_defines(geodetic, ecef_m):
    np.testing.assert_allclose(to_ecef(*geodetic), ecef_m, atol=1e-6)
    lat_deg, _, height_m = to_geodetic(np.array(ecef_m, float))
    assert (lat_deg, height_m) == pytest.approx(geodetic[::2], abs=1e-6)


@pytest.mark.parametrize(("highest_m", "within_m"), [(10e3, 1e-5), (900e3, 0.02)])
def test_coordinates_survive_a_round_trip(highest_m, within_m):
    geodetic = np.random.default_rng(0).uniform([-90, -180, -500], [90, 180, highest_m], (500, 3))
    points_m = to_ecef(*geodetic.T)
    np.testing.assert_allclose(to_ecef(*to_geodetic(points_m)), points_m, rtol=0, atol=within_m)
    np.testing.assert_allclose(to_ecef(*to_geodetic(points_m[7])), points_m[7], rtol=0, atol=within_m)


@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_east_north_and_up_are_where_the_coordinates_grow(lat, lon):
    steps_m = to_ecef([lat, lat + 1e-6, lat], [lon + 1e-6, lon, lon], [0, 0, 1]) - to_ecef(lat, lon, 0)
    directions = steps_m / np.linalg.norm(steps_m, axis=1, keepdims=True)
    np.testing.assert_allclose(enu_axes(lat, lon), directions, atol=1e-6)


def test_the_radii_of_curvature_at_the_equator_and_the_pole():
    assert curvature_radius_m(0, math.pi / 2) == pytest.approx(A_M)
    assert curvature_radius_m(0, 0) == pytest.approx(B_M**2 / A_M)
    assert curvature_radius_m(90, 1) == pytest.approx(A_M**2 / B_M)


@pytest.mark.parametrize("side", [1, -1])
def test_flying_east_the_right_side_is_south(side):
    # At latitude and longitude 0, ECEF x is up, y east and z north.
    pose = pose_at(0, np.array([A_M + 2000, 0, 0]), np.array([3.0, 50, 0]), side, 0.0)
    np.testing.assert_allclose(pose.axes, [[0, 1, 0], [0, 0, -side], [1, 0, 0]], atol=1e-12)
    assert (pose.track_rad, pose.speed_mps, pose.climb_mps) == pytest.approx((math.pi / 2, 50, 3))
    assert pose.height_m == pytest.approx(2000)


@pytest.mark.parametrize(
    ("lat", "lon", "code"),
    [
        (50, 35.999, 32636),
        (50, 36, 32637),
        (-1, 179.9, 32760),
        (1, 180, 32601),
        (85, 0, 5041),
        (-81, 0, 5042),
    ],
)
def test_the_map_is_the_local_zone(lat, lon, code):
    assert map_code(lat, lon) == code


def test_a_zones_origin_is_half_a_million_metres_east():
    grid = MapGrid(to_ecef(0, 3, 0), np.array([0, 0, 1.0]), 1, 2.0)
    assert grid.code == 32631
    assert grid.transform == pytest.approx((2, 0, 499_999, 0, 2, -1), abs=1e-6)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_lines_run_along_the_track_and_pixels_toward_the_side(lat, lon, side):
    east, north, _ = enu_axes(lat, lon)
    grid = MapGrid(to_ecef(lat, lon, 0), 0.6 * east + 0.8 * north, side, 1.5)
    lat_deg, lon_deg = grid.geodetic(np.array([100, 0]), np.array([0, 100]))
    azimuth_deg, _, length_m = Geod(ellps="WGS84").inv([lon, lon], [lat, lat], lon_deg, lat_deg)
    track_deg = math.degrees(math.atan2(0.6, 0.8))
    assert list(azimuth_deg) == pytest.approx([track_deg, track_deg + 90 * side], abs=0.001)
    assert list(length_m) == pytest.approx([150, 150], rel=0.007)


@pytest.mark.parametrize(("lat", "lon"), PLACES)
def test_the_stated_transform_puts_pixels_where_they_are(lat, lon):
    grid = MapGrid(to_ecef(lat, lon, 0), enu_axes(lat, lon)[0], -1, 1.5)
    grid.shift(-300, 20)
    line, pixel = np.array([[0, 40_000, 7.5], [0, 1500, -3]])
    lat_deg, lon_deg = grid.geodetic(line, pixel)
    a, b, c, d, e, f = grid.transform
    wanted = a * (pixel + 0.5) + b * (line + 0.5) + c, d * (pixel + 0.5) + e * (line + 0.5) + f
    found = Transformer.from_crs(4326, grid.code, always_xy=True).transform(lon_deg, lat_deg)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-3)
    np.testing.assert_allclose(grid.places(to_ecef(lat_deg, lon_deg, 900)).T, [line, pixel], atol=1e-3)


def test_a_grid_reaches_a_little_beyond_its_zone_even_over_longitude_180():
    grid = MapGrid(to_ecef(-17, 179, 0), enu_axes(-17, 179)[0], 1, 1.5)
    assert [grid.suits(to_ecef(-17, lon, 0)) for lon in (173, -179, -178, 172)] == [True, True, False, False]
