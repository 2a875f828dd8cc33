"""flight.kmz, as GDAL reads it back."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio

from onboard import wire
from onboard._io.sinks import flight_statistics
from onboard._io.sinks.files import Files
from tests.io.sinks import made


def write(out, products):
    files = Files(out)
    for product in products:
        files.write(product)
    files.close({})
    with zipfile.ZipFile(out / "flight.kmz") as archive:
        return ElementTree.fromstring(archive.read("doc.kml"))


def places(element):
    text = element.findtext(".//{*}coordinates")
    return np.array([each.split(",") for each in text.split()], float)[:, ::-1]


def attitude(lat, lon):
    return wire.Attitude(
        t_ns=made.START_NS, pitch_deg=0, yaw_deg=0, valid=True, platform=made.platform(lat, lon)
    )


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"lat": -17, "lon": 179.996, "heading": 80, "epsg": 32760, "side": -1},
        {"lat": 70, "lon": 39, "heading": 100, "pixel_m": 100},
        {"lat": -89.5, "lon": 10, "epsg": 5042, "pixel_m": 10},
    ],
    ids=["plain", "over 180°", "100 km long", "near the pole"],
)
def test_gdal_finds_bright_points_in_their_places(tmp_path, how):
    grid, power = made.grid(**how), np.ones((1000, 300))
    points = [(20, 15), (280, 500), (150, 985)]
    for pixel, line in points:
        power[line - 2 : line + 2, pixel - 2 : pixel + 2] = 1e4
    mover = wire.Detections(t_ns=made.START_NS, targets=[made.target(*made.degrees(grid, 9, 9))])
    write(tmp_path, [grid, *made.lines(grid, power), attitude(1, 2), attitude(2, 3), mover])
    with rasterio.open(tmp_path / "flight.kmz") as kmz:
        assert kmz.crs == "EPSG:4326"
        greys, colours = kmz.read(1), kmz.colormap(1)
        assert (colours[0][3], colours[int(greys.max())]) == (0, (255, 255, 255, 255))
        lon, lat = np.array(kmz.xy(*np.nonzero(greys == greys.max())))
    pixel_m = how.get("pixel_m", 1.5)
    for place in (made.degrees(grid, *point) for point in points):
        near = made.GEOD.inv(lon, lat, *np.broadcast_arrays(*place[::-1], lon)[:2])[2] < 10 * pixel_m
        assert made.GEOD.inv(lon[near].mean(), lat[near].mean(), *place[::-1])[2] < 0.6 * pixel_m


def test_the_path_and_the_movers_are_there_without_an_image(tmp_path, monkeypatch):
    monkeypatch.setattr(flight_statistics, "_MOST_PLACES", 20)
    targets = [made.target(50.1, 200, -3.25, track=4, coasting=True), made.target(50.2, 36, track=5)]
    products = [attitude(50 + n / 1000, 36) for n in range(1003)]
    kml = write(tmp_path, [*products, wire.Detections(t_ns=made.START_NS, targets=targets)])
    path, *movers = kml.findall(".//{*}Placemark")
    assert places(path)[:, 0] == pytest.approx([*np.arange(50, 51, 0.064), 51.002])
    assert [places(each).tolist() for each in movers] == [[[50.1, -160]], [[50.2, 36]]]
    assert movers[0].findtext("{*}name") == "-3.2 m/s"
    assert ["coasting" in each.findtext("{*}description") for each in movers] == [True, False]
