"""The `simulator` command."""

import atexit
import gc
import itertools
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from onboard._text.escaping import printable
from simulator._errors import SimulatorError
from simulator._files import read_source
from simulator._scenario.loading import load, locate, parse_setting, shipped

if TYPE_CHECKING:
    from simulator._transport.message import TimedMessage
    from simulator._transport.publisher import PacingReport

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
TOO_SLOW = 3  # the exit status when --strict and the pace was not kept


class _Pace(NamedTuple):
    factor: float | None  # of real time; None is lossless
    elastic: bool = False


class _PlainFlagCommand(TyperCommand):
    """Keeps the help from showing a type beside a flag that takes no value."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


app = typer.Typer(
    help="A radar front-end in software: flies a scenario and publishes its echoes and navigation.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
Name = Annotated[str, typer.Argument(metavar="NAME_OR_FILE", help="A shipped scenario, or a TOML file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one key; may be repeated.")
]
Bind = Annotated[str, typer.Option(metavar="ENDPOINT", help="Where to publish.")]
Pace = Annotated[
    str,
    typer.Option(
        help="real, a multiple such as 2 or 0.5, lossless, or auto: real if the machine can, else slower."
    ),
]
Duration = Annotated[float | None, typer.Option(metavar="S", help="Seconds of pulses; inf never ends.")]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the frames here instead of sending.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace those files if they exist.")]
Wait = Annotated[bool, typer.Option(help="Start only once a reader has subscribed.")]
Strict = Annotated[bool, typer.Option("--strict", help=f"Exit with {TOO_SLOW} if the pace was not kept.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]


@app.command(cls=_PlainFlagCommand)
def fly(
    scenario: Name,
    bind: Bind = DEFAULT_ENDPOINT,
    pace: Pace = "real",
    duration: Duration = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="One seed gives one stream.")] = None,
    settings: Settings = None,
    truth: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the truth here, as JSON.")] = None,
    out: Out = None,
    overwrite: Overwrite = False,
    wait: Wait = True,
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Fly a scenario."""
    pacing = _pace(pace)
    flags = {key: value for key, value in (("duration_s", duration), ("seed", seed)) if value is not None}
    loaded = load(scenario, dict(map(parse_setting, settings or ())) | flags)
    for path in filter(None, (truth, out)):
        _check_writable(path, overwrite)
    if truth and out and truth.resolve() == out.resolve():
        raise SimulatorError("--truth and --out name the same file; give each its own")

    from simulator import _truth
    from simulator._flight import Flight

    flight = Flight(loaded)

    def write_truth(report: "PacingReport | None") -> None:
        if truth is None:
            return
        record = flight.truth(math.inf if report is None or report.complete else report.flown_s)
        if report and not report.complete:  # more was made than went out
            record["pulses"] = {"sent": report.pulses}
        _truth.write(record, truth)

    if out:
        began_s = time.monotonic()
        flight.save(out)
        write_truth(None)
        if not quiet:
            _log(f"wrote {loaded.duration_s:g} s of flight to {out} in {time.monotonic() - began_s:.1f} s")
        return
    report = _publish(flight._timed(), bind, pacing, wait, quiet, loaded.duration_s, write_truth)
    if strict and not report.kept_pace:
        raise typer.Exit(TOO_SLOW)


@app.command(cls=_PlainFlagCommand)
def send(
    file: Annotated[Path, typer.Argument(help="Frames that `fly --out` wrote.")],
    bind: Bind = DEFAULT_ENDPOINT,
    pace: Pace = "real",
    wait: Wait = True,
    strict: Strict = False,
    quiet: Quiet = False,
) -> None:
    """Send a saved flight again, at almost no cost in CPU."""
    from simulator._transport.frame_file import read_timed

    pacing = _pace(pace)
    if not _publish(read_timed(file), bind, pacing, wait, quiet, math.inf).kept_pace and strict:
        raise typer.Exit(TOO_SLOW)


@app.command("list")
def list_() -> None:
    """Name the shipped scenarios."""
    for name in shipped():
        print(f"{name:<12}{load(name).description}")


@app.command()
def show(scenario: Name) -> None:
    """Print a scenario's file, to start your own from."""
    sys.stdout.buffer.write(read_source(locate(scenario, Path()), 1).encode())


@app.command()
def check(scenario: Name, settings: Settings = None) -> None:
    """Without flying a scenario, give its resolution, swath and sensitivity, and what would spoil it."""
    loaded = load(scenario, dict(map(parse_setting, settings or ())))

    from simulator._flight import Flight

    print(Flight(loaded)._describe())


def _pace(text: str) -> _Pace:
    word = text.strip().lower()
    if word in ("lossless", "auto"):
        return _Pace(None) if word == "lossless" else _Pace(1.0, elastic=True)
    try:
        factor = 1.0 if word in ("real", "realtime", "real-time", "live") else float(word.removesuffix("x"))
    except ValueError:
        factor = math.nan
    if not 0.001 <= factor <= 1000:
        raise SimulatorError(
            f"--pace {text}: give real, lossless, auto, or a multiple of real time from 0.001 to 1000"
        )
    return _Pace(factor)


def _check_writable(path: Path, overwrite: bool) -> None:
    if path.exists() and not (overwrite and path.is_file()):
        advice = ", or pass --overwrite" if path.is_file() else ""
        raise SimulatorError(f"{path} exists; name another file{advice}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise SimulatorError(f"cannot write in {path.parent}; make that folder, or name another")


def _publish(
    messages: Iterator["TimedMessage"],
    endpoint: str,
    pace: _Pace,
    wait: bool,
    quiet: bool,
    duration_s: float,
    when_sent: Callable[["PacingReport"], None] = lambda _: None,
) -> "PacingReport":
    """`when_sent` is called before the wait for a slow reader."""
    from simulator._transport.publisher import PacedPublisher

    head = []  # up to the first pulses, which tell the size of a message and compile the kernels
    for item in messages:
        head.append(item)
        if item[1].array is not None or len(head) > 1000:
            break
    publisher = PacedPublisher(endpoint, pace.factor, _log, pace.elastic)
    bound = publisher.bind(max(0 if message.array is None else message.array.nbytes for _, message in head))
    if not quiet:
        _log(f"publishing on {bound}" + (", once a reader subscribes" if wait or pace.factor is None else ""))
    stopping = (signal.SIGINT, signal.SIGTERM)
    for number in stopping:
        signal.signal(number, lambda *_: publisher.stop.set())
    try:
        stream = itertools.chain(head, messages)
        report = publisher.send(stream if quiet else _with_progress(stream, duration_s), wait)
        when_sent(report)
    finally:
        for number in stopping:  # a second one ends the wait for a slow reader
            signal.signal(number, signal.SIG_DFL)
        publisher.close()
    if not (report.kept_pace or pace.elastic):
        _log(f"did not keep the pace: at worst {report.worst_lag_s:.1f} s behind")
    if not quiet:
        _log(f"sent {report.pulses:,} pulses, {report.flown_s:.1f} s of flight in {report.wall_s:.1f} s")
    return report


def _with_progress(messages: Iterable["TimedMessage"], duration_s: float) -> Iterator["TimedMessage"]:
    shown_s, live = 1.0, sys.stderr.isatty()
    for due_s, message in messages:
        if live and shown_s + 1 <= due_s <= duration_s:
            shown_s = math.floor(due_s)
            whole = f" of {duration_s:g}" if math.isfinite(duration_s) else ""
            with suppress(OSError):
                print(f"{shown_s}{whole} s", end="\r", file=sys.stderr, flush=True)
        yield due_s, message


def _log(text: str) -> None:
    with suppress(OSError):  # a closed log must not end the flight
        print(f"simulator: {printable(text)}", file=sys.stderr, flush=True)


def main() -> None:
    # The matrices here are tiny, and a pool of BLAS threads would only spin on the processor's cores.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Importing numba makes many objects that live to the end: collecting among them is wasted time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="simulator")
    except SimulatorError as error:
        _log(str(error))
        sys.exit(1)
