"""`onboard replay` with `--jobs` or `--cluster`."""

import dataclasses
import heapq
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._extras import require_sarkit
from onboard._io.sinks.files import Files
from onboard._io.sources import ReplaySource
from onboard._io.sources.play import PlayRequest, PulseSpan, span
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay import schedule
from onboard._offline.parallel_replay.merger import SegmentMerger
from onboard._offline.parallel_replay.segment import ReplaySegment, offset_ns, process_segment
from onboard._offline.parallel_replay.synthesis import SharedSynthesis
from onboard._settings import Settings
from onboard._stages.intake import Intake
from onboard.pipeline import PrefilteredBlock, build_graph
from onboard.pipeline._alerts import Alert, log
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from onboard.pipeline._statistics import summarise

_LONGEST_TASK_S = 60.0


def replay_in_segments(
    request: PlayRequest, source: ReplaySource, settings: Settings, out: Path, workers: Workers
) -> dict[str, Any] | None:
    """Write a run's files and return its summary, or do nothing and return None if it cannot be cut."""
    times = schedule.PulseTimeSpan.of(source, PulseSpan.of(source, request.from_s, request.to_s))
    if times.steps_back and source.level != "prefiltered":
        log.warning("the pulses' clock steps back, so the flight cannot be cut by time; it is played whole")
        return None
    if settings.sicd:
        require_sarkit("--sicd")
    files = Files(out)
    with workers:
        replay = _ParallelReplay(request.absolute(), source, settings, files, workers, times)
        try:
            replay.run()
        except KeyboardInterrupt:
            if not replay.has_written:  # the folder stays free for the same command
                raise
            return replay.close("interrupt")
        except OnboardError as error:
            replay.close("failure", str(error))
            raise OnboardError(f"{error}. What was made is in {out}") from None
        return replay.close("end")


class _ParallelReplay:
    def __init__(
        self,
        request: PlayRequest,
        source: ReplaySource,
        settings: Settings,
        files: Files,
        workers: Workers,
        times: schedule.PulseTimeSpan,
    ) -> None:
        self._whole = ReplaySegment(uuid.uuid4().hex, request, settings)
        self._source, self._files, self._workers, self._times = source, files, workers, times
        self._merger = SegmentMerger(offset_ns(source, settings))
        # Recorded rows have no segments ahead of them, so they are counted here.
        graph = build_graph(settings, level=source.level)
        here = graph.keys() & ({"intake", "autofocus"} if source.level == "prefiltered" else {"autofocus"})
        self._local = StageGroup(graph, here, Context(settings))
        task_s = min(max(times.duration_s / workers.count, 1), _LONGEST_TASK_S)
        self._synthesis = SharedSynthesis(settings, workers, task_s)
        self._navigation = Intake(Context(settings))
        self._notes = dict.fromkeys(source.notes)  # of the source, as any worker has read it
        self._logged = set(source.notes)
        self._segments, self._workers_cpu_s, self.has_written = 0, 0.0, False
        self._began = time.perf_counter(), time.process_time()

    def run(self) -> None:
        request, shown_s = self._whole.request, time.monotonic()
        recorded = self._source.level == "prefiltered"
        rows = span(self._source, request.from_s, request.to_s) if recorded else self._merged()
        for product in self._synthesis.products(self._through_local_stages(rows)):
            self._write(product)
            if time.monotonic() - shown_s > 5:
                shown_s = time.monotonic()
                log.info("%s image lines", f"{self._synthesis.statistics().counters['out']:,}")
        self._log_alerts(self._source.notes)

    def close(self, ended_by: str, failure: str | None = None) -> dict[str, Any]:
        statistics = self._merger.statistics | self._local.statistics()
        statistics["synthesis"] = self._synthesis.statistics()
        workers_cpu_s = self._workers_cpu_s + statistics["synthesis"].entry()["cpu_s"]
        summary = summarise(
            statistics,
            settings=self._whole.settings,
            backend=self._synthesis.backend,
            ended_by=ended_by,
            wall_s=time.perf_counter() - self._began[0],
            cpu_s=time.process_time() - self._began[1] + workers_cpu_s,
            alerts=[Alert(source="replay", cause=note) for note in self._notes],
            failure=failure,
        )
        summary["segments"] = self._segments
        self._files.close(summary)
        return summary

    def _write(self, product: wire.Message) -> None:
        self.has_written = True
        self._files.write(product)

    def _merged(self) -> Iterator[PrefilteredBlock]:
        merger, times = self._merger, self._times
        segmentation = schedule.choose_segmentation(self._whole, times, self._workers)
        segments = schedule.segments(self._whole, self._source, times, segmentation, self._navigation)
        for result in self._workers.map(process_segment, map(self._with_known_gates, segments)):
            if not merger.fits(result):
                # The range window moves, and the segment was started before that was known.
                self._workers_cpu_s += result.cpu_s
                (result,) = self._workers.map(process_segment, [self._with_known_gates(result.segment)])
            self._segments, self._workers_cpu_s = self._segments + 1, self._workers_cpu_s + result.cpu_s
            merger.add_statistics(result)
            self._log_alerts(result.notes)
            for product in heapq.merge(
                result.attitudes, merger.detections(result), key=lambda each: each.t_ns
            ):
                self._write(product)
            data_s = merger.statistics["intake"].entry()["data_s"]
            log.info("%.0f of %.0f s of pulses", min(data_s, times.duration_s), times.duration_s)
            yield from merger.blocks(result)

    def _with_known_gates(self, segment: ReplaySegment) -> ReplaySegment:
        return dataclasses.replace(segment, near_m=self._merger.near_m(segment.warm_up_ns))

    def _through_local_stages(self, entries: Iterable[Any]) -> Iterator[PrefilteredBlock]:
        if not self._local.stages:
            yield from entries
            return
        *_, last = self._local.stages
        for stage, output in self._local.run(entries):
            if isinstance(output, wire.Message):
                self._write(output)
            elif stage == last:
                yield output

    def _log_alerts(self, notes: list[str]) -> None:
        """Log the source's notes and the workers' alerts, unless this process has done so already."""
        self._notes |= dict.fromkeys(notes)
        self._logged |= {alert.text for alert in self._navigation.statistics().alerts}
        alerts = (alert.text for each in self._merger.statistics.values() for alert in each.alerts)
        for text in [*notes, *alerts]:
            if text not in self._logged:
                self._logged.add(text)
                log.warning("%s", text)
