"""`onboard refocus`: reads the input, chooses the method, runs it and reports."""

import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from onboard._errors import OnboardError
from onboard._kernels.choice import choose
from onboard._parallel import Workers
from onboard._products.files import claim
from onboard._refocus import report
from onboard._refocus.frames import Region
from onboard._refocus.outcome import Outcome, Progress
from onboard._refocus.spool import Stretch, spool
from onboard._refocus.stripmap import refocus_stripmap
from onboard._settings import Settings
from onboard._stages.autofocus.looks import Timing, is_usable
from onboard._stages.base import Context, log
from onboard._stages.graph import Group, Level, upstreams
from onboard._stages.items import BLOCK_NS, Prefiltered
from onboard._version import __version__

Choice = Literal["auto", "contrast", "map-drift", "2d"]

_WIDE_HOPS = 20  # of dwell: enough for map drift to compare looks at several lags
_OURS = ("before.*", "after.*", "error.*", "report.json")


class Front:
    """The stages up to the pre-filter."""

    def __init__(self, settings: Settings, level: Level = "raw") -> None:
        backend, _ = choose(settings.backend)
        graph = upstreams(settings, level)
        self._group = Group(
            graph, graph.keys() - {"mti", "autofocus", "synthesis"}, Context(settings, backend)
        )
        self._to_host = backend.load("memory").to_host

    def blocks(self, entries: Iterable[Any]) -> Iterator[Prefiltered]:
        """The pre-filtered blocks of a source's entries, with their samples on the host."""
        for entry in entries:
            yield from self._kept(self._group.process(entry))
        yield from self._kept(self._group.finish())

    @property
    def notes(self) -> list[str]:
        notes = [note for node in self._group.nodes.values() for note in node.stage.notes]
        lost = self._group.nodes["intake"].stage.lost
        return notes + [f"{lost} pulses are missing from the input"] * bool(lost)

    def _kept(self, outputs: Iterator[tuple[str, Any]]) -> Iterator[Prefiltered]:
        for _, output in outputs:
            if isinstance(output, Prefiltered):
                yield replace(output, data=self._to_host(output.data).copy())


class Refocusing:
    """One run into a folder, which is claimed at once. Both methods return the content of report.json."""

    def __init__(
        self,
        out: Path,
        settings: Settings,
        method: Choice = "auto",
        region: Region | None = None,
        workers: Workers | None = None,
        progress: Progress = lambda step, done, total: None,
    ) -> None:
        claim(out)
        if earlier := next((path for pattern in _OURS for path in out.glob(pattern)), None):
            raise OnboardError(f"{out} holds an earlier run ({earlier.name}); give a new folder as --out")
        self._out, self._method, self._region = out.resolve(), method, region
        self._settings = replace(settings, autofocus=False, keep_complex=False)
        self._workers, self._progress = workers or Workers(), progress
        self._began_s = time.perf_counter()

    def of_gotcha(self, files: list[Path]) -> dict[str, Any]:
        if self._method not in ("auto", "2d"):
            raise OnboardError(f"Gotcha files are spotlight data, which {self._method} cannot focus; use 2d")
        return self._report(self._spotlight(files), {"method": "2d", "notes": []})

    def of_flight(
        self, entries: Iterable[Any], level: Level, expected_s: float, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Of a source's entries, which last about `expected_s`. Its `notes` go into the report."""
        front = Front(self._settings, level)
        with tempfile.TemporaryDirectory(prefix=".echoes-", dir=self._out) as folder:
            stretches = spool(self._counted(front.blocks(entries), expected_s), Path(folder))
            if not stretches:
                raise OnboardError(
                    "the input holds no echoes from flight with a position and a ground height, so there is "
                    "nothing to focus; `onboard inspect` says what it holds"
                )
            method = _suited(stretches[0], self._region) if self._method == "auto" else self._method
            if method == "2d":
                outcome = self._spotlight(lambda: filter(is_usable, (b for s in stretches for b in s.reel())))
            else:
                arguments = self._out, self._settings, self._region, self._workers, self._progress
                outcome = refocus_stripmap(stretches, method, *arguments)
        data_s = sum(stretch.span_s[1] - stretch.span_s[0] for stretch in stretches)
        return self._report(outcome, {"method": method, "data_s": data_s, "notes": [*notes, *front.notes]})

    def _counted(self, blocks: Iterator[Prefiltered], expected_s: float) -> Iterator[Prefiltered]:
        done, total = 0, max(round(expected_s * 1e9 / BLOCK_NS), 1)
        for block in blocks:
            done += block.primary
            self._progress("reading", min(done, total - 1), total)
            yield block
        self._progress("reading", total, total)

    def _spotlight(self, source: Any) -> Outcome:
        from onboard._refocus.spotlight_files import refocus_spotlight

        return refocus_spotlight(
            source, self._out, self._settings, self._region, self._workers, self._progress
        )

    def _report(self, outcome: Outcome, facts: dict[str, Any]) -> dict[str, Any]:
        facts |= {"wall_s": time.perf_counter() - self._began_s, "version": __version__}
        return report.write(self._out, outcome, facts | {"settings": msgspec.structs.asdict(self._settings)})


def _suited(stretch: Stretch, region: Region | None) -> Literal["contrast", "map-drift", "2d"]:
    if stretch.sensor.spot or region is not None:
        log.info("the method is 2d, for a %s", "steered beam" if stretch.sensor.spot else "single patch")
        return "2d"
    timing = Timing.of(stretch.sensor, stretch.speed_mps)
    wide = timing.dwell_s >= _WIDE_HOPS * timing.hop_s
    log.info("the method is %s", "map-drift, for a wide beam" if wide else "contrast, for a narrow beam")
    return "map-drift" if wide else "contrast"
