"""Sets of flags that commands share.

A command's parameter of the type `SettingsFlags` or `RunFlags` becomes that whole set of flags, and
the command receives the `Settings` or `Options` that they make.
"""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import msgspec
import typer

from onboard import OnboardError, Settings
from onboard._runtime import Options
from onboard._runtime.telemetry import logs

_SETTINGS = Settings()
_OPTIONS = Options()


@dataclass(frozen=True, eq=False)
class Flags:
    """Marks a parameter that stands for the parameters of `build`, or for `only` some of them."""

    build: Callable[..., Any]
    only: Collection[str] | None = None

    def parameters(self) -> list[inspect.Parameter]:
        return [each for each in _parameters(self.build) if self.only is None or each.name in self.only]


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    hints = get_type_hints(function, include_extras=True)
    return [
        each.replace(annotation=hints[name], kind=each.KEYWORD_ONLY)
        for name, each in inspect.signature(function).parameters.items()
    ]


def expanded(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command as Typer should see it, with each set of flags spelled out."""
    sets: dict[str, Flags] = {}
    parameters = []
    for parameter in _parameters(command):
        mark = getattr(parameter.annotation, "__metadata__", [None])[0]
        if isinstance(mark, Flags):
            sets[parameter.name] = mark
        parameters += mark.parameters() if isinstance(mark, Flags) else [parameter]

    @functools.wraps(command)
    def call(**given: Any) -> Any:
        built = {
            name: flags.build(**{each.name: given.pop(each.name) for each in flags.parameters()})
            for name, flags in sets.items()
        }
        return command(**given, **built)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call


def _flag(panel: str, text: str, metavar: str | None = None, name: str | None = None) -> Any:
    return typer.Option(*filter(None, [name]), help=text, metavar=metavar, rich_help_panel=panel)


_processing = functools.partial(_flag, "Processing")
_streams = functools.partial(_flag, "Input and output")
_recording = functools.partial(_flag, "Recording")
_deployment = functools.partial(_flag, "Deployment")

RangeFilter = StrEnum("RangeFilter", "short long")
BackendName = StrEnum("BackendName", "auto cpu gpu")
RecordLevel = StrEnum("RecordLevel", "raw compressed prefiltered")
LogFormat = StrEnum("LogFormat", "text json")


def settings_flags(
    resolution: Annotated[float, _processing("Along track, at −3 dB.", "M")] = _SETTINGS.resolution_m,
    looks: Annotated[int, _processing("Half-overlapped looks in each pixel.", "N")] = _SETTINGS.looks,
    pixel: Annotated[float | None, _processing("Ground spacing; half the resolution if unset.", "M")] = None,
    weighting: Annotated[bool, _processing("Taper range and azimuth for low sidelobes.")] = True,
    range_filter: Annotated[
        RangeFilter, _processing("`long` lowers a phase code's sidelobes, for some speed and sensitivity.")
    ] = RangeFilter.short,
    ground_height: Annotated[
        float | None, _processing("Above the ellipsoid; overrides the altimeter.", "M")
    ] = None,
    dem: Annotated[Path | None, _processing("A GeoTIFF of terrain heights.", "FILE")] = None,
    geoid_offset: Annotated[float, _processing("Added to a DEM's or a log's heights.", "M")] = 0.0,
    rx_delay: Annotated[float | None, _processing("Overrides the radar's receiver delay.", "S")] = None,
    time_offset: Annotated[float, _processing("Added to the pulse clock to make it GPS's.", "S")] = 0.0,
    autofocus: Annotated[bool, _processing("Correct the trajectory from the echoes.")] = False,
    keep_complex: Annotated[
        bool, _processing("Also make the single-look complex image.", name="--complex")
    ] = False,
    backend: Annotated[BackendName, _processing("Where the kernels run.")] = BackendName.auto,
    threads: Annotated[int, _processing("For each heavy stage; 0 chooses from the cores.", "N")] = 0,
) -> Settings:
    if dem is not None and not dem.is_file():
        raise OnboardError(f"--dem {dem} is not a file: give a GeoTIFF of terrain heights")
    fields: dict[str, Any] = {
        "resolution_m": resolution,
        "looks": looks,
        "pixel_m": pixel,
        "weighting": weighting,
        "range_filter": range_filter.value,
        "ground_height_m": ground_height,
        "dem": dem and str(dem.resolve()),
        "geoid_offset_m": geoid_offset,
        "rx_delay_s": rx_delay,
        "time_offset_s": time_offset,
        "autofocus": autofocus,
        "keep_complex": keep_complex,
        "backend": backend.value,
        "threads": threads,
    }
    try:
        return Settings(**fields)
    except OnboardError as error:
        field, rest = str(error).split(" ", 1)
        raise typer.BadParameter(rest, param_hint="--" + _parameter(field).replace("_", "-")) from None


def _parameter(field: str) -> str:
    return re.sub("_[ms]$", "", field)


def typed_over(base: Settings, settings: Settings, context: typer.Context) -> Settings:
    """`base`, but with the values of `settings` for the flags that the user typed."""
    typed = {
        field: getattr(settings, field)
        for field in settings.__struct_fields__
        if (source := context.get_parameter_source(_parameter(field))) and source.name != "DEFAULT"
    }
    return Settings(**msgspec.structs.asdict(base) | typed)


def run_flags(
    stage: Annotated[
        list[str] | None, _processing("Your own stage, then any `,key=value`. Repeatable.", "FILE.py:CLASS")
    ] = None,
    publish: Annotated[
        str | None, _streams("Bind here for products, as in tcp://127.0.0.1:5556.", "ENDPOINT")
    ] = None,
    wait_consumers: Annotated[int, _streams("Await this many consumers; publish without loss.", "N")] = 0,
    idle_timeout: Annotated[float | None, _streams("Finish after so long with no input.", "S")] = None,
    max_backlog: Annotated[
        float, _streams("Drop a live source's pulses once they have waited so long.", "S")
    ] = _OPTIONS.max_backlog_s,
    gps: Annotated[
        str | None, _streams("An NMEA or UBX receiver: DEVICE[:BAUD] or tcp://HOST:PORT.", "RECEIVER")
    ] = None,
    display: Annotated[bool | None, _streams("Serve the operator's page while running.")] = None,
    display_address: Annotated[
        str | None, _streams("Where to serve it; implies --display.", "[HOST:]PORT")
    ] = None,
    quiet: Annotated[bool, _streams("Print only warnings and errors.", name="--quiet")] = False,
    record: Annotated[Path | None, _recording("Store the input and the products, as MCAP.", "FILE")] = None,
    record_level: Annotated[RecordLevel, _recording("Which pulses to store.")] = RecordLevel.raw,
    record_roll: Annotated[
        float, _recording("Go on in a new file at this size.", "GB")
    ] = _OPTIONS.record_roll_gb,
    group: Annotated[
        list[str] | None,
        _deployment("Stages that share a process, as in mti+attitude, or `all`. Repeatable.", "STAGES"),
    ] = None,
    placement: Annotated[Path | None, _deployment("A TOML file that puts stages on hosts.", "FILE")] = None,
    keys: Annotated[
        Path | None, _deployment("Encrypt, and admit only the keys in this folder.", "DIR")
    ] = None,
    source_key: Annotated[Path | None, _deployment("An encrypting front-end's public key.", "FILE")] = None,
    insecure: Annotated[bool, _deployment("Bind beyond loopback with no keys.", name="--insecure")] = False,
    metrics: Annotated[str | None, _deployment("Serve Prometheus metrics here.", "[HOST:]PORT")] = None,
    log_format: Annotated[LogFormat, _deployment("`json` writes one object a line.")] = LogFormat.text,
) -> Options:
    logs.configure(json=log_format == LogFormat.json, quiet=quiet)
    return Options(
        publish=publish,
        wait_consumers=wait_consumers,
        idle_timeout_s=idle_timeout,
        max_backlog_s=max_backlog,
        gps=gps,
        display=True if display is None and display_address else display,
        display_address=display_address,
        quiet=quiet,
        record=record,
        record_level=record_level.value,  # type: ignore[arg-type]
        record_roll_gb=record_roll,
        stages=tuple(stage or ()),
        groups=tuple(group or ()),
        placement=placement,
        keys=keys,
        source_key=source_key,
        insecure=insecure,
        metrics=metrics,
    )


SettingsFlags = Annotated[Settings, Flags(settings_flags)]
RunFlags = Annotated[Options, Flags(run_flags)]
Out = Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the files.")]
