"""`onboard export`. A new format is a function that takes an `ExportJob`, and a line in `_FORMATS`."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer
from msgspec.structs import replace

from onboard import OnboardError, Settings
from onboard._cli.inputs import (
    From,
    GeoidOffset,
    Input,
    NavigationFile,
    RadarFile,
    To,
    request_for,
    settings_for,
)
from onboard._cli.options import _SETTINGS_FLAGS, FlagSet, _settings
from onboard._runtime.telemetry.logs import log
from onboard._text.escaping import printable

if TYPE_CHECKING:
    from onboard._io.sources import ReplaySource
    from onboard._io.sources.play import PlayRequest


class ExportJob(NamedTuple):
    """`settings` is called only by a format that processes the pulses, since it may refuse the source."""

    request: "PlayRequest"
    source: "ReplaySource"
    out: Path
    settings: Callable[[], Settings]
    stages: list[str]


# What was exported, in words, and the files.
Exported = tuple[str, list[Path]]


def _vectors(job: ExportJob, as_npz: bool = True) -> Exported:
    """The stage is the one that is named, or else the last of the user's own."""
    from onboard._io.sources.play import PulseSpan
    from onboard._io.vectors.export import export_vectors

    own, names = ([each for each in job.stages if (":" in each) == is_own] for is_own in (True, False))
    if len(names) > 1:
        raise OnboardError(f"--stage names {' and '.join(names)}: export one at a time")
    span = PulseSpan.of(job.source, job.request.from_s, job.request.to_s)
    return export_vectors(job.source, names[0] if names else None, job.settings(), own, span, job.out, as_npz)


def _sigmf(job: ExportJob) -> Exported:
    from onboard._io.sinks.sigmf_export import export_sigmf
    from onboard._io.sources import play

    if job.stages:
        return _vectors(job, as_npz=False)
    request, source = job.request, job.source
    if source.level != "raw":
        raise OnboardError(
            f"{request.path} holds {source.level} pulses; only --record-level raw can be exported for a "
            "replay, so give --stage or --format npz"
        )
    paths, pulses = export_sigmf(play.span(source, request.from_s, request.to_s), job.out)
    if offset_s := request.time_offset_s or source.settings.get("time_offset_s"):
        log.warning("the times are as they were, so replay it with --time-offset %s", offset_s)
    return f"{pulses:,} pulses", paths


def _cphd(job: ExportJob) -> Exported:
    from onboard._offline.cphd.export import export_cphd

    return export_cphd(job.source, job.request.from_s, job.request.to_s, job.settings(), job.out)


def _mcap(job: ExportJob) -> Exported:
    from onboard._io.sinks.mcap_export import export_mcap, recorded_messages
    from onboard._io.sources import is_recording, open_recording
    from onboard._io.sources.play import PulseSpan

    request, source = job.request, job.source
    recording = open_recording(path) if is_recording(path := Path(request.path)) else None
    span = PulseSpan.of(source, request.from_s, request.to_s)
    # Navigation and products are on the navigation's clock, and raw pulses on their own.
    offset_s = request.time_offset_s or source.recorded_settings().time_offset_s
    offset_ns = round(offset_s * 1e9) if source.level == "raw" else 0
    first_ns, last_ns = span.first_ns and span.first_ns + offset_ns, span.last_ns + offset_ns
    messages = recorded_messages(recording) if recording else source.outline()
    chosen = (each for each in messages if first_ns <= getattr(each, "t_ns", -1) < last_ns)
    path, counts = export_mcap(chosen, job.out)
    if recording:
        source.notes.extend(fault for fault in recording.faults if fault not in source.notes)
    if "attitude" not in counts:
        log.warning("it holds no products; for those, export what `onboard replay --record` makes of it")
    return ", ".join(f"{count:,} {topic}" for topic, count in counts.items()), [path]


_FORMATS: dict[str, Callable[[ExportJob], Exported]] = {
    "sigmf": _sigmf,
    "npz": _vectors,
    "cphd": _cphd,
    "mcap": _mcap,
}
ExportFormat = StrEnum("ExportFormat", list(_FORMATS))  # type: ignore[misc]
_ChainFlags = Annotated[
    Settings, FlagSet(_settings, [each for each in _SETTINGS_FLAGS if each.name != "geoid_offset_m"])
]
_SIGMF = ExportFormat["sigmf"]


def command(
    file: Input,
    out: Annotated[Path, typer.Option(metavar="NAME", help="The files' names begin with this.")],
    context: typer.Context,
    flags: _ChainFlags,
    file_format: Annotated[ExportFormat, typer.Option("--format", help="Of the files.")] = _SIGMF,
    stage: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Write this stage's vectors. FILE.py:CLASS adds one of your own."),
    ] = None,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    geoid_offset_m: GeoidOffset = None,
    from_s: From = None,
    to_s: To = None,
) -> None:
    """Write a flight for other tools: pulses as SigMF or CPHD, records as MCAP, or a stage's vectors."""
    if stage and file_format in ("cphd", "mcap"):
        raise OnboardError(f"--format {file_format} holds no stage's vectors: leave out --stage")
    if file_format == "sigmf" and not stage and out.suffix in (".cphd", ".mcap"):
        log.warning("this writes SigMF, whatever the name: --format %s writes that instead", out.suffix[1:])
    flags = replace(flags, geoid_offset_m=geoid_offset_m or 0.0)
    request = request_for(file, radar, navigation, from_s, to_s, flags, context)
    source = request.open()
    job = ExportJob(request, source, out, partial(settings_for, source, flags, context), stage or [])
    what, paths = _FORMATS[file_format](job)
    for note in source.notes:
        log.warning("%s", note)
    print(what, *(printable(str(path)) for path in paths), sep="\n")
