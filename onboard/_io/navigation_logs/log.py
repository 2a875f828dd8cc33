"""Navigation logs: NMEA 0183, UBX or CSV, told apart by their content.

A CSV row may hold any of a fix, an altimeter reading and a roll. A height must name its unit, and one above
sea level needs the geoid's height. Times that a spreadsheet has rounded are refused.
"""

import math
import re
from pathlib import Path

from onboard import wire
from onboard._errors import OnboardError
from onboard._text.decoding import decode
from onboard._text.table import Table, read_table

_RECEIVER_FRAME = re.compile(rb"\$[A-Z]{2}(GGA|GNS|RMC|GLL|GSV),|\xb5\x62\x01")
_FOOT_M = 0.3048
_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "ft": _FOOT_M, "feet": _FOOT_M}
_SPEEDS = {"mps": 1.0, "kt": 1852 / 3600, "kn": 1852 / 3600, "knots": 1852 / 3600, "km_h": 1 / 3.6}
_DEGREES = {"deg": 1.0, "degrees": 1.0, "": 1.0}


def _named(stems: str, units: dict[str, float]) -> dict[str, float]:
    return {f"{stem}_{unit}".rstrip("_"): scale for stem in stems.split() for unit, scale in units.items()}


_LATITUDE = _named("lat latitude", _DEGREES)
_LONGITUDE = _named("lon longitude long lng", _DEGREES)
# AltGPS is Garmin's.
_ELLIPSOIDAL = _named("height ellipsoid_height ellipsoidal_height hae", _LENGTHS) | {"altgps": _FOOT_M}
_SEA_LEVEL = _named("msl height_msl alt_msl altitude_msl alt altitude", _LENGTHS)
_ABOVE_GROUND = _named("agl altimeter", _LENGTHS)
_EAST = _named("vel_east vel_e east ve", _SPEEDS)
_NORTH = _named("vel_north vel_n north vn", _SPEEDS)
_UP = _named("vel_up vel_u up vu", _SPEEDS) | _named("vel_down vel_d down vd", {"mps": -1.0})
_SPEED = _named("speed ground_speed", _SPEEDS)
_COURSE = _named("course track", {"deg": 1.0})


def read_navigation(
    path: Path, near_ns: int, geoid_offset_m: float | None, notes: list[str]
) -> list[wire.Message]:
    """A log's messages in time order. `near_ns` dates NMEA that has no date; assumptions join `notes`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise OnboardError(f"cannot read the navigation log {path}: {error.strerror}") from None
    if not _RECEIVER_FRAME.search(content):  # UBX is binary, so only what is not yet recognised is decoded
        content = decode(content).encode()
    if _RECEIVER_FRAME.search(content):
        messages = _receiver_log(path, content, near_ns, geoid_offset_m, notes)
    elif table := read_table(
        path, lambda names: bool(_LATITUDE.keys() & names and _LONGITUDE.keys() & names)
    ):
        messages = _csv_log(table, geoid_offset_m)
        notes += table.notes
    else:
        raise OnboardError(f"{path} is not NMEA, UBX, or CSV with a header that names lat_deg and lon_deg")
    return _in_order(path, messages, notes)


def _receiver_log(
    path: Path, content: bytes, near_ns: int, geoid_offset_m: float | None, notes: list[str]
) -> list[wire.Message]:
    from onboard._io.navigation_logs.fixes import FixReader

    reader = FixReader(lambda: near_ns, geoid_offset_m, lambda text: notes.append(f"{path.name}: {text}"))
    fixes: list[wire.Message] = [*reader.feed(content), *reader.finish()]
    skipped = ", ".join(f"{count} with {cause}" for cause, count in reader.skipped.most_common() if count)
    if not fixes:
        raise OnboardError(
            f"{path} holds no fix{skipped and f' ({skipped})'}: it needs GGA sentences with their "
            "checksums, or UBX NAV-PVT"
        )
    if skipped:
        notes.append(f"{path.name}: messages left out: {skipped}")
    return fixes


def _csv_log(table: Table, geoid_offset_m: float | None) -> list[wire.Message]:
    times_ns = table.times_ns()
    places = zip(
        _angles_deg(table, _LATITUDE, "NS"),
        _angles_deg(table, _LONGITUDE, "EW"),
        _heights_m(table, geoid_offset_m),
        strict=True,
    )
    velocities_mps = _velocities_mps(table)
    above_m = _column(table, _ABOVE_GROUND)
    position_sigma_m, velocity_sigma_mps, above_sigma_m, roll_deg = (
        _column(table, {name: 1.0})
        for name in ("position_sigma_m", "velocity_sigma_mps", "agl_sigma_m", "beam_roll_deg")
    )
    messages: list[wire.Message] = []
    incomplete = 0
    for row, (t_ns, (lat_deg, lon_deg, height_m)) in enumerate(zip(times_ns, places, strict=True)):
        found: list[wire.Message] = []
        # Loggers write zeros until the receiver has a fix.
        if t_ns is not None and None not in (lat_deg, lon_deg, height_m) and (lat_deg or lon_deg):
            fix = wire.Gps(t_ns=t_ns, lat_deg=lat_deg, lon_deg=lon_deg, height_m=height_m)
            fix.vel_enu_mps = velocities_mps[row]
            fix.position_sigma_m, fix.velocity_sigma_mps = position_sigma_m[row], velocity_sigma_mps[row]
            found.append(fix)
        if t_ns is not None and above_m[row] is not None:
            found.append(wire.Altimeter(t_ns=t_ns, height_m=above_m[row], sigma_m=above_sigma_m[row]))
        if t_ns is not None and roll_deg[row] is not None:
            found.append(wire.Roll(t_ns=t_ns, roll_deg=roll_deg[row]))
        for message in found:
            try:
                wire.decode(wire.encode(message))
            except (wire.WireError, OverflowError) as error:
                raise OnboardError(f"{table.path}, line {table.rows[row][0]}: {error}") from None
        incomplete += not found
        messages += found
    if not any(isinstance(message, wire.Gps) for message in messages):
        raise OnboardError(f"{table.path} has no row with a time, a latitude, a longitude and a height")
    if incomplete:
        table.notes.append(f"{table.path.name}: {incomplete} rows with no time or no position are left out")
    return messages


def _column(table: Table, scales: dict[str, float]) -> list:
    name = table.find(scales)
    return table.floats(name, scales[name]) if name else [None] * len(table.rows)


def _angles_deg(table: Table, names: dict[str, float], hemispheres: str) -> list:
    if not (name := table.find(names)):  # a row of units has renamed it
        raise OnboardError(f"{table.path}: give the latitude and the longitude in degrees")
    return table.angles(name, hemispheres)


def _heights_m(table: Table, geoid_offset_m: float | None) -> list:
    if table.find(_ELLIPSOIDAL):
        return _column(table, _ELLIPSOIDAL)
    if name := table.find(_SEA_LEVEL):
        if geoid_offset_m is None:
            raise OnboardError(
                f"{table.path}: if {name} is above sea level, give the geoid's height there with "
                f"--geoid-offset; if it is above the ellipsoid, call it height_{name.rpartition('_')[2]}"
            )
        return [None if each is None else each + geoid_offset_m for each in _column(table, _SEA_LEVEL)]
    name = table.find(("height", "alt", "altitude", "elevation", "ele", "h", "z"))
    raise OnboardError(
        f"{table.path}: {f'{name} has no unit; call it' if name else 'no column gives the height; add'} "
        "height_m or height_ft if above the ellipsoid, msl_m or msl_ft if above sea level"
    )


def _velocities_mps(table: Table) -> list:
    east, north, up = (_column(table, names) for names in (_EAST, _NORTH, _UP))
    if not (table.find(_EAST) and table.find(_NORTH)):
        pairs = list(zip(_column(table, _SPEED), _column(table, _COURSE), strict=True))
        east, north = (
            [None if None in pair else pair[0] * part(math.radians(pair[1] % 360)) for pair in pairs]
            for part in (math.sin, math.cos)
        )
    velocities = [None if None in each[:2] else each for each in zip(east, north, up, strict=True)]
    if not any(velocities):
        table.notes.append(
            f"{table.path.name} has no vel_east_mps and vel_north_mps, so velocity comes from the positions"
        )
    return velocities


def _in_order(path: Path, messages: list[wire.Message], notes: list[str]) -> list[wire.Message]:
    first: dict[tuple[int, str], wire.Message] = {}
    clashes = sum(first.setdefault((each.t_ns, each.topic), each) != each for each in messages)
    if clashes > max(len(messages) / 10, 1):
        raise OnboardError(
            f"{path}: {clashes} different readings share their time with another, so the times have lost "
            "digits, as a spreadsheet makes them do; save them in full"
        )
    if clashes:
        notes.append(f"{path.name}: {clashes} readings that repeat a time are left out")
    return sorted(first.values(), key=lambda message: message.t_ns)
