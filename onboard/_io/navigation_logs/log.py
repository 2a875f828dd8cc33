"""Navigation logs: a receiver's, an autopilot's, RTKLIB's, GPX or CSV, told apart by their content."""

import re
from pathlib import Path

import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.navigation_logs import ardupilot, gpx, mavlink, px4, rtklib
from onboard._io.navigation_logs.csv_log import read_csv_log
from onboard._io.navigation_logs.readings import PARSED_SUFFIX, Columns, NavigationLog, keep, messages_of
from onboard._io.navigation_logs.screening import screen_fixes, screen_readings
from onboard._text.containers import DATAFLASH, ULOG, container_of
from onboard._text.decoding import decode
from onboard._text.times import utc_text

_HEAD_BYTES = 1 << 16
_RECEIVER_FRAME = re.compile(rb'\$[A-Z]{2}(GGA|GNS|RMC|GLL|GSV),|\xb5\x62\x01\x07|"class": ?"TPV"')
_CONVERT = "convert it to CSV with utc, lat_deg, lon_deg and height_m above the ellipsoid"
# Formats whose clocks, units or heights are not those of the columns that they resemble.
_FOREIGN = {
    r"(?m)^% *(program *: *RTK|\(lat/lon/height=)": (
        "an RTKLIB solution without its line of headings: write it with its header"
    ),
    r"(?m)^timestamp,.*\b(timestamp_sample|alt_ellipsoid|ref_timestamp)\b": (
        "a PX4 table with no UTC: give the .ulg itself"
    ),
    r"<kml[\s>]": f"a KML file: {_CONVERT}",
    r"(?m)^FMT, *128,": "an ArduPilot log as text: give the .bin itself",
}
# Those of them that would be read, wrongly: heights above the sea, and microseconds since the start.
_MISLEADING = re.compile(r"(?m)^% *\(lat/lon/height=(?!WGS84/ellipsoidal)|^timestamp,.*\n\d{1,12},")


def read_navigation(
    path: Path,
    near_ns: int,
    geoid_offset_m: float | None,
    notes: list[str],
    span_ns: tuple[int, int] | None = None,
) -> NavigationLog:
    """A log's readings. Every assumption, and every kind of reading that is left out, joins `notes`.

    Args:
        near_ns: A time on the pulses' clock, which dates NMEA that has no date.
        span_ns: Of the rest of the log only the times are read. The result may then be empty.
    """
    if path.suffix == PARSED_SUFFIX:
        return NavigationLog.load(path)
    log = _read(path, near_ns, geoid_offset_m, notes, span_ns)
    for topic, columns in log.topics.items():
        if span_ns:
            keep(columns, (span_ns[0] <= columns["t_ns"]) & (columns["t_ns"] <= span_ns[1]))
        receiver = columns.pop("receiver", None)
        _check(path, topic, columns)
        if topic == "gps":
            screen_fixes(path, columns, receiver, notes)
        else:
            screen_readings(path, topic, columns, notes)
    log.topics = {topic: columns for topic, columns in log.topics.items() if len(columns["t_ns"])}
    return log


def _read(
    path: Path, near_ns: int, geoid_offset_m: float | None, notes: list[str], span_ns: tuple[int, int] | None
) -> NavigationLog:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise OnboardError(f"cannot read the navigation log {path}: {error.strerror}") from None
    container, text = container_of(head), decode(head)
    # UBX is binary, so only what is not yet recognised is decoded.
    as_bytes = bool(_RECEIVER_FRAME.search(head))
    if container is ULOG:
        return px4.read_ulog(path, geoid_offset_m, notes, span_ns)
    if container is DATAFLASH:
        return ardupilot.read_dataflash(path, geoid_offset_m, notes, span_ns)
    if not container and (mavlink.TLOG.match(head) or (mavlink.HEARTBEAT.search(head) and not as_bytes)):
        return mavlink.read_tlog(path, geoid_offset_m, notes)
    if container and (container.compressed or not as_bytes):
        raise OnboardError(f"{path} is {container.name}: {container.cure or _CONVERT}")
    if not (as_bytes or _RECEIVER_FRAME.search(text.encode())):
        if rtklib.HEADING.search(text):
            return rtklib.read_rtklib(path, text, geoid_offset_m, notes)
        if re.search(r"<(\w+:)?gpx[\s>]", text):
            return gpx.read_gpx(path, geoid_offset_m, notes)
        if px4.TABLE_HEADER.search(text):
            return px4.read_px4_table(path, geoid_offset_m, notes, span_ns)
        foreign = next((name for pattern, name in _FOREIGN.items() if re.search(pattern, text)), None)
        log = None
        try:
            if not (foreign and _MISLEADING.search(text)):
                log = read_csv_log(path, near_ns, geoid_offset_m, notes, span_ns)
        except OnboardError:
            if not foreign:
                raise
        if log is not None:
            return log
        if foreign:
            raise OnboardError(f"{path} is {foreign}")
        as_bytes = True  # its first fix may come later

    from onboard._io.navigation_logs.receiver_log import read_receiver_log

    return read_receiver_log(path, as_bytes, near_ns, geoid_offset_m, notes, span_ns)


def _check(path: Path, topic: str, columns: Columns) -> None:
    """Every rule of these topics is a pair of bounds, so only each column's extremes need be tried."""
    extremes = {
        int(find(column))
        for column in columns.values()
        if not np.isnan(column).all()
        for find in (np.nanargmin, np.nanargmax)
    }
    for row in sorted(extremes):
        (message,) = messages_of(topic, columns, slice(row, row + 1))
        place = f"{path}, line {columns['line'][row]}"
        if not 0 <= message.t_ns <= 2**62:
            raise OnboardError(f"{place}: the date {utc_text(message.t_ns)} is not between 1970 and 2116")
        try:
            wire.decode(wire.encode(message))
        except wire.WireError as error:
            raise OnboardError(f"{place}: {error}") from None
