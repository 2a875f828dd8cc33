"""`onboard replay` with `--jobs` or `--cluster`."""

import dataclasses
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sinks.files import Files
from onboard._io.sources import Source
from onboard._io.sources.play import Request, Span, span
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay import front, schedule
from onboard._offline.parallel_replay.joint import Joint
from onboard._offline.parallel_replay.synthesis import SharedSynthesis
from onboard._settings import Settings
from onboard.pipeline import PrefilteredBlock, build_graph
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from onboard.pipeline._statistics import summarise

_LONGEST_TASK_S = 60.0


def replay_in_segments(
    request: Request, source: Source, settings: Settings, out: Path, workers: Workers
) -> dict[str, Any] | None:
    """Write a run's files and return its summary, or do nothing and return None if it cannot be cut."""
    extent = schedule.Extent.of(source, Span.of(source, request.from_s, request.to_s))
    if extent.steps_back and source.level != "prefiltered":
        log.warning("the pulses' clock steps back, so the flight cannot be cut by time; it is played whole")
        return None
    files = Files(out)
    with workers:
        replay = _Replay(request.absolute(), source, settings, files, workers, extent)
        try:
            replay.run()
        except KeyboardInterrupt:
            return replay.close("interrupt")
        except OnboardError as error:
            replay.close("failure")
            raise OnboardError(f"{error}. What was made is in {out}") from None
        return replay.close("end")


class _Replay:
    def __init__(
        self,
        request: Request,
        source: Source,
        settings: Settings,
        files: Files,
        workers: Workers,
        extent: schedule.Extent,
    ) -> None:
        self._whole = front.Segment(uuid.uuid4().hex, request, settings)
        self._source, self._files, self._workers, self._extent = source, files, workers, extent
        self._joint = Joint(front.offset_ns(source, settings))
        # Recorded rows have no segments ahead of them, so they are counted here.
        graph = build_graph(settings, level=source.level)
        here = graph.keys() & ({"intake", "autofocus"} if source.level == "prefiltered" else {"autofocus"})
        self._here = StageGroup(graph, here, Context(settings))
        task_s = min(max(extent.duration_s / workers.count, 1), _LONGEST_TASK_S)
        self._synthesis = SharedSynthesis(settings, workers, task_s)
        self._told = set(source.notes)
        self._segments, self._workers_cpu_s = 0, 0.0
        self._began = time.perf_counter(), time.process_time()

    def run(self) -> None:
        request, shown_s = self._whole.request, time.monotonic()
        recorded = self._source.level == "prefiltered"
        rows = span(self._source, request.from_s, request.to_s) if recorded else self._joined()
        for product in self._synthesis.products(self._through_stages_here(rows)):
            self._files.write(product)
            if time.monotonic() - shown_s > 5:
                shown_s = time.monotonic()
                log.info("%s image lines", f"{self._synthesis.statistics().counters['out']:,}")
        self._tell(self._source.notes)

    def close(self, ended_by: str) -> dict[str, Any]:
        states = self._joint.states | self._here.statistics()
        states["synthesis"] = self._synthesis.statistics()
        summary = summarise(
            states,
            settings=self._whole.settings,
            backend=self._synthesis.backend,
            ended_by=ended_by,
            wall_s=time.perf_counter() - self._began[0],
            cpu_s=time.process_time()
            - self._began[1]
            + self._workers_cpu_s
            + states["synthesis"].entry()["cpu_s"],
        )
        summary |= {"segments": self._segments}
        self._files.close(summary)
        return summary

    def _joined(self) -> Iterator[PrefilteredBlock]:
        joint, extent = self._joint, self._extent
        cutting = schedule.choose_cutting(self._whole, extent, self._workers)
        segments = schedule.segments(self._whole, self._source, extent, cutting)
        for result in self._workers.map(front.process, map(self._with_known_gates, segments)):
            if not joint.fits(result):
                # The range window moves, and the segment set out before that was known.
                self._workers_cpu_s += result.cpu_s
                (result,) = self._workers.map(front.process, [self._with_known_gates(result.segment)])
            self._segments, self._workers_cpu_s = self._segments + 1, self._workers_cpu_s + result.cpu_s
            joint.count(result)
            self._tell(
                [*result.notes, *(alert.text for each in result.at_stop.values() for alert in each.alerts)]
            )
            for product in [*result.attitudes, *joint.detections(result)]:
                self._files.write(product)
            data_s = joint.states["intake"].entry()["data_s"]
            log.info("%.0f of %.0f s of pulses", min(data_s, extent.duration_s), extent.duration_s)
            yield from joint.blocks(result)

    def _with_known_gates(self, segment: front.Segment) -> front.Segment:
        return dataclasses.replace(segment, near_m=self._joint.near_m(segment.lead_ns))

    def _through_stages_here(self, entries: Iterable[Any]) -> Iterator[PrefilteredBlock]:
        if not self._here.stages:
            yield from entries
            return
        *_, last = self._here.stages
        for stage, output in self._here.run(entries):
            if isinstance(output, wire.Message):
                self._files.write(output)
            elif stage == last:
                yield output

    def _tell(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                log.warning("%s", note)
