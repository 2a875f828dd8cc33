"""Why there is no image, or a lesser one: said in flight, and predicted in the same words."""

import math
import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import OnboardError, Settings, wire
from tests.stages.imaging.flight import START_NS, Flight, seen
from tests.stages.synthesis.scene import Scene, synthesise

CHIRP = wire.Lfm(50e6, 2e-6, "up")
WIDE = {"samples": 400, "radar": {"el_beamwidth_deg": 60.0}}
# The flight, the settings, what the cause says, and what the cure says.
NO_IMAGE = [
    ({"samples": 7}, {}, "fewer than 8 whole gates", "send more"),
    ({"samples": 125, "radar": {"waveform": CHIRP}}, {}, "fewer than 8 whole gates", "it has 5"),
    ({"prf_hz": 1, "duration_s": 6}, {}, "PRF", "has 1 pulses"),
    ({"near_m": 300}, {}, "misses the ground", "1,000 m below"),
    ({"near_m": -2000}, {"autofocus": True}, "misses the ground", "delay_s"),
    ({"near_m": 846}, {}, "nadir", "delay_s"),
    ({"near_m": 1.35e6}, {}, "beyond the horizon", "in seconds"),
    ({"near_m": 20e3}, {}, "lights none", "el_boresight_deg"),
    ({"roll_deg": 35}, {}, "lights none", "bank by 35°"),
    ({"roll_deg": -35, "radar": {"look": "left"}}, {}, "lights none", "bank by -35°"),
    ({"roll_deg": -60, "radar": {"el_beamwidth_deg": 120.0}}, {}, "not looked at", "level the wings"),
    ({"radar": {"spot": (45.0, 6.987, 0.0)}}, {}, "not looked at", "check look"),
    ({"radar": {"el_beamwidth_deg": 0.52, "el_boresight_deg": 0.87}}, {}, "lights none", "el_beamwidth_deg"),
    ({"radar": {"az_beamwidth_deg": 0.001}}, {"autofocus": True}, "so narrow a beam", "degrees"),
    ({"radar": {"squint_deg": -60.0}}, {}, "ahead or behind", "squint_deg"),
    ({"radar": {"spot": (45.01, 7.0, 0.0)}}, {}, "ahead or behind", "check spot"),
    ({"radar": {"el_beamwidth_deg": 0.001, "el_boresight_deg": 45.0}}, {}, "lights none", "el_beamwidth_deg"),
    ({"radar": {"carrier_hz": 1e6}}, {}, "wider than the carrier", "carrier_hz"),
    ({"radar": {"sample_rate_hz": 60e3, "waveform": CHIRP}}, {}, "limit of 300 m", "sample_rate_hz"),
    (WIDE, {"pixel_m": 0.01}, "16 million pixels a second", "leave out --pixel"),
    ({"radar": {"spot": (45.0, 7.013, 0.0)}}, {"pixel_m": 0.01}, "1 GiB", "leave out --pixel"),
    (
        {"height_m": 9000, "near_m": 12e3, "samples": 12_000, "prf_hz": 1000, "duration_s": 0.8}
        | {"radar": {"az_beamwidth_deg": 16.0}},
        {"resolution_m": 0.1, "looks": 1000},
        "8 GiB of echoes",
        "--resolution",
    ),
    (
        {"near_m": 5000, "samples": 24, "prf_hz": 2000}
        | {
            "radar": {
                "az_beamwidth_deg": 25.0,
                "sample_rate_hz": 2e6,
                "waveform": wire.Compressed(1.5e6),
                "el_boresight_deg": 70.0,
            }
        },
        {"resolution_m": 0.1},
        "16 GiB of unfinished image",
        "--pixel",
    ),
]
POOR_GPS = {"fixes": {"velocity_sigma_mps": 0.1}}
LESSER = [
    ({}, {"looks": 1000}, "cannot give 3 m with 1000 looks"),
    ({}, {"resolution_m": 1000, "looks": 1}, "cannot give 1000 m"),
    ({"duration_s": 2}, {"resolution_m": 0.01, "looks": 1}, "cannot give 0.01 m"),
    ({}, {"pixel_m": 20}, "far coarser than the resolution"),
    ({"prf_hz": 40, "duration_s": 2}, {}, "below the beam's Doppler band"),
    ({"prf_hz": 100}, {}, "below the beam's Doppler band"),
    ({"radar": {"az_beamwidth_deg": 180.0}}, {}, "below the beam's Doppler band"),
    ({"radar": {"carrier_hz": 1e12}}, {}, "below the beam's Doppler band"),
    (POOR_GPS, {"resolution_m": 1}, "navigation is too poor"),
    ({"roll_deg": 22}, {}, "outside the elevation beam"),
    ({"near_m": 1010, "radar": {"el_boresight_deg": 3.0, "el_beamwidth_deg": 70.0}}, {}, "both sides"),
    (
        {"height_m": 12, "near_m": 100, "samples": 128, "prf_hz": 2000, "duration_s": 0.5}
        | {"radar": {"el_boresight_deg": 85.0, "sample_rate_hz": 1.2e6, "waveform": wire.Compressed(1e6)}},
        {"resolution_m": 10, "looks": 1},
        "beyond the horizon",
    ),
]


def causes(alerts):
    return {alert["cause"] for alert in alerts}


def test_a_sound_flight_has_no_finding():
    products, _, alerts = Flight().process()
    assert len(seen(products)[0]) > 2000
    assert alerts == Flight().predict() == []


@pytest.mark.parametrize(("changes", "settings", "cause", "cure"), NO_IMAGE)
def test_no_image_has_one_cause_that_is_told_in_flight_and_predicted(changes, settings, cause, cure):
    flight = Flight(**changes)
    (predicted,) = flight.predict(**settings)
    assert predicted.fatal and cause in predicted.cause and cure in predicted.cure
    products, during, (alert,) = flight.process(**settings)
    assert causes(during) == {alert["cause"]} == {predicted.cause}
    assert cure in alert["cure"]
    assert alert["to_ns"] - START_NS > 0.6e9 * flight.duration_s
    assert not [each for each in products if isinstance(each, wire.Grid | wire.Image)]


@pytest.mark.parametrize(("changes", "settings", "cause"), LESSER)
def test_a_lesser_image_is_told_of_for_as_long_as_it_is_made(changes, settings, cause):
    flight = Flight(**changes)
    products, during, alerts = flight.process(**settings)
    assert len(seen(products)[0])
    assert causes(alerts) == {each.cause for each in flight.predict(**settings)}
    (alert,) = [each for each in during if cause in each["cause"]]
    assert alert["to_ns"] > alert["from_ns"]


@pytest.mark.parametrize(("duration_s", "cause"), [(0.04, "long enough to image"), (0.25, "fewer looks")])
def test_a_short_flight_is_told_of(duration_s, cause):
    flight = Flight(duration_s=duration_s)
    (predicted,), (products, _, (alert,)) = flight.predict(), flight.process()
    assert cause in alert["cause"] == predicted.cause
    assert predicted.fatal == (not len(seen(products)[0]))


@pytest.mark.parametrize("fixes", [POOR_GPS["fixes"], {"vel_enu_mps": None, "position_sigma_m": 2.0}])
def test_autofocus_is_advised_only_where_it_is_needed_and_off(fixes):
    def advice(**settings):
        alerts = Flight(fixes=fixes).process(**settings)[2]
        return [each for each in alerts if "--autofocus" in each["cure"]]

    (alert,) = advice(resolution_m=1)
    assert alert["cure"].endswith(f"should state {list(fixes)[-1]}")
    assert advice(resolution_m=1, autofocus=True) == advice(resolution_m=3, looks=1) == []


def test_a_look_that_takes_minutes_is_told_of_at_once():
    flight = Flight(speed_mps=4, prf_hz=100, height_m=4000, near_m=6000, samples=16)
    (alert,) = flight.process(resolution_m=0.4, looks=1)[1]
    assert "over a minute" in alert["cause"]


@pytest.mark.parametrize("key", ["resolution_m", "pixel_m", "looks"])
@pytest.mark.parametrize("value", [math.nan, math.inf, 0, 1e-9, 10**9])
def test_absurd_settings_are_refused(key, value):
    with pytest.raises(OnboardError, match=key):
        Settings(**{key: value})


X_BAND = {"sample_rate_hz": 720e6, "waveform": wire.Compressed(600e6), "az_beamwidth_deg": 10.0}
P_BAND = {"carrier_hz": 435e6, "sample_rate_hz": 100e6, "az_beamwidth_deg": 50.0}
ORBIT = {"height_m": 514e3, "near_m": 620e3, "speed_mps": 7600, "prf_hz": 4000, "samples": 24000}
SPACEBORNE = {"sample_rate_hz": 165e6, "waveform": wire.Compressed(150e6), "az_beamwidth_deg": 0.33}


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"height_m": 2000, "near_m": 2700, "samples": 7472, "radar": X_BAND}, {"resolution_m": 0.3}),
        ({"height_m": 6000, "near_m": 9000, "samples": 7472, "radar": X_BAND}, {"resolution_m": 0.3}),
        ({"height_m": 6000, "near_m": 7500, "samples": 4096, "radar": P_BAND}, {"resolution_m": 1.5}),
        (ORBIT | {"radar": SPACEBORNE | {"el_boresight_deg": 34.0, "el_beamwidth_deg": 4.0}}, {"looks": 1}),
        ({"samples": 32}, {"pixel_m": 0.03}),
    ],
)
def test_demanding_real_radars_are_within_the_limits(changes, settings):
    flight = Flight(**{"prf_hz": 3000, "duration_s": 600} | changes)
    assert not [each for each in flight.predict(**settings) if each.fatal]


def test_prediction_loads_no_compiler():
    code = "import sys, onboard._stages.imaging; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def blocks():
    scene = Scene(duration_s=5, prf_hz=400, gates=24)
    return list(scene.blocks(scene.lit_at(np.array([0.5, 4.5]), 12), 1))


def notes(blocks):
    return synthesise(blocks)[1].statistics().entry()["notes"]


def posed(block, **changes):
    return replace(block, pose=replace(block.pose, **changes))


def test_each_break_of_the_image_is_named(blocks):
    before, after = blocks[:40], blocks[40:80]
    assert notes(before + after) == []
    for broken, cause in [
        (blocks[60:100], "lines flagged gap"),
        (blocks[130:170], "break off for over 2 s"),
        ([posed(each, position_m=each.pose.position_m + 40) for each in after], "path jumps"),
        ([each.steered(0, 0.3) for each in after], "direction leaps"),
        ([posed(each, ground_height_m=-900.0) for each in after], "misses the ground"),
        ([posed(each, roll_rad=1.0) for each in after], "lights none"),
        ([replace(each, beam=None) for each in after], "without the beam's direction"),
    ]:
        (note,) = notes(before + broken)
        assert cause in note


def test_a_radar_that_keeps_changing_is_blamed_and_not_the_resolution(blocks):
    restless = [
        replace(each, sensor=replace(each.sensor, epoch_ns=n // 2)) for n, each in enumerate(blocks[:40])
    ]
    in_flight, at_end = notes(restless)
    assert "change before a look is complete" in in_flight
    assert at_end.startswith("nothing is imaged") and "settings" in at_end and "--resolution" not in at_end


def test_an_uncalibrated_image_keeps_its_level_when_the_window_moves(blocks):
    sensor = replace(blocks[0].sensor, gain=None)
    later = replace(sensor, near_m=sensor.near_m - 450, gates=sensor.gates + 300)
    steady = [replace(each, sensor=sensor) for each in blocks]
    moved = steady[:100] + [
        replace(
            each,
            sensor=later,
            whole_gates=(0, later.gates),
            data=np.pad(each.data, [(0, 0), (0, 0), (300, 0)]),
        ).steered(0, each.beam.yaw_rad)
        for each in blocks[100:]
    ]
    wanted, found = (
        sum(np.nansum(each.array) for each in synthesise(flight)[0] if each.topic == "image")
        for flight in (steady, moved)
    )
    assert found == pytest.approx(wanted, rel=0.03)
