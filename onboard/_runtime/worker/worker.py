"""One worker process: a group of stages between its input, its links and the supervisor."""

import logging
import os
import signal
import time
from collections.abc import Iterable
from contextlib import suppress
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
import zmq

from onboard import wire
from onboard._errors import OnboardError
from onboard._kernels import Backend
from onboard._runtime import plan as kinds
from onboard._runtime.plan import REPORT_DEPTH, RunPlan, StageSpan, WorkerLogRecord, WorkerStatus
from onboard._runtime.processes import use_long_time_slices
from onboard._runtime.telemetry.logs import log
from onboard._runtime.transport import links
from onboard._runtime.transport.pool import BlockPool, SharedArenas
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, connect, open_socket
from onboard._runtime.worker.control_block import ControlBlock
from onboard._runtime.worker.source_reader import SourceReader
from onboard._runtime.worker.subscription import SourceSubscription
from onboard.pipeline import Block
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import LEVEL_STAGES
from onboard.pipeline._group import StageGroup
from onboard.pipeline._serialization import pack, samples_of
from onboard.pipeline._statistics import StageStatistics

_STATUS_S = 0.25
_LINGER_S = 0.1  # for ZeroMQ's thread to send a failing worker's last status
_STOP_FLAG_S = 2.5  # for the supervisor's stop flag to arrive, on a loaded machine
_TOUCHED_BYTES = 40 << 20  # about what 20 kHz keeps in use, of the heap and of the pool


def _touch_heap(size_bytes: int) -> None:
    """Leave malloc with pages that are faulted in, for the first messages."""
    pieces = [b"." * (1 << 20) for _ in range(size_bytes >> 20)]
    pieces.clear()


class Worker:
    """Loads its stages, reports that it is ready, and works until the fork server ends it."""

    def __init__(self, plan: RunPlan, number: int, control: ControlBlock, arenas: SharedArenas) -> None:
        self._plan, self._spec = plan, plan.workers[number]
        self._flags, self._state = control.flags, control.workers[number]
        self._server_pid, self._terminated_s = os.getppid(), 0.0
        signal.signal(signal.SIGTERM, self._note_termination)
        self._log_records = SimpleQueue[logging.LogRecord]()  # any thread may log, but only this one may send
        log.handlers, log.propagate = [QueueHandler(self._log_records)], False
        log.addFilter(lambda record: not hasattr(record, "is_alert"))  # those go with the statistics
        log.setLevel(logging.INFO)
        self._pool = BlockPool(arenas, number)
        self._sockets = zmq.Context()
        self._keys = Keys(Path(plan.keys), self._sockets) if plan.keys else None
        self._reports = self._connect(plan.report_endpoint, plan.main_host, REPORT_DEPTH)
        self._reports.sndtimeo = links.LONGEST_WAIT_MS
        self._senders = self._open_senders(control)
        # Each process that touches a GPU takes hundreds of megabytes of it.
        on_device = any(plan.graph[name].on_device for name in self._spec.stages)
        backend = Backend(plan.backend if on_device else "cpu", overlapped=True)
        shares = backend.name == "cpu" and any(each.local for own in self._senders.values() for each in own)
        self._memory = backend.memory
        allocator = self._pool.allocate if shares else None
        self._context = Context(plan.settings, backend, allocator, first_id=self._state.next_id)
        self._group = StageGroup(plan.graph, self._spec.stages, self._context, self._note_span)
        self._spans: list[StageSpan] = []
        self._input = self._open_input()
        touched_bytes = _TOUCHED_BYTES if isinstance(self._input, SourceReader) else 0
        _touch_heap(touched_bytes or _TOUCHED_BYTES // 2)
        self._pool.touch(2 * touched_bytes if shares else 0)
        self._recorded_stage: str | None = None  # raw pulses are recorded as they came, and not as blocks
        if plan.record_level and plan.record_level != "raw":
            self._recorded_stage = (
                "intake" if plan.record_level == plan.level else LEVEL_STAGES[plan.record_level]
            )
        self._taps: Any = None
        self._first_cpu_s: float | None = None
        self._source_sent_ns: int | None = None
        self._resumed_ns: tuple[int, int] | None = None
        self._wait_input_s = self._wait_output_s = self._latency_s = self._reported_s = 0.0
        self._lossless = self._ended = False

    def _connect(self, endpoint: str, host: str, depth: int) -> zmq.Socket:
        socket = open_socket(self._sockets, zmq.PUSH, depth)
        if self._keys and host != self._plan.host:
            self._keys.secure_client(socket, self._keys.of_host(host))
        connect(socket, endpoint)
        return socket

    def _open_senders(self, control: ControlBlock) -> dict[str, list[links.LinkSender]]:
        """The links to other workers, by the stage that feeds them."""
        senders: dict[str, list[links.LinkSender]] = {}
        for number, worker in enumerate(self._plan.workers):
            if self._plan.upstream_of(worker) is self._spec:
                local = worker.host == self._plan.host
                depth = links.LOCAL_DEPTH if local else links.REMOTE_DEPTH
                reader = (number, control.workers[number], self._pool) if local else None
                socket = self._connect(worker.endpoint, worker.host, depth)
                sender = links.LinkSender(socket, self._state.generation, self._heartbeat, reader)
                senders.setdefault(str(self._plan.graph[worker.stages[0]].upstream), []).append(sender)
        return senders

    def _open_input(self) -> SourceReader | links.LinkReceiver:
        upstream = self._plan.upstream_of(self._spec)
        if upstream is None:
            sources = [SourceSubscription(self._sockets, spec, self._keys) for spec in self._plan.sources]
            return SourceReader(sources, self._plan, self._flags)
        local = upstream.host == self._plan.host
        socket = open_socket(self._sockets, zmq.PULL, links.LOCAL_DEPTH if local else links.REMOTE_DEPTH)
        if self._keys and not local:
            self._keys.secure_server(socket)
        bind(socket, self._spec.endpoint, f"the input of {self._spec.name}")
        return links.LinkReceiver(socket, self._state, self._pool)

    def run(self) -> None:
        self._state.watched = True
        self._report()
        try:
            self._work()
        except Exception:
            with suppress(Exception):  # so that the counters carry on from where they truly stopped
                self._report()
            time.sleep(_LINGER_S)
            raise

    def _work(self) -> None:
        long_slices = False
        while not self._input.ended_by:
            self._step()
            self._heartbeat()
            if self._flags.lossless != long_slices:
                use_long_time_slices(long_slices := not long_slices)
            if time.monotonic() - self._reported_s > _STATUS_S:
                self._report()
        self._state.finishing = True
        self._route(self._group.finish())
        self._ended = True
        while True:
            for senders in self._senders.values():
                for sender in senders:
                    sender.end(self._input.ended_by)
            self._report()
            self._heartbeat()
            time.sleep(_STATUS_S)

    def _step(self) -> None:
        if self._group.paused and not self._input.has_more:
            self._route(self._group.resume())
            return
        started_s = time.perf_counter()
        item = self._input.take()
        self._wait_input_s += time.perf_counter() - started_s
        if self._input.missed and self._flags.lossless:
            raise OnboardError(f"blocks for {self._spec.name} were lost on the way: check the network")
        if item is None:
            return
        if self._first_cpu_s is None and isinstance(item, wire.Pulses | Block):
            self._first_cpu_s, self._wait_input_s = time.process_time(), 0.0
            self._report()
        if isinstance(self._input, SourceReader):
            self._note_input(self._input, item)
        elif isinstance(item, Block):
            self._advance_clock(item)
        self._route(self._group.process(item))
        self._latency_s = max(self._latency_s, (time.time_ns() - self._input.arrived_ns) / 1e9)

    def _note_span(self, stage: str, block: Block, start_ns: int, work_s: float) -> None:
        if not block.rows:
            return
        sent_ns = int(block.sent_ns[-1]) or self._input.arrived_ns
        queued_ns = self._input.queued_ns if stage == self._spec.stages[0] else start_ns
        times_ns = sent_ns, queued_ns, start_ns, time.time_ns(), int(work_s * 1e9)
        self._spans.append(StageSpan(stage, int(block.t_ns[0]), block.channel, block.rows, *times_ns))

    def _advance_clock(self, block: Block) -> None:
        """Move the worker's clock. Only blocks do so, since intake has vetted their times."""
        if not (block.rows and block.primary):
            return
        before_ns, self._state.data_ns = self._state.data_ns, int(block.t_ns[-1])
        self._source_sent_ns = int(block.sent_ns[-1]) or None
        if self._state.generation and self._resumed_ns is None:
            self._resumed_ns = before_ns or int(block.t_ns[0]), int(block.t_ns[0])
            self._report()

    def _note_input(self, reader: SourceReader, item: Any) -> None:
        if reader.lossless != self._lossless:
            self._lossless = reader.lossless
            self._report()
        level = self._plan.record_level
        if level is None or isinstance(item, Block | wire.Product):
            return
        if not reader.frames:
            self._send([kinds.REFUSED, str(item).encode()])
        elif isinstance(item, wire.Pulses) and item.array is None:
            self._send([kinds.SHED, *reader.frames])
        elif level == "raw" or not isinstance(item, wire.Pulses):
            self._send([kinds.INPUT, *reader.frames])

    def _route(self, outputs: Iterable[tuple[str, Any]]) -> None:
        for stage, output in outputs:
            self._state.heartbeats += 1
            if isinstance(output, wire.Message):
                self._publish(output)
                continue
            if stage == "intake":
                self._advance_clock(output)
            if stage in self._senders or stage == self._recorded_stage:
                self._pass_on(stage, output)
            if self._flags.taps:
                self._tap(stage, output)

    def _pass_on(self, stage: str, block: AnyBlock) -> None:
        started_s = time.perf_counter()
        header, data = (
            pack(block),
            self._memory.to_host(samples_of(block, self._context.allocator or np.empty)),
        )
        senders, slot = self._senders.get(stage, ()), None
        if any(sender.local for sender in senders):
            data, slot = self._pool.share(data)
        for sender in senders:
            sender.send(header, block.rows, data, slot, self._input.arrived_ns)
        self._wait_output_s += time.perf_counter() - started_s
        if stage == self._recorded_stage:
            self._send([kinds.BLOCK, header, links.as_bytes(data)])

    def _publish(self, product: wire.Message) -> None:
        if isinstance(product, wire.Grid):
            self._state.next_id = max(self._state.next_id, product.strip + 1)
        elif isinstance(product, wire.Detections | wire.Tracks):
            self._state.next_id = max([self._state.next_id, *(each.track + 1 for each in product.targets)])
        self._send([kinds.PRODUCT, *wire.encode(product)])

    def _tap(self, stage: str, block: Any) -> None:
        if self._taps is None:
            from onboard._stages.taps import Taps

            self._taps = Taps(self._context)
        for tap in self._taps.look(stage, block):
            self._publish(tap)

    def _send(self, frames: list[Any]) -> None:
        started_s = time.perf_counter()
        links.send(self._reports, frames, self._heartbeat)
        self._wait_output_s += time.perf_counter() - started_s

    def _report(self) -> None:
        while not self._log_records.empty():
            record = self._log_records.get()
            line = WorkerLogRecord(self._spec.name, record.levelno, record.getMessage())
            self._send([kinds.REPORT, kinds.encode(line)])
        self._reported_s = time.monotonic()
        cpu_s = 0.0 if self._first_cpu_s is None else time.process_time() - self._first_cpu_s
        process = StageStatistics(
            counters={
                "process_cpu_s": cpu_s,
                "wait_input_s": self._wait_input_s,
                "wait_output_s": self._wait_output_s,
            },
            gauges={"latency_s": self._latency_s, "worker": self._spec.name, "pid": os.getpid()},
        )
        stages = {name: stage.merged(process) for name, stage in self._group.statistics().items()}
        first = self._spec.stages[0]
        stages[first] = stages[first].merged(StageStatistics(counters={"lost": self._input.missed}))
        status = WorkerStatus(
            worker=self._spec.name,
            generation=self._state.generation,
            clock_s=self._reported_s,
            stages=stages,
            cpu_s=cpu_s,
            began=self._first_cpu_s is not None,
            data_ns=self._state.data_ns,
            source_sent_ns=self._source_sent_ns,
            resumed_ns=self._resumed_ns,
            ended_by=self._input.ended_by if self._ended else None,
            spans=self._spans,
        )
        if isinstance(self._input, SourceReader):
            status.lossless, status.joined_at = self._input.lossless, self._input.joined_at
            status.source_alerts = self._input.alerts
        self._latency_s, self._spans = 0.0, []
        self._send([kinds.REPORT, kinds.encode(status)])

    def _note_termination(self, *_: Any) -> None:
        self._terminated_s = time.monotonic()

    def _heartbeat(self) -> None:
        self._state.heartbeats += 1
        if os.getppid() != self._server_pid:
            os._exit(1)
        # A SIGTERM for the whole group is the supervisor's to act on. One for this worker alone ends it.
        overdue = self._terminated_s and time.monotonic() - self._terminated_s > _STOP_FLAG_S
        if overdue and not self._flags.stop:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
