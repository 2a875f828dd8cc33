from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._cli.inputs import From, GeoidOffset, Input, NavigationFile, RadarFile, TimeOffset, To
from onboard._runtime.telemetry.logs import log


def command(
    file: Input,
    out: Annotated[Path, typer.Option(metavar="NAME", help="Makes NAME.sigmf-meta and the files beside it.")],
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    time_offset: TimeOffset = 0.0,
    geoid_offset: GeoidOffset = None,
    from_s: From = None,
    to_s: To = None,
) -> None:
    """Write raw pulses as SigMF, with their navigation as CSV. `replay` takes the result."""
    from onboard._io.sinks.sigmf_export import export_sigmf
    from onboard._io.sources import open_source, play

    play.check_span(from_s, to_s)
    source = open_source(file, radar, navigation, time_offset, geoid_offset)
    if source.level != "raw":
        raise OnboardError(f"{file} holds {source.level} pulses; only --record-level raw can be exported")
    paths, pulses = export_sigmf(play.span(source, from_s, to_s), out)
    for note in source.notes:
        log.warning("%s", note)
    if offset_s := time_offset or source.settings.get("time_offset_s"):
        log.warning("the times are as they were, so replay it with --time-offset %s", offset_s)
    print(f"{pulses:,} pulses", *paths, sep="\n")
