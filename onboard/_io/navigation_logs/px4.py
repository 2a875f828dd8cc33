"""PX4's ULog, and the table that `ulog2csv` makes of its receiver's topic."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from pyproj import Proj

from onboard._errors import OnboardError
from onboard._extras import importing
from onboard._io.navigation_logs.autopilot import autopilot_log, resampled
from onboard._io.navigation_logs.readings import Columns, NavigationLog, keep
from onboard._text.table_file import read_table

# ulog2csv gives a topic's fields as they are.
TABLE_HEADER = re.compile(
    r"(?im)^(?=.*\btime[_ ]utc[_ ]usec\b)(?=.*\btimestamp\b)(?=.*\b(alt|altitude[_ ]msl[_ ]m)\b(?! *[(\[]))"
)
_RECEIVERS = ("vehicle_gps_position", "sensor_gps")  # the first is the one that the estimator uses
_TOPICS = [*_RECEIVERS, "vehicle_global_position", "vehicle_local_position", "vehicle_attitude"]
_DELAYS_MS = ("EKF2_GPS_DELAY", "SENS_GPS0_DELAY")
_SPHERE_M = 6_371_000  # on which PX4 projects its local position
# A fix's names and scales from release 1.15 on, and before it.
_PLACES = (
    {"latitude_deg": 1.0, "longitude_deg": 1.0, "altitude_msl_m": 1.0, "altitude_ellipsoid_m": 1.0},
    {"lat": 1e7, "lon": 1e7, "alt": 1e3, "alt_ellipsoid": 1e3},
)
_TABLE_FIELDS = (
    *("timestamp", "timestamp_time_relative", "time_utc_usec", "fix_type", *_PLACES[0], *_PLACES[1]),
    *("vel_n_m_s", "vel_e_m_s", "vel_d_m_s", "vel_ned_valid", "eph", "epv", "s_variance_m_s"),
)


def read_ulog(
    path: Path, geoid_offset_m: float | None, notes: list[str], span_ns: tuple[int, int] | None
) -> NavigationLog:
    with importing("autopilot", f"{path} is a PX4 ULog, which needs pyulog"):
        from pyulog import ULog
    try:
        with path.open("rb") as file, redirect_stdout(io.StringIO()):
            log = ULog(file, _TOPICS)
    except Exception as error:  # its kinds differ from release to release
        raise OnboardError(f"{path} begins as a PX4 ULog, but cannot be read as one ({error})") from None
    if log.file_corruption:
        notes.append(f"{path.name} is damaged in places, which are left out")
    topics = {each.name: each.data for each in reversed(log.data_list)}  # the first instance of each
    delay_ms = next(
        (log.initial_parameters[name] for name in _DELAYS_MS if name in log.initial_parameters), 0
    )
    try:
        with np.errstate(invalid="ignore"):  # damage makes signalling NaNs
            receivers = [
                _fixes(each.data, delay_ms)
                for name in _RECEIVERS
                for each in log.data_list
                if each.name == name
            ]
            fused = _fused(topics.get("vehicle_global_position"), topics.get("vehicle_local_position"))
            orientation = _orientation(topics["vehicle_attitude"]) if "vehicle_attitude" in topics else {}
    except KeyError as error:
        raise OnboardError(f"{path} is a PX4 ULog whose topics lack the field {error}") from None
    if not receivers:
        raise OnboardError(
            f"{path} is a PX4 ULog with no {' or '.join(_RECEIVERS)}, so nothing in it has a place or a date"
        )
    fixes = next((each for each in receivers if len(each["t_ns"])), receivers[0])
    return autopilot_log(path, fixes, fused, orientation, geoid_offset_m, notes, span_ns)


def read_px4_table(
    path: Path, geoid_offset_m: float | None, notes: list[str], span_ns: tuple[int, int] | None
) -> NavigationLog:
    table = read_table(path, lambda names: "time_utc_usec" in names)
    if table is None:
        raise OnboardError(f"{path} is a PX4 table whose header is not near its top")
    notes += dict.fromkeys(table.notes)
    try:
        fixes = _fixes({name: table.floats(name) for name in _TABLE_FIELDS if table.find([name])}, 0)
    except KeyError as error:
        raise OnboardError(
            f"{path} is a PX4 table that lacks the column {error}: give the .ulg itself"
        ) from None
    return autopilot_log(path, fixes, {}, {}, geoid_offset_m, notes, span_ns)


def _ns(time_us: np.ndarray) -> np.ndarray:
    return np.nan_to_num(time_us).clip(0, 2**52).astype(np.int64) * 1000


def _sampled_ns(topic: Columns) -> np.ndarray:
    """When the inertial unit was read, which old releases do not log."""
    sampled_us = topic.get("timestamp_sample", topic["timestamp"])
    return _ns(np.where(sampled_us > 0, sampled_us, topic["timestamp"]))


def _floats(topic: Columns, **fields: str) -> Columns:
    """Those that the topic has, under other names. A minus before a field's name turns its sign."""
    return {
        key: topic[name].astype(float) * (-1 if field != name else 1)
        for key, field in fields.items()
        if (name := field.lstrip("-")) in topic
    }


def _worse(topic: Columns, key: str, horizontal: str, vertical: str) -> Columns:
    return {key: np.fmax(topic[horizontal], topic[vertical]).astype(float)} if vertical in topic else {}


def _fixes(gps: Columns, delay_ms: float) -> Columns:
    scales = _PLACES["lat" in gps]
    if "lat" in gps and np.any(gps["lat"] % 1 > 0):  # someone has put the table into degrees and metres
        scales = dict.fromkeys(scales, 1.0)
    *place, (ellipsoid, scale) = scales.items()
    fixes = {
        key: gps[name] / by for key, (name, by) in zip(("lat_deg", "lon_deg", "height_m"), place, strict=True)
    }
    if ellipsoid in gps:  # a driver that does not know it leaves 0
        fixes["geoid_m"] = np.where(gps[ellipsoid] == 0, np.nan, gps[ellipsoid] / scale - fixes["height_m"])
    velocities = _floats(gps, east_mps="vel_e_m_s", north_mps="vel_n_m_s", up_mps="-vel_d_m_s")
    fixes |= {key: np.where(gps.get("vel_ned_valid", 1), each, np.nan) for key, each in velocities.items()}
    fixes |= _worse(gps, "position_sigma_m", "eph", "epv") | _floats(gps, velocity_sigma_mps="s_variance_m_s")
    dated_us = gps["timestamp"].astype(float) + gps.get("timestamp_time_relative", 0)
    fixes |= {"t_ns": _ns(gps["time_utc_usec"]), "boot_ns": _ns(dated_us - 1e3 * delay_ms)}
    keep(fixes, np.isin(gps.get("fix_type", 3), (3, 4, 5, 6)) & (fixes["t_ns"] > 0))
    return fixes


def _fused(in_degrees: Columns | None, local: Columns | None) -> Columns:
    """The position from whichever topic has it more often. Only the local one has the velocity."""
    motion: Columns = {}
    candidates = []
    if local:
        motion = _floats(local, east_mps="vy", north_mps="vx", up_mps="-vz")
        motion |= _worse(local, "velocity_sigma_mps", "evh", "evv") | {"boot_ns": _sampled_ns(local)}
        keep(motion, _all_set(local, "v_xy_valid", "v_z_valid"))
    if in_degrees:
        track = _floats(in_degrees, lat_deg="lat", lon_deg="lon", height_m="alt")
        track |= _worse(in_degrees, "position_sigma_m", "eph", "epv") | {"boot_ns": _sampled_ns(in_degrees)}
        track |= _floats(in_degrees, east_mps="vel_e", north_mps="vel_n", up_mps="-vel_d")
        keep(track, _all_set(in_degrees, "lat_lon_valid", "alt_valid") & (in_degrees["lat"] != 0))
        candidates.append(track)
    if local and "ref_lat" in local:
        candidates.append(_unprojected(local))
    track = max(candidates, key=lambda each: len(each["boot_ns"]), default={})
    if not (track and len(track["boot_ns"])):
        return {}
    return track | (resampled(motion, track["boot_ns"]) if motion else {})


def _all_set(topic: Columns, *flags: str) -> np.ndarray:
    return np.all([topic.get(flag, np.ones(len(topic["timestamp"]))) for flag in flags], axis=0)


def _unprojected(local: Columns) -> Columns:
    """x is north, y east and z down of a reference, which moves when the estimator starts again."""
    local = dict(local)
    anchored = _all_set(local, "xy_valid", "z_valid", "xy_global", "z_global")
    keep(local, anchored & (abs(local["ref_lat"]) <= 90) & (abs(local["ref_lon"]) <= 180))
    references, index = np.unique([local["ref_lat"], local["ref_lon"]], axis=1, return_inverse=True)
    lon_deg, lat_deg = places_deg = np.empty((2, len(local["x"])))
    for number, (lat_0, lon_0) in enumerate(references.T.tolist()):
        rows, projection = index.ravel() == number, Proj(proj="aeqd", lat_0=lat_0, lon_0=lon_0, R=_SPHERE_M)
        places_deg[:, rows] = projection(
            local["y"][rows].astype(float), local["x"][rows].astype(float), inverse=True
        )
    track = {"lat_deg": lat_deg, "lon_deg": lon_deg, "height_m": local["ref_alt"].astype(float) - local["z"]}
    return track | _worse(local, "position_sigma_m", "eph", "epv") | {"boot_ns": _sampled_ns(local)}


def _orientation(attitude: Columns) -> Columns:
    """The quaternion, w first, turns forward-right-down into north-east-down."""
    w, x, y, z = (attitude[f"q[{index}]"].astype(float) for index in range(4))
    norm = w * w + x * x + y * y + z * z
    norm[abs(norm - 1) > 0.01] = np.nan
    return {
        "boot_ns": _sampled_ns(attitude),
        "roll_deg": np.degrees(np.arctan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)),
        "pitch_deg": np.degrees(np.arcsin(np.clip(2 * (w * y - x * z) / norm, -1, 1))),
        "heading_deg": np.degrees(np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)) % 360,
    }
