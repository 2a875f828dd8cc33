import os
import tracemalloc

import numpy as np
import pytest
import rasterio
from PIL import Image
from pyproj import Transformer
from rasterio.windows import Window
from rio_cogeo.cogeo import cog_validate
from scipy import ndimage

from onboard import wire
from onboard._io.sinks import resample
from onboard._io.sinks.files import Files
from onboard._io.sinks.strips import StripRaster
from tests.io.sinks import made


def fly(out, *messages):
    files = Files(out)
    for group in messages:
        for message in [group] if isinstance(group, wire.Message) else group:
            files.write(message)
    return files.close({})


def assert_cog(path):
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])


def locate(tif, lat, lon):
    """Column and row, by GDAL's reading of the file."""
    x, y = Transformer.from_crs(4326, tif.crs, always_xy=True).transform(lon, lat)
    return np.linalg.solve(np.reshape(tif.transform, (3, 3)), [x, y, 1])[:2]


def ground(grid, count, point):
    """Level ground of power 1 with a Gaussian point, 3 m in sigma, at a latitude and longitude."""
    lat, lon = made.degrees(grid, *np.meshgrid(np.arange(grid.pixels) + 0.5, np.arange(count) + 0.5))
    distance_m = made.GEOD.inv(lon, lat, np.full_like(lon, point[1]), np.full_like(lat, point[0]))[2]
    return 1 + 1000 * np.exp(-(distance_m**2) / 18)


@pytest.mark.parametrize(
    ("place", "side", "shape"),
    [
        ({}, 1, (700, 600)),
        ({"lat": -33.9, "lon": -70.7, "epsg": 32719, "heading": 200}, -1, (300, 257)),
        ({"lat": 87.0, "lon": 120.0, "epsg": 32661}, 1, (40, 30)),
        ({"lat": -85.0, "lon": -60.0, "epsg": 5042}, -1, (1, 1)),
    ],
)
def test_one_strip_keeps_its_pixels_and_its_place(tmp_path, place, side, shape):
    grid, power = made.grid(**place, side=side, pixels=shape[1]), made.speckle(*shape)
    row, column = shape[0] // 3, shape[1] // 2
    power[row, column] = 1e4
    fly(tmp_path, grid, made.lines(grid, power, first=17))
    assert_cog(tmp_path / "image.tif")
    with rasterio.open(tmp_path / "image.tif") as tif:
        np.testing.assert_array_equal(tif.read(1), power)
        assert np.isnan(tif.nodata)
        found = locate(tif, *made.degrees(grid, column + 0.5, 17 + row + 0.5))
    np.testing.assert_allclose(found, [column + 0.5, row + 0.5], atol=1e-4)
    assert not (tmp_path / "strips").exists()


def test_channels_are_named_bands_and_gaps_are_nan(tmp_path):
    grid, hh, hv = made.grid(), made.speckle(900, 300), made.speckle(900, 300, 0.003, seed=1)
    before, after = made.lines(grid, hh[:100]), made.lines(grid, hh[600:], first=600)
    repeated = made.lines(grid, np.ones((20, 300)), first=880)
    fly(tmp_path, grid, before, made.lines(grid, hv[40:], 40, "HV"), grid, after, repeated)
    hh[100:600] = hv[:40] = np.nan
    assert_cog(tmp_path / "image.tif")
    with rasterio.open(tmp_path / "image.tif") as tif:
        assert tif.descriptions == ("HH", "HV")
        np.testing.assert_array_equal(tif.read(), [hh, hv])
    with rasterio.open(tmp_path / "image.tif", overview_level=0) as tif:
        np.testing.assert_allclose(tif.read(2), hv.reshape(450, 2, 150, 2).mean(axis=(1, 3)), rtol=1e-6)


def test_a_huge_gap_takes_no_room(tmp_path):
    grid, power = made.grid(), made.speckle(10, 300)
    fly(tmp_path, grid, made.lines(grid, power), made.lines(grid, 2 * power, first=300_000))
    assert (tmp_path / "image.tif").stat().st_size < 20e6  # of 360 MB
    assert_cog(tmp_path / "image.tif")
    with rasterio.open(tmp_path / "image.tif") as tif:
        np.testing.assert_array_equal(tif.read(1, window=Window(0, 300_000, 300, 10)), 2 * power)
        assert np.isnan(tif.read(1, window=Window(0, 150_000, 300, 10))).all()


@pytest.mark.parametrize(
    ("lat", "lon", "zones", "pixel_m"),
    [
        (50.0, 37.0, (32637, 32637), 1.5),
        (50.0, 35.998, (32636, 32637), 1.0),
        (-17.0, 179.998, (32760, 32701), 2.0),
        (-0.003, 9.0, (32732, 32632), 1.5),
        (83.997, 9.0, (32632, 32661), 1.5),
    ],
)
def test_strips_join_without_a_seam_or_a_twin(tmp_path, lat, lon, zones, pixel_m):
    first = made.grid(lat, lon, 60, epsg=zones[0])
    second = made.grid(
        *made.degrees(first, -20, 340), 85, strip=1, epsg=zones[1], pixel_m=pixel_m, pixels=200
    )
    shared, own = made.degrees(first, 60.3, 350.6), made.degrees(second, 100.2, 170.7)
    # The second pass sees the shared point 12 m off, as after a navigation error.
    displaced = made.degrees(first, 68.3, 350.6)
    second_power = ground(second, 200, displaced) + ground(second, 200, own) - 1
    fly(
        tmp_path,
        first,
        second,
        made.lines(first, ground(first, 400, shared)),
        made.lines(second, second_power),
    )
    assert_cog(tmp_path / "image.tif")
    with rasterio.open(tmp_path / "image.tif") as tif:
        power, area_m2 = tif.read(1), abs(tif.transform.determinant)
        expected = [locate(tif, *point) for point in (shared, own)]
    seen = np.isfinite(power)
    assert ndimage.label(seen)[1] == 1
    np.testing.assert_array_equal(ndimage.binary_fill_holes(seen), seen)
    assert np.nanmin(power) == pytest.approx(1, abs=0.05)
    points, count = ndimage.label(power > 1.5)
    assert count == 2
    for column, row in expected:
        excess = np.where(points == points[int(row), int(column)], power - 1, 0)
        np.testing.assert_allclose(ndimage.center_of_mass(excess), [row - 0.5, column - 0.5], atol=0.05)
        assert excess.sum() * area_m2 == pytest.approx(1000 * 18 * np.pi, rel=0.02)
    assert sorted(path.name for path in (tmp_path / "strips").iterdir()) == [
        "strip-0-HH.tif",
        "strip-1-HH.tif",
    ]


def test_resampled_speckle_keeps_its_mean_and_the_largest_strip_its_pixels(tmp_path):
    small, large = made.grid(50.02, heading=77), made.grid(strip=1)
    small_power, large_power = made.speckle(400, 300, 1.0), made.speckle(500, 300, 1e-6)
    fly(tmp_path, small, made.lines(small, small_power), large, made.lines(large, large_power))
    with rasterio.open(tmp_path / "image.tif") as tif:
        power = tif.read(1)
        column, row = locate(tif, *made.degrees(large, 0, 0)).round().astype(int)
    np.testing.assert_array_equal(power[row : row + 500, column : column + 300], large_power)
    assert np.nansum(power, dtype=float) == pytest.approx(small_power.sum(), rel=0.003)


def laps(count):
    """Passes over the same ground, each a few metres and a fraction of a degree off, with ragged edges."""
    rng = np.random.default_rng(1)
    for lap in range(count):
        grid = made.grid(*rng.normal((50, 36.2), 4e-5), rng.normal(30, 0.3), strip=lap)
        power = made.speckle(400 - lap, 300, seed=lap)
        power[np.arange(300) < rng.integers(5, 9, (len(power), 1))] = np.nan
        power[100:103] = np.nan
        yield from (grid, *made.lines(grid, power, batch=23))


def test_further_passes_add_their_slivers_without_being_resampled_whole(tmp_path, monkeypatch):
    whole_tile, tiles = resample._whole_tile, []
    monkeypatch.setattr(resample, "_whole_tile", lambda *given: tiles.append(1) or whole_tile(*given))
    fly(tmp_path / "quick", laps(12))
    assert len(tiles) <= 4
    monkeypatch.setattr(resample, "_FEW_PIXELS", 0)
    monkeypatch.setattr(StripRaster, "may_hold", lambda _, channel, low, high: np.ones(low.shape[1], bool))
    fly(tmp_path / "plain", laps(12))
    assert len(tiles) > 40
    with (
        rasterio.open(tmp_path / "quick/image.tif") as quick,
        rasterio.open(tmp_path / "plain/image.tif") as plain,
    ):
        np.testing.assert_allclose(quick.read(), plain.read(), rtol=1e-5)


def test_far_strips_stay_cheap(tmp_path):
    grids = [made.grid(), made.grid(51.0, 37.5, strip=1), made.grid(-40.0, -70.0, strip=2, epsg=32719)]
    flights = [[grid, *made.lines(grid, np.full((60 - grid.strip, 300), grid.strip + 1.0))] for grid in grids]
    paths = fly(tmp_path, *flights)
    for name, grid in zip(("image.tif", "image.tif", "image-2.tif"), grids, strict=True):
        assert tmp_path / name in paths
        assert (tmp_path / name).stat().st_size < 30e6
        with rasterio.open(tmp_path / name) as tif:
            column, row = locate(tif, *made.degrees(grid, 150, 30)).astype(int)
            assert tif.read(1, window=Window(column, row, 1, 1)) == grid.strip + 1


def test_a_crash_leaves_geotiffs(tmp_path):
    grid, power = made.grid(), made.speckle(120, 300)
    files = Files(tmp_path)
    files.write(grid)
    for count, message in enumerate(made.lines(grid, power, first=5, batch=40), start=1):
        files.write(message)
        with rasterio.open(tmp_path / "strips" / "strip-0-HH.tif") as tif:
            np.testing.assert_array_equal(tif.read(1), power[: 40 * count])
            np.testing.assert_allclose(locate(tif, *made.degrees(grid, 7, 25)), [7, 20], atol=1e-4)


def test_the_complex_image_has_its_own_file(tmp_path):
    grid = made.grid()
    field = (made.speckle(80, 300) * np.exp(1j * np.arange(300))).astype(np.complex64)
    paths = fly(tmp_path, grid, made.lines(grid, abs(field) ** 2), made.lines(grid, field))
    assert tmp_path / "complex" in paths
    with rasterio.open(tmp_path / "complex" / "strip-0-HH.tif") as tif, rasterio.open(paths[0]) as image:
        np.testing.assert_array_equal(tif.read(1), field)
        assert (tif.crs, tif.transform) == (image.crs, image.transform)


@pytest.mark.parametrize("place", [{"side": 1}, {"side": -1}, {"lat": 86.0, "lon": 100.0, "epsg": 32661}])
def test_the_picture_is_north_up_and_marks_movers_where_they_are(tmp_path, place):
    grid = made.grid(**place, pixels=400)
    south = made.degrees(grid, 200, 200)
    north, east = (made.GEOD.fwd(south[1], south[0], azimuth, 150)[1::-1] for azimuth in (0, 90))
    power = ground(grid, 400, south) + ground(grid, 400, north)
    movers = wire.Detections(t_ns=0, targets=[made.target(*north, -12, 1), made.target(*east, 12, 2)])
    fly(tmp_path, grid, made.lines(grid, power), movers)
    red, _, blue = np.moveaxis(np.asarray(Image.open(tmp_path / "image.png").convert("RGB"), int)[:-52], 2, 0)
    ring, diamond = (np.argwhere(mask).mean(axis=0) for mask in (blue - red > 100, red - blue > 100))
    spots, count = ndimage.label(ndimage.binary_erosion((red == 255) & (blue == 255), iterations=2))
    upper, lower = np.array(ndimage.center_of_mass(spots > 0, spots, range(1, count + 1)))
    np.testing.assert_allclose(ring, upper, atol=1.5)
    np.testing.assert_allclose(upper - lower, [lower[1] - diamond[1], 0], atol=2)
    assert diamond[0] == pytest.approx(lower[0], abs=2)


def test_an_image_of_nothing_but_nan_is_still_written(tmp_path):
    grid = made.grid()
    fly(tmp_path, grid, made.lines(grid, np.full((300, 300), np.nan)))
    with rasterio.open(tmp_path / "image.tif") as tif:
        assert tif.shape == (300, 300)
        assert np.isnan(tif.read(1)).all()
    assert Image.open(tmp_path / "image.png").width > 0


def test_memory_does_not_grow_with_the_flight(tmp_path):
    grid, power = made.grid(pixels=500), made.speckle(500, 500)

    def peak_bytes(out, blocks):
        tracemalloc.start()
        fly(out, grid, *(made.lines(grid, power, 500 * block, batch=250) for block in range(blocks)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    descriptors = len(os.listdir("/dev/fd"))  # noqa: PTH208
    short, long = peak_bytes(tmp_path / "short", 4), peak_bytes(tmp_path / "long", 64)
    assert long < short + 1e6  # for 60 MB more of image
    assert len(os.listdir("/dev/fd")) <= descriptors + 1  # noqa: PTH208
    assert max(Image.open(tmp_path / "long" / "image.png").size) < 2000
