"""SigMF recordings as a source: anybody's, with a description, or onboard's own export, alone."""

import glob
import re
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
from onboard._io.sources.continuous import open_continuous
from onboard._io.sources.description import RadarDescription, checked_radar, overridden
from onboard._io.sources.sample_file import (
    SampleFile,
    look_inside,
    read_at,
    refuse_container,
)
from onboard._io.sources.sample_format import sample_type
from onboard._io.sources.sigmf_captures import Captures, place_pulses, place_stretches
from onboard._io.sources.source import ReplaySource
from onboard._text.containers import HEAD_BYTES, container_of
from onboard._text.decoding import decode, read_text
from onboard._text.times import wire_time_ns
from onboard.wire._messages import MAX_RECEIVERS, SECOND_NS, sample_format

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
EXTENSION_VERSION = "1.0.0"

_Count = Annotated[int, Meta(ge=0, le=2**50)]
_LOSS = re.compile(
    r"over.?(flow|run)|\bdrop(ped|s|outs?)?\b|\b(lost|missing)\b|\bloss\b|discontinu", re.IGNORECASE
)
_OF_SAMPLES = re.compile(r"over.?(flow|run)|sample|packet|pulse|data|buffer|^\W*\w+\W*$", re.IGNORECASE)
_CLIPPING = re.compile(r"\badc\b|clip|saturat|\bno\b", re.IGNORECASE)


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
    global_index: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    datetime: str | None = None
    frequency: float | None = None
    header_bytes: _Count = 0
    radar: dict[str, Any] | None = field(name="onboard:radar", default=None)
    pulses: wire.Pulses | None = field(name="onboard:pulses", default=None)


class _SigmfAnnotation(msgspec.Struct, rename="core:{}".format):
    sample_start: Any = 0
    sample_count: Any = 0
    label: Any = ""
    comment: Any = ""
    description: Any = ""  # the label's name before SigMF 1.0


class _SigmfMetadata(msgspec.Struct):
    common: _SigmfGlobal = field(name="global")
    captures: list[_SigmfCapture] = []
    annotations: list[_SigmfAnnotation] | None = None


def open_sigmf(path: Path, description: RadarDescription | None, navigation: iq.LogOptions) -> ReplaySource:
    """`path` is the metadata, the data or an archive of both."""
    metadata, data = _archive(path) if path.suffix.lower() == ARCHIVE else _pair(path)
    common, captures = metadata.common, metadata.captures or [_SigmfCapture()]
    if not 1 <= (receivers := common.num_channels) <= MAX_RECEIVERS:
        raise OnboardError(f"{path} interleaves {receivers} channels: save at most {MAX_RECEIVERS} of them")
    data.format, data.receivers, data.interleave = common.datatype, receivers, "samples"
    data.end_byte -= common.trailing_bytes
    skipped_bytes = description.layout.file_header_bytes if description else 0
    look_inside(data, captures[0].header_bytes + skipped_bytes)
    sample_bytes = receivers * sample_type(path, common.datatype).size
    starts = np.array([capture.sample_start for capture in captures])
    offset = common.offset if starts[0] >= common.offset else 0
    starts -= offset
    places = data.start_byte + starts * sample_bytes + np.cumsum([each.header_bytes for each in captures])
    if np.any(np.diff(starts) <= 0):
        raise OnboardError(f"{path}: the captures' core:sample_start must rise")
    if captures[0].pulses:
        return _exported(path, metadata, data, places.tolist(), description, navigation)
    if description is None:
        raise OnboardError(
            f"{path} does not describe its radar: give --radar FILE.toml (docs/replay-a-flight.md)"
        )
    if description.receivers != receivers:
        raise OnboardError(
            f"{path} has {receivers} channel{'s' * (receivers > 1)}, so receivers_m in "
            f"{description.path.name} must list {receivers}: how far forward of the transmitter each "
            "one's antenna lies"
        )
    stated = {"sample_rate_hz": common.sample_rate, "carrier_hz": captures[0].frequency}
    data.radar = {key: value for key, value in stated.items() if value}
    data.start_byte = int(places[0])
    if len({capture.frequency for capture in captures} - {None}) > 1:
        raise OnboardError(f"{path} changes its frequency between captures: split it there")
    if not captures[0].frequency and (tuned := [each for each in captures if each.frequency]):
        data.notes.append(
            f"{path.name} states a frequency only from sample {tuned[0].sample_start:,} on, and is taken "
            "not to be retuned there: if it is, split it there"
        )
    indices = [None if each.global_index is None else each.global_index - offset for each in captures]
    times_ns = [_time_ns(path, each.datetime) if each.datetime else None for each in captures]
    marks = Captures(path, starts, places, sample_bytes, indices, times_ns)
    rate_hz = common.sample_rate or description.radar.get("sample_rate_hz")
    rate_hz = rate_hz if isinstance(rate_hz, int | float) else None
    if description.layout.continuous:
        place_stretches(marks, skipped_bytes, rate_hz, data)
        if not any(indices[1:]) and any(map(_loss_said, metadata.annotations or ())):
            data.unplaced_loss = True
        return open_continuous(data, description, navigation)
    place_pulses(marks, description.layout, rate_hz, data)
    for annotation in metadata.annotations or ():
        _check_annotation(annotation, offset, marks, description, data)
    return iq.open_iq(data, description, navigation)


def _loss_said(annotation: _SigmfAnnotation) -> str | None:
    texts = map(str, (annotation.label, annotation.description, annotation.comment))
    said = next((text for text in texts if _LOSS.search(text) and _OF_SAMPLES.search(text)), None)
    return None if said and _CLIPPING.search(said) else said


def _check_annotation(
    annotation: _SigmfAnnotation,
    offset: int,
    captures: Captures,
    description: RadarDescription,
    data: SampleFile,
) -> None:
    """Words can say that samples are lost but not how many, so something else must place what follows."""
    said, start, count = _loss_said(annotation), annotation.sample_start, annotation.sample_count
    if not said or not (isinstance(start, int) and isinstance(count, int)):
        return
    start, layout = start - offset, description.layout
    samples = layout.samples or data.samples or 1
    timed = data.pulse_t_ns is not None or bool(layout.prf_hz and data.start_ns)
    later = np.flatnonzero(captures.starts[1:] > start - samples) + 1
    marked = [
        each for each in later if captures.indices[each] is not None or (timed and captures.times_ns[each])
    ]
    if data.turns is not None and marked and captures.starts[marked[0]] < start + count + samples:
        return
    what = f"has the annotation {said[:40]!r} at sample {annotation.sample_start:,}"
    placed = marked and (data.turns is None or data.pulse_t_ns is not None)
    if not (
        placed or start <= captures.starts[0] or layout.table or _are_zeros(captures, start, count, data)
    ):
        raise OnboardError(
            f"{captures.path} {what}, but does not say how many samples are lost: add a capture there with "
            "core:global_index, or remove the annotation if none are"
        )
    if not any("has the annotation" in note for note in data.notes):
        data.notes.append(f"{captures.path.name} {what}; the pulses after it are taken to be in place")


def _are_zeros(captures: Captures, start: int, count: int, data: SampleFile) -> bool:
    """A recorder may fill a loss, which keeps the pulses in place."""
    capture = max(int(captures.starts.searchsorted(start, "right")) - 1, 0)
    byte = int(captures.places[capture]) + (start - int(captures.starts[capture])) * captures.sample_bytes
    size = min(count, 4096) * captures.sample_bytes
    if count < 2 or not 0 <= byte <= data.end_byte - size:
        return False
    with data.path.open("rb") as file:
        return not any(read_at(file, byte, size))


def _time_ns(path: Path, text: str) -> int:
    try:
        return wire_time_ns(text)
    except ValueError as error:
        raise OnboardError(f"{path}: core:datetime is {text!r}, {error}") from None


def _exported(
    path: Path,
    metadata: _SigmfMetadata,
    data: SampleFile,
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
        _check_batch(path, index, pulses, data.receivers)
    t_ns = [pulses.t_ns for pulses in batches]
    # Two batches on each side of a step, since one may be late or have an absurd time.
    if any(max(t_ns[k : k + 2]) < min(t_ns[k - 2 : k]) - SECOND_NS for k in range(2, len(t_ns) - 1)):
        raise OnboardError(
            f"{path}: its clock steps back, so fixes cannot be matched to pulses; replay the recording"
        )
    changes = description.radar if description else {}
    radars = {
        index: checked_radar(description.path if description else path, overridden(capture.radar, changes))
        for index, capture in enumerate(metadata.captures)
        if capture.radar
    }
    kind = sample_type(path, metadata.common.datatype)._replace(receivers=data.receivers)
    sizes = [kind.size * pulses.samples * len(pulses.pulse_t_ns) for pulses in batches]
    if any(place + size > data.end_byte for place, size in zip(places, sizes, strict=True)):
        raise OnboardError(f"{data.path} is shorter than its metadata says: copy it again")

    def messages(from_ns: int | None) -> Iterator[wire.Pulses | wire.Radar]:
        with data.path.open("rb") as file:
            for index, pulses in enumerate(batches):
                if index in radars:
                    yield replace(radars[index], t_ns=pulses.t_ns)
                if pulses.pulse_t_ns[-1] >= (from_ns or 0):
                    array = kind.to_wire(read_at(file, places[index], sizes[index]), pulses.samples)
                    yield replace(pulses, array=array, format=sample_format(array))

    beside = path.parent / Path(name).name if (name := metadata.common.navigation) else None
    navigation = navigation._replace(path=navigation.path or beside)
    span_ns = batches[0].t_ns, batches[-1].pulse_t_ns[-1]
    return iq.with_navigation("pulses exported as SigMF", radars[0], messages, span_ns, navigation, [])


def _check_batch(path: Path, index: int, pulses: wire.Pulses, receivers: int) -> None:
    if (pulses.receivers or 1) != receivers:
        raise OnboardError(
            f"{path}, capture {index}: its receivers are not core:num_channels; export it again"
        )
    stub = np.zeros((len(pulses.pulse_t_ns), 1, 2), np.int16)
    try:
        wire.decode(wire.encode(replace(pulses, samples=1, receivers=None, format="ci16", array=stub)))
    except wire.WireError as error:
        raise OnboardError(f"{path}, capture {index}: {error}; export it again") from None


def _pair(path: Path) -> tuple[_SigmfMetadata, SampleFile]:
    meta = path if path.suffix.lower() == META else path.with_suffix(META)
    metadata = _decode(meta, read_text(meta))
    dataset = metadata.common.dataset
    data = path.parent / Path(dataset).name if dataset else path.with_suffix(DATA)
    if not data.is_file():
        for packed in filter(Path.is_file, data.parent.glob(f"{glob.escape(data.name)}.*")):
            refuse_container(packed)
        raise OnboardError(f"{data} is missing: keep it beside {meta.name}")
    return metadata, SampleFile(data, 0, data.stat().st_size)


def _archive(path: Path) -> tuple[_SigmfMetadata, SampleFile]:
    try:
        with tarfile.open(path, "r:") as archive:
            files = [member for member in archive if member.isfile() and "/._" not in f"/{member.name}"]
            (meta,) = (member for member in files if member.name.endswith(META))
            (data,) = (member for member in files if member.name.endswith(DATA))
    except (tarfile.TarError, ValueError):
        with path.open("rb") as file:
            container = container_of(file.read(HEAD_BYTES))
        what = f"{container.name}, and " if container else ""
        raise OnboardError(
            f"{path} is {what}not a plain archive of one SigMF recording: unpack it first"
        ) from None
    with path.open("rb") as file:
        text = decode(read_at(file, meta.offset_data, meta.size))
    return _decode(path, text), SampleFile(path, data.offset_data, data.offset_data + data.size)


def _decode(path: Path, text: str) -> _SigmfMetadata:
    try:
        return msgspec.json.decode(text, type=_SigmfMetadata, strict=False)
    except (msgspec.DecodeError, RecursionError) as error:
        raise OnboardError(f"{path} is not SigMF metadata: {error}") from None
