"""RTKLIB's solutions, GPX tracks and `ulog2csv`'s tables, in each form that their programs write."""

import numpy as np
import pytest

from onboard import OnboardError
from onboard._io.navigation_logs.gps_time import gps_to_utc_ns
from onboard._io.navigation_logs.log import read_navigation
from onboard._text.times import written_time_ns

START_NS = written_time_ns("2026-06-01T10:00:00.25Z")
DEGREES = "latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)"
POS = f"% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix)\n%  GPST  {DEGREES}\n"
EPOCH = "2026/06/01 10:00:{}.250 -0.5 90.0 100.0 {} 9 0.01 0.01 0.03\n"
GPX = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>\n'
POINT = '<trkpt lat="-0.5" lon="90">\n<ele>60</ele><time>2026-06-01T10:00:0{}.25Z</time>{}</trkpt>\n'
GPX_END = "</trkseg></trk></gpx>"


@pytest.fixture
def read(tmp_path):
    def read(text, geoid_offset_m=None, encoding="utf-8"):
        (tmp_path / "log").write_text(text, encoding)
        notes = []
        return list(read_navigation(tmp_path / "log", START_NS, geoid_offset_m, notes)), " ".join(notes)

    return read


@pytest.mark.parametrize(
    ("utc", "leap_s"),
    [
        ("2015-06-30T23:59:59Z", 16),
        ("2015-07-01T00:00:00Z", 17),
        ("2016-12-31T23:59:50Z", 17),
        ("2017-01-01T00:00:00Z", 18),
    ],
)
def test_leap_seconds_follow_the_date(utc, leap_s):
    assert gps_to_utc_ns(np.array([written_time_ns(utc) + leap_s * 10**9])) == written_time_ns(utc)


@pytest.mark.parametrize(
    "text",
    [
        POS + EPOCH.format(18, 1),
        f"%  UTC  {DEGREES}\n2026/06/01 10:00:00.250 -0.5 90 100 2 9 0.01 0.01 0.03",
        f"%  JST  {DEGREES}\n2026/06/01 19:00:00.250 -0.5 90 100 5 9 0.01 0.01 0.03",
        f"%  GPST  {DEGREES}\n2421 122418.250 -0.5 90 100 1 9 0.01 0.01 0.03",
        "% (lat/lon/height=WGS84/geodetic)\n%  UTC ,latitude(deg),longitude(deg),height(m),Q\n"
        "2026/06/01 10:00:00.250,-0.5,90,60,1",
        "%  UTC  latitude(d'\")  longitude(d'\")  height(m)\n"
        "2026/06/01 10:00:00.250 -0 30 00.0 90 00 00.0 100",
        "%  UTC  x-ecef(m) y-ecef(m) z-ecef(m)\n2026/06/01 10:00:00.250 0 6377995.7618 -55287.3229",
        "% ref pos   : -0.500000000 90.000000000 98.0000\n%  UTC  e-baseline(m) n-baseline(m) u-baseline(m)\n"
        "2026/06/01 10:00:00.250 0 0 2",
        GPX + POINT.format(0, "") + GPX_END,
        "timestamp,time_utc_usec,lat,lon,alt,alt_ellipsoid,fix_type\n"
        f"312000000,{START_NS // 1000},-5000000,900000000,60000,100000,3\n312200000,0,0,0,0,0,0",
        f"Lat,Lon,Alt,Time UTC usec,Timestamp\n-0.5,90,60,{START_NS // 1000},312000000",
        "timestamp,latitude_deg,longitude_deg,altitude_msl_m,time_utc_usec\n"
        f"312000000,-0.5,90,60,{START_NS // 1000}",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_form_gives_the_same_fix(read, text, encoding):
    (fix,), notes = read(text.replace("\n", "\r\n"), 40.0, encoding)
    assert (fix.t_ns, notes) == (START_NS, "")
    assert (fix.lat_deg, fix.lon_deg) == pytest.approx((-0.5, 90), abs=1e-7)
    assert fix.height_m == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(
    "table",
    [
        "latitude(deg) longitude(deg) height(m) vn(m/s) ve(m/s) vu(m/s)\n2421 0 0 90 0 2 1 3",
        "x-ecef(m) y-ecef(m) z-ecef(m) vx(m/s) vy(m/s) vz(m/s)\n2421 0 0 6378137 0 -1 3 2",
    ],
)
def test_rtklibs_velocity_is_east_north_and_up(read, table):
    assert read(f"% GPST {table}")[0][0].vel_enu_mps == pytest.approx((1, 2, 3))


def test_a_real_rtk_solution(shared_data, read):
    fixes, notes = read((shared_data / "autopilot/gnss_1934_sf.pos").read_text())
    first = fixes[0]
    assert (len(fixes), first.t_ns, notes) == (2197, written_time_ns("2025-07-08T19:34:00.499Z"), "")
    assert (first.lat_deg, first.lon_deg, first.height_m) == (40.0966268, -105.1474483, 1601.474)
    assert (first.vel_enu_mps, first.position_sigma_m) == ((-0.002, 0.01, 0.009), 0.01)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (POS + EPOCH.format(18, 1) + EPOCH.format(19, 1)[:36], "cut short"),
        (POS + EPOCH.format(18, 1) + EPOCH.format(19, 0), "1 epochs with no solution"),
        (GPX + POINT.format(0, "") + POINT.format(1, "")[:40], "cut short"),
        (GPX + POINT.format(0, "") + "<<" + POINT.format(1, "") + GPX_END, "XML is broken"),
        (GPX + POINT.format(0, "") + POINT.format(1, "<fix>2d</fix>") + GPX_END, "1 with no 3-D fix"),
        (GPX + POINT.format(0, "") + GPX_END, "give --geoid-offset"),
    ],
)
def test_what_is_whole_is_read_and_the_rest_is_noted(read, text, note):
    (fix,), notes = read(text)
    assert fix.t_ns == START_NS and note in notes


def test_a_gpx_points_own_geoid_is_used(read):
    (fix,), notes = read(GPX + POINT.format(0, "<geoidheight>-30</geoidheight>") + GPX_END)
    assert (fix.height_m, notes) == (30, "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (POS, "no epoch in it"),
        (POS + EPOCH.format(18, 0), "no epoch has a Q"),
        (POS + "2026/06/01 10:00 x\n" + EPOCH.format(18, 1), "line 3 is not the 14 numbers"),
        (POS + EPOCH.format(18, 1).replace("/06/", "/13/"), "line 3: no time has that month"),
        (POS + EPOCH.format(18, 1).replace("-0.5", "95.0"), "line 3.*lat_deg"),
        (POS.replace("WGS84", "Tokyo") + EPOCH.format(18, 1), "Tokyo datum"),
        ("% UTC e-baseline(m) n-baseline(m) u-baseline(m)\n2421 0 0 0 2", "no `ref pos`"),
        (GPX + '<trkpt lat="1" lon="2"><ele>3</ele></trkpt>' + GPX_END, "1 with no time"),
        ('<gpx><rte><rtept lat="1" lon="2"/></rte></gpx>', "not a route"),
        (GPX + POINT.format(0, "").replace("60", "high") + GPX_END, "point 1: .* not a number"),
    ],
)
def test_what_cannot_be_a_track_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(OnboardError, match=cause):
        read(text)
