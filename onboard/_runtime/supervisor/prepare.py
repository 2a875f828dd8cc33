"""Checks a run's options and makes its plan, before anything is written."""

from collections.abc import Sequence
from typing import get_args

from onboard._errors import OnboardError
from onboard._machine import cores
from onboard._runtime.options import FrontEnd, Options
from onboard._runtime.plan import RunPlan, SourceSpec
from onboard._runtime.supervisor.placement import Placement, arrange, fit_to_machine, join_on_device
from onboard._runtime.transport import sockets
from onboard._runtime.transport.security import public_key
from onboard._settings import Settings
from onboard.pipeline._graph import Graph, Level

_LEVELS = get_args(Level)


def check(sources: Sequence[str | FrontEnd], options: Options, level: Level) -> None:
    """Refuse what is wrong on its face."""
    endpoints = [source for source in sources if isinstance(source, str)]
    for endpoint in endpoints:
        sockets.check_endpoint("--source", endpoint, connecting=True)
        if endpoints.count(endpoint) > 1:
            raise OnboardError(f"--source {endpoint} is given twice: name each front-end once")
    if options.publish:
        check_publishing("--publish", options.publish, options)
        if options.publish in endpoints:
            raise OnboardError("--publish is the same as --source: give the products a port of their own")
    for flag, address in (("--metrics", options.metrics), ("--display-address", options.display_address)):
        if address is not None:
            sockets.http_address(flag, address)
    if options.source_key and not options.keys:
        raise OnboardError("--source-key needs --keys DIR, with this host's own key: see `onboard keys`")
    if options.record and _LEVELS.index(options.record_level) < _LEVELS.index(level):
        raise OnboardError(f"the input's pulses are {level} already: give --record-level {level}")


def check_publishing(flag: str, endpoint: str, options: Options) -> None:
    """Refuse an endpoint to bind that is malformed, or open to the network without the user's word."""
    sockets.check_endpoint(flag, endpoint, connecting=False)
    if not (sockets.is_local(endpoint) or options.keys or options.insecure):
        raise OnboardError(
            f"{flag} {endpoint} is open to the network: give --keys DIR (see `onboard keys`) or --insecure,"
            " or bind 127.0.0.1"
        )


def name_sources(
    sources: Sequence[str | FrontEnd], settings: Settings, options: Options
) -> list[tuple[SourceSpec, FrontEnd | None]]:
    """Each source, with the program to start for it if it has one."""
    key = public_key(options.source_key) if options.source_key else None
    named: list[tuple[SourceSpec, FrontEnd | None]] = []
    for source in sources:
        if isinstance(source, str):
            named.append((SourceSpec(endpoint=source, name=source, key=key), None))
        else:
            spec = SourceSpec(endpoint=sockets.private_endpoint(), name=source.name, own=True)
            named.append((spec, source))
    if options.gps:
        from onboard._io.sources import gnss

        gnss.check(options.gps)
        host = options.gps.removeprefix("udp://").rpartition(":")[0]
        if options.gps.startswith("udp://") and not (sockets.is_loopback(host) or options.insecure):
            raise OnboardError(
                f"--gps {options.gps} takes positions from anyone on the network: give --insecure, or listen "
                "on 127.0.0.1"
            )
        name, command = "the GPS receiver", gnss.command(options.gps, "{endpoint}", settings.geoid_offset_m)
        spec = SourceSpec(endpoint=sockets.private_endpoint(), name=name, own=True, receiver=True)
        named.append((spec, FrontEnd(name, command)))
    return named


def make_plan(
    sources: list[tuple[SourceSpec, FrontEnd | None]],
    settings: Settings,
    options: Options,
    level: Level,
    graph: Graph,
    placement: Placement | None,
    backend: str,
) -> RunPlan:
    workers, host = arrange(graph, options.groups, placement), placement.main if placement else ""
    if not (placement or options.groups):
        workers = fit_to_machine(graph, workers, backend, cores())
    elif backend == "gpu" and not options.groups:
        workers = join_on_device(graph, workers, host)
    if workers[0].host != host and (started := [source.name for source, program in sources if program]):
        raise OnboardError(f"{started[0]} runs on the main host, so place {workers[0].name} there too")
    return RunPlan(
        settings=settings,
        level=level,
        graph=graph,
        workers=workers,
        sources=[source for source, _ in sources],
        backend=backend,
        host=host,
        main_host=host,
        report_endpoint=sockets.private_endpoint(),
        keys=str(options.keys.resolve()) if options.keys else None,
        record_level=options.record_level if options.record else None,
        idle_timeout_s=options.idle_timeout_s,
        max_backlog_s=options.max_backlog_s,
        socket_files=[str(path.absolute())] if (path := sockets.ipc_file(options.publish or "")) else [],
    )
