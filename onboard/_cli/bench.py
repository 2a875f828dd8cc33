import math
import shutil
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from onboard import OnboardError, Settings
from onboard._cli.inputs import From, NavigationFile, RadarFile, To, request_for, settings_for
from onboard._cli.options import SettingsFlags, flag, split_commas

_shipped = partial(flag, "The shipped radars")
_own = partial(flag, "Your own flight")
_FOR_ANY_BENCHMARK = {"file", "out", "compare", "echoes", "backend", "threads", "quick"}
_FOR_SHIPPED_RADARS = {"part", "list_parts", "against"}


def command(
    context: typer.Context,
    settings: SettingsFlags,
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="[FILE]", help="A scenario, or what `replay` takes. Without it, the shipped radars."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the JSON, tables and plots; a new one if unset.")
    ] = None,
    part: Annotated[
        list[str] | None, _shipped("NAME", "Run only this part. Repeat it, or use commas.")
    ] = None,
    list_parts: Annotated[bool, _shipped("--list", "Name the parts and stop.")] = False,
    against: Annotated[
        Path | None,
        _shipped("PROGRAM", "Another release's `onboard`, for the part `release` to take turns with."),
    ] = None,
    compare: Annotated[
        Path | None, typer.Option(metavar="OLD.json", help="Show what has changed beyond the noise.")
    ] = None,
    echoes: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the simulated echoes here, and use them again.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Shrink every workload, to try the benchmark out.")
    ] = False,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    from_s: From = None,
    to_s: To = None,
    stage: Annotated[list[str] | None, _own("FILE.py:CLASS", "Your own stage, as for `run`.")] = None,
    group: Annotated[list[str] | None, _own("STAGES", "Stages that share a process, as for `run`.")] = None,
    min_real_time: Annotated[float | None, _own("X", "Exit with 1 under this real-time factor.")] = None,
    max_cores: Annotated[float | None, _own("N", "Exit with 1 if real time takes more cores.")] = None,
    max_memory: Annotated[float | None, _own("MB", "Exit with 1 if the peak is higher.")] = None,
    max_latency: Annotated[
        float | None, _own("S", "Exit with 1 if over 1% of the lines trail their last pulse by more.")
    ] = None,
) -> None:
    """Measure throughput, latency and memory on this machine, for your own radar or the shipped ones."""
    from onboard._benchmark import report, run

    _check_flags(context, file)
    if list_parts:
        for name, measure in run.PARTS.items():
            print(f"{name:16}{measure.__doc__}{' Only if named.' * (name in run.ONLY_IF_NAMED)}")
        return
    if against and not shutil.which(against.absolute()):
        raise OnboardError(f"--against {against} is no program: give the path of another release's `onboard`")
    names = [*split_commas(part), *["release"] * bool(against)]
    parts = {"flight": _own_flight(context, file, settings)} if file else run.choose(names)
    old = report.read(compare) if compare else None
    out = out or Path(time.strftime("bench-%Y%m%d-%H%M%S"))
    record, failed = run.run(
        parts, out, echoes, settings.backend, settings.threads, quick, against and against.absolute()
    )
    for text in filter(None, [report.target_table(record), old and report.comparison(old, record)]):
        print(f"\n{text}")
    print(f"\nWrote {out / report.JSON}, {report.TABLES} and the plots.")
    if failed or (file and record.parts["flight"].problem):
        name = failed[0] if failed else "flight"
        raise OnboardError(f"could not measure {', '.join(failed) or file}: {record.parts[name].problem}")
    if file and (missed := [each.name for each in record.parts["flight"].figures if each.met is False]):
        raise OnboardError(f"{file} misses its limits: {'; '.join(missed)}")


def _check_flags(context: typer.Context, file: str | None) -> None:
    for parameter in context.command.params:
        name, source = str(parameter.name), context.get_parameter_source(str(parameter.name))
        if name in _FOR_ANY_BENCHMARK or source is None or source.name == "DEFAULT":
            continue
        if bool(file) == (name in _FOR_SHIPPED_RADARS):
            cause = "is for the shipped radars: leave out FILE" if file else "needs a FILE to measure"
            raise OnboardError(f"{parameter.opts[0]} {cause}")
        if name.startswith(("min_", "max_")) and not 0 < context.params[name] < math.inf:
            raise OnboardError(
                f"{parameter.opts[0]} cannot be {context.params[name]:g}: give a number above 0"
            )


def _own_flight(context: typer.Context, file: str, settings: Settings) -> Callable[..., Any]:
    from onboard._benchmark import excerpt, sizing
    from onboard._benchmark.processor import ProcessorJob
    from onboard._io.sources import play
    from onboard.pipeline import build_graph

    given = context.params
    radar, navigation, from_s, to_s = (given[key] for key in ("radar", "navigation", "from_s", "to_s"))
    stages, groups = tuple(given["stage"] or ()), tuple(given["group"] or ())
    request = request_for(Path(file), radar, navigation, from_s, to_s, settings, context)
    entries: Iterator[Any]
    if excerpt.is_simulated(file):
        if radar or navigation or from_s:
            raise OnboardError(f"{file} is simulated: leave out --radar, --navigation and --from")
        entries, job = excerpt.simulated(file, to_s), ProcessorJob(settings, "raw", stages, groups)
    else:
        source = request.open()
        entries = play.span(source, from_s, to_s)
        job = ProcessorJob(settings_for(source, settings, context), source.level, stages, groups)
    build_graph(job.settings, stages, job.level)  # a wrong stage is refused before any work
    limits = (given[key] for key in ("min_real_time", "max_cores", "max_memory", "max_latency"))
    duration_s, entries = to_s and to_s - (from_s or 0), excerpt.started(entries)
    return partial(
        sizing.sizing, entries=entries, duration_s=duration_s, job=job, limits=sizing.SizingLimits(*limits)
    )
