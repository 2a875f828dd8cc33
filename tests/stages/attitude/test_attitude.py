"""The attitude stage on simulated flights. The small radar has a quarter of the gates, so twice the error."""

import math
from functools import partial

import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image

from onboard import wire
from onboard._qualification.score import rms
from onboard._stages.attitude import stage
from onboard._stages.attitude.contrast_bias import ContrastBiasFilter
from onboard.pipeline import CompressedBlock
from tests.stages import flights
from tests.stages.flights import compressed, hillside

fly, process = (partial(each, stages=["attitude"]) for each in (flights.fly, flights.process))
MOUNT = {"flight.pitch_deg": 3, "flight.yaw_deg": -6, "flight.turbulence": "moderate"}
X_BAND = {
    "radar.wavelength_m": 0.03,
    "radar.az_beamwidth_deg": 10,
    "radar.gain_db": 20,
    "radar.waveform": {"kind": "lfm", "bandwidth_hz": 25e6},
    "radar.prf_hz": 1500,
    "scene.clutter_nulls": 1,
    "scene.points_per_m2": 0.02,
}
ROLLING_HORN = {  # over uniform ground, so that the roll alone changes the swath's brightness
    "duration_s": 4.5,
    "radar.az_beamwidth_deg": 8,
    "radar.gain_db": 21,
    "radar.prf_hz": 2000,
    "radar.squint_deg": 0,
    "flight.wobble": {"roll_deg": [1, 8]},
    "scene.clutter_nulls": 1,
    "scene.points_per_m2": 0.02,
}


@pytest.fixture(scope="module")
def landscape():
    return compressed(MOUNT | {"duration_s": 8, "scene.kind": "landscape"})


@pytest.fixture(scope="module")
def steady():
    return compressed({"duration_s": 1.5})


def assert_honest(run, start_s=-np.inf):
    """No valid report is further out than five of its own standard errors."""
    sigmas_deg = [each.sigma_deg for each in run.attitudes(start_s) if each.valid]
    assert (np.abs(run.errors_deg(start_s)).max(axis=1) < 5 * np.array(sigmas_deg)).all()


def steering_errors_deg(run):
    """(blocks, 2): those of the measured beams, which steer imaging whether or not a report is valid."""
    blocks = [each for each in run.all(CompressedBlock) if each.beam.measured]
    times_s = run.truth.seconds([each.pose.t_ns for each in blocks])
    true_deg = np.transpose([run.truth.at(key, times_s) for key in ("pitch_deg", "yaw_deg")])
    return np.degrees([(each.beam.pitch_rad, each.beam.yaw_rad) for each in blocks]) - true_deg


@pytest.mark.parametrize(
    ("look", "pitch_deg", "yaw_deg", "lat_deg"),
    [("right", 15, -25, 49.9), ("left", -15, -25, -33), ("left", 8, 25, 70)],
)
def test_it_finds_the_angles_from_nothing_and_reports_at_20_hz(look, pitch_deg, yaw_deg, lat_deg):
    flight = {"pitch_deg": pitch_deg, "yaw_deg": yaw_deg, "lat_deg": lat_deg, "heading_deg": 200}
    run = fly({"duration_s": 2, "radar.look": look, "flight": flight | {"turbulence": "moderate"}})
    assert len(run.attitudes()) == 40
    assert len(run.errors_deg()) >= 36
    assert rms(run.errors_deg()) < 0.08
    assert_honest(run)


@pytest.mark.parametrize("stated", [0.8, 1, 1.25])
def test_it_holds_over_the_landscape_even_if_the_beamwidth_is_misstated(stated, landscape):
    blocks, truth = landscape
    sensor = replace(blocks[0].sensor, az_beamwidth_rad=stated * blocks[0].sensor.az_beamwidth_rad)
    run = process([replace(block, sensor=sensor) for block in blocks], truth)
    assert len(run.errors_deg()) >= 140
    assert rms(run.errors_deg()) < 0.08
    assert_honest(run)


@pytest.mark.parametrize(("prf_hz", "left"), [(4000, 0.7), (330, 0.9)])  # 330 Hz gives no spectral width
def test_the_bias_of_bright_bands_across_the_swath_is_reduced(prf_hz, left, tmp_path, monkeypatch):
    bands = 120 + 60 * np.sin(np.arange(100) * 2 * np.pi / 15)  # 150 m apart, and 10 dB deep
    Image.fromarray(np.tile(bands[:, None], 400).astype(np.uint8)).save(tmp_path / "bands.png")
    scene = {"scene.picture": str(tmp_path / "bands.png"), "scene.picture_pixel_m": 10}
    flight = compressed(scene | {"duration_s": 4, "radar.prf_hz": prf_hz, "radar.squint_deg": 0})
    corrected_deg = rms(process(*flight).errors_deg(1))
    monkeypatch.setattr(ContrastBiasFilter, "update", lambda *given: None)
    assert corrected_deg < left * rms(process(*flight).errors_deg(1))


def test_once_locked_it_holds_no_block_back(steady):
    run = process(*steady)
    ages_s = [(now_ns - each.t_ns) / 1e9 for each, now_ns in run.outputs if isinstance(each, wire.Attitude)]
    assert max(ages_s) < 0.1
    assert max(ages_s[2:]) < 0.015


def test_bright_points_movers_and_dark_gates_do_not_bias_it():
    points = {"at_s": [0, 2.5], "swath": [0, 1], "count": 5, "rcs_m2": 1000}
    blocks, truth = compressed(
        MOUNT | {"duration_s": 2.5, "reflectors": [points], "movers": [points | {"radial_mps": [0.3, 2]}]}
    )
    for block in blocks:
        block.data[..., 90:130] = 0
    run = process(blocks, truth)
    assert len(run.errors_deg()) >= 40
    assert rms(run.errors_deg()) < 0.1
    assert_honest(run)


def test_it_follows_a_sharp_swing_and_a_banked_turn():
    legs = [{"duration_s": 1}, {"duration_s": 5, "turn_deg": 12}]
    run = fly({"duration_s": 4, "flight.legs": legs, "flight.wobble": {"yaw_deg": [1.5, 4]}})
    assert len(run.errors_deg()) >= 70
    assert rms(run.errors_deg()) < 0.12
    assert_honest(run)


@pytest.mark.parametrize("yaw_deg", [24, -20])
def test_the_range_walk_resolves_the_doppler_ambiguity(yaw_deg):
    assert 2 * 50 / 0.03 * math.sin(math.radians(20)) * 0.75 > 1500 / 2  # aliased at mid-swath
    fine = {"radar.sample_rate_hz": 100e6, "radar.waveform": {"kind": "lfm"}, "radar.gates": 1024}
    run = fly(X_BAND | fine | {"duration_s": 1, "flight.yaw_deg": yaw_deg, "scene.points_per_m2": 0.05})
    assert len(steering_errors_deg(run)) >= 30
    assert rms(steering_errors_deg(run)) < 0.2


def test_the_radars_own_squint_resolves_it_too():
    run = fly(X_BAND | {"duration_s": 1, "flight.yaw_deg": 45, "radar.squint_deg": 28})
    assert len(steering_errors_deg(run)) >= 20
    assert rms(steering_errors_deg(run)) < 0.5


def test_a_horn_claims_no_angles_until_it_has_moved_over_the_ground():
    run = fly(ROLLING_HORN)
    assert {each.reason for each in run.attitudes(0, 0.5)} == {stage.UNCERTAIN}
    assert all(each.valid for each in run.attitudes(2))
    assert rms(run.errors_deg()) < 0.25


def test_a_horn_claims_no_angles_without_the_roll_and_says_how_far_out_they_would_be():
    run = fly(ROLLING_HORN | {"navigation.roll": False})
    assert {each.reason for each in run.attitudes(2)} == {stage.UNKNOWN_ROLL}
    assert not any(each.valid for each in run.attitudes())
    assert 0.4 < np.abs(steering_errors_deg(run)).max() < 2 * min(each.sigma_deg for each in run.attitudes())
    assert "send `roll`" in str(run.attitude.statistics().entry())


def test_a_wide_beam_claims_no_angles_and_asks_for_orientation():
    wide = {"radar.az_beamwidth_deg": 18, "radar.prf_hz": 3000, "radar.squint_deg": 0, "duration_s": 0.5}
    run = fly(X_BAND | wide)
    assert {(each.valid, each.reason) for each in run.attitudes()} == {(False, stage.WIDE)}
    assert all(each.beam.measured for each in run.all(CompressedBlock))
    assert "orientation" in str(run.attitude.statistics().entry())


def test_a_narrow_swath_gives_the_centroid_but_no_angles():
    narrow = {"radar.sample_rate_hz": 100e6, "radar.waveform.chip_rate_hz": 50e6, "radar.gates": 96}
    run = fly(MOUNT | narrow | {"duration_s": 1.5, "radar.near_range_m": 3400, "scene.points_per_m2": 0.25})
    assert {(each.valid, each.pitch_deg, each.reason) for each in run.attitudes()} == {
        (False, None, stage.NARROW)
    }
    assert stage.NARROW in run.attitude.statistics().entry()["notes"][0]
    for report in run.attitudes(0.3):
        t_s = float(run.truth.seconds(report.t_ns))
        pose = run.truth.pose(t_s)
        sight = run.truth.footprint_m(t_s, [0.5])[0] - pose.position_m
        sine = sight @ pose.velocity_mps / np.linalg.norm(sight) / np.linalg.norm(pose.velocity_mps)
        assert report.squint_deg == pytest.approx(math.degrees(math.asin(sine)), abs=0.1)


def test_on_a_hillside_it_needs_the_dem(tmp_path):
    dem = hillside(tmp_path / "hill.tif")
    blocks, truth = compressed({"duration_s": 1.5, "scene.dem": dem, "flight.yaw_deg": 20})
    assert rms(process(blocks, truth, dem=dem).errors_deg()) < 0.07
    assert not rms(process(blocks, truth).errors_deg()) < 0.5


def test_a_ship_on_still_water_does_not_steer_the_beam():
    ship = {"at_s": 1, "swath": 0.5, "rcs_m2": 20_000}
    run = fly({"duration_s": 2, "scene.kind": "empty", "reflectors": [ship]})
    assert {each.reason for each in run.attitudes()} == {stage.NO_ECHO}
    assert {
        (each.beam.pitch_rad, each.beam.yaw_rad, each.beam.measured) for each in run.all(CompressedBlock)
    } == {(0, 0, False)}


def test_over_a_lake_it_claims_no_angles_until_the_far_shore():
    scene = {"scene.sigma0_db": -35, "scene.lakes": [[60, 190]]}
    run = fly(scene | {"duration_s": 5.5, "flight.turbulence": "light"})
    assert not any(each.valid for each in run.attitudes(2.1, 2.9))
    assert all(each.valid for each in run.attitudes(5))
    assert_honest(run, 0.5)  # it starts on the shore, whose contrast bias it has yet to learn


def test_with_only_noise_it_coasts_and_then_finds_the_beam_again():
    blocks, truth = compressed(MOUNT | {"duration_s": 3})
    rng = np.random.default_rng(1)
    for block in blocks[30:80]:
        block.data[:] = rng.normal(size=(*block.data.shape, 2)) @ [1, 1j]
    run = process(blocks, truth)
    assert {each.reason for each in run.attitudes(0.85, 2)} == {stage.NO_ECHO}
    beams = [each.beam for each in run.all(CompressedBlock)[34:80]]
    assert not any(beam.measured for beam in beams)
    assert np.degrees([beam.yaw_rad for beam in beams]) == pytest.approx(truth.at("yaw_deg", 0.75), abs=0.5)
    assert all(each.valid for each in run.attitudes(2.4))
    assert_honest(run)


def test_without_gps_it_keeps_the_centroid_but_gives_no_angles():
    run = fly(MOUNT | {"duration_s": 6, "faults": [{"kind": "gps_outage", "at_s": 1, "duration_s": 3.5}]})
    assert {each.reason for each in run.attitudes(1.2, 4.4)} == {stage.GPS_COASTING}
    assert all(each.beam.measured for each in run.all(CompressedBlock) if each.pose.coasting)
    assert all(each.valid for each in run.attitudes(5))
    assert_honest(run)


def test_two_polarisations_with_lost_and_blank_pulses():
    faults = [
        {"kind": "lose", "probability": 0.03},
        {"kind": "blank", "at_s": 0.2, "duration_s": 0.003, "every_s": 0.07},
        {"kind": "lose", "at_s": 1.2, "duration_s": 0.5},
    ]
    run = fly(
        MOUNT | {"duration_s": 3, "radar.channels": ["HH", "VV"], "radar.prf_hz": 8000, "faults": faults}
    )
    assert {(each.channel, each.beam is None) for each in run.all(CompressedBlock)} == {
        ("HH", False),
        ("VV", False),
    }
    assert len(run.errors_deg(0, 1.2)) >= 20
    assert len(run.errors_deg(2.2)) >= 15
    assert rms(run.errors_deg()) < 0.09
    assert_honest(run)


def test_while_stationary_it_passes_blocks_on_and_says_why_it_has_no_angles(steady):
    blocks, truth = steady
    run = process([replace(block, pose=None, position_m=None) for block in blocks[:20]] + blocks[20:], truth)
    assert [each.t_ns[0] for each in run.all(CompressedBlock)] == [block.t_ns[0] for block in blocks]
    assert {each.reason for each in run.attitudes(0, 0.5)} == {stage.NO_POSE}
    assert all(each.valid for each in run.attitudes(0.8))
