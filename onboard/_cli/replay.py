from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from onboard import OnboardError, Settings
from onboard._cli.hold import holding
from onboard._cli.inputs import From, Input, NavigationFile, RadarFile, To, request_for, settings_for
from onboard._cli.options import RunFlags, SettingsFlags, flag
from onboard._runtime import FrontEnd, Options, run_pipeline
from onboard._runtime.processes import reopening_command
from onboard._runtime.telemetry.logs import log

if TYPE_CHECKING:
    from onboard._io.sources import ReplaySource
    from onboard._io.sources.play import PlayRequest

_flag = partial(flag, "How to play")


def command(
    context: typer.Context,
    file: Input,
    settings: SettingsFlags,
    options: RunFlags,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder for the files.")
    ] = None,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    from_s: From = None,
    to_s: To = None,
    speed: Annotated[float | None, _flag("X", "Times real time; as fast as possible if unset.")] = None,
    serve: Annotated[str | None, _flag("ENDPOINT", "Bind here and be another processor's front-end.")] = None,
    lossy: Annotated[bool, _flag("--lossy", "With --serve: never wait for it, like a radar.")] = False,
    jobs: Annotated[int, _flag("N", "Process this many segments of the flight at once.")] = 1,
    cluster: Annotated[str | None, _flag("ADDRESS", "Process the segments on this Dask scheduler.")] = None,
) -> None:
    """Process a recording or a file of echoes. A recording's own settings hold unless flags change them."""
    from onboard._io.sources import play
    from onboard._io.sources.preflight import doubt_format, refuse_excess

    in_segments = jobs != 1 or cluster is not None
    _check_flags(out, serve, lossy, speed, in_segments, options)
    if in_segments and settings.has_area:
        raise OnboardError("--area needs the flight in order, so --jobs and --cluster cannot go with it")
    request = request_for(file, radar, navigation, from_s, to_s, settings, context, speed)
    source = request.open()
    duration_s = (source.find_end_ns() - source.start_ns) / 1e9
    if from_s and from_s > duration_s > 0:
        raise OnboardError(f"--from {from_s:g} is past the end: {file} lasts {duration_s:.3f} s")
    expected_s = min(to_s or duration_s, duration_s) - (from_s or 0)
    log.info("%s is %s", file, source.description)
    if source.stages and not options.stages:
        stages = "; ".join(source.stages)
        source.notes.append(f"recorded with the stages {stages}; a replay runs only those that --stage names")
    if serve or out is None:
        _serve(source, request, str(serve), not lossy, options)
        return
    settings = settings_for(source, settings, context, source.notes.append)
    refuse_excess(source, settings, from_s, to_s)
    source.notes.extend(doubt_format(source))
    with holding(replace(options, expected_s=expected_s), out) as options:
        if in_segments and _replay_in_segments(request, source, settings, out, jobs, cluster):
            return
        with source.parsed_navigation() as parsed:
            request = msgspec.structs.replace(request, navigation=parsed or request.navigation)
            front_end = FrontEnd("replay", play.command(request, "{endpoint}"))
            run_pipeline([front_end], settings, out, options, source.level, alerts=source.notes)


def _replay_in_segments(
    request: "PlayRequest",
    source: "ReplaySource",
    settings: Settings,
    out: Path,
    jobs: int,
    cluster: str | None,
) -> bool:
    """Returns False, with nothing done, if the flight cannot be cut."""
    from onboard._offline.cluster import Workers
    from onboard._offline.parallel_replay import replay_in_segments
    from onboard._runtime.telemetry.progress import describe
    from onboard.pipeline._no_image import log_if_no_image

    _log_notes(source.notes)
    if summary := replay_in_segments(request, source, settings, out, Workers(jobs, cluster)):
        log.info("%s; the files are in %s", describe(summary["stages"]), out)
        log.info("to see it in a browser: %s", reopening_command(out))
        log_if_no_image(summary)
    return bool(summary)


def _log_notes(notes: list[str]) -> None:
    for note in notes:
        log.warning("%s", note)


def _check_flags(
    out: Path | None, serve: str | None, lossy: bool, speed: float | None, in_segments: bool, options: Options
) -> None:
    if (out is None) == (serve is None):
        raise OnboardError("give either --out DIR, to process it, or --serve ENDPOINT, to play it to another")
    if lossy and not (serve and speed):
        raise OnboardError("--lossy needs --serve and a real-time factor, such as --speed 1")
    if options.gps:
        raise OnboardError("--gps is for a live run; a receiver's log goes with --navigation")
    streaming: dict[str, object] = {
        "--record": options.record,
        "--publish": options.publish,
        "--display": options.display,
        "--metrics": options.metrics,
        "--trace": options.trace,
        "--stage": options.stages,
        "--group": options.groups,
        "--placement": options.placement,
    }
    for name, value in (streaming | {"--hold": options.hold}).items():
        if value and serve:
            raise OnboardError(f"--serve processes nothing, so {name} cannot go with it")
    for name, value in (streaming | {"--speed": speed, "--serve": serve}).items():
        if value and in_segments:
            raise OnboardError(f"{name} needs the flight in order, so --jobs and --cluster cannot go with it")


def _serve(
    source: "ReplaySource", request: "PlayRequest", endpoint: str, lossless: bool, options: Options
) -> None:
    import zmq

    from onboard._io.sources import play
    from onboard._runtime.supervisor import prepare
    from onboard._runtime.transport import security, sockets

    if source.level != "raw":
        raise OnboardError(f"--serve needs raw pulses, since the protocol has no {source.level} blocks")
    prepare.check_publishing("--serve", endpoint, options)
    _log_notes(source.notes)
    known = len(source.notes)
    with ExitStack() as stack:
        context = zmq.Context()
        socket = context.socket(zmq.XPUB)
        stack.callback(socket.close)
        play.prepare(socket, lossless)
        if options.keys:
            stack.enter_context(closing(security.Keys(options.keys, context))).secure_server(socket)
        sockets.bind(socket, endpoint, "--serve")
        if path := sockets.ipc_file(endpoint):
            stack.callback(path.unlink, missing_ok=True)
        log.info("waiting for a processor to connect to %s", endpoint)
        entries = play.paced(play.span(source, request.from_s, request.to_s), request.speed)
        whole = play.send(socket, entries, lossless, patience_s=60 if endpoint.startswith("ipc") else 1)
    context.term()  # waits until the reader has taken what is queued
    _log_notes(source.notes[known:])
    if not whole:
        raise OnboardError("the processor disconnected before the end")
    log.info("all sent")
