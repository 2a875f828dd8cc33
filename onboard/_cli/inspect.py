from typing import Annotated

import typer

from onboard._cli.forecast_flags import ForecastFlags
from onboard._cli.inputs import AsJson, Input, NavigationFile, RadarFile, _was_typed, request_for


def command(
    context: typer.Context,
    file: Input,
    settings: ForecastFlags,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 if anything is wrong with it.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Say what a recording, or anything else that `replay` takes, holds, and what would spoil its image."""
    from onboard._io.recording.inspection import inspect_recording, inspect_source
    from onboard._io.sources import is_recording

    typed = {key: getattr(settings, key) for key in settings.__struct_fields__ if _was_typed(context, key)}
    if is_recording(file) and not (radar or navigation):
        report = inspect_recording(file, typed)
    else:
        report = inspect_source(
            request_for(file, radar, navigation, None, None, settings, context).open(), typed
        )
    print(report.json() if as_json else report.text("What is wrong", "Nothing is wrong with it."))
    raise typer.Exit(1 if strict and report.faults else 0)
