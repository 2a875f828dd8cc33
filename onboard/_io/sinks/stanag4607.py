"""Detections as STANAG 4607, edition 3: mission, job definition and dwell segments, big-endian.

Comments such as D6 name the standard's fields.
"""

import math
import struct
from datetime import UTC, datetime
from itertools import groupby

from msgspec.structs import replace
from pyproj import Geod

from onboard import wire

_MISSION, _DWELL, _JOB_DEFINITION = 1, 2, 5
_JOB = 1
_DAY_MS = 86_400_000
_REPEAT_MS = 30_000  # so that a reader can start anywhere
_SENSOR_FIELDS = (2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17, 24, 25, 26, 27)
_GEOD = Geod(ellps="WGS84")


class Stanag4607Encoder:
    """Turns one flight's detections into packets."""

    def __init__(self) -> None:
        self._midnight_ms = self._described_ms = -1
        self._dwells = 0

    def encode(self, detections: wire.Detections, platform: wire.Platform | None, platform_ns: int) -> bytes:
        """The packets for some detections. A dwell has one time, so each report time gets its own."""
        packets = []
        ordered = sorted(detections.targets, key=lambda target: target.t_ns)
        for t_ms, group in groupby(ordered, key=lambda target: round(target.t_ns // 1000 / 1000)):
            targets = list(group)
            sensor = _moved(platform, t_ms / 1e3 - platform_ns / 1e9) if platform else _still_at(targets[0])
            if self._midnight_ms < 0 or not 0 <= t_ms - self._midnight_ms < 40 * _DAY_MS:
                self._midnight_ms, self._described_ms = t_ms - t_ms % _DAY_MS, t_ms - _REPEAT_MS
            if abs(t_ms - self._described_ms) >= _REPEAT_MS:
                packets.append(_packet(0, _mission(self._midnight_ms)))
                packets.append(_packet(0, _job_definition(sensor)))
                self._described_ms = t_ms
            packets.append(_packet(_JOB, _dwell(self._dwells, t_ms - self._midnight_ms, sensor, targets)))
            self._dwells += 1
        return b"".join(packets)

    def empty(self, t_ns: int) -> bytes:
        """The packet of a flight that found nothing, since readers refuse an empty file."""
        return _packet(0, _mission(t_ns // 10**6))


def _packet(job: int, segment: bytes) -> bytes:
    unclassified, real_data = 5, 0
    header = struct.pack(">2sI2sB2sHB", b"30", 32 + len(segment), b"XN", unclassified, b"XN", 0, real_data)
    return header + struct.pack(">10sII", b"ONBOARD".ljust(10), 1, job) + segment


def _segment(kind: int, body: bytes) -> bytes:
    return struct.pack(">BI", kind, 5 + len(body)) + body


def _mission(t_ms: int) -> bytes:
    day = datetime.fromtimestamp(t_ms // 1000, UTC)
    other_platform = 255
    body = struct.pack(">24sB10sHBB", b" " * 24, other_platform, b" " * 10, day.year, day.month, day.day)
    return _segment(_MISSION, body)


def _job_definition(sensor: wire.Platform) -> bytes:
    """Its area is the ground that the beam sweeps until the next one, clockwise."""
    swept_m = sensor.speed_mps * _REPEAT_MS / 1e3
    near, far = sensor.footprint[0], sensor.footprint[-1]
    corners = [near, _ahead(near, sensor.track_deg, swept_m), _ahead(far, sensor.track_deg, swept_m), far]
    if (_GEOD.inv(sensor.lon_deg, sensor.lat_deg, far[1], far[0])[0] - sensor.track_deg) % 360 > 180:
        corners.reverse()
    other_sensor, unfiltered, priority, mti = 1, 0, 1, 1
    body = struct.pack(">IB6sBB", _JOB, other_sensor, b" " * 6, unfiltered, priority)
    body += b"".join(_position(*corner) for corner in corners)
    body += struct.pack(">BH", mti, 0)
    # J16 to J26, the nominal uncertainties, say "no statement". No terrain or geoid model is named.
    body += b"\xff" * 11 + _angle16(180) + b"\xff" * 5 + bytes(2)
    return _segment(_JOB_DEFINITION, body)


def _dwell(number: int, time_ms: int, sensor: wire.Platform, targets: list[wire.Target]) -> bytes:
    with_heights = all(target.height_m is not None for target in targets)
    report_fields = (1, 2, 3, 7, 8, 9, *((6,) if with_heights else ()))
    mask = sum(1 << (65 - n) for n in _SENSOR_FIELDS) + sum(1 << (34 - n) for n in report_fields)
    near, far = sensor.footprint[0], sensor.footprint[-1]
    azimuth_deg, _, swath_m = _GEOD.inv(near[1], near[0], far[1], far[0])
    # A strip is never revisited, so each dwell is a revisit of its own.
    body = struct.pack(">QHHBHI", mask, number % 65536, 0, 1, len(targets), time_ms)  # D1 to D6
    body += _position(sensor.lat_deg, sensor.lon_deg) + struct.pack(">i", _signed(sensor.height_m * 100, 32))
    body += _angle16(sensor.track_deg)  # D15
    body += struct.pack(">Ib", round(sensor.speed_mps * 1000), _signed(sensor.climb_mps * 10, 8))
    body += _position(*_ahead(near, azimuth_deg, swath_m / 2))  # D24, D25
    body += struct.pack(">h", _signed(swath_m / 2000 * 128, 16)) + _angle16(0)  # D26 in km; D27
    for index, target in enumerate(targets):
        body += struct.pack(">H", index) + _position(target.lat_deg, target.lon_deg)
        if with_heights:
            body += struct.pack(">h", _signed(target.height_m or 0, 16))
        body += struct.pack(">hHb", _signed(target.radial_mps * 100, 16), 0, _signed(target.snr_db, 8))
    return _segment(_DWELL, body)


def _moved(platform: wire.Platform, by_s: float) -> wire.Platform:
    """Where the aircraft and its footprint are a little later, or earlier."""
    by_m = platform.speed_mps * by_s
    here = platform.lat_deg, platform.lon_deg
    (lat_deg, lon_deg), *footprint = (
        _ahead(p, platform.track_deg, by_m) for p in (here, *platform.footprint)
    )
    height_m, footprint = platform.height_m + platform.climb_mps * by_s, footprint or [(lat_deg, lon_deg)]
    return replace(platform, lat_deg=lat_deg, lon_deg=lon_deg, height_m=height_m, footprint=footprint)


def _still_at(target: wire.Target) -> wire.Platform:
    """The sensor's position is mandatory. Without one, it stands still at the target."""
    place = target.lat_deg, target.lon_deg
    return wire.Platform(
        lat_deg=place[0],
        lon_deg=place[1],
        height_m=0,
        track_deg=0,
        speed_mps=0,
        climb_mps=0,
        coasting=True,
        footprint=[place],
    )


def _ahead(place: tuple[float, float], azimuth_deg: float, distance_m: float) -> tuple[float, float]:
    lon_deg, lat_deg, _ = _GEOD.fwd(place[1], place[0], azimuth_deg, distance_m)
    return lat_deg, lon_deg


def _position(lat_deg: float, lon_deg: float) -> bytes:
    return struct.pack(">iI", _signed(lat_deg / 90 * 2**31, 32), round(lon_deg / 360 * 2**32) % 2**32)


def _angle16(angle_deg: float) -> bytes:
    return struct.pack(">H", round(angle_deg / 360 * 2**16) % 2**16)


def _signed(value: float, bits: int) -> int:
    """The nearest signed integer of that width."""
    limit = 2 ** (bits - 1)
    return 0 if math.isnan(value) else round(min(max(value, -limit), limit - 1))
