"""Turns, hills, two channels and faults, from the simulator's raw pulses to image.tif."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import simulator
from onboard import Processor, Settings
from onboard._qualification.rows.image_points import points
from onboard._qualification.score import point
from onboard._qualification.trial import ProcessedFlight
from onboard._qualification.truth import Truth

SMALL = {
    "radar.gates": 256,
    "radar.near_range_m": 2600,
    "radar.pulses_per_m": 40,
    "radar.peak_power_w": 2000,
    "radar.waveform.chips": 63,
    "scene.points_per_m2": 0.15,
    "scene.clutter_nulls": 1,
    "navigation.perfect": True,
    "navigation.roll": True,
}


def reflectors(*times_s):
    return [{"at_s": list(times_s), "swath": [0.25, 0.75], "rcs_m2": 500, "clear_m": 10}]


def fly(folder, scenario, *settings):
    """For each of the settings, the flight and its image messages."""
    echoes, runs = simulator.Flight(simulator.load({}, SMALL | scenario)), []
    messages, truth = [message.frames() for message in echoes], Truth(echoes.truth())
    for number, each in enumerate(settings or [Settings()]):
        with Processor(each, folder / str(number)) as processor:
            lines = [line for frames in messages for line in processor.feed(frames) if line.topic == "image"]
        runs.append((ProcessedFlight(folder / str(number), truth, each), lines))
    return runs


def level_db(power):
    """Of the ground, over its σ⁰. The few pixels of the reflectors are left out."""
    return 10 * np.log10(power[power < 0.3].mean()) + 15


def test_a_turn_over_longitude_180_is_joined_without_a_seam_or_a_twin(tmp_path):
    scenario = {
        "duration_s": 14,
        "flight.lat_deg": -17,
        "flight.lon_deg": 179.9835,
        "flight.legs": [{"duration_s": 1}, {"duration_s": 13, "turn_deg": -22}],
        "reflectors": reflectors(*range(1, 14)),
    }
    ((flight, lines),) = fly(tmp_path, scenario)
    longitudes_deg = [each["lon_deg"] for each in flight.truth.facts["reflectors"]]
    assert min(longitudes_deg) < -179 < 179 < max(longitudes_deg)
    assert len({line.strip for line in lines}) > 1
    power = flight.picture.power
    seen = np.isfinite(power)
    assert ndimage.label(seen)[1] == 1
    assert (ndimage.binary_fill_holes(seen) ^ seen).mean() < 1e-4
    assert ndimage.label(power > 8)[1] == 26
    assert max(each.error_m for each in points(flight)) < 0.5
    assert level_db(power) == pytest.approx(0, abs=0.5)


def test_after_a_turn_toward_the_beam_the_ground_behind_the_start_is_imaged(tmp_path):
    scenario = {
        "duration_s": 13,
        "flight.legs": [{"duration_s": 1}, {"duration_s": 7, "turn_deg": 20}],
        "reflectors": reflectors(11.5),
    }
    ((flight, _),) = fly(tmp_path, scenario)
    start = flight.truth.pose(0)
    assert all(start.axes[0] @ (each.position_m - start.position_m) < 0 for each in flight.truth.reflectors)
    assert max(each.error_m for each in points(flight)) < 0.5


def test_a_dem_puts_points_on_hills_in_their_places(tmp_path):
    path, (row, column) = tmp_path / "hills.tif", np.mgrid[:200, :200]
    heights_m = 200 + 30 * np.sin(row / 5) + 40 * np.cos(column / 9)
    transform = rasterio.Affine(3e-4, 0, 36.29, 0, -2e-4, 49.92)
    with rasterio.open(path, "w", "GTiff", 200, 200, 1, "EPSG:4326+5773", transform, "float32") as file:
        file.write(heights_m, 1)
    scenario = {
        "duration_s": 4,
        "scene.dem": str(path),
        "scene.geoid_offset_m": 12,
        "reflectors": reflectors(1, 3),
    }
    settings = Settings(dem=str(path), geoid_offset_m=12), Settings(dem=str(path))
    (right, _), (no_offset, _) = fly(tmp_path, scenario, *settings)
    assert max(each.error_m for each in points(right)) < 0.3
    assert all(each.along.width == pytest.approx(3, rel=0.1) for each in points(right))
    assert not [note for note in right.summary["notes"] if "DEM" in note]
    assert min(each.error_m for each in points(no_offset)) > 5
    assert any("EGM96" in note and "--geoid-offset" in note for note in no_offset.summary["notes"])


def test_two_polarisations_make_a_band_each(tmp_path):
    scenario = {
        "duration_s": 3,
        "radar.channels": ["HH", "VV"],
        "radar.pulses_per_m": 80,
        "reflectors": reflectors(1.5),
    }
    ((flight, _),) = fly(tmp_path, scenario)
    with rasterio.open(flight.folder / "image.tif") as file:
        assert file.descriptions == ("HH", "VV")
        bands = file.read()
    for band, brighter_db in zip(bands, (0, 1), strict=True):  # as the simulator's ground is
        flight.picture.power = band
        assert max(each.error_m for each in points(flight)) < 0.3
        assert level_db(band) == pytest.approx(brighter_db, abs=0.3)


def test_faults_are_marked_and_the_image_recovers(tmp_path):
    faults = [
        {"kind": "blank", "at_s": 1, "duration_s": 2, "probability": 0.3},
        {"kind": "lose", "at_s": 4, "duration_s": 0.8},
        {"kind": "gps_outage", "at_s": 6, "duration_s": 1.5},
    ]
    scenario = {"duration_s": 11, "radar.batch": 1, "faults": faults, "reflectors": reflectors(2, 9.5)}
    ((flight, lines),) = fly(tmp_path, scenario)

    def flags_at(t_s):
        return min(lines, key=lambda line: abs(flight.truth.seconds(line.beam_t_ns) - t_s)).flags

    def ground_at(times_s):
        return flight.picture.at(
            np.array([flight.truth.footprint_m(t, np.linspace(0.4, 0.6, 70)) for t in times_s])
        )

    assert "gap" in flags_at(2)
    assert (flags_at(7), flags_at(9.5)) == (["coasting"], [])
    thinned = ground_at(np.arange(1.3, 2.7, 0.03))
    assert np.isfinite(thinned).all()
    assert level_db(thinned) == pytest.approx(0, abs=0.5)
    assert np.isnan(ground_at([4.4])).all()
    for reflector in flight.truth.first_crossings():
        found = point(flight.picture, flight.truth, reflector)
        assert found.error_m < 0.3
        assert found.along.width == pytest.approx(3, rel=0.1)
