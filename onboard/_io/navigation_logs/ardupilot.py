"""ArduPilot's DataFlash log, `.bin`, from release 3.2 on."""

import mmap
import struct
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from onboard._errors import OnboardError
from onboard._extras import importing
from onboard._io.navigation_logs.autopilot import autopilot_log, resampled
from onboard._io.navigation_logs.gps_time import gps_to_utc_ns, week_time_ns
from onboard._io.navigation_logs.readings import Columns, NavigationLog, keep

_START, _FORMAT_TYPE = b"\xa3\x95", 0x80
_FORMAT = struct.Struct("<3xBB4s16s64s")
_ESTIMATORS = ("XKF", "NKF", "EKF")  # the third, the second and the first
_WANTED = {"GPS", "GPA", "POS", "ATT", "PARM", *(name + part for name in _ESTIMATORS for part in "14")}
_DELAYS_MS = (b"EKF_POS_DELAY", b"GPS1_DELAY_MS", b"GPS_DELAY_MS")
_DRIVER_DELAY_MS = 120.0  # a delay of 0 leaves it to the driver, and this is a u-blox M8's or F9's
_DEGREE_M = 111_318.845  # of ArduPilot's flat Earth
_PAGE_BYTES = 4096  # a log may end with the rest of a page of its flash memory


def read_dataflash(
    path: Path, geoid_offset_m: float | None, notes: list[str], span_ns: tuple[int, int] | None
) -> NavigationLog:
    with np.errstate(invalid="ignore"):  # damage makes signalling NaNs
        tables = _tables(path, notes)
        if "GPS" not in tables:
            raise OnboardError(
                f"{path} is an ArduPilot log with no GPS, so nothing in it has a place or a date"
            )
        try:
            fixes = _fixes(tables)
            fused = _fused(tables, fixes) if len(fixes["t_ns"]) else {}
            orientation = {}
            if attitude := tables.get("ATT"):
                orientation = {"roll_deg": attitude["Roll"], "pitch_deg": attitude["Pitch"]}
                orientation |= {"heading_deg": attitude["Yaw"], "boot_ns": _boot_ns(attitude)}
        except KeyError as error:
            raise OnboardError(f"{path} is an ArduPilot log whose messages lack the field {error}") from None
    return autopilot_log(path, fixes, fused, orientation, geoid_offset_m, notes, span_ns)


def _tables(path: Path, notes: list[str]) -> dict[str, Columns]:
    """The fields of the messages that matter, in their units.

    pymavlink's own reader stops for good at one unknown byte, and prints a line for each that it skips.
    So the messages are found here, and it says what is in them.
    """
    with importing("autopilot", f"{path} is an ArduPilot log, which needs pymavlink"):
        from pymavlink.DFReader import DFFormat
    lengths, formats = {_FORMAT_TYPE: _FORMAT.size}, dict[int, Any]()
    bodies: dict[Any, list[bytes]] = defaultdict(list)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at, size, damaged = 0, len(data), False
        while 0 <= at < size - 2:
            kind = data[at + 2]
            end = at + lengths.get(kind, 0)
            following = data.find(_START, max(end, at + 1))
            # With no checksum, a message is known to be whole only by what follows it.
            if not at < end <= size or (following != end and size - end > _PAGE_BYTES and following >= 0):
                damaged |= size - at > _PAGE_BYTES
                at = data.find(_START, at + 1)
                continue
            if kind == _FORMAT_TYPE:
                number, length, *texts = _FORMAT.unpack_from(data, at)
                name, codes, labels = (text.partition(b"\0")[0].decode("latin-1") for text in texts)
                lengths.setdefault(number, length)
                if name in _WANTED:
                    formats.setdefault(
                        number, _format(DFFormat, number, name, lengths[number], codes, labels)
                    )
            elif formats.get(kind):
                bodies[formats[kind]].append(data[at + 3 : end])
            at = following
    if damaged:
        notes.append(f"{path.name} is damaged in places, which are left out")
    return {form.name: _fields(form, b"".join(each)) for form, each in bodies.items()}


def _format(kind: Any, number: int, name: str, length: int, codes: str, labels: str) -> Any:
    """None if the description contradicts itself."""
    try:
        form = kind(number, name, length, codes, labels)
    except Exception:  # which is what it raises for an unknown code
        return None
    return (
        form if struct.calcsize(form.msg_struct) == length - 3 and len(form.columns) == len(codes) else None
    )


def _fields(form: Any, bodies: bytes) -> Columns:
    values = zip(*struct.iter_unpack(form.msg_struct, bodies), strict=True)
    return {
        label: np.array(column) if scale is None else np.array(column) * scale
        for label, column, scale in zip(form.columns, values, form.msg_mults, strict=True)
    }


def _boot_ns(table: Columns) -> np.ndarray:
    if "TimeUS" in table:
        return table["TimeUS"].clip(0, 2**52).astype(np.int64) * 1000
    return table["T" if "T" in table else "TimeMS"] * 1_000_000  # an old GPS's TimeMS is of the week


def _delay_ms(parameters: Columns) -> float:
    stated = dict(zip(parameters["Name"].tolist(), parameters["Value"].tolist(), strict=True))
    delays_ms = [stated[name] for name in _DELAYS_MS if 0 <= stated.get(name, -1) < 1000]
    return (delays_ms[0] or _DRIVER_DELAY_MS) if delays_ms else 0.0


def _fixes(tables: dict[str, Columns]) -> Columns:
    """Those of the receiver that was most in use."""
    gps = dict(tables["GPS"])
    week, of_week_ms = ("GWk", "GMS") if "GWk" in gps else ("Week", "TimeMS")
    keep(gps, (gps["Status"] >= 3) & (gps[week] > 0) & (gps[week] < 7000))
    receiver = 0
    if len(gps.get("I", ())):
        receiver = int(np.bincount(gps["I"], gps.get("U", 0 * gps["I"]) + 1e-3).argmax())
        keep(gps, gps["I"] == receiver)
    course_rad, arrived_ns = np.radians(gps["GCrs"]), _boot_ns(gps)
    fixes = {
        "t_ns": gps_to_utc_ns(week_time_ns(gps[week], gps[of_week_ms] / 1e3)),
        "boot_ns": arrived_ns - round(1e6 * _delay_ms(tables["PARM"]) if "PARM" in tables else 0),
        "lat_deg": gps["Lat"],
        "lon_deg": gps["Lng"],
        "height_m": gps["Alt"],
        "east_mps": gps["Spd"] * np.sin(course_rad),
        "north_mps": gps["Spd"] * np.cos(course_rad),
        "up_mps": -gps["VZ"],
    }
    if accuracy := dict(tables.get("GPA", {})):
        if "I" in accuracy:
            keep(accuracy, accuracy["I"] == receiver)
        if "VV" in accuracy and not accuracy["VV"].any():  # the receiver gives no vertical velocity
            fixes["up_mps"] = np.full(len(arrived_ns), np.nan)
        accuracy = resampled(accuracy | {"boot_ns": _boot_ns(accuracy)}, arrived_ns)
    if "SAcc" in accuracy:
        fixes["position_sigma_m"] = np.maximum(accuracy["HAcc"], accuracy["VAcc"])
        fixes["velocity_sigma_mps"] = accuracy["SAcc"]
    if "AEl" in accuracy:
        fixes["geoid_m"] = np.where(accuracy["AEl"] == 0, np.nan, accuracy["AEl"] - gps["Alt"]).round(3)
    elif "Und" in accuracy:  # its sign is the opposite of everyone else's
        fixes["geoid_m"] = -accuracy["Und"]
    return fixes


def _fused(tables: dict[str, Columns], fixes: Columns) -> Columns:
    """The position of POS, with the velocity of the estimator's core that was most in use."""
    name = next((name for name in _ESTIMATORS if f"{name}1" in tables), None)
    state, motion = dict(tables.get(f"{name}1", {})), {}
    if state:
        if "C" in state:
            primary = tables.get(f"{name}4", {}).get("PI", state["C"][:1])
            keep(state, state["C"] == np.bincount(primary.clip(0)).argmax())
        motion = {"east_mps": state["VE"], "north_mps": state["VN"], "up_mps": -state["VD"]}
        motion["boot_ns"] = _boot_ns(state)
    if position := tables.get("POS"):
        track = {"lat_deg": position["Lat"], "lon_deg": position["Lng"], "height_m": position["Alt"]}
        track["boot_ns"] = _boot_ns(position)
        track |= resampled(motion, track["boot_ns"]) if motion else {}
    elif state and len(state["PN"]):
        track = motion | _anchored(state, fixes)
    else:
        return {}
    keep(track, (track["boot_ns"] >= fixes["boot_ns"][0] - 10**9) & (track["lat_deg"] != 0))
    return track


def _anchored(state: Columns, fixes: Columns) -> Columns:
    """Without POS the estimator's position is north, east and down of an origin, which the fixes show."""
    east_degree_m = _DEGREE_M * np.cos(np.radians(np.median(fixes["lat_deg"])))
    moved = {
        "lat_deg": state["PN"] / _DEGREE_M,
        "lon_deg": state["PE"] / east_degree_m,
        "height_m": -state["PD"],
    }
    at_fixes = resampled(moved | {"boot_ns": _boot_ns(state)}, fixes["boot_ns"])
    return {key: moved[key] + np.ma.median(np.ma.masked_invalid(fixes[key] - at_fixes[key])) for key in moved}
