"""Sets of flags that commands share.

A command's parameter of the type `SettingsFlags` or `RunFlags` becomes that whole set of flags, and
the command receives the `Settings` or `Options` that they make.
"""

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from onboard import OnboardError, Settings
from onboard._runtime import Options
from onboard._runtime.telemetry import logs

_KEYWORD_ONLY = inspect.Parameter.KEYWORD_ONLY
_DEFAULTS = msgspec.structs.asdict(Settings()) | vars(Options())
_DEFAULTS |= {"stages": None, "grids": None, "groups": None, "log_format": "text"}

RangeFilter = StrEnum("RangeFilter", "short long")
BackendName = StrEnum("BackendName", "auto cpu gpu")
RecordLevel = StrEnum("RecordLevel", "raw compressed prefiltered")
LogFormat = StrEnum("LogFormat", "text json")
Out = Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the files.")]


def split_commas(values: list[str] | None) -> list[str]:
    """The names given to a flag that may be repeated, or take a list."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def flag(panel: str, usage: str, text: str, **more: Any) -> Any:
    """An option in a panel of the help. `usage` is any names, then any metavar: "--navigation --nav FILE"."""
    names = usage.split()
    metavar = None if names[-1].startswith("--") else names.pop()
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **more)


def _field_flag(panel: str, field: str, kind: Any, usage: str, text: str) -> inspect.Parameter:
    """The flag that sets a field of `Settings` or `Options`, whose default it shares."""
    annotation = Annotated[kind, flag(panel, usage, text)]
    return inspect.Parameter(field, _KEYWORD_ONLY, annotation=annotation, default=_DEFAULTS[field])


_processing = partial(_field_flag, "Processing")
_streams = partial(_field_flag, "Input and output")
_recording = partial(_field_flag, "Recording")
_deployment = partial(_field_flag, "Deployment")

_SETTINGS_FLAGS = [
    _processing("resolution_m", float, "--resolution M", "Along track, at −3 dB."),
    _processing("looks", int, "--looks N", "Half-overlapped looks in each pixel."),
    _processing("pixel_m", float, "--pixel M", "Ground spacing; half the resolution if unset."),
    _processing(
        "weighting", bool, "--weighting/--no-weighting", "Taper range and azimuth for low sidelobes."
    ),
    _processing(
        "range_filter",
        RangeFilter,
        "--range-filter",
        "`long` lowers a phase code's sidelobes, for some speed and sensitivity.",
    ),
    _processing("area_deg", str, "--area W,S,E,N", "Make one north-up image of this ground, in degrees."),
    _processing("area_m", str, "--area-m W,S,E,N", "The same, in a log's local metres."),
    _processing("ranges_m", str, "--ranges NEAR,FAR", "Process only these slant ranges, in metres."),
    _processing(
        "ground_height_m", float, "--ground-height M", "Above the ellipsoid; overrides the altimeter."
    ),
    _processing("dem", Path, "--dem FILE", "A GeoTIFF of terrain heights."),
    _processing("geoid_offset_m", float, "--geoid-offset M", "Added to a DEM's or a log's heights."),
    _processing("rx_delay_s", float, "--rx-delay S", "Overrides the radar's receiver delay."),
    _processing("time_offset_s", float, "--time-offset S", "Added to the pulse clock to make it GPS's."),
    _processing("autofocus", bool, "--autofocus/--no-autofocus", "Correct the trajectory from the echoes."),
    _processing("keep_complex", bool, "--complex", "Also make the single-look complex image."),
    _processing("sicd", bool, "--sicd/--no-sicd", "Also write a complex image as SICD, in sicd/*.nitf."),
    _processing("decimation", int, "--decimation N", "Make the pre-filter keep one pulse in so many."),
    _processing("grids", Path, "--grid RUN", "Take the grid of this run's folder or recording."),
    _processing("backend", BackendName, "--backend", "Where the kernels run."),
    _processing("threads", int, "--threads N", "For each heavy stage; 0 chooses from the cores."),
]
_RUN_FLAGS = [
    _processing(
        "stages", list[str], "--stage FILE.py:CLASS", "Your own stage, then any `,key=value`. Repeatable."
    ),
    _streams("publish", str, "--publish ENDPOINT", "Bind here for products, as in tcp://127.0.0.1:5556."),
    _streams("wait_consumers", int, "--wait-consumers N", "Await this many consumers; publish without loss."),
    _streams("idle_timeout_s", float, "--idle-timeout S", "Finish after so long with no input."),
    _streams(
        "max_backlog_s",
        float,
        "--max-backlog S",
        "Drop a live source's pulses once they have waited so long.",
    ),
    _streams(
        "gps", str, "--gps RECEIVER", "NMEA, UBX or MAVLink: DEVICE[:BAUD], or tcp:// or udp://HOST:PORT."
    ),
    _streams("display", bool, "--display/--no-display", "Serve the operator's page while running."),
    _streams(
        "display_address", str, "--display-address [HOST:]PORT", "Where to serve it; implies --display."
    ),
    _streams("hold", bool, "--hold", "Keep the page up after the run, until Ctrl-C; implies --display."),
    _streams("quiet", bool, "--quiet", "Print only warnings and errors."),
    _recording(
        "record",
        Path,
        "--record FILE",
        "Store the input and the products, as MCAP. In a folder, each run gets a file named by the time.",
    ),
    _recording(
        "record_each_run",
        bool,
        "--record-each-run",
        "If the recording's name is taken, add the time to it instead of refusing.",
    ),
    _recording("record_level", RecordLevel, "--record-level", "Which pulses to store."),
    _recording("record_roll_gb", float, "--record-roll GB", "Go on in a new file at this size."),
    _deployment(
        "groups",
        list[str],
        "--group STAGES",
        "Stages that share a process, as in mti+attitude, or `all`. Repeatable.",
    ),
    _deployment("placement", Path, "--placement FILE", "A TOML file that puts stages on hosts."),
    _deployment("keys", Path, "--keys DIR", "Encrypt, and admit only the keys in this folder."),
    _deployment("source_key", Path, "--source-key FILE", "An encrypting front-end's public key."),
    _deployment("insecure", bool, "--insecure", "Bind beyond loopback with no keys."),
    _deployment("metrics", str, "--metrics [HOST:]PORT", "Serve Prometheus metrics here."),
    _deployment("trace", Path, "--trace FILE", "Write each block's way through the stages, for Perfetto."),
    _deployment("log_format", LogFormat, "--log-format", "`json` writes one object a line."),
]
_NOT_FOR_REFOCUS = ("autofocus", "keep_complex", "sicd", "grids", "area_deg", "area_m")
_REFOCUS_FLAGS = [each for each in _SETTINGS_FLAGS if each.name not in _NOT_FOR_REFOCUS]
_JOIN_FLAGS = [each for each in _RUN_FLAGS if each.name in ("keys", "insecure", "log_format", "quiet")]


_NUMBER_LISTS = {
    "ranges_m": ("--ranges", "80,350"),
    "area_deg": ("--area", "24.70,60.19,24.71,60.20"),
    "area_m": ("--area-m", "-3,0,3,3.5"),
}


def _numbers(text: str, name: str, example: str) -> tuple[float, ...]:
    with suppress(ValueError):
        if text.count(",") == example.count(","):
            return tuple(map(float, text.split(",")))
    count = "two" if example.count(",") == 1 else "four"
    raise typer.BadParameter(f"{text!r} is not {count} numbers, as in {example}", param_hint=name)


def _settings(dem: Path | None, grids: Path | None = None, **fields: Any) -> Settings:
    if grids is not None:
        from onboard._io.run_grids import read_grids

        fields["grids"] = read_grids(grids)
    for field, (name, example) in _NUMBER_LISTS.items():
        if (text := fields.get(field)) is not None:
            fields[field] = _numbers(text, name, example)
    if dem is not None and not dem.is_file():
        raise OnboardError(f"--dem {dem} is not a file: give a GeoTIFF of terrain heights")
    try:
        return Settings(dem=str(dem.resolve()) if dem else None, **fields)
    except OnboardError as error:
        field, rest = str(error).split(" ", 1)
        name = re.sub("(?<!area)_[ms]$|_deg$", "", field).replace("_", "-")
        raise typer.BadParameter(rest, param_hint=f"--{name}") from None


def _options(
    log_format: str, stages: list[str] | None = None, groups: list[str] | None = None, **fields: Any
) -> Options:
    logs.configure(json=log_format == "json", quiet=fields["quiet"])
    if fields.get("display_address") and fields["display"] is None and not fields["hold"]:
        fields["display"] = True
    return Options(stages=tuple(stages or ()), groups=tuple(groups or ()), **fields)


@dataclass(eq=False)
class FlagSet:
    """Marks a command's parameter that stands for several flags, from whose values `build` makes it."""

    build: Callable[..., Any]
    flags: list[inspect.Parameter]


SettingsFlags = Annotated[Settings, FlagSet(_settings, _SETTINGS_FLAGS)]
RefocusFlags = Annotated[Settings, FlagSet(_settings, _REFOCUS_FLAGS)]
RunFlags = Annotated[Options, FlagSet(_options, _RUN_FLAGS)]
JoinFlags = Annotated[Options, FlagSet(_options, _JOIN_FLAGS)]


def expanded(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command as Typer should see it, with each set of flags spelled out."""
    sets: dict[str, FlagSet] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        mark = getattr(parameter.annotation, "__metadata__", [None])[0]
        if isinstance(mark, FlagSet):
            sets[name] = mark
            parameters += mark.flags
        else:
            parameters.append(parameter.replace(kind=_KEYWORD_ONLY))

    @wraps(command)
    def call(**given: Any) -> Any:
        for name, flag_set in sets.items():
            values = {each.name: given.pop(each.name) for each in flag_set.flags}
            choices = {field: value.value for field, value in values.items() if isinstance(value, StrEnum)}
            given[name] = flag_set.build(**values | choices)
        return command(**given)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call
