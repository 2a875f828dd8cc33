"""`simulator check` against closed forms, and against what the simulator and the processor really give."""

import re

import numpy as np
import pytest

import onboard
import simulator
from onboard import wire
from simulator._design import RadarDesign

C = 299_792_458.0
SMALL = {
    "duration_s": 1.5,
    "radar": {
        "carrier_hz": 9.6e9,
        "sample_rate_hz": 60e6,
        "gates": 128,
        "near_range_m": 1300,
        "prf_hz": 1000,
        "az_beamwidth_deg": 2,
        "el_boresight_deg": 47,
        "waveform": {"kind": "lfm", "bandwidth_hz": 50e6, "duration_s": 2e-6},
    },
    "flight": {"height_m": 1000},
    "scene": {"points_per_m2": 0.25, "clutter_nulls": 1},
    "navigation": {"perfect": True},
}


def flight(**changes):
    return simulator.Flight(simulator.load(SMALL, {k.replace("__", "."): v for k, v in changes.items()}))


def test_the_figures_are_the_textbooks():
    printed = flight()._describe()

    def first(name):
        return float(re.search(rf"^{name} +([\d.]+)", printed, re.M)[1])

    wavelength_m, beam_rad, far_m = C / 9.6e9, np.radians(2), 1300 + 127 * C / 120e6
    assert first("slant resolution") == pytest.approx(0.886 * C / 100e6, rel=0.03)
    assert first("along-track resolution") == pytest.approx(wavelength_m / (2 * beam_rad), rel=0.01)
    assert first("swath") == pytest.approx(np.sqrt(far_m**2 - 1e6) - np.sqrt(1300**2 - 1e6), abs=1)
    assert first("Doppler band") == pytest.approx(2 * 50 * beam_rad / wavelength_m, abs=1)
    assert first("slowest mover") == pytest.approx(30 * beam_rad, abs=0.01)
    assert first("data rate") == pytest.approx(1000 * (128 + 120) * 4 / 1e6, rel=0.01)
    assert printed.endswith("Nothing that was checked would spoil this flight.")


@pytest.mark.parametrize(
    "waveform", [{"kind": "lfm"}, {"kind": "binary_phase", "chips": 63, "chip_rate_hz": 30e6}]
)
def test_the_noise_equivalent_sigma0_is_the_level_of_an_image_of_noise(waveform):
    empty = flight(scene__kind="empty", radar__squint_deg=0, radar__waveform=waveform)
    settings = onboard.Settings(backend="cpu", weighting=False, looks=1)
    products = onboard.outputs((each.frames() for each in empty), "synthesis", settings)
    image = np.concatenate([each.array for each in products if isinstance(each, wire.Image)])
    expected = np.mean(10 ** (RadarDesign(empty._world).nesz_db() / 10))
    assert 10 * np.log10(np.nanmean(image) / expected) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("look", ["right", "left"])
def test_the_swath_of_a_yawed_and_pitched_beam_is_where_the_beam_meets_the_ground(look):
    world = flight(flight__yaw_deg=30, flight__pitch_deg=10, radar__look=look)._world
    design = RadarDesign(world)
    lit_m = world.footprint(np.zeros(2), design.ranges_m[[0, -1]])
    np.testing.assert_allclose(design.across_track_m()[[0, -1]], lit_m[:, 1], atol=1)


def test_the_attenuation_that_it_asks_for_ends_the_clipping():
    def clipped(each):
        samples = np.concatenate([message.array for message in each if message.topic == "pulses"])
        return np.mean(np.abs(samples) >= 2047)

    loud = flight(duration_s=0.2, radar__peak_power_w=1e5)
    more_db = int(re.search(r"add (\d+) dB to radar.attenuation_db", loud._describe())[1])
    cured = flight(duration_s=0.2, radar__peak_power_w=1e5, radar__attenuation_db=more_db)
    assert clipped(loud) > 0.1
    assert 0 < clipped(cured) < 0.005
    assert "clips" not in cured._describe()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"radar__prf_hz": 100}, "wider than the PRF"),
        ({"radar__prf_hz": 200}, "no room for movers"),
        ({"radar__prf_hz": 400, "radar__channels": ["HH", "VV"]}, "no room for movers"),
        ({"flight__yaw_deg": 20}, "give radar.squint_deg"),
        ({"radar__waveform__duration_s": 10e-6}, "deaf within 1499 m"),
        ({"radar__near_range_m": 900}, "before the nadir's echo"),
        ({"radar__el_boresight_deg": 10}, "of the swath gets under a tenth"),
        ({"radar__prf_hz": 70_000, "radar__el_boresight_deg": 65}, "echo from further out"),
        ({"radar__peak_power_w": 1e-4}, "hides ground of -15 dB"),
        ({"radar__attenuation_db": 20}, "rounding adds"),
        ({"flight__speed_mps": 0}, "no strip is imaged under 0.5 m/s"),
        ({"flight__roll_deg": 15}, "set navigation.roll"),
        ({"navigation__altimeter": False}, "--ground-height"),
        ({"navigation__perfect": False, "navigation__velocity_sigma_mps": 1}, "use autofocus"),
    ],
)
def test_what_would_spoil_a_flight_is_named(changes, words):
    assert words in flight(**changes)._describe()


def test_a_carrier_and_a_wavelength_replace_each_other_but_must_not_disagree():
    def carrier_hz(source, overrides=None):
        return C / simulator.load(source, overrides).radar.wavelength_m

    assert carrier_hz({"base": "ku", "radar": {"carrier_hz": 5.8e9}}) == pytest.approx(5.8e9)
    assert carrier_hz("ku", {"radar.carrier_hz": 24e9}) == pytest.approx(24e9)
    assert carrier_hz(SMALL, {"radar.wavelength_m": 0.05}) == pytest.approx(C / 0.05)
    sent = next(each for each in flight() if each.topic == "radar")
    assert sent.header["carrier_hz"] == pytest.approx(9.6e9, rel=1e-12)
    with pytest.raises(simulator.SimulatorError, match="disagree"):
        simulator.load({"radar": {"carrier_hz": 9.6e9, "wavelength_m": 0.05}})
