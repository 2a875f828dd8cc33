"""The flags that name something to replay, inspect or export, and the settings that go with it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from onboard import OnboardError, Settings
from onboard._cli.options import flag
from onboard._runtime.telemetry.logs import log

if TYPE_CHECKING:
    from onboard._io.sources import ReplaySource
    from onboard._io.sources.play import PlayRequest

# These have been applied already to pulses of a processed level.
_ALREADY_APPLIED = ("weighting", "range_filter", "ranges_m", "rx_delay_s", "time_offset_s", "ground_height_m")


_flag = partial(flag, "What to play")

Input = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A recording, a simulated flight, SigMF, plain I/Q, or RADARSAT-1 or ALOS echoes.",
    ),
]
RadarFile = Annotated[
    Path | None, _flag("--radar FILE.toml", "The radar's description, or keys that override a recording's.")
]
NavigationFile = Annotated[
    Path | None,
    _flag("--navigation --nav FILE", "For SigMF or I/Q: an autopilot's log, RTKLIB, GPX, NMEA, UBX or CSV."),
]
From = Annotated[float | None, _flag("--from S", "Start so long after the first pulse.")]
To = Annotated[float | None, _flag("--to S", "Stop so long after the first pulse.")]
TimeOffset = Annotated[float, _flag("--time-offset S", "Added to the pulse clock to make it the log's.")]
GeoidOffset = Annotated[float | None, _flag("--geoid-offset M", "Added to a log's heights above sea level.")]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the results as JUnit XML.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _was_typed(context: typer.Context, field: str) -> bool:
    source = context.get_parameter_source(field)
    return source is not None and source.name != "DEFAULT"


def request_for(
    file: Path,
    radar: Path | None,
    navigation: Path | None,
    from_s: float | None,
    to_s: float | None,
    flags: Settings,
    context: typer.Context,
    speed: float | None = None,
) -> "PlayRequest":
    """What to play. A log keeps its own geoid unless the user typed one."""
    from onboard._io.sources.play import PlayRequest

    return PlayRequest(
        path=str(file),
        radar=str(radar) if radar else None,
        navigation=str(navigation) if navigation else None,
        time_offset_s=flags.time_offset_s,
        geoid_offset_m=flags.geoid_offset_m if _was_typed(context, "geoid_offset_m") else None,
        from_s=from_s,
        to_s=to_s,
        speed=speed,
    )


def settings_for(
    source: "ReplaySource", flags: Settings, context: typer.Context, warn: Callable[[str], None] = log.warning
) -> Settings:
    """Those of a recording, but for the flags that the user typed. `warn` is told of any that cannot act."""
    recorded, known = source.recorded_settings(), Settings.__struct_fields__
    typed = {key: getattr(flags, key) for key in known if _was_typed(context, key)}
    if "grids" in typed:
        typed["pixel_m"] = flags.pixel_m
    settings = Settings(**msgspec.structs.asdict(recorded) | typed)
    if inherited := [key for key in sorted(known) if getattr(settings, key) != getattr(flags, key)]:
        log.info(
            "as recorded: %s",
            ", ".join(key if key == "grids" else f"{key}={getattr(settings, key)}" for key in inherited),
        )
    if settings.dem and not Path(settings.dem).is_file():
        raise OnboardError(f"it was recorded with the DEM {settings.dem}, which is not here: give --dem")
    if source.needs_ground and settings.ground_height_m is None and not settings.dem:
        rest_m = source.rest_height_m
        hint = "" if rest_m is None else f". The log begins at rest at {rest_m:.1f} m, perhaps on the ground"
        raise OnboardError(
            "the log has no height above the ground: give the ground's own, above the ellipsoid, with "
            f"--ground-height M, or give --dem{hint}"
        )
    applied = (*_ALREADY_APPLIED, *["decimation"] * (source.level == "prefiltered"))
    for key in () if source.level == "raw" else applied:
        if getattr(settings, key) != (value := getattr(recorded, key)):
            warn(f"these {source.level} pulses were made with {key}={value}, which cannot be undone in them")
    return settings
