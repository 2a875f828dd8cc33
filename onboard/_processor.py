"""The whole chain in the caller's own process."""

import os
import resource
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from onboard import wire
from onboard._errors import OnboardError
from onboard._extras import require_sarkit
from onboard._io.sinks.files import Files
from onboard._kernels.choice import choose
from onboard._settings import Settings
from onboard.pipeline import build_graph
from onboard.pipeline._alerts import AlertLog, log
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import UserStage
from onboard.pipeline._group import StageGroup
from onboard.pipeline._no_image import ImageWatch, log_if_no_image
from onboard.pipeline._statistics import all_alerts, image_lines, summarise
from onboard.wire._messages import SECOND_NS
from onboard.wire._topics import INPUTS


def decode_input(message: wire.Message | Sequence[Any]) -> wire.Message | wire.WireError | None:
    """What intake takes for a message or its frames."""
    try:
        # A message made in Python has not been checked, and the kernels trust their input.
        return wire.decode(wire.encode(message) if isinstance(message, wire.Message) else message, INPUTS)
    except wire.WireError as error:
        return error


class Processor:
    """Runs the stages of `onboard run` without sockets or workers, with the same result.

    Args:
        settings: The defaults if None.
        out: A folder for the output files, which `finish` completes. None writes nothing.
        stages: The user's own. Each is a `pipeline.Stage`, its class, or the text that `--stage` takes.

    Leaving a `with` block finishes it.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        out: str | os.PathLike[str] | None = None,
        stages: Iterable[UserStage] = (),
    ) -> None:
        self._settings = settings or Settings()
        if self._settings.sicd and out is not None:
            require_sarkit("--sicd")
        graph = build_graph(self._settings, stages)
        self._backend, reason = choose(self._settings.backend)
        log.info("back end %s (%s)", self._backend.name, reason)
        self._group = StageGroup(graph, graph, Context(self._settings, self._backend))
        self._files = None if out is None else Files(Path(out))
        self._counts: Counter[str] = Counter()
        self._ended_by: str | None = None
        self._began: tuple[float, float] | None = None
        self._wall_s = self._cpu_s = 0.0
        self._alerts, self._image_watch = AlertLog("run"), ImageWatch()
        self._seconds: dict[str, int] = {}  # of each topic's last message
        self._final_summary: dict[str, Any] | None = None

    def feed(self, message: wire.Message | Sequence[Any]) -> list[wire.Message]:
        """Take one input message, or its frames, and return the products that it completes.

        A malformed message is counted, logged and skipped. `end` finishes the run. The pulses'
        array is not copied, and may be read until their fixes have come, so do not reuse it.
        """
        item = decode_input(message)
        if self._ended_by:
            if item is None or isinstance(item, wire.End):
                return []
            raise OnboardError("this run has finished; make a new Processor for more messages")
        if self._began is None and isinstance(item, wire.Pulses):
            self._began = time.perf_counter(), time.process_time()
        products = self._collect(self._group.process(item))
        if isinstance(item, wire.End):
            return products + self._end("end")
        if isinstance(item, wire.Message) and self._seconds.get(item.topic) != item.t_ns // SECOND_NS:
            self._seconds[item.topic] = item.t_ns // SECOND_NS
            self._watch_image()
        return products

    def finish(self) -> list[wire.Message]:
        """Complete what is held, write the files, and return the last products. Harmless if repeated."""
        return [] if self._ended_by else self._end("caller")

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds, as of now."""
        if self._final_summary:
            return self._final_summary
        summary = summarise(
            self._group.statistics(),
            settings=self._settings,
            backend=self._backend.name,
            ended_by=self._ended_by or "",
            wall_s=self._wall_s,
            cpu_s=self._cpu_s,
            alerts=list(self._alerts),
        )
        return summary | {"peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.finish()

    def _watch_image(self) -> None:
        stages = self._group.statistics()
        self._alerts.now_ns = self._group.stages["intake"]._alerts.now_ns
        intake, lines = stages["intake"].entry(), image_lines(stages)
        for cause, cure in self._image_watch.check(intake, lines, all_alerts(stages), lossless=True):
            self._alerts.add(cause, cure)

    def _collect(self, outputs: Iterable[tuple[str, Any]]) -> list[wire.Message]:
        products = [output for _, output in outputs if isinstance(output, wire.Message)]
        for product in products:
            product.seq, product.sent_ns = self._counts[product.topic], time.time_ns()
            self._counts[product.topic] += 1
            if self._files:
                self._files.write(product)
        if self._began:
            self._wall_s = time.perf_counter() - self._began[0]
            self._cpu_s = time.process_time() - self._began[1]
        return products

    def _end(self, ended_by: str) -> list[wire.Message]:
        self._ended_by = ended_by
        try:
            return self._collect(self._group.finish())
        finally:
            self._final_summary = self.summary
            log_if_no_image(self._final_summary)
            if self._files:
                self._files.close(self._final_summary)
