"""The GMTI stage on simulated flights."""

import gc
import math
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import wire
from onboard._settings import Settings
from onboard._stages.mti.tracks import HISTORY_CPIS
from onboard.pipeline import build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from tests.stages.flights import compressed, fly, hillside, process


def movers(speeds_mps, at_s=1.5, rcs_m2=100):
    shares = np.linspace(0.15, 0.85, len(speeds_mps))
    return [
        {"at_s": at_s, "swath": float(share), "radial_mps": speed_mps, "rcs_m2": rcs_m2}
        for share, speed_mps in zip(shares, speeds_mps, strict=True)
    ]


def assert_each_found_once(run, count, speed_mps=0.1, along_m=5):
    assert sorted(match.mover.id if match.mover else -1 for match in run.matches) == sorted(
        {mover.id for mover in run.truth.movers}
    )
    assert len({report["track"] for report in run.reports}) == count
    for match in run.matches:
        assert abs(match.speed_error_mps) < speed_mps
        assert abs(match.range_error_m) < 1.5
        assert abs(match.along_error_m) < along_m


@pytest.mark.parametrize(("look", "yaw_deg"), [("right", 0), ("left", 20)])
def test_speeds_and_true_places_with_and_without_doppler_ambiguity(look, yaw_deg):
    """At 4 kHz the Doppler aliases at ±21.7 m/s."""
    flight = {"yaw_deg": yaw_deg, "pitch_deg": -4, "turbulence": "light", "heading_deg": 120}
    run = fly(
        {"duration_s": 3.5, "radar.look": look, "flight": flight, "movers": movers([0.8, -3, 12, -30, 55])}
    )
    assert_each_found_once(run, 5)
    ages_s = [(now_ns - each.t_ns) / 1e9 for each, now_ns in run.outputs if isinstance(each, wire.Detections)]
    assert max(ages_s) < 0.7
    times_ns = [report["t_ns"] for report in run.reports]
    assert times_ns == sorted(times_ns)


def test_bright_stationary_points_are_not_movers():
    points = {"at_s": [0, 5], "swath": [0, 1], "count": 25, "rcs_m2": [100, 1e4]}
    run = fly({"duration_s": 5, "flight.turbulence": "moderate", "reflectors": [points]})
    assert run.mti.statistics().entry()["spectra"] > 30
    assert run.reports == []


@pytest.mark.parametrize("waveform", [{"kind": "binary_phase"}, {"kind": "lfm", "bandwidth_hz": 20e6}])
def test_a_very_bright_mover_has_no_twin_in_its_sidelobes_or_the_codes_floor(waveform):
    run = fly({"duration_s": 7, "radar.waveform": waveform, "movers": movers([-1.5, 9], 3.5, 1e5)})
    assert_each_found_once(run, 2, speed_mps=0.2, along_m=10)  # its floor blurs the beam's direction


@pytest.mark.parametrize(("later_s", "rcs_m2"), [(0.04, 100), (0.8, 1e4)], ids=["alike", "brighter"])
def test_a_mover_is_not_taken_for_a_neighbour_with_another_doppler_or_for_its_sidelobe(later_s, rcs_m2):
    first = {"at_s": 1.5, "swath": 0.5, "radial_mps": 4, "rcs_m2": rcs_m2}
    second = first | {"at_s": 1.5 + later_s, "radial_mps": 6, "rcs_m2": 100}
    assert_each_found_once(fly({"duration_s": 3.5, "movers": [first, second]}), 2)


def test_a_mover_that_a_swinging_beam_lights_again_keeps_its_number():
    mover = {"at_s": 4.5, "swath": 0.85, "radial_mps": 6, "rcs_m2": 100}
    gap = {"kind": "lose", "at_s": 4, "duration_s": 1}  # ends its first track
    run = fly({"duration_s": 8.5, "flight.wobble": {"yaw_deg": [2.6, 9]}, "movers": [mover], "faults": [gap]})
    assert len(run.truth.movers) == 3
    assert len(run.reports) >= 2
    assert {
        (report["track"], match.mover.id) for report, match in zip(run.reports, run.matches, strict=True)
    } == {(0, 0)}


def test_on_a_hillside_the_dem_puts_movers_in_their_place(tmp_path):
    dem = hillside(tmp_path / "hill.tif")
    blocks, truth = compressed({"duration_s": 3.5, "scene.dem": dem, "movers": movers([4, -9])})
    assert_each_found_once(process(blocks, truth, dem=dem), 2)
    level = process(blocks, truth)
    assert len(level.reports) == 2
    assert not any(match.mover for match in level.matches)  # over 60 m out


def test_two_polarisations_with_lost_and_blank_pulses():
    faults = [
        {"kind": "lose", "probability": 0.02},
        {"kind": "blank", "duration_s": 0.003, "every_s": 0.07, "at_s": 0},
    ]
    radar = {"radar.channels": ["HH", "VV"], "radar.prf_hz": 8000}
    points = {"at_s": [0.5, 3], "swath": [0, 1], "count": 8}
    run = fly(
        radar | {"duration_s": 3.5, "faults": faults, "movers": movers([3, -11, 17]), "reflectors": [points]}
    )
    assert_each_found_once(run, 3)


def test_in_a_gps_outage_reports_are_marked_and_keep_their_speed():
    targets = [*movers([5, -7], 2.2), *movers([10, -13], 5.5)]
    faults = [{"kind": "gps_outage", "at_s": 1, "duration_s": 3}]
    run = fly({"duration_s": 7, "flight.turbulence": "light", "faults": faults, "movers": targets})
    marked = sorted((round(report["radial_mps"]), report["coasting"]) for report in run.reports)
    assert marked == [(-13, False), (-7, True), (5, True), (10, False)]


def test_the_noise_equivalent_sigma0_is_the_radar_equations():
    waveform = {"kind": "lfm", "bandwidth_hz": 20e6, "duration_s": 5e-6}
    run = fly({"duration_s": 1, "scene.kind": "empty", "radar.waveform": waveform}, weighting=False)
    ranges_m = run.truth.ranges_m(np.linspace(0, 1, 256))
    look_rad = np.arccos(2000 / ranges_m)
    pattern = np.sinc(0.886 * np.sin(look_rad - math.radians(42)) / math.radians(40)) ** 4
    noise_j, mean_power_w = 1.380649e-23 * 290 * 10 ** ((2.5 + 4) / 10), 100 * 5e-6 * 4000
    cell_m = 299_792_458 / (2 * 20e6) / np.sin(look_rad)
    nesz = (
        2 * 50 * (4 * np.pi * ranges_m) ** 3 * noise_j / (mean_power_w * 1e6 * pattern * 0.02174**3 * cell_m)
    )
    assert run.mti.statistics().entry()["nesz_db"] == pytest.approx(np.median(10 * np.log10(nesz)), abs=0.3)


def test_without_calibration_there_is_no_noise_equivalent_sigma0():
    figures = fly({"duration_s": 0.5, "radar.calibrated": False}).mti.statistics().entry()
    assert "clutter_rejection_db" in figures
    assert "nesz_db" not in figures


def test_it_says_when_the_clutter_fills_the_prf():
    run = fly(
        {"duration_s": 0.6, "radar.az_beamwidth_deg": 8, "radar.prf_hz": 1500, "scene.points_per_m2": 0.01}
    )
    assert run.mti.statistics().entry()["spectra"] == 0
    assert "fills the PRF" in run.mti.statistics().entry()["notes"][0]


def test_memory_does_not_grow_with_the_flight():
    """One stretch of echoes again and again, until every ring is full and then some more."""
    blocks, _ = compressed({"duration_s": 3, "radar.gates": 64, "radar.prf_hz": 2000, "movers": movers([4])})
    group = StageGroup(build_graph(Settings()), ["attitude", "mti"], Context())

    def fly_laps(laps):
        for lap in laps:
            for block in blocks:
                shift_ns = lap * 3 * 10**9
                pose = replace(block.pose, t_ns=block.pose.t_ns + shift_ns)
                list(
                    group.process(
                        replace(block, t_ns=block.t_ns + shift_ns, pose=pose, first=block.first + 6000 * lap)
                    )
                )
        gc.collect()
        return sys.getallocatedblocks()

    mti = group.stages["mti"]
    before = fly_laps(range(12))
    assert mti.statistics().entry()["spectra"] > HISTORY_CPIS
    assert fly_laps(range(12, 20)) - before < 500  # half an object a block
    assert mti.counters["out"] >= 19


def test_under_a_wide_beam_cars_that_drive_along_the_track_are_followed():
    """The limit is 0.6·v·θ: 1.9 m/s for 6° at 30 m/s. One car is almost as fast as the aircraft."""
    cars = [
        {"at_s": 4, "swath": share, "across_mps": across_mps, "along_mps": along_mps}
        for share, across_mps, along_mps in ((0.2, 3, -13), (0.4, -3, -13), (0.6, 3, 12), (0.8, -3, 17))
    ]
    radar = {"az_beamwidth_deg": 6, "near_range_m": 380, "gain_db": 22, "peak_power_w": 1, "gates": 96}
    radar |= {"waveform": {"kind": "lfm", "bandwidth_hz": 80e6, "duration_s": 1e-6}, "sample_rate_hz": 100e6}
    changes = {f"radar.{key}": value for key, value in radar.items()} | {"radar.prf_hz": 2000}
    run = fly(changes | {"duration_s": 8, "flight": {"speed_mps": 30, "height_m": 300}, "movers": cars})
    assert all(1.9 < abs(mover.radial_mps) < 2.5 for mover in run.truth.movers)
    assert_each_found_once(run, 4, speed_mps=0.15)
    last = {report.track: report for each in run.all(wire.Tracks) for report in each.targets}
    speeds_mps = sorted(report.speed_mps for report in last.values())
    assert speeds_mps == pytest.approx(np.hypot(3, [12, 13, 13, 17]), abs=0.5)
