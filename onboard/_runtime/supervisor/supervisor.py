"""The main process of a run: it starts the workers, publishes what they make, and ends them.

The source's `end`, a signal and the idle timeout all end a run in the same way: the stages complete what
they hold, the files are written, and `end` is published. Before the start, a signal leaves nothing behind.
A worker that dies or hangs is restarted, and what it held is lost. So a lossless run fails instead, as does
any run whose worker keeps failing.
"""

import shlex
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec
import zmq
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._extras import require_sarkit
from onboard._runtime import plan
from onboard._runtime.options import FrontEnd, Options
from onboard._runtime.plan import ControlFlags, WorkerExit, WorkerLogRecord, WorkerStatus
from onboard._runtime.processes import reopening_command
from onboard._runtime.supervisor import prepare
from onboard._runtime.supervisor.auxiliary import AuxiliaryProcesses
from onboard._runtime.supervisor.hosts import RemoteHosts
from onboard._runtime.supervisor.outputs import RunOutputs
from onboard._runtime.supervisor.placement import read_placement
from onboard._runtime.supervisor.stop_signals import StopSignals
from onboard._runtime.supervisor.worker_group import WorkerGroup, choose_backend
from onboard._runtime.telemetry import relay
from onboard._runtime.telemetry.alerts import RunAlerts
from onboard._runtime.telemetry.logs import log
from onboard._runtime.telemetry.memory import PeakMemory
from onboard._runtime.telemetry.progress import Progress, describe
from onboard._runtime.telemetry.statistics import RunStatistics
from onboard._runtime.telemetry.trace import TraceWriter
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, open_socket, receive
from onboard._settings import Settings
from onboard.pipeline._graph import Level, build_graph, user_topics
from onboard.pipeline._no_image import log_if_no_image
from onboard.pipeline._statistics import summarise
from onboard.wire._topics import PRODUCTS

_POLL_S, _HEALTH_S, _SLOW_START_S, _STALLED_S = 0.05, 1.0, 6.0, 2.0
_MOST_EXITS = 5  # of one worker in a minute


class Supervisor:
    """Whatever the constructor starts, it leaves on `stack` to be ended."""

    def __init__(
        self,
        stack: ExitStack,
        sources: Sequence[str | FrontEnd],
        settings: Settings,
        out: Path,
        options: Options,
        level: Level,
        opening_alerts: Sequence[str],
    ) -> None:
        self._out, self._stop = out, StopSignals(stack)
        self._alerts, self._opening_alerts = RunAlerts(), opening_alerts
        prepare.check(sources, options, level)
        if settings.sicd:
            require_sarkit("--sicd")
        graph = build_graph(settings, options.stages, level)
        self._topics = (*PRODUCTS, *user_topics(graph))
        placement = read_placement(options.placement) if options.placement else None
        if placement:
            placement.check_secured(options)
        named = prepare.name_sources(sources, settings, options)
        after_sockets = stack.enter_context(ExitStack())
        self._auxiliary = AuxiliaryProcesses(after_sockets, self._alerts)  # the display outlives its socket
        self._context = zmq.Context()
        stack.callback(self._context.destroy, 0)  # with any socket that failed to bind
        keys = Keys(options.keys, self._context) if options.keys else None
        if keys:
            stack.callback(keys.close)
        self._outputs = RunOutputs(stack, self._context, options, keys)
        after_sockets.callback(self._outputs.close_connections)
        self._workers = WorkerGroup()
        stack.callback(self._workers.close)
        backend, self._reason = choose_backend(settings.backend, self._stop.abandon_if_caught)
        self._plan = prepare.make_plan(named, settings, options, level, graph, placement, backend)
        self._statistics = RunStatistics(self._plan, self._alerts)
        self._report_sockets = [self._open_report_socket(stack, self._plan.report_endpoint, None)]
        self._hosts: RemoteHosts | None = None
        self._failure: str | None = None
        if placement and any(worker.host != placement.main for worker in self._plan.workers):
            self._hosts = hosts = RemoteHosts(self._context, placement, self._plan, keys)
            stack.callback(lambda: hosts.close(self._failure))
            self._report_sockets.append(self._open_report_socket(stack, placement.reports, keys))
        self._workers.send(self._plan)
        self._stop.abandon_if_caught()
        self._outputs.claim(out)
        self._memory = PeakMemory(self._workers.server_pid)
        self._trace = TraceWriter(options.trace, self._plan) if options.trace else None
        if self._trace:
            stack.callback(self._trace.close)
        for source, program in named:
            if program:
                self._auxiliary.start_front_end(program, source)
        if self._outputs.display:
            self._auxiliary.start_display(self._outputs.display.endpoint, options)
        self._progress = Progress(options.quiet, options.expected_s)
        stack.callback(self._progress.close)
        self._flags = ControlFlags()
        self._started_s = self._health_s = time.monotonic()
        self._began: tuple[float, float] | None = None  # wall and CPU clocks at the first pulse
        self._awaited: set[str] = set()

    def _open_report_socket(self, stack: ExitStack, endpoint: str, keys: Keys | None) -> zmq.Socket:
        socket = stack.enter_context(open_socket(self._context, zmq.PULL, plan.REPORT_DEPTH))
        if keys:
            keys.secure_server(socket)
        bind(socket, endpoint, "the workers' reports")
        return socket

    def run(self) -> dict[str, Any]:
        try:
            self._work()
        except OnboardError as error:
            self._failure = str(error)
            if self._began is None:
                raise
        summary = self._finish()
        if failure := self._failure or self._outputs.failure:
            kept = f". What was made is in {self._out}" if summary["files"] else ""
            raise OnboardError(failure.rstrip(".") + kept)
        return summary

    def _work(self) -> None:
        poller, polled_s = zmq.Poller(), 0.0
        for socket in self._report_sockets:
            poller.register(socket, zmq.POLLIN)
        while not self._statistics.finished:
            if self._outputs.congested:
                self._await_consumers()
            else:
                for socket, _ in poller.poll(int(_POLL_S * 1000)):
                    frames = receive(socket)
                    # Until all have joined, other hosts' workers may be those of an earlier run.
                    if socket is self._report_sockets[0] or not (self._hosts and self._hosts.absent):
                        self._take(frames)
            if time.monotonic() - polled_s >= _POLL_S:
                polled_s = time.monotonic()
                self._poll()

    @property
    def _has_started(self) -> bool:
        """A front-end of the run's own, which may be compiling too, must have sent its first pulses."""
        own = all(source.own for source in self._plan.sources)
        return self._flags.start and not (own and self._began is None)

    def _await_consumers(self) -> None:
        time.sleep(0.002)
        self._outputs.poll()
        if self._stop.cause and time.monotonic() - self._stop.since_s > _STALLED_S:
            for socket in self._outputs.sockets:
                if socket.give_up():
                    self._alerts.event("outputs", "a consumer has stalled, and will miss the last products")

    def _take(self, frames: list[Any]) -> None:
        kind, frames = bytes(frames[0]), frames[1:]
        try:
            if kind == plan.PRODUCT:
                if product := wire.decode(frames, self._topics):
                    self._outputs.put(product)
            elif kind == plan.REPORT:
                self._take_report(plan.decode_report(frames[0]))
            else:
                self._outputs.record(kind, frames)
        except (wire.WireError, msgspec.DecodeError, IndexError, RecursionError) as error:
            self._alerts.condition("workers", "a worker's message cannot be read, and is skipped", str(error))

    def _take_report(self, report: WorkerStatus | WorkerLogRecord) -> None:
        if isinstance(report, WorkerLogRecord):
            log.log(report.level, "%s", report.text, extra={"more": {"worker": report.worker}})
            return
        self._statistics.update(report)
        if self._trace:
            self._trace.add(report.worker, report.spans)
        if self._began is None and report.began:
            self._began = time.perf_counter(), time.process_time()
        if report is self._statistics.intake:
            self._outputs.set_lossless(report.lossless)
            if report.ended_by:  # while the later stages finish, and not while the user waits for the files
                self._memory.read_last()
        self._update_flags()

    def _poll(self) -> None:
        if not self._has_started:
            self._stop.abandon_if_caught()
        if self._stop.urgent:
            raise OnboardError("interrupted twice, so what the workers still held is lost")
        self._outputs.poll()
        for exited in [*self._workers.exits(), *(self._hosts.exits(self._flags) if self._hosts else ())]:
            self._handle_exit(exited)
        if not self._flags.stop:
            self._auxiliary.poll()
        self._raise_output_alerts()
        self._update_flags()
        if self._began:
            self._memory.poll()
        if time.monotonic() - self._health_s >= _HEALTH_S and self._flags.start:
            self._health_s = max(self._health_s + _HEALTH_S, time.monotonic() - _HEALTH_S / 2)
            if not self._outputs.congested:
                self._publish_health()
        waiting_for = None if self._began else self._waiting_for() or "waiting for pulses"
        self._progress.show(self._statistics, waiting_for)

    def _raise_output_alerts(self) -> None:
        self._outputs.raise_alerts(self._alerts)
        if self._trace and (fault := self._trace.fault):
            self._alerts.condition("trace", *fault)
        if (public := self._outputs.public) and public.vanished:
            public.vanished = 0
            cause = "a consumer's host has stopped answering, so the run goes on without it"
            self._alerts.event("outputs", cause, "check its power and the network")

    def _handle_exit(self, exited: WorkerExit) -> None:
        if exited.fatal:
            raise OnboardError(exited.cause)
        text = f"the worker {exited.worker} {exited.cause}"
        if not self._statistics.ready:
            raise OnboardError(f"{text} while starting")
        if self._flags.lossless:
            raise OnboardError(f"{text}; a lossless run cannot go on without it")
        if self._statistics.record_exit(exited.worker, exited.cause) >= _MOST_EXITS:
            raise OnboardError(f"{text}, which is its {_MOST_EXITS}th end in a minute")
        self._alerts.event("workers", text, "restarting it", worker=exited.worker)

    def _waiting_for(self) -> str | None:
        """What keeps the run from starting. Whatever may take long is logged once."""
        public, text = self._outputs.public, None
        if self._flags.start:
            return None
        if self._hosts and self._hosts.absent:
            text = f"waiting for `onboard join` on {', '.join(self._hosts.absent)}"
        elif public and public.missing:
            text = f"waiting for consumers at {public.endpoint}: {public.missing} more"
        elif not self._statistics.ready and time.monotonic() - self._started_s > _SLOW_START_S:
            text = "the stages are starting; the first run compiles the kernels, which may take a minute"
        if text and text not in self._awaited:
            self._awaited.add(text)
            log.info("%s", text)
        ready = (
            self._statistics.ready and not self._auxiliary.display_starting and (not public or public.ready)
        )
        return None if ready else text or "starting"

    def _update_flags(self) -> None:
        intake = self._statistics.intake
        flags = replace(
            self._flags,
            start=self._waiting_for() is None and (self._flags.start or not self._stop.cause),
            stop=self._flags.stop
            or bool((self._stop.cause and self._has_started) or self._statistics.ended_by),
            drain=self._auxiliary.drained,
            taps=any(socket.taps for socket in self._outputs.sockets),
            lossless=bool(intake and intake.lossless),
        )
        if flags.start and not self._flags.start:
            self._outputs.open(self._plan.settings)
            self._auxiliary.running = True
            names = ", ".join(source.name for source in self._plan.sources)
            log.info("ready for %s; back end %s (%s)", names, self._plan.backend, self._reason)
            self._health_s = time.monotonic() - _HEALTH_S
            for text in self._opening_alerts:
                self._alerts.event("input", text)
        if flags != self._flags:
            self._flags = flags
            self._workers.send(flags)

    def _publish_health(self) -> None:
        intake = self._statistics.intake
        assert intake
        health = wire.Health(
            t_ns=intake.data_ns,
            source_sent_ns=intake.source_sent_ns,
            stages=self._statistics.health(),
            backend=self._plan.backend,
            alerts=self._alerts.sentences(),
            alert_spans=self._alerts.spans(),
            folder=str(self._out.absolute()),
        )
        self._outputs.put(health)

    def _finish(self) -> dict[str, Any]:
        self._memory.read_last()
        self._workers.request_stop()
        if self._hosts:
            self._hosts.request_stop(self._failure)
        intake = self._statistics.intake
        self._drain_products()
        clocks_s = time.perf_counter(), time.process_time()
        self._auxiliary.end_front_ends(self._statistics.ended_by == "end")
        self._raise_output_alerts()
        self._statistics.conclude(self._failure)
        summary = self._summarise(*clocks_s)
        if self._flags.start:
            self._publish_health()
        self._progress.close()
        files = self._outputs.close(summary)
        counts = dict(self._outputs.counts)
        end = wire.End(t_ns=intake.data_ns if intake else 0, counts=counts, ended_by=summary["ended_by"])
        end.failure = self._failure or self._outputs.failure
        self._outputs.put(end)
        while self._outputs.congested and not self._failure:
            self._await_consumers()
        self._outputs.patient = not (self._failure or self._stop.cause)
        if not end.failure:
            log.info("%s; the files are in %s", describe(summary["stages"]), self._out)
        if files:
            log.info("to see it in a browser: %s", reopening_command(self._out))
        if not end.failure:
            log_if_no_image(summary)
        return summary | {"files": [str(path) for path in files]}

    def _drain_products(self) -> None:
        """After a failure, keep the products that were on their way."""
        deadline_s = time.monotonic() + 1
        for socket in self._report_sockets if self._failure else ():
            while time.monotonic() < deadline_s and socket.poll(20):
                self._take(receive(socket))

    def _summarise(self, wall_s: float, cpu_s: float) -> dict[str, Any]:
        began = self._began or (wall_s, cpu_s)
        ended_by = self._statistics.ended_by
        if ended_by in (None, "stop"):
            ended_by = self._stop.cause
        summary = summarise(
            self._statistics.by_stage,
            settings=self._plan.settings,
            backend=self._plan.backend,
            ended_by="failure" if self._failure else str(ended_by),
            wall_s=wall_s - began[0],
            cpu_s=cpu_s - began[1] + self._statistics.cpu_s,
            alerts=self._alerts.own,
            failure=self._failure,
        )
        for stage, entry in summary["stages"].items():
            entry["latency_s"] = self._statistics.longest_latencies_s[stage]
        program = "onboard" if Path(sys.argv[0]).name in ("onboard", "__main__.py") else sys.argv[0]
        more: dict[str, Any] = {
            "peak_memory_mb": round(self._memory.peak_mb, 1),
            "stage_latency_s": self._statistics.latencies.figures_s(self._plan.graph),
            "restarts": self._statistics.restarts,
            "command": shlex.join([program, *sys.argv[1:]]),
        }
        if lines := relay.dropped_lines():
            more["log_lines_dropped"] = lines
        return summary | more
