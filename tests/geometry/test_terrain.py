import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.transform import Affine

from onboard import OnboardError
from onboard._geometry import beam
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._geometry.pose import pose_at
from onboard._geometry.terrain import Terrain

SIZE = 600  # more than two blocks
ROW, COLUMN = np.mgrid[:SIZE, :SIZE]
SLOPE = (100 + ROW + 2 * COLUMN).astype("f4")
DEGREES = Affine(1e-4, 0, 12, 0, -1e-4, 42)


def write(path, heights=SLOPE, crs="EPSG:4326", transform=DEGREES, attributes=None, **profile):
    bands = heights.reshape(-1, SIZE, SIZE)
    with rasterio.open(
        path, "w", "GTiff", SIZE, SIZE, len(bands), crs, transform, bands.dtype, **profile
    ) as file:
        file.write(bands)
        for name, value in (attributes or {}).items():
            setattr(file, name, value)
    return str(path)


def geodetic(row, column, crs="EPSG:4326", transform=DEGREES):
    x, y = rasterio.transform.xy(transform, row, column)
    lon_deg, lat_deg = Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return lat_deg, (lon_deg + 180) % 360 - 180


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", DEGREES),
        ("EPSG:4326", Affine(1e-4, 0, 179.97, 0, 1e-4, -17)),
        ("EPSG:4326", Affine(1e-4, 0, 240, 0, -1e-4, 35)),
        ("EPSG:32737", Affine(8, 6, 400e3, 6, -8, 9e6)),
        ("EPSG:2229", Affine(30, 0, 6.4e6, 0, -30, 1.9e6)),
        ("EPSG:3031", Affine(10, 0, 1e5, 0, -10, 2e5)),
    ],
    ids=["degrees", "south up over 180", "0 to 360", "rotated UTM", "feet", "polar"],
)
def test_a_slope_is_read_exactly_in_any_crs(tmp_path, crs, transform):
    terrain = Terrain(write(tmp_path / "dem.tif", crs=crs, transform=transform), geoid_offset_m=-30)
    row, column = np.random.default_rng(0).uniform(0, SIZE - 1, (2, 2000))
    found_m = terrain.height_m(*geodetic(row, column, crs, transform), 0)
    np.testing.assert_allclose(found_m, 70 + row + 2 * column, atol=0.01)


@pytest.mark.parametrize(
    ("options", "wanted_m"),
    [
        ({"heights": SLOPE.astype("i2"), "compress": "lzw", "tiled": True}, 1000),
        ({"attributes": {"scales": [0.1], "offsets": [-5]}}, 95),
        ({"attributes": {"units": ["ft"]}}, 304.8),
        ({"crs": "EPSG:4326+6360"}, 304.8),
    ],
)
def test_stored_values_become_metres(tmp_path, options, wanted_m):
    terrain = Terrain(write(tmp_path / "dem.tif", **options))
    assert terrain.height_m(*geodetic(300, 300), 0) == pytest.approx(wanted_m, abs=0.01)


@pytest.mark.parametrize(("mark", "declared"), [(0, 0), (-32768, None), (np.nan, None), (3.4e38, None)])
def test_voids_and_the_outside_take_the_fallback(tmp_path, mark, declared):
    terrain = Terrain(
        write(tmp_path / "dem.tif", np.where(ROW < 50, np.float32(mark), SLOPE), nodata=declared)
    )
    assert terrain.height_m(*geodetic([20, 100, 700], [0, 0, 0]), 7).tolist() == pytest.approx([7, 200, 7])


def test_the_file_names_its_datum(tmp_path):
    assert Terrain(write(tmp_path / "plain.tif")).datum is None
    assert Terrain(write(tmp_path / "geoid.tif", crs="EPSG:4326+5773")).datum == "EGM96 height"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_bytes(b""), "not a GeoTIFF"),
        (lambda path: path.write_text("<html>Not found</html>"), "not a GeoTIFF"),
        (lambda path: write(path) and path.write_bytes(path.read_bytes()[:500_000]), "not a GeoTIFF"),
        (lambda path: write(path, crs=None, transform=None), "no georeferencing"),
        (lambda path: write(path, np.zeros((3, SIZE, SIZE), "u1")), "a picture, not heights"),
        (lambda path: write(path, crs='LOCAL_CS["site",UNIT["metre",1]]'), "no place on the Earth"),
    ],
)
def test_a_file_that_is_no_dem_is_refused_with_the_cause(tmp_path, make, cause):
    make(tmp_path / "dem.tif")
    with pytest.raises(OnboardError, match=cause):
        Terrain(str(tmp_path / "dem.tif"))


def test_a_damaged_block_is_a_void_and_is_logged(tmp_path, caplog):
    path = tmp_path / "dem.tif"
    write(path, compress="deflate", tiled=True)
    with rasterio.open(path) as file:
        at = int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
    content = path.read_bytes()
    path.write_bytes(content[:at] + bytes(100) + content[at + 100 :])
    assert Terrain(str(path)).height_m(*geodetic([9, 300], [9, 300]), 7).tolist() == pytest.approx([7, 1000])
    assert "is damaged" in caplog.text


def test_the_footprint_lies_on_real_hills(shared_data):
    terrain = Terrain(str(shared_data / "dem" / "Rome-30m-DEM.tif"), 48)
    pose = pose_at(0, to_ecef(41.99, 12.465, 2100), 50 * enu_axes(41.99, 12.465)[1], 1, 100.0)
    lat_deg, lon_deg, height_m = to_geodetic(
        beam.locate(pose, 0.1, -0.2, np.linspace(2300, 3700, 50), terrain)
    )
    assert np.ptp(height_m) > 10
    np.testing.assert_allclose(height_m, terrain.height_m(lat_deg, lon_deg, np.nan), atol=2)
