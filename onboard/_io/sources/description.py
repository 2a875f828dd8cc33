"""The TOML file that describes a user's radar and how its I/Q file is laid out."""

import difflib
import re
import tomllib
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sources.sample_file import SampleFile, look_inside, read_at
from onboard._io.sources.sample_format import Interleave, IqOrder
from onboard._text.decoding import read_text
from onboard._text.times import wire_time_ns

_NOT_THE_RADARS = {*wire.Message.__struct_fields__, "lossless"}
RADAR_KEYS = [key for key in wire.Radar.__struct_fields__ if key not in _NOT_THE_RADARS]
_WAVEFORMS = {
    "binary_phase": wire.BinaryPhase.__struct_fields__,
    "lfm": wire.Lfm.__struct_fields__,
    "fmcw": wire.Fmcw.__struct_fields__,
    "replica": ("file",),
    "compressed": wire.Compressed.__struct_fields__,
}
_CHOICES = {"look": '"right" or "left"', "slope": '"up" or "down"', "iq_order": "iq, qi, iiqq or qqii"}
_CHOICES["interleave"] = '"pulses" or "samples"'
_UNITS = {"hz": "hertz, so 200 MHz is 200e6", "s": "seconds, so 40 µs is 40e-6"}
_LONGEST_OWN_CLOCK_S = 1e8  # a plain number beyond this is likelier a date that has lost its nanoseconds


class PulseLayout(msgspec.Struct, kw_only=True):
    """The `[pulses]` table. `table` names a file with a row for each pulse.

    `start` is the first pulse's time, or the first sample's if the recording is `continuous`.
    """

    samples: Annotated[int, Meta(ge=1, le=65_536)] | None = None
    format: str | None = None
    iq_order: IqOrder = "iq"
    interleave: Interleave | None = None
    start: Any = None
    prf_hz: Annotated[float, Meta(ge=1, le=1e7)] | None = None
    delay_s: Annotated[float, Meta(ge=-1e-2, le=1)] | None = None
    attenuation_db: Annotated[float, Meta(ge=-150, le=150)] | None = None
    channel: Any = None
    table: str | None = None
    file_header_bytes: Annotated[int, Meta(ge=0, le=2**50)] = 0
    pulse_header_bytes: Annotated[int, Meta(ge=0, le=2**20)] = 0
    pulse_trailer_bytes: Annotated[int, Meta(ge=0, le=2**30)] = 0
    continuous: bool = False
    first_pulse_s: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    blank_s: Annotated[float, Meta(ge=0, le=1)] | None = None


class RadarDescription(msgspec.Struct):
    """`radar` holds keys of the `radar` message, not yet checked, since SigMF may add to them."""

    path: Path
    radar: dict[str, Any] = {}
    layout: PulseLayout = msgspec.field(default_factory=PulseLayout)
    navigation: Path | None = None

    def beside(self, name: str) -> Path:
        """A file that the description names."""
        return self.path.parent / Path(name.replace("\\", "/")).expanduser()

    @property
    def receivers(self) -> int:
        places = self.radar.get("receivers_m")
        return len(places) if isinstance(places, list) and places else 1

    def start_ns(self) -> int | None:
        start = self.layout.start
        if start is None or (type(start) is int and 1e17 < start < 2**62):
            return start
        if type(start) in (int, float) and 0 <= start < _LONGEST_OWN_CLOCK_S:
            return round(start * 1e9)
        text = start.isoformat() if isinstance(start, datetime) else str(start)
        try:
            if not re.search(r":\d\d.*(Z|UTC|[-+]\d\d:?\d\d)$", text, re.IGNORECASE):
                raise ValueError("but it needs a date, a time and a zone, as in 2026-05-04T10:30:00.25Z")
            return wire_time_ns(text)
        except ValueError as error:
            raise OnboardError(f"{self.path}: pulses.start is {text}, {error}") from None


def read_description(path: Path) -> RadarDescription:
    try:
        keys = _parse(read_text(path))
    except (ValueError, RecursionError) as error:
        raise OnboardError(f"{path} is not valid TOML: {error}") from None
    keys = _section(path, keys, "radar") | keys
    keys.pop("radar", None)
    _refuse_unknown(path, "", keys, [*RADAR_KEYS, "pulses", "navigation"])
    pulses = _section(path, keys, "pulses")
    _refuse_unknown(path, "pulses.", pulses, PulseLayout.__struct_fields__)
    _refuse_unknown(
        path, "calibration.", _section(path, keys, "calibration"), wire.Calibration.__struct_fields__
    )
    radar = {key: _word(value) for key, value in keys.items() if key in RADAR_KEYS}
    pulses |= {key: _word(pulses[key]) for key in ("iq_order", "interleave") if key in pulses}
    description = RadarDescription(path, radar, _convert(path, "pulses.", pulses, PulseLayout))
    if not description.layout.continuous and (stray := pulses.keys() & {"first_pulse_s", "blank_s"}):
        raise OnboardError(
            f"{path}: pulses.{min(stray)} is for a continuous recording: add continuous = true"
        )
    if "navigation" in keys:
        description.navigation = description.beside(str(keys["navigation"]))
    if "waveform" in keys:
        radar["waveform"] = _waveform(description, _section(path, keys, "waveform"))
    return description


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # A word processor's marks are undone only now, since a file's name may hold them.
        return tomllib.loads(text.translate(str.maketrans("“”‘’−\u00a0", "\"\"''- ")))


def checked_radar(path: Path, keys: dict[str, Any]) -> wire.Radar:
    """The `radar` message with these keys, which `path` is to blame for."""
    radar = _convert(path, "", keys | {"t_ns": 0, "lossless": True}, wire.Radar)
    try:
        wire.decode(wire.encode(radar))
    except wire.WireError as error:
        raise OnboardError(f"{path}: {str(error).removeprefix('radar: ')}") from None
    return radar


def overridden(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A `radar` message's keys, changed one by one within its tables too, but for a new `kind`."""
    merged = keys | changes
    for name in ("waveform", "calibration"):
        old, new = keys.get(name), changes.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            is_new_kind = "kind" in old and "kind" in new and old["kind"] != new["kind"]
            merged[name] = new if is_new_kind else old | new
    return merged


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _section(path: Path, keys: dict[str, Any], name: str) -> dict[str, Any]:
    section = keys.get(name, {})
    if not isinstance(section, dict):
        raise OnboardError(f"{path}: {name} must be a table, begun by the line [{name}]")
    return section


def _waveform(description: RadarDescription, keys: dict[str, Any]) -> dict[str, Any]:
    """Without `kind`, the keys can only change a waveform that a recording or an export has."""
    if "kind" not in keys:
        known = dict.fromkeys(key for each in _WAVEFORMS.values() for key in each if key != "file")
        _refuse_unknown(description.path, "waveform.", keys, ["kind", *known])
        return {key: _word(value) for key, value in keys.items()}
    kind = str(_word(keys["kind"]))
    if kind not in _WAVEFORMS:
        raise OnboardError(f"{description.path}: waveform.kind must be one of {', '.join(_WAVEFORMS)}")
    _refuse_unknown(description.path, "waveform.", keys, ["kind", *_WAVEFORMS[kind]])
    if kind != "replica":
        return {key: _word(value) for key, value in keys.items()}
    replica = description.beside(str(keys.get("file", "")))
    if not replica.is_file():
        raise OnboardError(
            f"{description.path}: waveform.file must name a file of cf32 samples, not {replica}"
        )
    data = SampleFile(replica, 0, replica.stat().st_size, "cf32")
    look_inside(data, 0)
    with replica.open("rb") as file:
        return {"kind": kind, "samples": read_at(file, data.start_byte, data.end_byte - data.start_byte)}


def _refuse_unknown(path: Path, prefix: str, keys: Collection[str], known: Collection[str]) -> None:
    """A mistyped key, if ignored, would give a wrong image and no hint why."""
    for key in keys:
        if key in known:
            continue
        if key in (*RADAR_KEYS, "navigation"):
            hint = "move it above the first [table]"
        elif key in PulseLayout.__struct_fields__:
            hint = "move it under [pulses]"
        elif close := difflib.get_close_matches(key.lower(), list(known), 1):
            hint = f"did you mean {close[0]}?"
        else:
            hint = f"the keys are {', '.join(known)}"
        raise OnboardError(f"{path}: {prefix + key!r} is not a key; {hint}")


def _convert(path: Path, prefix: str, keys: dict[str, Any], kind: Any) -> Any:
    try:
        return msgspec.convert(keys, kind, strict=False)
    except msgspec.ValidationError as error:
        text, _, place = str(error).replace("`", "").partition(" - at $.")
        text = text.replace("Object missing required field", "add the key")
        if text.startswith("Invalid enum value") and (choices := _CHOICES.get(place.rpartition(".")[2])):
            text = f"it must be {choices}, not {text.split(' ', 3)[3]}"
        if text.startswith("Expected float") and (unit := _UNITS.get(place.rpartition("_")[2])):
            text += f"; it is in {unit}"
        raise OnboardError(f"{path}: {place and f'{prefix}{place}: '}{text}") from None
