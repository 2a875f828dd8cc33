"""A CSV may give local metres in place of latitude and longitude, and the airframe's orientation."""

import numpy as np
import pytest

from onboard import OnboardError, wire
from onboard._geometry.earth import to_ecef
from onboard._io.navigation_logs.log import read_navigation


@pytest.fixture
def read(tmp_path):
    def read(text, kind):
        (tmp_path / "log").write_text(text)
        notes = []
        log = read_navigation(tmp_path / "log", 0, None, notes)
        return [each for each in log if isinstance(each, kind)], " ".join(notes)

    return read


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("east_m,north_m,up_m", "300,-40,2.5"),
        ("North (m),East (m),Down (m)", "-40,300,-2.5"),
        ("east_mm,north_mm,up_mm", "300000,-40000,2500"),
    ],
)
def test_local_metres_are_cartesian_about_the_origin(read, header, cells):
    fixes, _ = read(f"time_s,{header}\n0,0,0,0\n0.5,,,\n1,{cells}\n", wire.Gps)
    assert [fix.t_ns for fix in fixes] == [0, 10**9]
    # There, ECEF's x is up, y is east and z is north.
    places_m = [to_ecef(fix.lat_deg, fix.lon_deg, fix.height_m) - [6_378_137, 0, 0] for fix in fixes]
    np.testing.assert_allclose(places_m, [[0, 0, 0], [2.5, 300, -40]], atol=1e-6)


def test_a_latitude_outranks_local_metres(read):
    (fix,), _ = read("time_s,east_m,north_m,lat,lon,height_m\n0,1,2,45,7,300\n", wire.Gps)
    assert (fix.lat_deg, fix.lon_deg, fix.height_m) == (45, 7, 300)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,east_m,north_m\n0,1,2\n", "add up_m"),
        ("time_s,east_m,north_m,up_m\n0,394000,4984000,3\n", "line 2: east_m is 394000.*lat_deg"),
        ("time_s,x,y,z\n0,1,2,3\n", "east_m and north_m"),
    ],
)
def test_what_is_not_local_metres_is_refused(read, text, cause):
    with pytest.raises(OnboardError, match=cause):
        read(text, wire.Gps)


@pytest.mark.parametrize(
    ("header", "cells", "angles_deg"),
    [
        ("lat,lon,height_m,roll_deg,pitch_deg,heading_deg", "1,2,3,-4,5,270", [(-4, 5, 270)]),
        ("lat,lon,height_m,Roll (rad),Pitch (rad),Heading (rad)", f"1,2,3,0,0,{np.pi}", [(0, 0, 180)]),
        ("east_m,north_m,up_m,heading_deg", "1,2,3,90", [(0, 0, 90)]),
        ("lat,lon,height_m,heading_deg", "1,2,3,90", []),
        ("lat,lon,height_m,roll_deg,pitch_deg,hdg_deg", "1,2,3,4,5,6", []),  # a Garmin's is magnetic
        ("lat,lon,height_m,roll_deg,pitch_deg,heading_deg", "1,2,3,4,,6", []),
    ],
)
def test_orientation_is_read_where_it_is_whole(read, header, cells, angles_deg):
    found, _ = read(f"time_s,{header}\n1,{cells}\n", wire.Orientation)
    assert [(each.roll_deg, each.pitch_deg, each.heading_deg) for each in found] == angles_deg


def test_a_yaw_is_not_guessed_at(read):
    found, notes = read(
        "time_s,lat,lon,height_m,roll_deg,pitch_deg,yaw_deg\n1,1,2,3,4,5,6\n", wire.Orientation
    )
    assert not found and "heading_deg, clockwise from true north" in notes
