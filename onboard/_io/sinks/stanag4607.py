"""Detections as STANAG 4607, edition 3: mission, job definition and dwell segments, big-endian.

Comments such as D6 name the standard's fields.
"""

import math
import struct
from datetime import UTC, datetime

from onboard import wire
from onboard._io.sinks.dwells import GEOD, Dwell, ahead

_MISSION, _DWELL, _JOB_DEFINITION = 1, 2, 5
_JOB = 1
_DAY_MS = 86_400_000
_REPEAT_MS = 30_000  # so that a reader can start anywhere
_SENSOR_FIELDS = (2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17, 24, 25, 26, 27)


class Stanag4607Encoder:
    """Turns one flight's dwells into packets."""

    def __init__(self) -> None:
        self._midnight_ms = self._described_ms = -1
        self._dwells = 0

    def encode(self, dwell: Dwell) -> bytes:
        """A dwell's packet, after the mission's and the job's if they are due."""
        packets, (t_ms, sensor, targets) = [], dwell
        if self._midnight_ms < 0 or not 0 <= t_ms - self._midnight_ms < 40 * _DAY_MS:
            self._midnight_ms, self._described_ms = t_ms - t_ms % _DAY_MS, t_ms - _REPEAT_MS
        if abs(t_ms - self._described_ms) >= _REPEAT_MS:
            packets += [(0, _mission(self._midnight_ms)), (0, _job_definition(sensor))]
            self._described_ms = t_ms
        packets.append((_JOB, _dwell(self._dwells, t_ms - self._midnight_ms, sensor, targets)))
        self._dwells += 1
        return b"".join(_packet(job, segment, sensor.simulated) for job, segment in packets)


def mission_packet(t_ns: int, simulated: bool) -> bytes:
    return _packet(0, _mission(t_ns // 10**6), simulated)


def _packet(job: int, segment: bytes, simulated: bool) -> bytes:
    unclassified, exercise = 5, int(simulated)  # P7 is 0 for an operation's real data, and 1 for simulated
    header = struct.pack(">2sI2sB2sHB", b"30", 32 + len(segment), b"XN", unclassified, b"XN", 0, exercise)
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
    corners = [near, ahead(near, sensor.track_deg, swept_m), ahead(far, sensor.track_deg, swept_m), far]
    if (GEOD.inv(sensor.lon_deg, sensor.lat_deg, far[1], far[0])[0] - sensor.track_deg) % 360 > 180:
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
    report_fields = (1, 2, 3, 7, 8, 9, *((6,) if with_heights else ())) if targets else ()
    mask = sum(1 << (65 - n) for n in _SENSOR_FIELDS) + sum(1 << (34 - n) for n in report_fields)
    near, far = sensor.footprint[0], sensor.footprint[-1]
    azimuth_deg, _, swath_m = GEOD.inv(near[1], near[0], far[1], far[0])
    # A strip is never revisited, so each dwell is a revisit of its own.
    body = struct.pack(">QHHBHI", mask, number % 65536, 0, 1, len(targets), time_ms)  # D1 to D6
    body += _position(sensor.lat_deg, sensor.lon_deg) + struct.pack(">i", _signed(sensor.height_m * 100, 32))
    body += _angle16(sensor.track_deg)  # D15
    body += struct.pack(">Ib", round(sensor.speed_mps * 1000), _signed(sensor.climb_mps * 10, 8))
    body += _position(*ahead(near, azimuth_deg, swath_m / 2))  # D24, D25
    body += struct.pack(">h", _signed(swath_m / 2000 * 128, 16))  # D26, in km
    body += _angle16((sensor.beamwidth_deg or 0) / 2)  # D27
    wrap_cm_s = min(round((sensor.wrap_mps or 0) * 100), 0xFFFF)  # D32.8
    for index, target in enumerate(targets):
        body += struct.pack(">H", index) + _position(target.lat_deg, target.lon_deg)
        if with_heights:
            body += struct.pack(">h", _signed(target.height_m or 0, 16))
        body += struct.pack(
            ">hHb", _signed(target.radial_mps * 100, 16), wrap_cm_s, _signed(target.snr_db, 8)
        )
    return _segment(_DWELL, body)


def _position(lat_deg: float, lon_deg: float) -> bytes:
    return struct.pack(">iI", _signed(lat_deg / 90 * 2**31, 32), round(lon_deg / 360 * 2**32) % 2**32)


def _angle16(angle_deg: float) -> bytes:
    return struct.pack(">H", round(angle_deg / 360 * 2**16) % 2**16)


def _signed(value: float, bits: int) -> int:
    """The nearest signed integer of that width."""
    limit = 2 ** (bits - 1)
    return 0 if math.isnan(value) else round(min(max(value, -limit), limit - 1))
