"""What autopilots would log of a known flight, written from the formats' descriptions and by no library."""

import struct
from binascii import crc_hqx

import numpy as np
from scipy.spatial.transform import Rotation

START_NS = 1_780_308_000 * 10**9  # 2026-06-01T10:00:00Z
BOOT_S, GEOID_M, DELAY_S = 312.0, 47.5, 0.11
LAT_DEG, LON_DEG, SEA_M = 45.0, 7.5, 300.0


def circling(t_s):
    """North, east and down, their rates, and roll, pitch and heading in degrees: each (..., 3)."""
    turn = 0.1 * np.asarray(t_s)
    place_m = np.stack([80 * np.sin(turn), 80 - 80 * np.cos(turn), -40 - 5 * turn], -1)
    velocity_mps = np.stack([8 * np.cos(turn), 8 * np.sin(turn), 0 * turn - 0.5], -1)
    return place_m, velocity_mps, np.stack([0 * turn + 12, 0 * turn - 7, (np.degrees(turn) + 200) % 360], -1)


def degrees(place_m):
    """On PX4's sphere: latitude, longitude and the height above the sea."""
    north, east = place_m[..., 0] / 6_371_000, place_m[..., 1] / 6_371_000
    arc, lat = np.hypot(north, east), np.radians(LAT_DEG)
    scale = np.sinc(arc / np.pi)
    lat_deg = np.degrees(np.arcsin(np.cos(arc) * np.sin(lat) + north * scale * np.cos(lat)))
    lon_rad = np.arctan2(east * scale, np.cos(lat) * np.cos(arc) - north * scale * np.sin(lat))
    return lat_deg, LON_DEG + np.degrees(lon_rad), SEA_M - place_m[..., 2]


class Logged:
    """Readings at some rate. The boot clock runs 50 ppm fast."""

    def __init__(self, rate_hz, duration_s, flight=circling):
        self.t_s = np.arange(duration_s * rate_hz) / rate_hz
        self.boot_us = np.rint((BOOT_S + self.t_s * (1 + 50e-6)) * 1e6).astype(int)
        self.utc_us = START_NS // 1000 + np.rint(self.t_s * 1e6).astype(int)
        self.place_m, self.velocity_mps, self.angles_deg = flight(self.t_s)
        self.lat_deg, self.lon_deg, self.sea_m = degrees(self.place_m)


def receiver(duration_s, flight=circling):
    """Its fixes lie 2 m too high, and arrive late by a varying time."""
    fixes = Logged(5, duration_s, flight)
    fixes.boot_us += round(DELAY_S * 1e6) + np.resize([0, 4000, 0, -4000, 0], len(fixes.t_s))
    fixes.sea_m = fixes.sea_m + 2
    return fixes


def _rows(fields):
    """`fields` maps "type name" to values."""
    codes = {
        "uint64_t": "<u8",
        "int32_t": "<i4",
        "double": "<f8",
        "float": "<f4",
        "uint8_t": "u1",
        "bool": "u1",
    }
    types = [
        (field.split()[1], codes[field.split()[0].partition("[")[0]], np.shape(values)[1:])
        for field, values in fields.items()
    ]
    rows = np.zeros(len(fields["uint64_t timestamp"]), types)
    for field, values in fields.items():
        rows[field.split()[1]] = values
    return rows


def ulog(topics, parameters=(("EKF2_GPS_DELAY", 1e3 * DELAY_S),)):
    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message(b"B", bytes(40))]
    parts += [message(b"F", f"{name}:{';'.join(fields)};".encode()) for name, fields in topics.items()]
    for name, value in parameters:
        parts.append(
            message(b"P", bytes([len(name) + 6]) + f"float {name}".encode() + struct.pack("<f", value))
        )
    data = []
    for number, (name, fields) in enumerate(topics.items()):
        parts.append(message(b"A", struct.pack("<BH", 0, number) + name.encode()))
        data += [(row[0], message(b"D", struct.pack("<H", number) + row.tobytes())) for row in _rows(fields)]
    data += [(each, message(b"S", bytes.fromhex("2f731320250cbb12"))) for each, _ in data[::100]]
    return b"".join(parts + [each for _, each in sorted(data)])


def px4_topics(duration_s=40, flight=circling, old=False, local_hz=20):
    """As release 1.15 has them, or with `old` 1.14."""
    fixes, local, attitude = (
        receiver(duration_s, flight),
        Logged(local_hz, duration_s, flight),
        Logged(50, duration_s, flight),
    )
    place = fixes.lat_deg, fixes.lon_deg, fixes.sea_m, fixes.sea_m + GEOID_M
    gps = {"uint64_t timestamp": fixes.boot_us, "uint64_t time_utc_usec": fixes.utc_us, "uint8_t fix_type": 3}
    if old:
        names, scales = ("lat", "lon", "alt", "alt_ellipsoid"), (1e7, 1e7, 1e3, 1e3)
        gps |= {
            f"int32_t {name}": np.rint(each * by) for name, each, by in zip(names, place, scales, strict=True)
        }
    else:
        names = ("latitude_deg", "longitude_deg", "altitude_msl_m", "altitude_ellipsoid_m")
        gps |= {f"double {name}": each for name, each in zip(names, place, strict=True)}
    gps |= {f"float vel_{axis}_m_s": each for axis, each in zip("ned", fixes.velocity_mps.T, strict=True)}
    estimate = {"uint64_t timestamp": local.boot_us + 3000, "uint64_t timestamp_sample": local.boot_us}
    estimate |= {"double ref_lat": LAT_DEG, "double ref_lon": LON_DEG, "float ref_alt": SEA_M}
    for axis, place_m, velocity_mps in zip("xyz", local.place_m.T, local.velocity_mps.T, strict=True):
        estimate |= {f"float {axis}": place_m, f"float v{axis}": velocity_mps}
    estimate |= {f"bool {flag}": 1 for flag in ("xy_valid", "z_valid", "xy_global", "z_global")}
    estimate |= {"float eph": 0.4, "float epv": 0.6, "float evh": 0.1, "float evv": 0.1}
    slow = Logged(5, duration_s, flight)
    turns = Rotation.from_euler("ZYX", attitude.angles_deg[:, ::-1], degrees=True).as_quat()
    return {
        "vehicle_gps_position": gps,
        "vehicle_local_position": estimate,
        "vehicle_global_position": {
            "uint64_t timestamp": slow.boot_us,
            "double lat": slow.lat_deg,
            "double lon": slow.lon_deg,
            "float alt": slow.sea_m,
        },
        "vehicle_attitude": {"uint64_t timestamp": attitude.boot_us, "float[4] q": np.roll(turns, 1, axis=1)},
    }


def dataflash(duration_s=40, geoid="Und"):
    """As Copter 4 writes it, with an idle second receiver and a second core that is the one in use."""
    fixes, state, count = receiver(duration_s), Logged(10, duration_s), 5 * duration_s
    week, of_week_ms = np.divmod(fixes.utc_us // 1000 + 18_000 - 315_964_800_000, 604_800_000)
    north, east, down = fixes.velocity_mps.T
    motion = np.hypot(north, east), np.degrees(np.arctan2(east, north)), down
    heights = {"Und": [-GEOID_M] * count, "AEl": fixes.sea_m + GEOID_M}[geoid]
    gps = "GPS", "QBBIHLLefffB", "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt,Spd,GCrs,VZ,U"
    core = "XKF1", "QBfff", "TimeUS,C,VN,VE,VD"
    tables = [
        (("PARM", "QNf", "TimeUS,Name,Value"), [[0], b"GPS1_DELAY_MS", 1e3 * DELAY_S]),
        (gps, [fixes.boot_us, 0, 3, of_week_ms, week, 1.0, 2.0, 3.0, *motion, 0]),
        (gps, [fixes.boot_us, 1, 3, of_week_ms, week, fixes.lat_deg, fixes.lon_deg, fixes.sea_m, *motion, 1]),
        (("GPA", "QBCCCf", f"TimeUS,I,HAcc,VAcc,SAcc,{geoid}"), [fixes.boot_us, 1, 1.0, 2.0, 0.2, heights]),
        (("POS", "QLLf", "TimeUS,Lat,Lng,Alt"), [state.boot_us, state.lat_deg, state.lon_deg, state.sea_m]),
        (core, [state.boot_us, 0, 9.0, 9.0, 9.0]),
        (core, [state.boot_us, 1, *state.velocity_mps.T]),
        (("XKF4", "QBb", "TimeUS,C,PI"), [state.boot_us, 0, 1]),
        (("ATT", "QccC", "TimeUS,Roll,Pitch,Yaw"), [state.boot_us, *state.angles_deg.T]),
    ]
    scaled = {"c": ("h", 100), "C": ("H", 100), "e": ("i", 100), "L": ("i", 1e7)}
    forms = {("FMT", "BBnNZ", "Type,Length,Name,Format,Columns"): (128, 89)}
    data = []
    for form, columns in tables:
        layout = "<" + "".join(scaled[code][0] if code in scaled else code for code in form[1]).replace(
            "N", "16s"
        )
        number, _ = forms.setdefault(form, (len(forms), struct.calcsize(layout) + 3))
        for row in zip(*(each.tolist() for each in np.broadcast_arrays(*columns)), strict=True):
            values = [
                round(v * scaled[c][1]) if c in scaled else v for c, v in zip(form[1], row, strict=True)
            ]
            data.append((row[0], b"\xa3\x95" + bytes([number]) + struct.pack(layout, *values)))
    head = [
        b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *sizes, *map(str.encode, form))
        for form, sizes in forms.items()
    ]
    return b"".join(head + [each for _, each in sorted(data)])


def frame(number, payload, version=2, sender=(1, 1)):
    """Its checksum is CCITT's with the bits reflected, over a byte that stands for the fields too."""
    if version == 1:
        body = bytes([len(payload), 0, *sender, number]) + payload
    else:
        payload = payload.rstrip(b"\0") or b"\0"
        body = bytes([len(payload), 0, 0, 0, *sender, number, 0, 0]) + payload
    seeded = body + bytes([{0: 50, 2: 137, 24: 24, 30: 39, 33: 104}[number]])
    crc = crc_hqx(bytes(int(f"{byte:08b}"[::-1], 2) for byte in seeded), 0xFFFF)
    return bytes([0xFF - version]) + body + struct.pack("<H", int(f"{crc:016b}"[::-1], 2))


def mavlink(duration_s=10, version=2, without=(), sender=(1, 1)):
    """(UTC in microseconds, frame). A gimbal speaks too. `without` holds the numbers of messages left out."""
    state, frames = Logged(10, duration_s), []
    for n, (utc_us, boot_us) in enumerate(zip(state.utc_us.tolist(), state.boot_us.tolist(), strict=True)):
        boot_ms, velocity = boot_us // 1000, state.velocity_mps[n]
        lat, lon, sea = (
            round(each) for each in (state.lat_deg[n] * 1e7, state.lon_deg[n] * 1e7, state.sea_m[n] * 1e3)
        )
        course = round(np.degrees(np.arctan2(velocity[1], velocity[0])) % 360 * 100)
        fix = struct.pack("<QiiiHHHHBB", boot_us, lat, lon, sea + 2000, 90, 90, 800, course, 3, 14)
        payloads = {
            30: struct.pack("<I6f", boot_ms, *np.radians((state.angles_deg[n] + 180) % 360 - 180), 0, 0, 0),
            33: struct.pack("<I4i3hH", boot_ms, lat, lon, sea, 0, *np.rint(100 * velocity).astype(int), 0),
        }
        if n % 10 == 7:
            payloads[0] = struct.pack("<I5B", 0, 2, 3, 0, 4, 3)
            payloads[2] = struct.pack("<QI", utc_us, boot_ms)
        if n % 2:
            payloads[24] = fix + struct.pack("<i", sea + 2000 + round(1e3 * GEOID_M)) * (version == 2)
        frames.append(
            (utc_us, frame(30, struct.pack("<I6f", 5, 1, 1, 1, 0, 0, 0), version, (sender[0], 154)))
        )
        frames += [
            (utc_us, frame(k, each, version, sender)) for k, each in payloads.items() if k not in without
        ]
    return frames


def tlog(frames, late_s=0.3):
    """The ground station's clock is `late_s` ahead."""
    return b"".join(struct.pack(">Q", utc_us + round(late_s * 1e6)) + each for utc_us, each in frames)
