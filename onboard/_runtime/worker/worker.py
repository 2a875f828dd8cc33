"""One worker process: a group of stages between its input, its links and the supervisor."""

import logging
import os
import signal
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from onboard import wire
from onboard._errors import OnboardError
from onboard._kernels import Backend
from onboard._runtime import plan as kinds
from onboard._runtime.plan import HUB_DEPTH, Log, Plan, Status
from onboard._runtime.telemetry.logs import log
from onboard._runtime.transport import links
from onboard._runtime.transport.pool import Arenas, Pool
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import bind, connect, open_socket
from onboard._runtime.worker.control_block import Board
from onboard._runtime.worker.inlet import Inlet
from onboard._runtime.worker.subscription import Feed
from onboard.pipeline import Block
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import LEVEL_STAGES
from onboard.pipeline._group import StageGroup
from onboard.pipeline._serialization import pack, samples_of
from onboard.pipeline._statistics import StageStatistics

_STATUS_S = 0.25
_ORDERS_S = 2.5  # for the supervisor's orders to arrive, on a loaded machine
_TOUCHED_BYTES = 40 << 20  # about what 20 kHz keeps in use, of the heap and of the pool


def _touch_heap() -> None:
    """Leave malloc with pages that are faulted in, for the first messages."""
    pieces = [b"." * (1 << 20) for _ in range(_TOUCHED_BYTES >> 20)]
    pieces.clear()


class _Outbox(logging.Handler):
    """Keeps log records, from any thread, until the worker's own thread sends them."""

    def __init__(self, worker: str) -> None:
        super().__init__()
        self._worker = worker
        self.records: list[Log] = []

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.records) < 1000 and not hasattr(record, "is_alert"):  # those go with the statistics
            self.records.append(Log(self._worker, record.levelno, record.getMessage()))


class Worker:
    """Loads its stages, reports that it is ready, and works until its foreman ends it."""

    def __init__(self, plan: Plan, number: int, board: Board, arenas: Arenas) -> None:
        self._plan, self._post, self._board, self._seat = plan, plan.posts[number], board, board.seats[number]
        self._foreman, self._terminated_s = os.getppid(), 0.0
        signal.signal(signal.SIGTERM, self._note_termination)
        self._outbox = _Outbox(self._post.name)
        log.handlers, log.propagate = [self._outbox], False
        log.setLevel(logging.INFO)
        self._pool = Pool(arenas, number)
        self._sockets = zmq.Context()
        self._keys = Keys(Path(plan.keys), self._sockets) if plan.keys else None
        self._hub = self._connect(plan.hub, plan.main_host, HUB_DEPTH)
        self._hub.sndtimeo = links.PATIENCE_MS
        self._senders = self._open_senders()
        shares = plan.backend == "cpu" and any(each.local for own in self._senders.values() for each in own)
        backend = Backend(plan.backend)
        self._memory = backend.memory
        self._context = Context(plan.settings, backend, self._pool.allocate if shares else None)
        self._context.first_id = self._seat.next_id
        self._group = StageGroup(plan.graph, self._post.stages, self._context)
        self._input = self._open_input()
        if isinstance(self._input, Inlet):
            _touch_heap()
            self._pool.touch(_TOUCHED_BYTES if shares else 0)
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
            self._keys.call(socket, self._keys.of_host(host))
        connect(socket, endpoint)
        return socket

    def _open_senders(self) -> dict[str, list[links.Sender]]:
        """The links to other workers, by the stage that feeds them."""
        senders: dict[str, list[links.Sender]] = {}
        for number, post in enumerate(self._plan.posts):
            if self._plan.feeder(post) is self._post:
                local = post.host == self._plan.host
                depth = links.LOCAL_DEPTH if local else links.REMOTE_DEPTH
                reader = (number, self._board.seats[number], self._pool) if local else None
                socket = self._connect(post.endpoint, post.host, depth)
                sender = links.Sender(socket, self._seat.life, self._alive, reader)
                senders.setdefault(str(self._plan.graph[post.stages[0]].upstream), []).append(sender)
        return senders

    def _open_input(self) -> Inlet | links.Receiver:
        feeder = self._plan.feeder(self._post)
        if feeder is None:
            feeds = [Feed(self._sockets, source, self._keys) for source in self._plan.sources]
            return Inlet(feeds, self._plan, self._board.orders)
        local = feeder.host == self._plan.host
        socket = open_socket(self._sockets, zmq.PULL, links.LOCAL_DEPTH if local else links.REMOTE_DEPTH)
        if self._keys and not local:
            self._keys.serve(socket)
        bind(socket, self._post.endpoint, f"the input of {self._post.name}")
        return links.Receiver(socket, self._seat, self._pool)

    def run(self) -> None:
        self._seat.watched = True
        self._report()
        while not self._input.ended_by:
            self._step()
            self._alive()
            if time.monotonic() - self._reported_s > _STATUS_S:
                self._report()
        self._seat.finishing = True
        self._route(self._group.finish())
        self._ended = True
        while True:
            for senders in self._senders.values():
                for sender in senders:
                    sender.end(self._input.ended_by)
            self._report()
            self._alive()
            time.sleep(_STATUS_S)

    def _step(self) -> None:
        started_s = time.perf_counter()
        item = self._input.take()
        self._wait_input_s += time.perf_counter() - started_s
        if self._input.missed and self._board.orders.lossless:
            raise OnboardError(f"blocks for {self._post.name} were lost on the way: check the network")
        if item is None:
            return
        if self._first_cpu_s is None and isinstance(item, wire.Pulses | Block):
            self._first_cpu_s, self._wait_input_s = time.process_time(), 0.0
            self._report()
        if isinstance(self._input, Inlet):
            self._note_input(self._input, item)
        elif isinstance(item, Block):
            self._reach(item)
        self._route(self._group.process(item))
        self._latency_s = max(self._latency_s, (time.time_ns() - self._input.born_ns) / 1e9)

    def _reach(self, block: Block) -> None:
        """Move the worker's clock. Only blocks do so, since intake has vetted their times."""
        if not (block.rows and block.primary):
            return
        before_ns, self._seat.data_ns = self._seat.data_ns, int(block.t_ns[-1])
        self._source_sent_ns = int(block.sent_ns[-1]) or None
        if self._seat.life and self._resumed_ns is None:
            self._resumed_ns = before_ns or int(block.t_ns[0]), int(block.t_ns[0])
            self._report()

    def _note_input(self, inlet: Inlet, item: Any) -> None:
        if inlet.lossless != self._lossless:
            self._lossless = inlet.lossless
            self._report()
        level = self._plan.record_level
        if level is None or isinstance(item, Block | wire.Product):
            return
        if not inlet.frames:
            self._tell([kinds.REFUSED, str(item).encode()])
        elif isinstance(item, wire.Pulses) and item.array is None:
            self._tell([kinds.SHED, *inlet.frames])
        elif level == "raw" or not isinstance(item, wire.Pulses):
            self._tell([kinds.INPUT, *inlet.frames])

    def _route(self, outputs: Iterable[tuple[str, Any]]) -> None:
        for stage, output in outputs:
            self._seat.beats += 1
            if isinstance(output, wire.Message):
                self._publish(output)
                continue
            if stage == "intake":
                self._reach(output)
            if stage in self._senders or stage == self._recorded_stage:
                self._pass_on(stage, output)
            if self._board.orders.taps:
                self._tap(stage, output)

    def _pass_on(self, stage: str, block: AnyBlock) -> None:
        started_s = time.perf_counter()
        header, data = pack(block), self._memory.to_host(samples_of(block))
        senders, slot = self._senders.get(stage, ()), None
        if any(sender.local for sender in senders):
            data, slot = self._pool.share(data)
        for sender in senders:
            sender.send(header, block.rows, data, slot, self._input.born_ns)
        self._wait_output_s += time.perf_counter() - started_s
        if stage == self._recorded_stage:
            self._tell([kinds.BLOCK, header, links.as_bytes(data)])

    def _publish(self, product: wire.Message) -> None:
        if isinstance(product, wire.Grid):
            self._seat.next_id = max(self._seat.next_id, product.strip + 1)
        elif isinstance(product, wire.Detections):
            self._seat.next_id = max([self._seat.next_id, *(target.track + 1 for target in product.targets)])
        self._tell([kinds.PRODUCT, *wire.encode(product)])

    def _tap(self, stage: str, block: Any) -> None:
        if self._taps is None:
            from onboard._stages.taps import Taps

            self._taps = Taps(self._context)
        for tap in self._taps.look(stage, block):
            self._publish(tap)

    def _tell(self, frames: list[Any]) -> None:
        started_s = time.perf_counter()
        links.send(self._hub, frames, self._alive)
        self._wait_output_s += time.perf_counter() - started_s

    def _report(self) -> None:
        while self._outbox.records:
            self._tell([kinds.REPORT, kinds.encode(self._outbox.records.pop(0))])
        self._reported_s = time.monotonic()
        cpu_s = 0.0 if self._first_cpu_s is None else time.process_time() - self._first_cpu_s
        process = StageStatistics(
            counters={
                "process_cpu_s": cpu_s,
                "wait_input_s": self._wait_input_s,
                "wait_output_s": self._wait_output_s,
            },
            gauges={"latency_s": self._latency_s, "worker": self._post.name, "pid": os.getpid()},
        )
        states = {name: stage.merged(process) for name, stage in self._group.statistics().items()}
        first = self._post.stages[0]
        states[first] = states[first].merged(StageStatistics(counters={"lost": self._input.missed}))
        status = Status(
            worker=self._post.name,
            life=self._seat.life,
            clock_s=self._reported_s,
            states=states,
            cpu_s=cpu_s,
            began=self._first_cpu_s is not None,
            data_ns=self._seat.data_ns,
            source_sent_ns=self._source_sent_ns,
            resumed_ns=self._resumed_ns,
            ended_by=self._input.ended_by if self._ended else None,
        )
        if isinstance(self._input, Inlet):
            status.lossless, status.joined_at = self._input.lossless, self._input.joined_at
            status.source_alerts = self._input.alerts
        self._latency_s = 0.0
        self._tell([kinds.REPORT, kinds.encode(status)])

    def _note_termination(self, *_: Any) -> None:
        self._terminated_s = time.monotonic()

    def _alive(self) -> None:
        self._seat.beats += 1
        if os.getppid() != self._foreman:
            os._exit(1)
        # A SIGTERM for the whole group is the supervisor's to act on. One for this worker alone ends it.
        overdue = self._terminated_s and time.monotonic() - self._terminated_s > _ORDERS_S
        if overdue and not self._board.orders.stop:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
