"""SigMF recordings as a source: anybody's, with a description, or onboard's own export, alone."""

import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, field
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sources import iq
from onboard._io.sources.description import RadarDescription, checked_radar
from onboard._io.sources.source import ReplaySource
from onboard._text.decoding import decode, read_text
from onboard._text.times import wire_time_ns
from onboard.wire._messages import SECOND_NS

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
EXTENSION_VERSION = "1.0.0"

_Count = Annotated[int, Meta(ge=0, le=2**50)]


class _SigmfGlobal(msgspec.Struct, rename="core:{}".format):
    datatype: str
    sample_rate: float | None = None
    num_channels: int = 1
    dataset: str | None = None
    offset: _Count = 0
    trailing_bytes: _Count = 0
    extensions: list[dict[str, Any]] = []
    navigation: str | None = field(name="onboard:navigation", default=None)


class _SigmfCapture(msgspec.Struct, rename="core:{}".format):
    sample_start: _Count = 0
    datetime: str | None = None
    frequency: float | None = None
    header_bytes: _Count = 0
    radar: dict[str, Any] | None = field(name="onboard:radar", default=None)
    pulses: wire.Pulses | None = field(name="onboard:pulses", default=None)


class _SigmfMetadata(msgspec.Struct):
    common: _SigmfGlobal = field(name="global")
    captures: list[_SigmfCapture] = []


def open_sigmf(path: Path, description: RadarDescription | None, navigation: iq.LogOptions) -> ReplaySource:
    """`path` is the metadata, the data or an archive of both."""
    metadata, data = _archive(path) if path.suffix.lower() == ARCHIVE else _pair(path)
    common, captures = metadata.common, metadata.captures or [_SigmfCapture()]
    if common.num_channels != 1:
        raise OnboardError(f"{path} interleaves {common.num_channels} channels: save one of them by itself")
    data.format = common.datatype
    data.end_byte -= common.trailing_bytes
    sample_bytes = 2 * iq.sample_type(path, common.datatype).itemsize
    starts = np.array([capture.sample_start for capture in captures])
    starts -= common.offset if starts[0] >= common.offset else 0
    places = data.start_byte + starts * sample_bytes + np.cumsum([each.header_bytes for each in captures])
    if np.any(np.diff(starts) <= 0):
        raise OnboardError(f"{path}: the captures' core:sample_start must rise")
    if captures[0].pulses:
        return _exported(path, metadata, data, places.tolist(), description, navigation)
    if description is None:
        raise OnboardError(
            f"{path} does not describe its radar: give --radar FILE.toml (docs/replay-a-flight.md)"
        )
    stated = {"sample_rate_hz": common.sample_rate, "carrier_hz": captures[0].frequency}
    data.radar = {key: value for key, value in stated.items() if value}
    data.start_byte = int(places[0])
    _read_captures(path, captures, description, data, starts, places, sample_bytes)
    return iq.open_iq(data, description, navigation)


def _read_captures(
    path: Path,
    captures: list[_SigmfCapture],
    description: RadarDescription,
    data: iq.SampleFile,
    starts: np.ndarray,
    places: np.ndarray,
    sample_bytes: int,
) -> None:
    """Take the start from the first capture, or every pulse's time and place if each has its own."""
    if len({capture.frequency for capture in captures} - {None}) > 1:
        raise OnboardError(f"{path} changes its frequency between captures: split it there")
    times_ns = [_time_ns(path, capture.datetime) for capture in captures if capture.datetime]
    data.start_ns = times_ns[0] if captures[0].datetime else None
    lengths, layout = set(np.diff(starts).tolist()), description.layout
    if len(lengths) == 1 and layout.samples in (None, *lengths):
        data.samples = lengths.pop()
        whole = int(np.sum(places + data.samples * sample_bytes <= data.end_byte))
        if not whole:
            raise OnboardError(f"{data.path} is too short to hold one capture")
        data.pulse_bytes = places[:whole]
        if len(times_ns) == len(captures) and not (layout.prf_hz or layout.table):
            data.pulse_t_ns = np.array(times_ns[:whole])
            if np.any(np.diff(data.pulse_t_ns) <= 0):
                raise OnboardError(f"{path}: the captures' times do not rise; give prf_hz or a table")
    elif any(capture.header_bytes for capture in captures[1:]):
        raise OnboardError(f"{path} has headers between captures that are not one pulse each: strip them")
    elif len(times_ns) == len(captures) > 1 and layout.prf_hz and layout.samples and not layout.table:
        expected_s = (starts - starts[0]) / layout.samples / layout.prf_hz
        if np.max(abs((np.array(times_ns) - times_ns[0]) / 1e9 - expected_s)) > max(2e-3, 1 / layout.prf_hz):
            raise OnboardError(f"{path}: the captures' times do not follow prf_hz; give a table of pulses")


def _time_ns(path: Path, text: str) -> int:
    try:
        return wire_time_ns(text)
    except ValueError as error:
        raise OnboardError(f"{path}: core:datetime is {text!r}, {error}") from None


def _exported(
    path: Path,
    metadata: _SigmfMetadata,
    data: iq.SampleFile,
    places: list[int],
    description: RadarDescription | None,
    navigation: iq.LogOptions,
) -> ReplaySource:
    """Each capture holds a `pulses` message's map, and a `radar` message's where that changes."""
    for extension in metadata.common.extensions:
        if extension.get("name") == "onboard" and not str(extension.get("version")).startswith("1."):
            raise OnboardError(f"{path} was exported by a later release: upgrade onboard")
    batches = [capture.pulses for capture in metadata.captures if capture.pulses]
    if len(batches) < len(places) or not metadata.captures[0].radar:
        raise OnboardError(f"{path} has lost an onboard:pulses or onboard:radar key: export it again")
    for index, pulses in enumerate(batches):
        _check_batch(path, index, pulses)
    t_ns = [pulses.t_ns for pulses in batches]
    # Two batches on each side of a step, since one may be late or have an absurd time.
    if any(max(t_ns[k : k + 2]) < min(t_ns[k - 2 : k]) - SECOND_NS for k in range(2, len(t_ns) - 1)):
        raise OnboardError(
            f"{path}: its clock steps back, so fixes cannot be matched to pulses; replay the recording"
        )
    changes = description.radar if description else {}
    radars = {
        index: checked_radar(description.path if description else path, capture.radar | changes)
        for index, capture in enumerate(metadata.captures)
        if capture.radar
    }
    dtype = iq.sample_type(path, metadata.common.datatype)
    sizes = [2 * dtype.itemsize * pulses.samples * len(pulses.pulse_t_ns) for pulses in batches]
    if any(place + size > data.end_byte for place, size in zip(places, sizes, strict=True)):
        raise OnboardError(f"{data.path} is shorter than its metadata says: copy it again")

    def messages(from_ns: int | None) -> Iterator[wire.Pulses | wire.Radar]:
        with data.path.open("rb") as file:
            for index, pulses in enumerate(batches):
                if index in radars:
                    yield replace(radars[index], t_ns=pulses.t_ns)
                if pulses.pulse_t_ns[-1] >= (from_ns or 0):
                    array = iq.to_wire(iq.read_at(file, places[index], sizes[index]), dtype, pulses.samples)
                    kind = "ci16" if array.dtype == np.int16 else "cf32"
                    yield replace(pulses, array=array, format=kind)

    beside = path.parent / Path(name).name if (name := metadata.common.navigation) else None
    navigation = navigation._replace(path=navigation.path or beside)
    span_ns = batches[0].t_ns, batches[-1].pulse_t_ns[-1]
    return iq.with_navigation("pulses exported as SigMF", radars[0], messages, span_ns, navigation, [])


def _check_batch(path: Path, index: int, pulses: wire.Pulses) -> None:
    stub = np.zeros((len(pulses.pulse_t_ns), 1, 2), np.int16)
    try:
        wire.decode(wire.encode(replace(pulses, samples=1, format="ci16", array=stub)))
    except wire.WireError as error:
        raise OnboardError(f"{path}, capture {index}: {error}; export it again") from None


def _pair(path: Path) -> tuple[_SigmfMetadata, iq.SampleFile]:
    meta = path if path.suffix.lower() == META else path.with_suffix(META)
    metadata = _decode(meta, read_text(meta))
    dataset = metadata.common.dataset
    data = path.parent / Path(dataset).name if dataset else path.with_suffix(DATA)
    if not data.is_file():
        raise OnboardError(f"{data} is missing: keep it beside {meta.name}")
    return metadata, iq.SampleFile(data, 0, data.stat().st_size)


def _archive(path: Path) -> tuple[_SigmfMetadata, iq.SampleFile]:
    try:
        with tarfile.open(path, "r:") as archive:
            files = [member for member in archive if member.isfile() and "/._" not in f"/{member.name}"]
            (meta,) = (member for member in files if member.name.endswith(META))
            (data,) = (member for member in files if member.name.endswith(DATA))
    except (tarfile.TarError, ValueError):
        raise OnboardError(f"{path} is not a plain archive of one SigMF recording: unpack it first") from None
    with path.open("rb") as file:
        text = decode(iq.read_at(file, meta.offset_data, meta.size))
    return _decode(path, text), iq.SampleFile(path, data.offset_data, data.offset_data + data.size)


def _decode(path: Path, text: str) -> _SigmfMetadata:
    try:
        return msgspec.json.decode(text, type=_SigmfMetadata, strict=False)
    except (msgspec.DecodeError, RecursionError) as error:
        raise OnboardError(f"{path} is not SigMF metadata: {error}") from None
