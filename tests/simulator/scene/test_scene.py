"""Pictures, terrain, the landscape and routes."""

import json

import numpy as np
import pytest
import rasterio
from PIL import Image
from pyproj import Geod, Transformer

from simulator import SimulatorError
from tests.simulator.reference import CLEAN, SMALL, compressed, fly, topic

GEOD = Geod(ellps="WGS84")


def sigma0(flight, xy_m):
    ground = flight._world.ground
    return ground.surface(np.mean(xy_m, 0), xy_m - np.mean(xy_m, 0), np.array([0, -2000.0, 2000]))[0]


def write_tiff(path, values, transform, crs=4326, **more):
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **shape, **more) as file:
        file.write(values, 1)
    return str(path)


@pytest.mark.parametrize(("look", "far_is_bright"), [("right", True), ("left", False)])
def test_a_picture_lies_as_seen_from_above_with_the_flight_upward(tmp_path, look, far_is_bright):
    pixels = np.full((200, 200, 3), 20, np.uint8)
    pixels[:100, 100:] = 200  # ahead and to the right
    Image.fromarray(pixels).save(tmp_path / "scene.png")
    changes = {"scene.kind": "picture", "scene.picture": tmp_path / "scene.png", "duration_s": 2}
    changes |= {"radar.look": look, "radar.waveform.chips": 255}
    power = np.abs(compressed(fly(SMALL | CLEAN | changes))[2]) ** 2
    quarters = np.array([[part[:, :24].mean(), part[:, 40:].mean()] for part in (power[:400], power[1600:])])
    assert quarters.argmax() == 2 + far_is_bright
    assert quarters.max() > 10 * np.sort(quarters.ravel())[-2]


def test_a_geotiff_in_decibels_is_sigma0_at_its_own_place(tmp_path):
    values = np.full((60, 60), -20, np.float32)
    values[20:30, 40:50] = -3
    corner = rasterio.Affine(1e-4, 0, 36.328, 0, -1e-4, 49.903)
    flight = fly(
        SMALL | {"scene.kind": "uniform", "scene.picture": write_tiff(tmp_path / "s.tif", values, corner)}
    )
    xy_m = flight._world.map.xy([49.9005, 49.9005], [36.3325, 36.3305])
    assert 10 * np.log10(sigma0(flight, xy_m)) == pytest.approx([-3, -20], abs=1e-3)


def test_a_real_photograph_is_laid_on_its_own_projection(shared_data):
    path = shared_data / "scenes" / "NAIP-VA-b1.tiff"
    with rasterio.open(path) as file:
        values, (rows, columns) = file.read(1).astype(float), np.mgrid[5:500:37, 5:590:41].reshape(2, -1)
        lon, lat = Transformer.from_crs(file.crs, 4326, always_xy=True).transform(*file.xy(rows, columns))
    place = {"flight.lat_deg": np.mean(lat), "flight.lon_deg": np.mean(lon) - 0.025}
    flight = fly(SMALL | place | {"scene.kind": "picture", "scene.picture": path})
    expected = 10**-1.5 * values[rows, columns] ** 2 / np.mean(values**2)
    np.testing.assert_allclose(sigma0(flight, flight._world.map.xy(lat, lon)), expected, rtol=1e-4)
    with pytest.raises(
        SimulatorError, match=r"never lights scene\.picture, which lies about latitude 37\.99"
    ):
        fly(SMALL | {"scene.kind": "picture", "scene.picture": path})


@pytest.mark.parametrize(("name", "height_m"), [("SanAnd_dem.tif", 179.51), ("Rome-30m-DEM.tif", 74)])
def test_real_terrain_carries_reflectors_and_the_altimeter(shared_data, name, height_m):
    path = shared_data / "dem" / name
    with rasterio.open(path) as file:
        lon, lat = file.xy(100, 50)
    changes = {"flight.lat_deg": lat, "flight.lon_deg": lon, "flight.heading_deg": 80, "scene.dem": path}
    changes |= {"scene.geoid_offset_m": 10, "reflectors": [{"lat_deg": lat, "lon_deg": lon}]}
    flight = fly(SMALL | CLEAN | changes)
    truth = flight.truth()
    assert truth["reflectors"][0]["height_m"] == pytest.approx(height_m + 10, abs=0.02)
    last = [each for each in topic(flight, "altimeter") if each["t_ns"] in truth["track"]["t_ns"]][-1]
    at = truth["track"]["t_ns"].index(last["t_ns"])
    assert last["height_m"] == pytest.approx(
        truth["track"]["height_m"][at] - truth["track"]["ground_height_m"][at]
    )
    assert abs(last["height_m"] - 2000) > 0.1


def test_a_ridge_lays_over_toward_the_radar_and_casts_a_shadow(tmp_path):
    heights = np.zeros((40, 800), np.float32)
    heights[:, 440:452] = 150  # a wall from 2200 to 2260 m east of the track
    corner = rasterio.Affine(5, 0, 0, 0, -20, 400)
    crs = "+proj=aeqd +lat_0=49.9 +lon_0=36.3 +ellps=WGS84"
    changes = {"scene.kind": "uniform", "scene.dem": write_tiff(tmp_path / "dem.tif", heights, corner, crs)}
    changes |= {"radar.gates": 320, "radar.near_range_m": 2780, "duration_s": 0.5}
    changes |= {"radar.waveform": {"kind": "lfm", "bandwidth_hz": 80e6, "duration_s": 1e-6}}
    _, ranges_m, data = compressed(fly(SMALL | CLEAN | changes))

    def level(near_m, far_m):
        chosen = (ranges_m > near_m + 8) & (ranges_m < far_m - 8)
        return np.mean(np.abs(data[:, chosen]) ** 2 * ranges_m[chosen] ** 3)

    top_m, foot_m, edge_m = np.hypot(2202, 1850), np.hypot(2198, 2000), np.hypot(2258, 1850)
    lit_again_m = np.hypot(2258 * 2000 / 1850, 2000)
    assert level(top_m, edge_m) / level(2780, top_m) == pytest.approx(2, rel=0.25)
    assert level(foot_m + 10, lit_again_m - 10) < 0.02 * level(2780, top_m)
    assert level(lit_again_m, 3260) > 0.6 * level(2780, top_m)

    hidden = {"scene.kind": "empty", "reflectors": [{"along_m": 10, "across_m": 2350}]}
    assert not compressed(fly(SMALL | CLEAN | changes | hidden))[2].any()


def test_the_landscape_is_endless_seeded_and_textured():
    xy_m = np.mgrid[:400:4, :400:4].reshape(2, -1).T.copy() + np.array([5e5, 2500.0])
    one, again, other = (
        sigma0(fly(SMALL | {"scene.kind": "landscape", "seed": seed}), xy_m) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(one, again)
    assert np.std(10 * np.log10(one)) > 3
    assert np.mean(one != other) > 0.5


def test_lakes_clearings_and_the_scenes_size_take_clutter_away():
    changes = {"scene.kind": "uniform", "scene.lakes": [[40, 60]], "scene.size_m": 200}
    flight = fly(SMALL | changes | {"reflectors": [{"along_m": 0, "across_m": 2230, "clear_m": 10}]})
    xy_m = np.array([[20.0, 2230], [50, 2230], [5, 2230], [130, 2230]])
    assert sigma0(flight, xy_m) == pytest.approx([10**-1.5, 10**-3.4, 0, 0])


def test_traffic_drives_on_the_roads_and_is_in_the_truth():
    changes = {"scene.kind": "landscape", "scene.traffic_per_km": 10, "duration_s": 20, "radar.gates": 512}
    flight = fly(SMALL | changes)
    seen = [crossing for car in flight.truth()["traffic"] for crossing in car["crossings"]]
    assert len(seen) > 10
    assert all(8 < np.linalg.norm(crossing["vel_enu_mps"]) < 26 for crossing in seen)
    levels = [sigma0(flight, flight._world.map.xy([car["lat_deg"]], [car["lon_deg"]]))[0] for car in seen]
    assert max(levels) < 10**-2.1


def test_a_picture_takes_the_place_of_the_landscape_and_of_its_traffic(tmp_path):
    Image.new("L", (8, 8), 100).save(tmp_path / "grey.png")
    changes = SMALL | {"scene.traffic_per_km": 30, "duration_s": 20, "scene.picture": tmp_path / "grey.png"}
    assert not fly(changes | {"scene.kind": "landscape", "radar.gates": 512}).truth()["traffic"]
    with pytest.raises(SimulatorError, match=r"would hide scene\.picture"):
        fly(changes | {"scene.kind": "empty"})


def test_movers_drive_routes_to_and_fro(tmp_path):
    start = (36.33, 49.9)
    end = GEOD.fwd(*start, 90, 30)[:2]
    line = {"type": "LineString", "coordinates": [[*start, 150], end]}
    feature = {"type": "Feature", "geometry": line, "properties": {"Speed_mps": "10", "name": "lorry"}}
    (tmp_path / "r.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]}), "utf-8-sig"
    )
    movers = [
        {"geojson": tmp_path / "r.geojson", "speed_mps": 3},
        {"route": [start[::-1], end[::-1]], "speed_mps": 10},
    ]
    for mover in fly(SMALL | {"movers": movers, "duration_s": 6}).truth()["movers"]:
        track = mover["track"]
        from_start_m = GEOD.inv([start[0]] * 7, [start[1]] * 7, track["lon_deg"], track["lat_deg"])[2]
        assert from_start_m == pytest.approx([0, 10, 20, 30, 20, 10, 0], abs=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"type": "Point", "coordinates": [36, 50]}', "holds no LineString"),
        ('{"type": "LineString", "coordinates": [[300000, 5500000], [300100, 5500000]]}', "not in degrees"),
        ('{"type": "LineString", "coordinates": [[49.9, 36.33], [49.9, 36.34]]}', "longitude first"),
        ('{"type": "LineString", "coordinates": [[36.3, 49.9]]}', "two different points"),
        ('{"type": "LineString", "coordinates": [[36.3, 49.9], ', "not valid JSON"),
        ("[1, 2]", "not GeoJSON"),
    ],
)
def test_a_bad_route_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "r.geojson").write_text(text)
    with pytest.raises(SimulatorError, match=rf"movers\[0\].*{cause}"):
        fly(SMALL | {"movers": [{"geojson": tmp_path / "r.geojson", "speed_mps": 5}]})


def test_bad_and_oversized_rasters_are_refused(tmp_path):
    (tmp_path / "text.png").write_text("not a picture")
    Image.new("L", (8, 8)).save(tmp_path / "black.png")
    Image.new("1", (9000, 9000)).save(tmp_path / "large.png")
    for key, name, cause in (
        ("picture", "text.png", "cannot be read as an image"),
        ("picture", "black.png", "is black"),
        ("picture", "large.png", "8192 × 8192"),
        ("dem", "black.png", "does not say where it lies"),
        ("dem", "missing.tif", "no such file"),
    ):
        with pytest.raises(SimulatorError, match=cause):
            fly(SMALL | {"scene.kind": "uniform", f"scene.{key}": tmp_path / name})


def test_taller_trees_cast_the_shadows_that_a_lower_radar_gives():
    xy_m = np.mgrid[900:1000:1.5, 2000:2100:1.5].reshape(2, -1).T
    middle_m = xy_m.mean(0)

    def surface(scale, up_m):
        ground = fly(SMALL | {"scene.kind": "town", "scene.height_scale": scale})._world.ground
        sigma0, height_m = ground.surface(middle_m, xy_m - middle_m, np.array([0, -2000.0, up_m]))
        return sigma0, height_m - 150

    (sigma0, height_m), (taller_sigma0, taller_m) = surface(1, 2000), surface(2, 2000)
    assert height_m.max() > 5
    assert taller_m == pytest.approx(2 * height_m)
    assert np.mean(taller_sigma0 < 1e-3) > 1.3 * np.mean(sigma0 < 1e-3)
    assert taller_sigma0 == pytest.approx(surface(1, 1000)[0])
