"""The aircraft's motion, and what its sensors tell of it."""

import numpy as np
import pytest
from pyproj import Geod
from scipy.signal import welch

from simulator._platform.sensors import streams
from simulator._radar.faults import FaultSchedule
from tests.simulator.reference import SMALL, ecef, fly, pulses, topic


def column(messages, key):
    return np.array([message[key] for message in messages])


def sensors(changes):
    """Each topic's keys, without the cost of echoes."""
    flight = fly(SMALL | changes)
    topics = [list(each) for each in streams(flight._world, FaultSchedule(flight.scenario))]
    return {events[0].topic: [event.keys for event in events] for events in topics}


def test_legs_turn_bank_climb_and_change_speed():
    legs = [
        {"duration_s": 5},
        {"duration_s": 30, "turn_deg": 90},
        {"duration_s": 20, "speed_mps": 60, "height_m": 2100},
    ]
    track = fly(SMALL | {"flight.legs": legs, "flight.heading_deg": 10}).truth(1)["track"]
    assert np.degrees(np.arctan2(*track["vel_enu_mps"][1][:2])) == pytest.approx(10, abs=0.01)
    aircraft = fly(SMALL | {"flight.legs": legs})._world.aircraft
    pose = aircraft.pose(np.array([0.0, 20, 60]))
    assert pose.ground_speed_mps == pytest.approx([50, 50, 60], rel=1e-3)
    assert np.degrees(np.arccos(pose.axis[0] @ pose.axis[2])) == pytest.approx(90, abs=0.05)
    assert pose.map_m[2, 1] > 1000  # to the right, which is the side looked at
    assert pose.map_m[:, 2] == pytest.approx([2150, 2150, 2250])
    bank_deg = np.degrees(np.arctan(50 * np.radians(90 / 27) / 9.80665))
    assert pose.attitude_deg[1] == pytest.approx([0, 0, -bank_deg], abs=0.05)


@pytest.mark.parametrize(("look", "sign"), [("right", 1), ("left", -1)])
def test_the_nose_turns_into_the_wind(look, sign):
    wind = {"flight.wind_mps": 10, "flight.wind_from_deg": 270}
    track = fly(SMALL | wind | {"radar.look": look}).truth()["track"]
    assert track["yaw_deg"][0] == pytest.approx(sign * np.degrees(np.arctan(10 / 50)))
    assert track["vel_enu_mps"][0] == pytest.approx([0, 50, 0], abs=0.03)


def test_the_prf_follows_the_speed_up_to_its_limit():
    changes = {"radar.prf_hz": None, "radar.pulses_per_m": 40, "radar.max_prf_hz": 2400, "duration_s": 8}
    flight = fly(SMALL | changes | {"flight.legs": [{"duration_s": 8, "speed_mps": 70}]})
    time_s = (pulses(flight)[0]["pulse_t_ns"] - flight._world.start_ns) / 1e9
    speed_mps = flight._world.aircraft.pose(time_s[:-1:50]).ground_speed_mps
    np.testing.assert_allclose(1 / np.diff(time_s)[::50], np.minimum(40 * speed_mps, 2400), rtol=1e-3)


def test_moderate_turbulence_has_drydens_spectrum_behind_the_aircrafts_response():
    aircraft = fly(SMALL | {"flight.turbulence": "moderate"})._world.aircraft
    time_s, scale_s = np.arange(0, 1500, 0.125), 533 / 50
    gusts_mps = np.gradient(aircraft._place(time_s), time_s, axis=0)
    frequency_hz, measured = welch(gusts_mps, 8, nperseg=2048, axis=0)
    x = (2 * np.pi * frequency_hz * scale_s) ** 2
    lengthwise, crosswise = 4 * scale_s / (1 + x), 2 * scale_s * (1 + 3 * x) / (1 + x) ** 2
    model = np.column_stack([lengthwise, crosswise, crosswise]) / (
        1 + (2 * np.pi * frequency_hz[:, None]) ** 2
    )
    for low_hz in (0.01, 0.03, 0.09, 0.27):
        band = (frequency_hz >= low_hz) & (frequency_hz < 3 * low_hz)
        assert measured[band].sum(0) == pytest.approx(model[band].sum(0), rel=0.25)


@pytest.mark.parametrize(
    ("level", "rate_dps"), [("calm", 0), ("light", 0.2), ("moderate", 0.5), ("severe", 1.5)]
)
def test_turbulence_turns_the_aircraft_at_the_stated_rates(level, rate_dps):
    aircraft, time_s = fly(SMALL | {"flight.turbulence": level})._world.aircraft, np.arange(800) * 1.7
    rates_dps = (aircraft.pose(time_s + 0.01).attitude_deg - aircraft.pose(time_s).attitude_deg) / 0.01
    assert rates_dps.std(0) == pytest.approx([rate_dps] * 3, rel=0.1)


def test_perfect_navigation_tells_the_truth_and_the_truth_stays_off_the_wire():
    changes = {"navigation.perfect": True, "navigation.roll": True, "flight.turbulence": "severe"}
    flight = fly(SMALL | changes | {"reflectors": [{"at_s": 0.5, "swath": 0.5}]})
    messages, track = list(flight), flight.truth()["track"]
    at = track["t_ns"].index(flight.truth()["start_ns"] + 500_000_000)
    gps, altimeter, roll = (
        next(each for each in topic(messages, name) if each["t_ns"] == track["t_ns"][at])
        for name in ("gps", "altimeter", "roll")
    )
    assert ecef(gps) == pytest.approx(ecef(track)[at], abs=1e-4)
    assert gps["vel_enu_mps"] == pytest.approx(track["vel_enu_mps"][at])
    assert altimeter["height_m"] == pytest.approx(track["height_m"][at] - 150)
    assert roll["roll_deg"] == pytest.approx(track["roll_deg"][at])
    keys = {key for _, header, _ in messages for key in header}
    assert not keys & {"pitch_deg", "yaw_deg", "squint_deg", "reflectors", "seed"}


def test_gps_errors_have_their_size_and_are_correlated_in_time():
    changes = {"duration_s": 150, "navigation.position_correlation_s": 2, "navigation.gps_hz": 10}
    told, true = sensors(changes), sensors(changes | {"navigation.perfect": True})
    velocity = column(told["gps"], "vel_enu_mps") - column(true["gps"], "vel_enu_mps")
    assert velocity.std() == pytest.approx(0.02, rel=0.12)
    assert 0.3 < np.mean(velocity[10:] * velocity[:-10]) / velocity.var() < 0.75  # about exp(−1 s / 2 s)
    places = [column(each["gps"], key) for each in (told, true) for key in ("lon_deg", "lat_deg")]
    off_m = Geod(ellps="WGS84").inv(*places)[2]
    assert np.sqrt(np.mean(off_m**2) / 2) == pytest.approx(1.5, rel=0.2)
    assert np.diff(off_m).std() < 0.3 * off_m.std()
    assert (column(told["altimeter"], "height_m") - 2000).std() == pytest.approx(5, rel=0.1)


def test_fixes_come_at_20_hz_and_trail_their_pulses_by_the_latency():
    latest_ns, lags_s = None, []
    messages = list(fly(SMALL | {"navigation.gps_latency_s": 0.3, "radar.batch": 1}))
    for name, header, _ in messages:
        latest_ns = header["t_ns"] if name == "pulses" else latest_ns
        if name == "gps" and latest_ns:
            lags_s.append((latest_ns - header["t_ns"]) / 1e9)
    assert lags_s[:15] == pytest.approx([0.3] * 15, abs=0.002)
    assert set(np.diff(column(topic(messages, "gps"), "t_ns"))) == {50_000_000}


def test_a_lever_arm_moves_the_gps_antenna():
    plain, moved = (
        sensors({"navigation.perfect": True} | arm)["gps"][0]
        for arm in ({}, {"radar.lever_arm_m": [2, 1, 0.5]})
    )
    bearing, _, distance_m = Geod(ellps="WGS84").inv(
        moved["lon_deg"], moved["lat_deg"], plain["lon_deg"], plain["lat_deg"]
    )
    assert (bearing, distance_m) == pytest.approx((np.degrees(np.arctan(0.5)), 5**0.5), rel=2e-3)
    assert moved["height_m"] - plain["height_m"] == pytest.approx(0.5, abs=1e-3)


def test_a_receiver_may_withhold_velocity_and_an_altimeter_may_be_missing():
    assert sensors({"navigation.gps_velocity": "horizontal"})["gps"][0]["vel_enu_mps"][2] is None
    told = sensors({"navigation.gps_velocity": "none", "navigation.altimeter": False})
    assert told["gps"][0]["vel_enu_mps"] is None
    assert set(told) == {"radar", "gps"}


@pytest.mark.parametrize("place", [{"lat_deg": 89.9995}, {"lon_deg": 179.9999, "heading_deg": 90}])
def test_the_pole_and_the_date_line_are_no_special_case(place):
    track = fly(SMALL | {"flight": place, "duration_s": 3}).truth()["track"]
    assert np.linalg.norm(np.diff(ecef(track), axis=0), axis=1) == pytest.approx(1, rel=1e-3)
