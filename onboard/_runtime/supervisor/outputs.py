"""Everywhere that a product goes: the sockets, the files, the recording and the metrics."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import zmq

from onboard import wire
from onboard._io.lock import PathLock
from onboard._runtime.options import Options
from onboard._runtime.plan import INPUT, REFUSED, SHED
from onboard._runtime.supervisor.product_socket import ProductSocket
from onboard._runtime.telemetry.alerts import RunAlerts
from onboard._runtime.telemetry.logs import log
from onboard._runtime.transport.security import Keys
from onboard._runtime.transport.sockets import private_endpoint
from onboard._settings import Settings
from onboard.pipeline._alerts import Alert
from onboard.pipeline._serialization import unpack

if TYPE_CHECKING:  # they are loaded while the workers start, and only if they are wanted
    from onboard._io.recording import Recorder
    from onboard._runtime.supervisor.file_writer import FileWriter
    from onboard._runtime.telemetry.metrics import Metrics


class RunOutputs:
    """Binds its sockets at once. The files and the recording are touched only by `open`."""

    def __init__(self, stack: ExitStack, context: zmq.Context, options: Options, keys: Keys | None) -> None:
        self._stack, self._options = stack, options
        self.patient = True  # whether lossless consumers may take their time at the end
        self.sockets: list[ProductSocket] = []
        self.counts: Counter[str] = Counter()  # of the products, by topic
        self.public: ProductSocket | None = None
        self.display: ProductSocket | None = None
        self._metrics: Metrics | None = None
        self._writer: FileWriter | None = None
        self._recorder: Recorder | None = None
        self._record: PathLock | None = None
        if options.publish:
            self.public = self._add(ProductSocket(context, options.publish, options.wait_consumers, keys))
        if options.display:
            self.display = self._add(ProductSocket(context, private_endpoint()))
        if options.metrics is not None:
            from onboard._runtime.telemetry import metrics

            self._metrics = metrics.Metrics(options.metrics)
            stack.callback(self._metrics.close)
            log.info("metrics are at %s", self._metrics.url)

    def _add(self, socket: ProductSocket) -> ProductSocket:
        self.sockets.append(socket)
        self._stack.callback(lambda: socket.close(self.patient))
        return socket

    def close_connections(self) -> None:
        """Call it when the sockets' context has ended."""
        for socket in self.sockets:
            socket.close_connections(self.patient)

    def claim(self, out: Path) -> None:
        from onboard._runtime.supervisor.file_writer import FileWriter

        self._writer = FileWriter(out)
        self._stack.callback(self._writer.stop)
        if self._options.record:
            from onboard._io.recording.claim import claim_recording, give_up

            self._record = claim_recording(self._options.record, self._options.record_each_run)
            self._stack.callback(give_up, self._record)

    def open(self, settings: Settings) -> None:
        if self._record:
            from onboard._io.recording import Recorder

            roll_bytes = self._options.record_roll_gb * 1e9
            level, stages = self._options.record_level, self._options.stages
            self._recorder = Recorder(self._record, level, settings, roll_bytes, stages=stages)
            self._stack.callback(self._recorder.abandon)
            if self._record.path != self._options.record:
                log.info("recording to %s", self._record.path)

    @property
    def congested(self) -> bool:
        return any(socket.unsent for socket in self.sockets) or bool(self._writer and self._writer.congested)

    def poll(self) -> None:
        for socket in self.sockets:
            socket.listen()
            socket.flush()

    def raise_alerts(self, alerts: RunAlerts) -> None:
        """Tell of the files' and the recording's problems, which their own threads have met."""
        for alert in self._writer.raised() if self._writer else ():
            alerts.condition(alert.source, alert.cause, alert.cure, logged=True)
        for cause, cure in self._recorder.faults().items() if self._recorder else ():
            alerts.condition("recording", cause, cure)

    @property
    def failure(self) -> str | None:
        """Why the files are incomplete."""
        return self._writer.problem if self._writer else None

    def set_lossless(self, lossless: bool) -> None:
        for sink in (self._writer, self._recorder):
            if sink:
                sink.lossless = lossless

    def put(self, product: wire.Message) -> None:
        """Number and stamp a product, and pass it on."""
        product.seq, product.sent_ns = self.counts[product.topic], time.time_ns()
        self.counts[product.topic] += 1
        frames = wire.encode(product) if self.sockets else []
        for socket in self.sockets:
            socket.unsent.append(frames)
            socket.flush()
        if isinstance(product, wire.Tap):
            return
        if self._metrics:
            self._metrics.observe(product)
        for sink in (self._writer, self._recorder):
            if sink and not isinstance(product, wire.End):
                sink.write(product)

    def record(self, kind: bytes, frames: Sequence[Any]) -> None:
        """What a worker has sent for the recording alone."""
        if self._recorder is None:
            return
        if kind == INPUT:
            self._recorder.write_frames(frames)
        elif kind == SHED:
            pulses = msgspec.msgpack.decode(frames[1], type=wire.Pulses)
            self._recorder.write(msgspec.structs.replace(pulses, array=None))
        elif kind == REFUSED:
            self._recorder.write(wire.WireError(bytes(frames[0]).decode()))
        else:
            self._recorder.write(unpack(*frames))

    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish the recording and the files. The recording's figures are added to the summary."""
        from onboard._io.sinks.summary import add_alerts

        assert self._writer
        parts = []
        if self._recorder:
            parts = self._recorder.close(summary)
            if problem := self._recorder.problem:
                span = self._recorder.lost_span_ns
                add_alerts(
                    summary, [Alert(source="recording", cause=problem, from_ns=span[0], to_ns=span[1])]
                )
            summary["recording"] = self._recorder.figures()
        return [*self._writer.close(summary), *parts]
