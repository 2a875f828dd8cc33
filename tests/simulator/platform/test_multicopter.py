"""The multicopter's lean against Newton, and what its autopilot reports."""

import numpy as np
import pytest

from simulator._platform.sensors import _orientation
from tests.simulator.reference import fly, topic

BARE = {"duration_s": 0.1, "scene.kind": "empty", "reflectors": [], "navigation.perfect": True}
CALM = BARE | {"flight.turbulence": "calm", "flight.wind_mps": 0}


def reported(flight, key):
    return np.array([each[key] for each in topic(flight, "orientation")])


@pytest.mark.parametrize("look", ["right", "left"])
def test_it_noses_down_to_cruise_and_leans_into_a_crosswind(look):
    keys = {"radar.look": look, "flight.heading_deg": 100, "flight.wind_mps": 8, "flight.wind_from_deg": 190}
    flight = fly(CALM | keys, "drone")
    assert reported(flight, "pitch_deg") == pytest.approx(
        -np.degrees(np.arctan(0.17 * 6 / 9.80665)), abs=0.01
    )
    assert reported(flight, "roll_deg") == pytest.approx(7.85, abs=0.01)  # the wind is from its right
    assert reported(flight, "heading_deg") == pytest.approx(100, abs=0.01)


def test_its_thrust_explains_its_path_through_a_turn_and_a_hover():
    legs = [{"duration_s": 6, "turn_deg": 90, "height_m": 85}, {"duration_s": 4, "speed_mps": 0}]
    keys = {"duration_s": 14, "flight.legs": legs, "flight.yaw_deg": 20}
    aircraft = fly(CALM | keys, "drone")._world.aircraft
    time_s = np.arange(0.25, 14, 0.5)
    before, now, after = (aircraft.pose(time_s + step_s) for step_s in (-0.01, 0, 0.01))
    level_mps = now.velocity_mps - now.up * np.sum(now.up * now.velocity_mps, 1, keepdims=True)
    thrust = (after.velocity_mps - before.velocity_mps) / 0.02 + 9.80665 * now.up + 0.17 * level_mps
    np.testing.assert_allclose(now.body[:, 2], -thrust / np.linalg.norm(thrust, axis=1)[:, None], atol=1e-3)
    assert now.ground_speed_mps[-1] < 1e-3 and np.ptp(now.attitude_deg[:, 0]) > 10


def test_gusts_move_it_by_decimetres_even_in_a_hover():
    aircraft = fly(BARE | {"flight.speed_mps": 0}, "drone")._world.aircraft
    pose = aircraft.pose(np.arange(0, 300, 0.5))
    assert np.all((pose.map_m.std(0) > 0.1) & (pose.map_m.std(0) < 1))


def test_the_autopilots_errors_have_the_size_that_it_states():
    keys = BARE | {"duration_s": 300, "navigation.orientation_hz": 1}
    true, told = (
        np.array([list(each.keys.values()) for each in _orientation(fly(keys | more, "drone")._world)])
        for more in ({}, {"navigation.perfect": False})
    )
    errors_deg = (told - true + 180)[:, :3] % 360 - 180
    np.testing.assert_allclose(np.sqrt(np.mean(errors_deg**2, 0)), [0.5, 0.5, 1], rtol=0.35)
    assert set(told[:, 3]) == {1}


def test_the_altimeter_measures_from_the_gps_antenna():
    flight = fly(CALM | {"flight.speed_mps": 0}, "drone")
    assert [each["height_m"] for each in topic(flight, "altimeter")] == pytest.approx([80.35] * 22, abs=1e-3)
