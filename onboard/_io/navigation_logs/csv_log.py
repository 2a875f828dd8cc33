"""Navigation logs in CSV.

A row may hold any of a fix, an altimeter reading, a roll and an orientation. A fix is a latitude and a
longitude, or else local metres. A height must name its unit, and one above sea level needs the geoid's
height.
"""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from onboard._errors import OnboardError
from onboard._geometry.earth import to_geodetic
from onboard._geometry.local import local_to_ecef
from onboard._io.navigation_logs.readings import VELOCITY, Columns, Gathering, NavigationLog, keep
from onboard._text.table import Table
from onboard._text.table_file import read_parts
from onboard._text.time_columns import NO_TIME, RowTimes

_FOOT_M = 0.3048
_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "ft": _FOOT_M, "feet": _FOOT_M}
_SPEEDS = {"mps": 1.0, "kt": 1852 / 3600, "kn": 1852 / 3600, "knots": 1852 / 3600, "km_h": 1 / 3.6}
_DEGREES = {"deg": 1.0, "degrees": 1.0, "": 1.0}


def _named(stems: str, units: dict[str, float]) -> dict[str, float]:
    return {f"{stem}_{unit}".rstrip("_"): scale for stem in stems.split() for unit, scale in units.items()}


_LATITUDE = _named("lat latitude", _DEGREES)
_LONGITUDE = _named("lon longitude long lng", _DEGREES)
_LOCAL_LENGTHS = _LENGTHS | {"cm": 1e-2, "mm": 1e-3}
_LOCAL = {
    "east_m": _named("east", _LOCAL_LENGTHS),
    "north_m": _named("north", _LOCAL_LENGTHS),
    "up_m": _named("up height", _LOCAL_LENGTHS) | {"down_m": -1.0},
}
_LOCAL_REACH_M = 100e3
_TURNS = {"deg": 1.0, "degrees": 1.0, "rad": 180 / math.pi}
_ORIENTATION = {
    "roll_deg": _named("roll", _TURNS),
    "pitch_deg": _named("pitch", _TURNS),
    "heading_deg": _named("heading true_heading", _TURNS),
}
_ELLIPSOIDAL = _named("height ellipsoid_height ellipsoidal_height hae", _LENGTHS)
# Garmin's AltGPS is above the ellipsoid in a G1000, but above sea level in a G3X, which has a long name too.
_G1000_HEIGHT, _G3X_HEIGHT = {"altgps": _FOOT_M}, {"gps_altitude_ft": _FOOT_M}
_SEA_LEVEL = _named("msl height_msl alt_msl altitude_msl alt altitude", _LENGTHS)
_ABOVE_GROUND = _named("agl altimeter", _LENGTHS)
_EAST = _named("vel_east vel_e east ve gps_velocity_e", _SPEEDS)
_NORTH = _named("vel_north vel_n north vn gps_velocity_n", _SPEEDS)
_UP = _named("vel_up vel_u up vu gps_velocity_u", _SPEEDS) | _named("vel_down vel_d down vd", {"mps": -1.0})
_SPEED = _named("speed ground_speed", _SPEEDS)
_COURSE = _named("course track", {"deg": 1.0})
_RECEIVER = (*_named("receiver rx device sensor source antenna", {"": 1, "id": 1}), "gps_id", "gnss_id")
_RECEIVER += ("instance", "talker", "id")
_STATUS = ("gpsfix", "gps_fix_status", "gps_fix", "fix_status", "fix_type", "fix_quality", "fix")
_NOT_MEASURED = re.compile(r"no.?(soln|fix|gps)|2.?d.*|dr|dead.?reck.*|invalid|void", re.IGNORECASE)
_MOST_RECEIVERS = 8


def read_csv_log(
    path: Path, near_ns: int, geoid_offset_m: float | None, notes: list[str], span_ns: tuple[int, int] | None
) -> NavigationLog | None:
    """The rows within a span as they stand, or None if no header names a position."""
    table, times, extent_ns = None, RowTimes(near_ns), list[int]()
    topics = {topic: Gathering() for topic in ("gps", "altimeter", "roll", "orientation")}
    left_out, receivers = Counter[str](), dict[str, int]()
    for table in read_parts(path, _names_a_position):
        t_ns = times(table)
        wanted = t_ns != NO_TIME
        if wanted.any():
            extent_ns += [int(t_ns[wanted].min()), int(t_ns[wanted].max())]
        if span_ns:
            wanted &= (span_ns[0] <= t_ns) & (t_ns <= span_ns[1])
        rows = np.flatnonzero(wanted)
        among = slice(rows[0], rows[-1]) if len(rows) else slice(0)
        left_out["no time or no position"] += int(np.sum(t_ns[among] == NO_TIME))
        found = _readings(table.take(wanted), t_ns[wanted], geoid_offset_m, receivers, left_out)
        for topic, columns in found.items():
            topics[topic].add(columns)
    if table is None:
        return None
    joined = {topic: gathering.joined() for topic, gathering in topics.items()}
    fixes = joined["gps"]
    if not extent_ns or not (len(fixes["t_ns"]) or (span_ns and not left_out.total())):
        causes = "".join(f" ({count:,} have {cause})" for cause, count in left_out.items() if count)
        raise OnboardError(f"{path} has no row with a time, a latitude, a longitude and a height{causes}")
    notes += dict.fromkeys(table.notes)
    if "east_mps" not in fixes or np.isnan(fixes["east_mps"] + fixes["north_mps"]).all():
        notes.append(
            f"{path.name} has no vel_east_mps and vel_north_mps, so velocity comes from the positions"
        )
    notes += [
        f"{path.name}: {count} rows with {cause} are left out" for cause, count in left_out.items() if count
    ]
    if len(receivers) > _MOST_RECEIVERS:  # the column counts something else
        del fixes["receiver"]
    topics_found = {topic: columns for topic, columns in joined.items() if columns}
    return NavigationLog(topics_found, (min(extent_ns), max(extent_ns)))


def _names_a_position(names: list[str]) -> bool:
    return _is_geodetic(names) or _is_local(names)


def _is_local(names: list[str]) -> bool:
    return all(_LOCAL[key].keys() & names for key in ("east_m", "north_m"))


def _is_geodetic(names: list[str]) -> bool:
    return bool(_LATITUDE.keys() & names and _LONGITUDE.keys() & names)


def _readings(
    table: Table,
    t_ns: np.ndarray,
    geoid_offset_m: float | None,
    receivers: dict[str, int],
    left_out: Counter[str],
) -> dict[str, Columns]:
    """Each topic's columns. `receivers` numbers the names that have been met, until there are too many."""
    fixes = _columns(table, position_sigma_m=None, velocity_sigma_mps=None) | _velocities_mps(table)
    is_local = _is_local(table.names) and not _is_geodetic(table.names)
    if is_local:
        fixes["lat_deg"], fixes["lon_deg"], fixes["height_m"] = to_geodetic(_local_positions_m(table))
    else:
        fixes["lat_deg"] = _angles_deg(table, _LATITUDE, "NS")
        fixes["lon_deg"] = _angles_deg(table, _LONGITUDE, "EW")
        fixes["height_m"] = _heights_m(table, geoid_offset_m)
    if name := table.find(_RECEIVER):
        cells = table.cells(name)
        for cell in list(dict.fromkeys(cells))[: _MOST_RECEIVERS + 1]:
            receivers.setdefault(cell, min(len(receivers), _MOST_RECEIVERS))
        fixes["receiver"] = np.array([receivers.get(cell, 0) for cell in cells], np.int8)
    # Loggers write zeros until the receiver has a fix.
    known = np.array([~np.isnan(fixes[key]) for key in ("lat_deg", "lon_deg", "height_m")])
    placed = known.all(axis=0) & ((fixes["lat_deg"] != 0) | (fixes["lon_deg"] != 0) | is_local)
    found, present = {"gps": fixes}, {"gps": placed & _measured(table)}
    for topic, key, columns in (
        ("altimeter", "height_m", _columns(table, height_m=_ABOVE_GROUND, sigma_m={"agl_sigma_m": 1.0})),
        ("roll", "roll_deg", _columns(table, roll_deg={"beam_roll_deg": 1.0})),
    ):
        if key in columns:
            found[topic], present[topic] = columns, ~np.isnan(columns[key])
    if angles := _orientations_deg(table, is_local):
        found["orientation"] = angles
        present["orientation"] = ~np.isnan(sum(angles[key] for key in _ORIENTATION))
    empty = ~np.any(list(present.values()), axis=0)
    left_out["no 3-D fix"] += int(np.sum(placed & ~present["gps"]))
    left_out["no time or no position"] += int(np.sum(~placed & (known.any(axis=0) | empty)))
    for topic, columns in found.items():
        columns |= {"t_ns": t_ns, "line": table.lines.astype(np.int32)}
        keep(columns, present[topic])
    return found


def _columns(table: Table, **wanted: dict[str, float] | None) -> Columns:
    """Those that the table has. Each key comes with its names and their scales, or is its own name."""
    choices = {key: scales or {key: 1.0} for key, scales in wanted.items()}
    return {
        key: table.floats(name, each[name]) for key, each in choices.items() if (name := table.find(each))
    }


def _measured(table: Table) -> np.ndarray:
    """Whether a row's status, if it has one, allows a 3-D fix. Of the numbers only 0 has one meaning."""
    cells = table.cells(name) if (name := table.find(_STATUS)) else [""] * len(table.rows)
    states = set(cells)
    bad = {state for state in states if _NOT_MEASURED.fullmatch(state) or (state == "0" and len(states) > 1)}
    return np.array([cell not in bad for cell in cells], bool)


def _angles_deg(table: Table, names: dict[str, float], hemispheres: str) -> np.ndarray:
    if not (name := table.find(names)):  # a row of units has renamed it
        raise OnboardError(f"{table.path}: give the latitude and the longitude in degrees")
    return table.angles(name, hemispheres)


def _local_positions_m(table: Table) -> np.ndarray:
    """ECEF (rows, 3)."""
    local_m = _columns(table, **_LOCAL)
    if "up_m" not in local_m:
        raise OnboardError(f"{table.path}: no column gives the height; add up_m")
    for key, column in local_m.items():
        if len(far := np.flatnonzero(abs(column) > _LOCAL_REACH_M)):
            raise OnboardError(
                f"{table.path}, line {table.lines[far[0]]}: {key} is {column[far[0]]:.0f}, but local metres "
                f"reach only {_LOCAL_REACH_M / 1e3:.0f} km: for a map's coordinates give lat_deg and lon_deg"
            )
    return local_to_ecef(**local_m)


def _orientations_deg(table: Table, is_local: bool) -> Columns:
    """A receiver's "heading" is often only its course, so alone it counts only in local metres."""
    angles = _columns(table, **_ORIENTATION)
    if is_local and "heading_deg" in angles:
        angles = {key: np.zeros(len(table.rows)) for key in _ORIENTATION} | angles
    if len(angles) == len(_ORIENTATION):
        return angles | _columns(table, sigma_deg={"orientation_sigma_deg": 1.0})
    if "heading_deg" not in angles and (yaw := table.find(_named("yaw", _TURNS | _DEGREES))):
        table.notes.append(
            f"{table.path.name}: {yaw} could count from any axis, so no orientation is read: give roll_deg, "
            "pitch_deg and heading_deg, clockwise from true north"
        )
    return {}


def _heights_m(table: Table, geoid_offset_m: float | None) -> np.ndarray:
    if name := table.find(_ELLIPSOIDAL):
        return table.floats(name, _ELLIPSOIDAL[name])
    if name := table.find(_G3X_HEIGHT):
        if geoid_offset_m is None:
            table.notes.append(
                f"{table.path.name}: a G3X's GPS Altitude is above sea level, so it may be 100 m off the "
                "ellipsoid's: give --geoid-offset"
            )
        return table.floats(name, _FOOT_M) + (geoid_offset_m or 0.0)
    if name := table.find(_G1000_HEIGHT):
        return table.floats(name, _FOOT_M)
    if name := table.find(_SEA_LEVEL):
        if geoid_offset_m is None:
            raise OnboardError(
                f"{table.path}: if {name} is above sea level, give the geoid's height there with "
                f"--geoid-offset; if it is above the ellipsoid, call it height_{name.rpartition('_')[2]}"
            )
        return table.floats(name, _SEA_LEVEL[name]) + geoid_offset_m
    name = table.find(("height", "alt", "altitude", "elevation", "ele", "h", "z"))
    raise OnboardError(
        f"{table.path}: {f'{name} has no unit; call it' if name else 'no column gives the height; add'} "
        "height_m or height_ft if above the ellipsoid, msl_m or msl_ft if above sea level"
    )


def _velocities_mps(table: Table) -> Columns:
    found = _columns(table, east_mps=_EAST, north_mps=_NORTH, up_mps=_UP)
    if found.keys() >= set(VELOCITY[:2]):
        return found
    motion = _columns(table, speed_mps=_SPEED, course_deg=_COURSE)
    if len(motion) < 2:
        return {}
    courses_rad = [math.radians(course_deg % 360) for course_deg in motion["course_deg"].tolist()]
    # NumPy's sine may differ in its last bit from one processor to another.
    for key, part in (("east_mps", math.sin), ("north_mps", math.cos)):
        found[key] = motion["speed_mps"] * np.fromiter(map(part, courses_rad), float)
    return found
