"""What a log says of its zones, its receivers and its repeats is honoured, or it is refused by name."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest
from msgspec.structs import replace

from onboard import OnboardError, wire
from onboard._io.navigation_logs import receiver_log
from onboard._io.navigation_logs.log import read_navigation
from onboard._text import table_file
from tests.io.navigation_logs.receivers import gga, nav_pvt, nmea, tpv

START_NS = 1_780_308_000 * 10**9  # 2026-06-01T10:00:00Z
HEADER = "t_ns,lat,lon,height_m"


def fix_at(t_s, east_m=0.0, north_m=0.0, up_m=0.0, speed_mps=50.0):
    """In a gentle turn from north."""
    turned_rad = 0.02 * t_s
    east_m += speed_mps / 0.02 * (1 - np.cos(turned_rad))
    north_m += speed_mps / 0.02 * np.sin(turned_rad)
    return wire.Gps(
        t_ns=START_NS + round(t_s * 1e9),
        lat_deg=round(float(45 + north_m / 111_132), 9),
        lon_deg=round(float(7.5 + east_m / 78_847), 9),
        height_m=1300.0 + up_m,
    )


def as_csv(fixes, header=HEADER, more=None):
    rows = [f"{fix.t_ns},{fix.lat_deg},{fix.lon_deg},{fix.height_m}" for fix in fixes]
    return "\n".join([header, *(map(",".join, zip(rows, more, strict=True)) if more else rows), ""])


@pytest.fixture
def read(tmp_path):
    """A log's messages without their `seq`, and its notes but for that on the velocity."""

    def read(content, geoid_offset_m=None, span_ns=None):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        notes = []
        log = read_navigation(tmp_path / "log", START_NS, geoid_offset_m, notes, span_ns)
        return [replace(each, seq=0) for each in log], " ".join(n for n in notes if "vel_east_mps" not in n)

    return read


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("utc,utc_offset", "2026-06-01 10:00:00,-07:00"),
        ("date,utc_time,utc_offset", "2026-06-01,10:00:00,-07:00"),
        ("time,utc_offset", "2026-06-01T10:00:00Z,-07:00"),
        ("time,utc_offset", "2026-06-01T03:00:00-07:00,-07:00"),
        ("time,utc,utc_offset", "2026-06-01 03:00:00,2026-06-01 10:00:00,-7"),
        ("time,utc_offset", "2026-06-01 12:00:00.0,2"),
        ("time,UTC offset (min)", "2026-06-01 03:00:00,-420"),
        ("date,time,timezone", "2026-06-01,15:30:00,UTC+5.5"),
        ("Lcl Date,Lcl Time,UTCOfst", "2026-05-31,23:00:00,-11:00"),
        ("Lcl Date,UTC Time,UTCOfst", "2026-05-31,10:00:00,-11:00"),
        ("Lcl Date,Lcl Time,UTC Time,UTCOfst", "2026-06-02,00:00:00,10:00:00,+14:00"),
        ("Lcl Date,Lcl Time,UTC Time", "2026-05-31,23:00:00,10:00:00"),
        ("time (us),dateTime", "312000000,2026-06-01T10:00:00Z"),
    ],
)
def test_an_offset_is_applied_only_to_local_time(read, header, cells):
    (fix,), notes = read(f"{header},lat,lon,height_m\n{cells},1,2,3\n")
    assert (fix.t_ns, notes) == (START_NS, "")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "18"])
def test_an_offset_that_is_none_is_refused(read, zone):
    with pytest.raises(OnboardError, match=r"line 2.*not an offset from UTC"):
        read(f"time,utc_offset,lat,lon,height_m\n2026-06-01 10:00:00,{zone},1,2,3\n")


G3X = """\
#airframe_info,log_version="1.00",product="GDU 460"
Date (yyyy-mm-dd),Time (hh:mm:ss),UTC Time (hh:mm:ss),UTC Offset (hh:mm),Latitude (deg),Longitude (deg),\
GPS Altitude (ft),GPS Fix Status,GPS Velocity E (m/sec),GPS Velocity N (m/sec),\
GPS Velocity U (m/sec),RPM,CAS Alert
Lcl Date,Lcl Time,UTC Time,UTCOfst,Latitude,Longitude,AltGPS,GPSfix,GPSVelE,GPSVelN,GPSVelU,E1 RPM,
2026-05-31,22:59:59,09:59:59,-11:00,+37.1,-121.6,900,NoSoln,,,,2400,
2026-05-31,23:00:00,10:00:00,-11:00,+37.2,-121.6,1000,3DDiff,30.0,40.0,-1.5,2400,
"""


def test_a_garmin_g3x_has_two_headers_and_heights_above_the_sea(read):
    (fix,), notes = read(G3X, -32.0)
    assert (fix.t_ns, fix.lat_deg, fix.vel_enu_mps) == (START_NS, 37.2, (30, 40, -1.5))
    assert fix.height_m == pytest.approx(304.8 - 32)
    assert notes == "log: 1 rows with no 3-D fix are left out"
    assert "--geoid-offset" in read(G3X)[1]


@pytest.mark.parametrize("errors_s", [[0, -1, 0], [0, 0, -1, -1], [0, 0, 1, 0, 0, 0, -1, 0], [0] * 9 + [-1]])
def test_whole_seconds_that_step_by_0_1_and_2_are_mended(read, errors_s):
    flown = [fix_at(t_s) for t_s in range(60) if t_s != 31]
    logged = [replace(f, t_ns=f.t_ns + errors_s[n % len(errors_s)] * 10**9) for n, f in enumerate(flown)]
    fixes, notes = read(as_csv(logged))
    assert fixes == flown and "whole seconds" in notes


@pytest.mark.parametrize("rate_hz", [2, 10])
def test_faster_fixes_with_whole_seconds_are_refused(read, rate_hz):
    logged = [replace(fix_at(n / rate_hz), t_ns=START_NS + n // rate_hz * 10**9) for n in range(60)]
    with pytest.raises(OnboardError, match="lost digits"):
        read(as_csv(logged))


@pytest.mark.parametrize("rows_a_fix", [2, 10])
def test_a_fix_that_the_logger_repeats_is_used_once(read, rows_a_fix):
    logged = [
        replace(fix_at(n // rows_a_fix * rows_a_fix / 10), t_ns=START_NS + n * 10**8) for n in range(1, 95)
    ]
    fixes, notes = read(as_csv(logged))
    assert fixes == logged[rows_a_fix - 1 :: rows_a_fix] and "repeat the last position" in notes


def test_rows_that_come_twice_are_used_once(read):
    flown = [fix_at(t_s) for t_s in range(20)]
    assert read(as_csv(flown + flown)) == (flown, "log: 20 readings that repeat a time are left out")


def test_a_receiver_at_rest_may_repeat_itself(read):
    logged = [replace(fix_at(max(n - 30, 0) / 10, speed_mps=4), t_ns=START_NS + n * 10**8) for n in range(60)]
    assert read(as_csv(logged)) == (logged, "")


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("late_s", "every", "apart"),
    [
        (0, 1, {"east_m": 0.5}),
        (0, 1, {"east_m": 20}),
        (0.05, 1, {"east_m": 3}),
        (0.03, 2, {"north_m": -8, "up_m": 2}),
        (0.05, 10, {"up_m": 45}),
        (0.05, 1, {"speed_mps": 0, "north_m": -100}),
    ],
)
def test_one_of_two_receivers_in_a_table_is_used(read, named, late_s, every, apart):
    own = [fix_at(n / 10) for n in range(150)]
    both = sorted(
        own + [fix_at(n / 10 + late_s, **apart) for n in range(0, 150, every)], key=lambda f: f.t_ns
    )
    names = ["a" if fix in own else "b" for fix in both]
    fixes, notes = read(as_csv(both, HEADER + ",receiver", names) if named else as_csv(both))
    assert fixes == own and "receivers" in notes


@pytest.mark.parametrize("seed", range(12))
def test_noise_is_not_taken_for_a_second_receiver(read, seed):
    rng = np.random.default_rng(seed)
    sigmas_m = rng.choice([0, 0.3, 2, 10], 3)
    logged = [fix_at(n / (1, 10, 50)[seed % 3], *rng.normal(0, sigmas_m).tolist()) for n in range(80)]
    assert read(as_csv(logged, HEADER + ",id", list(map(str, range(80))))) == (logged, "")


def test_a_broken_position_is_noted_even_if_its_row_has_another_reading(read):
    messages, notes = read(f"{HEADER},agl_m\n1,1,2,3,4\n2,nan,2,3,4\n3,,,,4\n")
    assert len(messages) == 4 and notes == "log: 1 rows with no time or no position are left out"


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(as_csv([fix_at(0)]).encode()), "gzip"),
        (bz2.compress(b"text"), "bzip2"),
        (lzma.compress(b"text"), "xz"),
        (zipped(b"text"), "zip archive"),
        ("% (lat/lon/height=WGS84/geodetic)\nutc,lat,lon,height_m\n2026/06/01 10:00:00,1,2,3", "RTKLIB"),
        ("timestamp,timestamp_sample,lat,lon,alt\n312000000,312000000,1,2,3", "PX4.*give the .ulg"),
        ("FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns", "ArduPilot.*give the .bin"),
        ('<?xml version="1.0"?>\n<kml></kml>', "KML"),
    ],
    ids=lambda each: each if len(each) < 12 else "",
)
def test_another_format_is_refused_by_name(read, content, name):
    with pytest.raises(OnboardError, match=f"log is .*{name}"):
        read(content, 45.0)


def test_a_date_beyond_the_wires_is_named(read):
    with pytest.raises(OnboardError, match="line 2: the date 2200-01-01"):
        read("utc,lat,lon,height_m\n2200-01-01T00:00:00Z,1,2,3")


def test_a_table_in_parts_is_the_same_table(read, monkeypatch):
    """Only its last rows show that the day comes first."""
    rows = [f"{12 + n // 90}/06/2026;10:{n // 60:02}:{n % 60:02},5;45,{n:05};7,5;1300" for n in range(99)]
    text = "\r\n".join(
        ["Date;Time;Lat;Lon;Height (m)", *rows[:50], "", "# a pause", *rows[50:], "13/06/2026;1"]
    )
    whole = read(text)
    monkeypatch.setattr(table_file, "_PART_CHARACTERS", 300)
    assert read(text) == read(text.encode("utf-16")) == whole
    assert len(whole[0]) == 99 and whole[0][0].t_ns == START_NS + 11 * 86_400 * 10**9 + 5 * 10**8
    with pytest.raises(OnboardError, match="line 74: lat is 'x"):
        read(text.replace("45,00070", "x"))


@pytest.mark.parametrize(
    "write", [lambda fix: nmea([fix]), gga, nav_pvt, tpv], ids=["NMEA", "GGA", "UBX", "gpsd"]
)
def test_only_the_span_of_a_receivers_log_is_parsed(read, monkeypatch, write):
    """The log lasts over a day, and GGA alone has no date."""
    flown = [replace(fix_at(n * 100), vel_enu_mps=(1, 2, 3)) for n in range(-200, 1000)]
    content, span_ns = b"".join(map(write, flown)), (flown[1000].t_ns, flown[1040].t_ns)
    whole = read(content, span_ns=span_ns)[0]
    monkeypatch.setattr(receiver_log, "_BLOCK_BYTES", 3000)
    assert read(content, span_ns=span_ns)[0] == whole
    assert [fix.t_ns for fix in whole] == [fix.t_ns for fix in flown[1000:1041]]


def test_memory_follows_the_span_and_not_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(table_file, "_PART_CHARACTERS", 1 << 15)
    path = tmp_path / "log.csv"
    path.write_text(HEADER + "".join(f"\n{START_NS + n * 10**7},45.{n:07},7.5,1300" for n in range(60_000)))
    read_navigation(path, START_NS, None, [], (0, 1))  # for its imports
    tracemalloc.start()
    log = read_navigation(path, START_NS, None, [], (START_NS + 10**11, START_NS + 11 * 10**10))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(log) == 1001 and peak_bytes < path.stat().st_size / 2


@pytest.mark.parametrize(
    ("names", "cells", "signs"),
    [
        ("lat_dir,lon_dir", "N,W", (1, -1)),
        ("ew,ns", "E,S", (-1, 1)),
        ("latitude_hemisphere,longitude_hemisphere", "South,west", (-1, -1)),
        ("remark,wind_from", "S,W", (1, 1)),
    ],
)
def test_a_hemisphere_may_stand_in_any_column_that_names_it(read, names, cells, signs):
    (fix,), _ = read(as_csv([fix_at(0)], f"{HEADER},{names}", [cells]))
    assert (fix.lat_deg, fix.lon_deg) == (45 * signs[0], 7.5 * signs[1])


def test_a_row_of_units_may_not_contradict_the_header(read):
    assert read(as_csv([fix_at(0)], f"{HEADER}\nns,deg,deg,metres"))[0] == [fix_at(0)]
    with pytest.raises(OnboardError, match="the row of units gives ft for height_m"):
        read(as_csv([fix_at(0)], f"{HEADER}\nns,deg,deg,ft"))
