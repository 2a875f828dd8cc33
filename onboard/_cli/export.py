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


# What was exported, in words, and the files.
Exported = tuple[str, list[Path]]


def _sigmf(job: ExportJob) -> Exported:
    from onboard._io.sinks.sigmf_export import export_sigmf
    from onboard._io.sources import play

    request, source = job.request, job.source
    if source.level != "raw":
        raise OnboardError(
            f"{request.path} holds {source.level} pulses; only --record-level raw can be exported"
        )
    paths, pulses = export_sigmf(play.span(source, request.from_s, request.to_s), job.out)
    if offset_s := request.time_offset_s or source.settings.get("time_offset_s"):
        log.warning("the times are as they were, so replay it with --time-offset %s", offset_s)
    return f"{pulses:,} pulses", paths


_FORMATS: dict[str, Callable[[ExportJob], Exported]] = {
    "sigmf": _sigmf,
}
ExportFormat = StrEnum("ExportFormat", list(_FORMATS))  # type: ignore[misc]
_SIGMF = ExportFormat["sigmf"]
_ChainFlags = Annotated[
    Settings, FlagSet(_settings, [each for each in _SETTINGS_FLAGS if each.name != "geoid_offset_m"])
]


def command(
    file: Input,
    out: Annotated[Path, typer.Option(metavar="NAME", help="The files' names begin with this.")],
    context: typer.Context,
    flags: _ChainFlags,
    file_format: Annotated[ExportFormat, typer.Option("--format", help="Of the files.")] = _SIGMF,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    geoid_offset_m: GeoidOffset = None,
    from_s: From = None,
    to_s: To = None,
) -> None:
    """Write raw pulses as SigMF, with their navigation as CSV. `replay` takes the result."""
    flags = replace(flags, geoid_offset_m=geoid_offset_m or 0.0)
    request = request_for(file, radar, navigation, from_s, to_s, flags, context)
    source = request.open()
    job = ExportJob(request, source, out, partial(settings_for, source, flags, context))
    what, paths = _FORMATS[file_format](job)
    for note in source.notes:
        log.warning("%s", note)
    print(what, *(printable(str(path)) for path in paths), sep="\n")
