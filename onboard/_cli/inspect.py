from typing import Annotated

import typer

from onboard._cli.inputs import AsJson, GeoidOffset, Input, NavigationFile, RadarFile, TimeOffset


def command(
    file: Input,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    time_offset: TimeOffset = 0.0,
    geoid_offset: GeoidOffset = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 if anything is wrong with it.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Say what a recording, or anything else that `replay` takes, holds and what is wrong with it."""
    from onboard._io.recording.inspection import inspect_recording
    from onboard._io.sources import is_recording, open_source

    if is_recording(file) and not (radar or navigation):
        report = inspect_recording(file)
    else:
        report = open_source(file, radar, navigation, time_offset, geoid_offset).inspect(time_offset)
    print(report.json() if as_json else report.text("What is wrong", "Nothing is wrong with it."))
    raise typer.Exit(1 if strict and report.faults else 0)
