"""`onboard refocus`: reads the input, chooses the method, runs it and reports."""

import dataclasses
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

from msgspec.structs import asdict, replace

from onboard._errors import OnboardError
from onboard._io.sinks.files import claim
from onboard._io.sources import ReplaySource, play
from onboard._kernels.choice import choose
from onboard._offline.cphd.reader import CphdChannel
from onboard._offline.cphd.spot import gather_spot
from onboard._offline.cphd.strip import CphdStrip
from onboard._offline.refocus import report
from onboard._offline.refocus.job import RefocusJob, RefocusResult, Region
from onboard._offline.refocus.spool import StoredLeg, read_blocks, store_legs
from onboard._offline.spotlight import gotcha
from onboard._offline.spotlight.aperture import gather
from onboard._offline.spotlight.method import refocus_spotlight
from onboard._offline.stripmap.method import refocus_stripmap
from onboard._settings import Settings
from onboard._stages.autofocus.looks import LookTiming
from onboard._stages.prefilter import Prefilter
from onboard._version import __version__
from onboard.pipeline import PrefilteredBlock, build_graph
from onboard.pipeline._alerts import AlertLog, log
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import Level, lineage
from onboard.pipeline._group import StageGroup

MethodChoice = Literal["auto", "contrast", "map-drift", "2d"]

_WIDE_HOPS = 20  # of dwell: enough for map drift to compare looks at several lags
_OUTPUT_FILES = ("before.*", "after.*", "error.*", "report.json")


class PrefilterChain:
    """The stages from intake to the pre-filter, in this process."""

    def __init__(self, settings: Settings, level: Level = "raw") -> None:
        backend, reason = choose(settings.backend)
        log.info("back end %s (%s)", backend.name, reason)
        graph, last = build_graph(settings, level=level), "intake" if level == "prefiltered" else "prefilter"
        self._group = StageGroup(graph, lineage(graph, last), Context(settings, backend))
        self._to_host = backend.memory.to_host

    def blocks(self, entries: Iterable[Any]) -> Iterator[PrefilteredBlock]:
        """The pre-filtered blocks of a source's entries, with their samples on the host."""
        for _, output in self._group.run(entries):
            if isinstance(output, PrefilteredBlock):
                yield replace(output, data=self._to_host(output.data).copy())

    def copy_alerts(self, alerts: AlertLog) -> None:
        """Enter the stages' alerts, which they have logged, and one for any lost pulses."""
        for statistics in self._group.statistics().values():
            for alert in statistics.alerts:
                alerts.keep(alert)
        if lost := self._group.stages["intake"].counters["lost"]:
            alerts.add(f"{lost} pulses are missing from the input")


class RefocusRun:
    """One run into a folder, which is claimed at once. Each method returns the content of report.json."""

    def __init__(self, job: RefocusJob, method: MethodChoice) -> None:
        self._lock = claim(job.out)
        if earlier := next((path for pattern in _OUTPUT_FILES for path in job.out.glob(pattern)), None):
            raise OnboardError(f"{job.out} holds an earlier run ({earlier.name}); give a new folder as --out")
        settings = replace(job.settings, autofocus=False, keep_complex=False, sicd=False)
        self._job = dataclasses.replace(job, out=job.out.resolve(), settings=settings)
        self._method, self._began_s = method, time.perf_counter()

    def of_gotcha(self, files: list[Path]) -> dict[str, Any]:
        if self._method not in ("auto", "2d"):
            raise OnboardError(f"Gotcha files are spotlight data, which {self._method} cannot focus; use 2d")
        return self._report(refocus_spotlight(gotcha.read(files), self._job), {"method": "2d"})

    def of_cphd(self, channel: CphdChannel) -> dict[str, Any]:
        job, data_s = self._job, float(channel.t_ns[-1] - channel.t_ns[0]) / 1e9
        if not channel.steered:
            prefilter = Prefilter(context := Context(job.settings, choose(job.settings.backend)[0]))
            memory, strip = context.backend.memory, CphdStrip(channel, job.settings.weighting, job.alerts.add)
            blocks = (
                filtered.replace(data=memory.to_host(filtered.data))
                for block in strip.blocks()
                for filtered in prefilter.process(block.replace(data=memory.to_device(block.data)))
            )
            result, facts = self._of_blocks(blocks, data_s)
        elif self._method in ("auto", "2d"):
            result, facts = (
                refocus_spotlight(gather_spot(channel, job), job),
                {"method": "2d", "data_s": data_s},
            )
        else:
            raise OnboardError(f"this CPHD holds spotlight data, which {self._method} cannot focus; use 2d")
        return self._report(_timed(result, channel.start_ns), facts | {"channel": channel.name})

    def of_flight(self, source: ReplaySource, from_s: float | None, to_s: float | None) -> dict[str, Any]:
        job, chain = self._job, PrefilterChain(self._job.settings, source.level)
        duration_s = (source.find_end_ns() - source.start_ns) / 1e9

        def blocks() -> Iterator[PrefilteredBlock]:
            for note in source.notes:
                job.alerts.add(note)
            yield from chain.blocks(play.span(source, from_s, to_s))
            for note in source.notes:  # reading may have added some
                job.alerts.add(note)
            chain.copy_alerts(job.alerts)

        result, facts = self._of_blocks(blocks(), min(to_s or duration_s, duration_s) - (from_s or 0))
        # Times count as --from and --to do. Processed pulses are on the navigation's clock already.
        start_ns = source.start_ns + round(job.settings.time_offset_s * 1e9) * (source.level == "raw")
        return self._report(_timed(result, start_ns), facts)

    def _of_blocks(
        self, blocks: Iterator[PrefilteredBlock], expected_s: float
    ) -> tuple[RefocusResult, dict[str, Any]]:
        job = self._job
        with tempfile.TemporaryDirectory(prefix=".echoes-", dir=job.out) as folder:
            if not (legs := store_legs(self._counted(blocks, expected_s), Path(folder))):
                raise OnboardError(
                    "the input holds no echoes from flight with a position and a ground height, so there is "
                    "nothing to focus; `onboard inspect` says what it holds"
                )
            method = _choose_method(legs[0], job.region) if self._method == "auto" else self._method
            if method == "2d":
                stored = read_blocks(path for leg in legs for path in leg.paths)
                aperture = gather(stored, job.region, Context(job.settings).terrain, job.alerts.add)
                result = refocus_spotlight(aperture, job)
            else:
                result = refocus_stripmap(legs, method, job)
        return result, {"method": method, "data_s": sum(leg.span_s[1] - leg.span_s[0] for leg in legs)}

    def _counted(self, blocks: Iterator[PrefilteredBlock], expected_s: float) -> Iterator[PrefilteredBlock]:
        done, total = 0, max(round(expected_s * 1e9 / BLOCK_NS), 1)
        for block in blocks:
            done += block.primary
            self._job.progress("reading", min(done, total - 1), total)
            yield block
        self._job.progress("reading", total, total)

    def _report(self, result: RefocusResult, facts: dict[str, Any]) -> dict[str, Any]:
        facts["notes"] = [alert.text for alert in self._job.alerts]
        facts |= {"wall_s": time.perf_counter() - self._began_s, "version": __version__}
        return report.write(self._job.out, result, facts | {"settings": asdict(self._job.settings)})


def _timed(result: RefocusResult, start_ns: int) -> RefocusResult:
    error = dict(result.error)
    return dataclasses.replace(result, error={"t_s": (error.pop("t_ns") - start_ns) / 1e9} | error)


def _choose_method(leg: StoredLeg, region: Region | None) -> Literal["contrast", "map-drift", "2d"]:
    if leg.sensor.spot or region is not None:
        log.info("the method is 2d, for a %s", "steered beam" if leg.sensor.spot else "single patch")
        return "2d"
    timing = LookTiming.of(leg.sensor, leg.speed_mps)
    wide = timing.dwell_s >= _WIDE_HOPS * timing.hop_s
    log.info("the method is %s", "map-drift, for a wide beam" if wide else "contrast, for a narrow beam")
    return "map-drift" if wide else "contrast"
