"""A dechirped sweep must compress to what a pulse from the sweep's middle would give."""

from dataclasses import replace

import numpy as np
import pytest

from onboard._settings import Settings
from onboard._stages.compress import leakage, predict_sensor, sweep_motion
from tests.stages.compress import echoes
from tests.stages.compress.echoes import LIGHT_MPS, measure, noise, stage
from tests.stages.compress.sweeps import Flight, rows_of, through

# At 40 m/s, 20° off broadside, the Doppler moves the point by a third of a cell or more.
FAST = Flight(points=((180.0, 75.0, 0.0),), speed_mps=40.0, duration_s=0.6e-3, rate_hz=2e6, samples=1120)
FAST = replace(FAST, sweeps_hz=1600.0, sweeps=120)


@pytest.mark.parametrize("slope", ["up", "down"])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("radar", [{}, {"conjugate": True, "rx_delay_s": 41e-9}, {"rx_delay_s": -30e-9}])
def test_a_point_has_its_amplitude_and_phase_at_its_range(slope, real, radar):
    flight = Flight(slope=slope, real=real, radar=radar, sweeps=13)
    assert np.abs(flight.errors(flight.compressed())).max() < 0.003


@pytest.mark.parametrize(("weighting", "width_cells", "pslr_db"), [(True, 1.25, -39), (False, 0.886, -13)])
def test_the_sensor_describes_the_response(weighting, width_cells, pslr_db):
    flight = Flight(sweeps=2)
    (block,) = flight.compressed(weighting=weighting)
    found, sensor = measure(block.data[0, 0]), block.sensor
    assert sensor == predict_sensor(next(flight.blocks()), Settings(weighting=weighting))
    assert sensor.resolution_m == pytest.approx(width_cells * LIGHT_MPS / 2 / 288e6, rel=0.01)
    assert sensor.resolution_m == pytest.approx(found["width"] * sensor.gate_m, rel=0.02)
    assert sensor.range_area_m == pytest.approx(found["area"] * sensor.gate_m, rel=0.01)
    assert found["pslr_db"] < pslr_db


def test_complex_samples_hold_beats_up_to_the_sample_rate_and_real_ones_up_to_half():
    flight = Flight(points=((470.0, 0.0, 60.0),), sweeps=2)
    assert np.abs(flight.errors(flight.compressed())).max() < 0.003
    assert 248 < replace(flight, real=True).compressed()[0].sensor.ranges_m[-1] < 249.9


@pytest.mark.parametrize("slope", ["up", "down"])
def test_the_residual_video_phase_is_removed(slope):
    """It is 11 turns here, and changes by over a turn from one end of an aperture to the other."""
    flight = Flight(slope=slope, duration_s=20e-6, rate_hz=50e6, samples=1000, delay_s=0.0, sweeps=2)
    for range_m in (180.0, 183.0, 190.0):
        near = replace(flight, points=((range_m, 0.0, 60.0),))
        left_turns = near.bandwidth_hz / near.duration_s * (2 * range_m / LIGHT_MPS) ** 2 / 2
        assert abs(np.exp(2j * np.pi * left_turns) - 1) > 0.3
        assert np.abs(near.errors(near.compressed())).max() < 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"real": True, "slope": "down"},
        {"points": ((180.0, -75.0, 0.0),), "real": True},
        {"sweeps_hz": 3000 / 7, "duration_s": 2.3e-3, "rate_hz": 0.5e6, "speed_mps": 10.0},
        {"speed_mps": 65.0, "radar": {"az_beamwidth_deg": 5, "squint_deg": 8}},  # over half the sweep rate
        {"speed_mps": 150.0, "radar": {"squint_deg": 19}},  # over a whole one
    ],
)
def test_motion_during_the_sweep_is_undone(changes, monkeypatch):
    flight = replace(FAST, **changes)
    inner = slice(sweep_motion.REACH, -sweep_motion.REACH)
    assert np.abs(flight.errors(flight.compressed()))[inner].max() < 0.01
    monkeypatch.setattr(sweep_motion, "matters", lambda plan, pose: False)
    assert np.abs(flight.errors(flight.compressed())).min() > 0.05


def test_points_ahead_and_behind_are_both_put_in_place():
    """No single ramp could do that."""
    points = (180.0, 75.0, 0.0), (120.0, -45.0, 0.0)
    for order in (points, points[::-1]):
        flight = replace(FAST, points=order)
        assert np.abs(flight.errors(flight.compressed()))[6:-6].max() < 0.02


def test_lost_sweeps_are_rows_of_zeros_and_spoil_no_neighbour():
    flight = replace(FAST, lost=(20, *range(38, 83)))
    blocks = flight.compressed()
    weight = np.concatenate([block.weight for block in blocks])
    assert np.flatnonzero(weight == 0).tolist() == list(flight.lost)
    assert not rows_of(blocks)[weight == 0].any()
    assert np.abs(flight.errors(blocks))[weight > 0].max() < 0.1


@pytest.mark.parametrize("changes", [{"real": True}, {"rate_hz": 0.9e6, "samples": 500}, {"slope": "down"}])
def test_a_sweep_that_is_sampled_late_keeps_its_phase(changes):
    flight = replace(FAST, delay_s=30e-6 + np.random.default_rng(0).uniform(-1e-6, 1e-6, 120), **changes)
    assert np.abs(flight.errors(flight.compressed()))[6:-6].max() < 0.01


def test_a_gain_step_is_undone():
    flight, steps_db = Flight(sweeps=12), np.arange(12, dtype=np.float32)
    (block,) = flight.blocks(flight.beats() * 10 ** (-steps_db[:, None] / 20))
    assert np.abs(flight.errors(through(stage(), [block.replace(attenuation_db=steps_db)]))).max() < 0.003


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("weighting", [True, False])
def test_leakage_leaves_nothing_in_the_swath(real, weighting, monkeypatch):
    clean = Flight(amplitude=1.0, speed_mps=6.0, real=real, sweeps=26)
    leaking = replace(clean, leaks=((2e4, 5e-9), (3e3, 43e-9), (500, 0.0)))

    def harm():
        blocks = [each.compressed(weighting=weighting) for each in (clean, leaking)]
        swath = blocks[0][0].sensor.ranges_m > clean.height_m
        return np.abs(rows_of(blocks[0]) - rows_of(blocks[1]))[:, swath].max()

    assert harm() < 0.02
    monkeypatch.setattr(leakage.LeakageCanceller, "cancel", lambda *_: None)
    assert harm() > 2


def test_a_target_just_beyond_the_leakage_is_kept_on_a_rail():
    flight = Flight(points=((6.0, 0.0, 0.0),), height_m=0.0, speed_mps=0.01, leaks=((1e4, 4e-9),), sweeps=13)
    assert np.abs(flight.errors(flight.compressed())).max() < 0.02


def test_ranges_keeps_only_the_gates_within_it():
    flight = Flight(sweeps=2)
    (whole,), (part,) = flight.compressed(), flight.compressed(ranges_m=(150, 220))
    kept = (whole.sensor.ranges_m >= 150) & (whole.sensor.ranges_m <= 220)
    np.testing.assert_allclose(part.sensor.ranges_m, whole.sensor.ranges_m[kept])
    np.testing.assert_allclose(part.data, whole.data[..., kept], atol=0.1)


def test_empty_and_clipped_sweeps_are_counted():
    flight = Flight(sweeps=12, real=True, radar={"full_scale_counts": 150})
    z = flight.beats()
    z[3], z[5, 7], z[8, 100:103] = 4, np.nan, 150
    compressor = stage()
    (block,) = through(compressor, flight.blocks(z))
    assert np.flatnonzero(block.weight == 0).tolist() == [3, 5] and np.isfinite(block.data).all()
    counted = [compressor.counters[key] for key in ("in", "out", "blank_pulses", "clipped_samples")]
    assert counted == [12, 10, 2, 3]


def test_a_stationary_radar_shows_its_strongest_echo_and_not_its_leakage():
    compressor, flight = stage(), Flight(points=((123.4, 0.0, 60.0),), leaks=((1e4, 5e-9),), sweeps=5)
    through(compressor, flight.blocks(flight.beats() + noise(np.random.default_rng(0), 5, flight.samples)))
    assert compressor.gauges()["strongest_echo_m"] == pytest.approx(123.4, abs=0.03)


def test_the_sweeps_that_wait_come_out_before_a_new_radars_pulses():
    pulses = echoes.block(echoes.CHIRP, echoes.points(echoes.CHIRP, 300.0), number=9, epoch_ns=1)
    blocks = through(stage(), [*FAST.blocks(), pulses])
    assert [(block.sensor.epoch_ns, block.rows) for block in blocks] == [(0, 40), (0, 40), (0, 40), (1, 1)]


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"samples": 1000}, {}, "the samples do not lie within the sweep"),
        ({"delay_s": -1e-4}, {}, "the samples do not lie within the sweep"),
        ({"sweeps_hz": 1100.0}, {}, "each sweep starts before the last has ended"),
        ({"carrier_hz": 1e8}, {}, "would pass through 0 Hz"),
        ({"samples": 4}, {}, "needs at least 16"),
        ({"radar": {"if_hz": 1e5}}, {}, "if_hz is for pulsed radars"),
        ({"radar": {"rx_delay_s": 1e-4}}, {}, "the receiver's delay is longer"),
        ({}, {"ranges_m": (600, 900)}, "no gate lies within --ranges"),
    ],
)
def test_a_sweep_that_cannot_be_is_refused_with_the_cause(changes, settings, cause):
    flight, compressor = Flight(sweeps=10, **changes), stage(**settings)
    assert through(compressor, flight.blocks()) == [] and compressor.counters["lost"] == 10
    (alert,) = compressor.statistics().alerts
    assert cause in alert.cause
    assert predict_sensor(next(flight.blocks()), compressor.settings) == (alert.cause, alert.cure)


@pytest.mark.parametrize("slope", ["up", "down"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_wrong_convention_of_sign_raises_an_alert(slope, mirrored):
    rng = np.random.default_rng(0)
    ground = [(east_m, 0.0, 0.0) for east_m in rng.uniform(30, 200, 100)]
    flight, compressor = Flight(points=ground, speed_mps=5.0, slope=slope, sweeps=2), stage()
    z = flight.beats() + 100 * noise(rng, 2, flight.samples)
    through(compressor, flight.blocks(z.conj() if mirrored else z))
    assert ["as if mirrored" in each.cause for each in compressor.statistics().alerts] == [True] * mirrored
