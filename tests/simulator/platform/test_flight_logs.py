"""Flight logs: real ones, and one small log as people save it."""

import itertools

import numpy as np
import pytest
from pyproj import Geod

from simulator import SimulatorError
from simulator._platform.flight_log import read_flight_log
from tests.simulator.reference import LOG, SMALL, fly, pulses

HEADER = LOG.partition("\n")[0]


def truth(path, **changes):
    return fly(SMALL | {"flight.log": path, "flight.start_s": 8} | changes).truth()


@pytest.mark.parametrize(("look", "side"), [("right", 1), ("left", -1)])
def test_a_log_gives_the_track_and_the_attitude_with_the_protocols_signs(tmp_path, look, side):
    (tmp_path / "log.csv").write_text(LOG)
    track = truth(tmp_path / "log.csv", **{"radar.look": look})["track"]
    assert (track["lat_deg"][1], track["height_m"][1]) == pytest.approx((49.9035968, 2150.5), abs=1e-6)
    assert track["vel_enu_mps"][1] == pytest.approx([0, 50.02, 0], abs=0.02)
    angles = [track[key][1] for key in ("pitch_deg", "yaw_deg", "roll_deg")]
    assert angles == pytest.approx([2, 5 * side, 1.5 * side], abs=0.01)


@pytest.mark.parametrize(
    "saved",
    [
        LOG.replace("\n", "\r\n").encode("utf-8-sig"),
        LOG.replace(",", "\t").encode("utf-16"),
        LOG.replace(",", ";").replace(".", ",").replace("2150,5", "2.150,5").encode(),
        LOG.replace(",", " ").encode(),
        LOG.replace(",", ";").replace(".", ",", 12).encode(),
        LOG.replace("2150.5", '"2,150.5"').replace("-1.5", "\u22121.5").encode(),
        ("Flight 12, Reims\n\n" + LOG.replace("\n", "\n,,,,,,\n\n")).encode(),
        LOG.replace(HEADER, "UTC,Latitude (°),Longitude (°),Altitude [m],Pitch,Roll,Heading").encode(
            "cp1252"
        ),
        LOG.replace(HEADER, "Time,Lat,Lon,Alt,Pitch,Bank,HDG\nhh:mm:ss,deg,deg,ft,deg,deg,deg")
        .replace("2150.5", "7055.44619423")
        .encode(),
        LOG.replace(HEADER, HEADER + "\n,,,,,,\n23:59:48,,,,0,0,0\n23:59:49,0.0,0.0,0,0,0,0").encode(),
        LOG.replace("\n23:", "\n2026-05-31T23:").replace("\n00:", "\n2026-06-01T00:").encode(),
        (LOG + "00:00:10,49.90").encode(),
        LOG.replace("\n23:", "\n01/02/2026 23:").replace("\n00:00:05", "\nGPS restarted\n00:00:05").encode(),
        LOG.replace("355.0", "355.0°,a note").replace("heading_deg", "heading_deg,").encode(),
    ],
    ids=itertools.count(),
)
def test_a_log_is_read_as_people_save_it(tmp_path, saved):
    (tmp_path / "plain.csv").write_text(LOG)
    (tmp_path / "saved.csv").write_bytes(saved)
    plain, other = (read_flight_log(tmp_path / name).columns for name in ("plain.csv", "saved.csv"))
    assert other.keys() == plain.keys()
    for key, values in plain.items():
        np.testing.assert_allclose(other[key], values, rtol=0, atol=1e-7)


def test_a_hemisphere_may_have_its_own_column(tmp_path):
    text = LOG.replace("lat_deg,lon_deg", "lat,N/S,lon,E/W").replace(",36.3000000,", ",S,36.3,W,")
    (tmp_path / "log.csv").write_text(text)
    columns = read_flight_log(tmp_path / "log.csv").columns
    assert (columns["latitude"][0], columns["longitude"][0]) == (-49.9, -36.3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line names a latitude"),
        (HEADER, "four or more rows"),
        (LOG.replace("height_m", "height"), r"unit of the column height is not clear"),
        (LOG.replace("height_m", "oil"), "has no height column"),
        (LOG.replace("pitch_deg", "lat_deg"), "two columns are headed"),
        (LOG.replace(".", ","), "line 2 has more cells.*semicolons"),
        (LOG.replace("49.9004496", "99.9"), "line 3: lat_deg = 99.9 is out of range"),
        (LOG.replace("49.9004496", "48.9"), "line 3: the position jumps"),
        (LOG.replace("49.9004496", "49°54'N"), "line 3: lat_deg is .* not a number"),
        (LOG.replace("23:59:53", "23:59:40"), "line 5: the time goes backwards"),
        (LOG.replace("00:00:0", "00:05:0").replace("49.9044960", "49.9060"), "line 12: over 30 s"),
        (LOG[: LOG.index("00:00:00")].replace("23:59:", "46174.0000"), "too close together to be seconds"),
        (LOG[: LOG.index("00:00:00")].replace("23:59:", "10:"), "rows are 60 s apart"),
        ("\n".join(LOG.split("\n")[:3]), "four or more rows"),
        ("\n".join(LOG.split("\n")[:8]), "lasts 6 s"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text, "utf-8")
    with pytest.raises(SimulatorError, match=cause):
        truth(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("name", "line", "knots", "crab_deg", "roll_std_deg"),
    [
        ("log_110701_131851_KGFK.csv", 1686, 117.9, -2.5, 0.59),
        ("log_220417_125002_LFQA.csv", 2121, 147.4, 2.1, 1.94),
    ],
)
def test_real_logs_are_flown_as_they_were(shared_data, name, line, knots, crab_deg, roll_std_deg):
    path = shared_data / "flight-logs" / name
    log = read_flight_log(path)
    first = int(log.lines.searchsorted(line))
    time_s = log.columns["time"][[first, first + 119]] - log.columns["time"][0]
    changes = {"flight.log": path, "flight.start_s": time_s[0], "radar.near_range_m": None}
    aircraft = fly(SMALL | changes)._world.aircraft
    pose = aircraft.pose(np.arange(0, np.ptp(time_s), 0.25))
    assert pose.ground_speed_mps.mean() == pytest.approx(knots * 1852 / 3600, rel=0.005)
    assert np.abs(np.diff(pose.ground_speed_mps)).max() < 0.25  # whole-second stamps must not shake it
    assert pose.attitude_deg[:, 1].mean() == pytest.approx(crab_deg, abs=0.2)
    assert pose.attitude_deg[:, 2].std() == pytest.approx(roll_std_deg, rel=0.1)

    flight = fly(SMALL | changes | {"scene.kind": "uniform", "duration_s": 0.2})
    track = flight.truth()["track"]
    logged = (log.columns[key][first] for key in ("longitude", "latitude"))
    assert Geod(ellps="WGS84").inv(*logged, track["lon_deg"][1], track["lat_deg"][1])[2] < 12
    assert pulses(flight)[1].std() > 6  # the ground is in the window
