"""The flags that name something to replay, inspect or export."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _flag(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="What to play")


Input = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A recording, SigMF, plain I/Q samples, a RADARSAT-1 block or raw ALOS echoes."
    ),
]
RadarFile = Annotated[Path | None, _flag("For SigMF or I/Q: the radar's description.", "FILE.toml")]
NavigationFile = Annotated[
    Path | None, _flag("For SigMF or I/Q: a log in NMEA, UBX or CSV.", "FILE", "--navigation", "--nav")
]
From = Annotated[float | None, _flag("Start so long after the first pulse.", "S", "--from")]
To = Annotated[float | None, _flag("Stop so long after the first pulse.", "S", "--to")]
TimeOffset = Annotated[float, _flag("Added to the pulse clock to make it the log's.", "S")]
GeoidOffset = Annotated[float | None, _flag("Added to a log's heights above sea level.", "M")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
