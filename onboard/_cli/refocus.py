import math
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from onboard._cli.inputs import From, NavigationFile, RadarFile, To, request_for, settings_for
from onboard._cli.options import Out, RefocusFlags
from onboard._runtime.telemetry import logs
from onboard._runtime.telemetry.logs import log
from onboard._text.escaping import printable


class Method(Enum):
    AUTO = "auto"
    CONTRAST = "contrast"
    MAP_DRIFT = "map-drift"
    TWO_D = "2d"


def command(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="Whatever `replay` reads, CPHD, or a Gotcha file or folder."),
    ],
    out: Out,
    settings: RefocusFlags,
    method: Annotated[Method, typer.Option(help="`auto` picks the one that suits the data.")] = Method.AUTO,
    region: Annotated[
        str | None,
        typer.Option(metavar="LAT,LON,SIZE", help="Only a square of SIZE metres. For Gotcha: X,Y,SIZE."),
    ] = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="For CPHD: a channel's identifier or polarisation.")
    ] = None,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    from_s: From = None,
    to_s: To = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="Work on this many frames at once, with Dask.")] = 1,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Or on this Dask scheduler.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Estimate the path's error from the echoes, and write the image before and after its removal."""
    from onboard._io.sources.play import check_span
    from onboard._offline.cluster import Workers
    from onboard._offline.cphd.reader import CphdChannel, is_cphd
    from onboard._offline.refocus.job import RefocusJob
    from onboard._offline.refocus.run import RefocusRun
    from onboard._offline.spotlight import gotcha
    from onboard.pipeline._alerts import AlertLog

    logs.configure(quiet=quiet)
    workers, gotcha_files = Workers(jobs, cluster), gotcha.find(file) if file.exists() else []
    square = None if region is None else _square(region, geographic=not gotcha_files)
    alerts = AlertLog("refocus")
    with ExitStack() as stack:
        if is_cphd(file):
            if radar or navigation:
                raise typer.BadParameter("a CPHD file takes neither --radar nor --navigation")
            check_span(from_s, to_s)
            vectors = CphdChannel(stack.enter_context(file.open("rb")), channel, from_s, to_s, alerts.add)
            focus = partial(RefocusRun.of_cphd, channel=vectors)
        elif channel is not None:
            raise typer.BadParameter("only a CPHD file has channels to choose from", param_hint="--channel")
        elif gotcha_files:
            if radar or navigation or from_s is not None or to_s is not None:
                raise typer.BadParameter("Gotcha files take none of --radar, --navigation, --from and --to")
            focus = partial(RefocusRun.of_gotcha, files=gotcha_files)
        else:
            source = request_for(file, radar, navigation, from_s, to_s, settings, context).open()
            log.info("%s is %s", file, source.description)
            settings = settings_for(source, settings, context)
            focus = partial(RefocusRun.of_flight, source=source, from_s=from_s, to_s=to_s)
        progress = stack.enter_context(_progress(quiet))
        stack.enter_context(_signals_raise())
        run = RefocusRun(RefocusJob(out, settings, square, workers, progress, alerts), method.value)
        with workers:
            content = focus(run)
    if not quiet:
        print(printable(f"{content['verdict']} See {out / 'report.html'}"))


def _square(text: str, geographic: bool) -> tuple[float, float, float]:
    try:
        first, second, size_m = map(float, text.split(","))
    except ValueError:
        first = second = size_m = math.nan
    limits = (90, 360) if geographic else (1e6, 1e6)
    if not (abs(first) <= limits[0] and abs(second) <= limits[1] and 1 <= size_m <= 20_000):
        place = "latitude and longitude in degrees" if geographic else "x and y in metres"
        raise typer.BadParameter(
            f"{text!r} is not {place} and then a size of 1 to 20000 m, joined by commas",
            param_hint="--region",
        )
    return first, second, size_m


def _signals_raise() -> ExitStack:
    """Within it a signal to end raises, so that the gigabytes of stored echoes are removed."""
    stack = ExitStack()
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:  # nohup is respected
            signal.signal(number, lambda received, _: sys.exit(128 + received))
            stack.callback(signal.signal, number, signal.SIG_DFL)
    return stack


@contextmanager
def _progress(quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; elsewhere a line for each quarter of a step."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    quarters: dict[str, int] = {}
    with Progress(console=console, disable=quiet or not console.is_terminal) as bars:

        def show(step: str, done: int, total: int) -> None:
            if step not in tasks:
                tasks[step] = bars.add_task(step)
            bars.update(tasks[step], completed=done, total=total)
            if bars.disable and (quarter := 4 * done // max(total, 1)) != quarters.get(step):
                quarters[step] = quarter
                log.info("%s: %d%%", step, 100 * done // max(total, 1))

        yield show
