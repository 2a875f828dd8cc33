"""What a GNSS receiver would send, written from the two specifications and not by the libraries."""

import json
import math
import struct
from datetime import UTC, datetime
from functools import reduce


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n".encode()


def _angle(degrees, digits, signs):
    whole, minutes = divmod(abs(degrees) * 60, 60)
    return f"{whole:0{digits}.0f}{minutes:011.8f},{signs[degrees < 0]}"


def _when(fix):
    return datetime.fromtimestamp(fix.t_ns // 10**9, UTC), fix.t_ns % 10**9


def gga(fix, talker="GP", quality=1, geoid_m=30.0):
    when, ns = _when(fix)
    place = f"{_angle(fix.lat_deg, 2, 'NS')},{_angle(fix.lon_deg, 3, 'EW')}"
    heights = f"{fix.height_m - (geoid_m or 0):.4f},M,{'' if geoid_m is None else geoid_m},M"
    return sentence(f"{talker}GGA,{when:%H%M%S}.{ns // 10**6:03},{place},{quality},12,0.8,{heights},,")


def rmc(fix, talker="GP", status="A"):
    (when, ns), (east, north, _) = _when(fix), fix.vel_enu_mps
    place = f"{_angle(fix.lat_deg, 2, 'NS')},{_angle(fix.lon_deg, 3, 'EW')}"
    motion = f"{math.hypot(east, north) * 3600 / 1852:.4f},{math.degrees(math.atan2(east, north)) % 360:.4f}"
    return sentence(f"{talker}RMC,{when:%H%M%S}.{ns // 10**6:03},{status},{place},{motion},{when:%d%m%y},,,A")


def nmea(fixes):
    return b"".join(gga(fix) + rmc(fix) for fix in fixes)


def nav_pvt(fix, fix_type=3, valid=7, flags=1, flags3=0, length=92):
    (when, ns), (east, north, up) = _when(fix), fix.vel_enu_mps
    time = struct.pack("<IH6BIi", 0, *when.timetuple()[:6], valid, 20, ns)
    place = [fix.lon_deg * 1e7, fix.lat_deg * 1e7, fix.height_m * 1e3, (fix.height_m - 30) * 1e3, 1500, 1500]
    motion = [north * 1e3, east * 1e3, -up * 1e3, 0, 0, 20, 0]
    payload = time + struct.pack("<4B13i", fix_type, flags, 0, 12, *map(round, place + motion))
    payload = (payload + struct.pack("<2xH12x", flags3))[:length]
    body, a, b = b"\x01\x07" + struct.pack("<H", len(payload)) + payload, 0, 0
    for byte in body:
        a = (a + byte) % 256
        b = (b + a) % 256
    return b"\xb5\x62" + body + bytes([a, b])


def tpv(fix, **changes):
    """gpsd's report. A change to None leaves a key out."""
    (when, ns), (east, north, up) = _when(fix), fix.vel_enu_mps
    keys = {"class": "TPV", "device": "/dev/ttyACM0", "mode": 3, "time": f"{when:%FT%T}.{ns // 10**6:03}Z"}
    keys |= {"lat": fix.lat_deg, "lon": fix.lon_deg, "altHAE": fix.height_m, "alt": fix.height_m - 30}
    keys |= {"geoidSep": 30, "velE": east, "velN": north, "velD": -up} | changes
    text = json.dumps({key: value for key, value in keys.items() if value is not None}, separators=",:")
    return text.encode() + b"\r\n"
