"""The two strip-map methods from end to end: estimate the path's error, and image before and after."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry import beam as rays
from onboard._geometry.terrain import Terrain
from onboard._io.sinks import mosaic, quicklook
from onboard._io.sinks.strips import Strips
from onboard._kernels.choice import choose
from onboard._machine import cores
from onboard._offline.cluster import Workers
from onboard._offline.parallel_replay import SharedSynthesis
from onboard._offline.refocus.job import Job, Outcome, Progress, Region, region_centre_m
from onboard._offline.refocus.spool import Reel, Stretch
from onboard._offline.stripmap import geocode
from onboard._offline.stripmap.estimate import Method, estimate, join
from onboard._offline.stripmap.frames import Frame, Layout, Unsuitable, lay_out
from onboard._settings import Settings
from onboard._stages.autofocus.correction import Correction
from onboard._stages.autofocus.fit import Fit
from onboard._stages.autofocus.looks import Timing, seconds
from onboard._stages.synthesis import Synthesis
from onboard._stages.synthesis.strip import find_swath
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context

_FRAME_HOPS, _OVERLAP_HOPS = 192, 64  # of the frames in which the error is estimated
_SYNTHESIS_TASK_S = 10.0
_MOST_THREADS = 8  # each holds a tile in memory


@dataclass(frozen=True)
class Estimate:
    """A stretch's correction, None if nothing was found, and the fits of its frames."""

    stretch: Stretch
    correction: Correction | None
    fits: list[Fit]


def refocus_stripmap(stretches: list[Stretch], method: Method, job: Job) -> Outcome:
    """Write before.tif, after.tif and their pictures."""
    out = job.out
    if job.region is not None:
        stretches = [_near(stretches, job.region, Context(job.settings).terrain)]
    estimates = list(estimate_errors(stretches, method, job.settings, job.workers, job.progress))
    found = any(each.correction for each in estimates)
    imager = Imager(stretches, method, job.settings, job.region, job.workers, job.progress)
    before = after = imager.write(out / "before", [None] * len(stretches))
    if found:
        after = imager.write(out / "after", [each.correction for each in estimates])
    else:
        for path in [out / "before.png", out / "before.tif", *out.glob("before-[0-9]*.tif")]:
            shutil.copyfile(path, out / path.name.replace("before", "after"))
    fits = [fit for each in estimates for fit in each.fits]
    figures: dict[str, float | int | str] = {
        "contrast_before": before,
        "contrast_after": after,
        "frames": len(fits),
        "frames_corrected": sum(fit.found for fit in fits),
        "directions": max(fit.directions for fit in fits),
        **imager.figures,
    }
    notes = imager.notes
    if any(mark.pose.coasting for stretch in stretches for mark in stretch.marks):
        notes.append("the GPS was out for a time; the ground lit then, and shortly before, may be misplaced")
        log.warning("%s", notes[-1])
    return Outcome(found, _table(estimates, figures["directions"] == 1), figures, notes)


def _near(stretches: list[Stretch], region: Region, terrain: Terrain | None) -> Stretch:
    """The part of the flight in which the beam first lit a region."""
    for stretch in stretches:
        reach_m = region[2] + 0.75 * stretch.sensor.az_beamwidth_rad * stretch.sensor.ranges_m[-1]
        times_s = []
        for mark in stretch.marks:
            if swath := find_swath(stretch.sensor, mark.pose, mark.beam, terrain):
                line_m = np.linspace(swath.points_m[0], swath.points_m[-1], 256)
                apart_m = line_m - region_centre_m(region, mark.pose, terrain)
                along_m, across_m, _ = mark.pose.axes @ apart_m[np.argmin(np.sum(apart_m**2, axis=1))]
                if abs(along_m) < reach_m + mark.pose.speed_mps and abs(across_m) < region[2] / 2 + 50:
                    times_s.append(mark.t_s)
                elif times_s:
                    break
        if times_s:
            return stretch.during(times_s[0] - 1, times_s[-1] + 1)
    raise OnboardError("the beam never lit --region; give the latitude and longitude of a place in the swath")


def estimate_errors(
    stretches: list[Stretch], method: Method, settings: Settings, workers: Workers, progress: Progress
) -> Iterator[Estimate]:
    """In frames that depend on the flight alone, so that any number of workers give one result."""
    timings = [Timing.of(stretch.sensor, stretch.speed_mps) for stretch in stretches]
    spans_s = [_spans_s(stretch, timing) for stretch, timing in zip(stretches, timings, strict=True)]
    tasks = [
        (stretch.reel(*span_s), method, timing, span_s, settings)
        for stretch, timing, spans in zip(stretches, timings, spans_s, strict=True)
        for span_s in spans
    ]
    progress("estimating the error", 0, len(tasks))
    results = enumerate(workers.map(_estimate_frame, tasks), start=1)
    for stretch, timing, spans in zip(stretches, timings, spans_s, strict=True):
        fits = []
        for _, (done, fit) in zip(spans, results, strict=False):
            fits.append(fit)
            progress("estimating the error", done, len(tasks))
        yield Estimate(stretch, join(fits, timing.hop_s) if any(fit.found for fit in fits) else None, fits)


def _spans_s(stretch: Stretch, timing: Timing) -> list[tuple[float, float]]:
    (first_s, last_s), overlap_s = stretch.span_s, _OVERLAP_HOPS * timing.hop_s
    count = max(round((last_s - first_s - overlap_s) / (_FRAME_HOPS * timing.hop_s - overlap_s)), 1)
    starts_s = np.linspace(first_s, last_s - overlap_s, count + 1).tolist()
    return [(starts_s[k], starts_s[k + 1] + overlap_s) for k in range(count)]


def _estimate_frame(task: tuple[Reel, Method, Timing, tuple[float, float], Settings]) -> Fit:
    reel, method, timing, span_s, settings = task
    return estimate(_within(reel, span_s), method, timing, span_s, Context(settings).terrain)


def _within(reel: Reel, span_s: tuple[float, float]) -> list[PrefilteredBlock]:
    return [block for block in reel if block.rows and span_s[0] <= seconds(block)[0] <= span_s[1]]


class Imager:
    """Images stretches with any corrections: in range-Doppler frames for map drift, where they suit.

    Attributes:
        figures: What made the image, and its resolution and looks.
    """

    def __init__(
        self,
        stretches: list[Stretch],
        method: Method,
        settings: Settings,
        region: Region | None,
        workers: Workers,
        progress: Progress,
    ) -> None:
        self.notes: list[str] = []
        self.figures: dict[str, float | int | str] = {}
        self._stretches, self._settings = stretches, settings
        self._workers, self._progress = workers, progress
        self._layouts: list[Layout] = []
        try:
            if method == "map-drift":
                self._layouts = [lay_out(stretch, settings, region, self._note) for stretch in stretches]
        except Unsuitable as reason:
            self._note(f"{reason}, so the images are made by back-projection, not in range-Doppler frames")

    def write(self, stem: Path, corrections: list[Correction | None]) -> float:
        """Write `stem`.tif and `stem`.png, and return the image's contrast."""
        with tempfile.TemporaryDirectory(prefix=f".{stem.name}-", dir=stem.parent) as scratch:
            folder, step = Path(scratch), f"imaging {stem.name}"
            strips, moments = Strips(folder / "strips", np.float32), np.zeros(3)
            for product in (self._in_frames if self._layouts else self._by_synthesis)(corrections, step):
                if isinstance(product, wire.Grid):
                    strips.describe(product)
                elif isinstance(product, wire.Image):
                    strips.add(product)
                    power = product.array[np.isfinite(product.array)].astype(float)
                    moments += len(power), power.sum(), power @ power
            if not moments[1]:
                raise OnboardError(
                    "no ground was imaged: the flight is shorter than one aperture, or its range window "
                    "misses the ground; give a coarser --resolution or fewer --looks, and check the heights"
                )
            cogs = mosaic.write_images(strips.flown, folder)
            stem.with_suffix(".png").write_bytes(quicklook.render(cogs[0], []))
            for cog in cogs:
                cog.path.replace(stem.with_name(cog.path.name.replace("image", stem.name)))
        return math.sqrt(max(moments[0] * moments[2] / moments[1] ** 2 - 1, 0))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            log.warning("%s", text)

    def _in_frames(self, corrections: list[Correction | None], step: str) -> Iterator[wire.Message]:
        threads = self._settings.threads or (1 if self._workers.count > 1 else min(cores(), _MOST_THREADS))
        tasks = [
            (strip, frame, channel, correction and correction.during(*frame.span_s), threads)
            for strip, (layout, correction) in enumerate(zip(self._layouts, corrections, strict=True))
            for frame in layout.frames
            for channel in self._stretches[strip].channels
        ]
        yield from (layout.grid(strip) for strip, layout in enumerate(self._layouts))
        self._progress(step, 0, len(tasks))
        for done, lines in enumerate(self._workers.map(_image_frame, tasks), start=1):
            yield lines
            self._progress(step, done, len(tasks))
        first = self._layouts[0]
        self.figures = {"imaged_by": "range-Doppler", "resolution_m": round(first.resolution_m, 3)}
        self.figures |= {"looks": first.frames[0].looks.count, "pixel_m": first.frames[0].grid.pixel_m}

    def _by_synthesis(self, corrections: list[Correction | None], step: str) -> Iterator[wire.Message]:
        def blocks() -> Iterable[PrefilteredBlock]:
            files = [(path, c) for s, c in zip(self._stretches, corrections, strict=True) for path in s.paths]
            for done, (path, correction) in enumerate(files):
                self._progress(step, done, len(files))
                yield from map(correction.apply, Reel((path,))) if correction else Reel((path,))
            self._progress(step, len(files), len(files))

        if self._workers.count > 1:
            shared = SharedSynthesis(self._settings, self._workers, _SYNTHESIS_TASK_S)
            yield from shared.products(blocks())
            state = shared.statistics().entry()
        else:
            stage = Synthesis(Context(self._settings, choose(self._settings.backend)[0]))
            yield from (product for block in blocks() for product in stage.process(block))
            yield from stage.finish()
            state = stage.statistics().entry()
        self.notes += [note for note in state["notes"] if note not in self.notes]
        self.figures = {"imaged_by": "back-projection"}
        self.figures |= {key: state[key] for key in ("resolution_m", "looks", "pixel_m") if key in state}


def _image_frame(task: tuple[int, Frame, str, Correction | None, int]) -> wire.Image:
    strip, frame, channel, correction, threads = task
    blocks = [block for block in _within(frame.reel, frame.span_s) if block.channel == channel]
    return wire.Image(
        t_ns=frame.sensor.epoch_ns + round(frame.span_s[1] * 1e9),
        strip=strip,
        line=frame.lines.start,
        lines=len(frame.lines),
        pixels=frame.pixels,
        channel=channel,  # type: ignore[arg-type]
        flags=[],
        array=geocode.image(frame, list(map(correction.apply, blocks)) if correction else blocks, threads),
    )


def _table(estimates: list[Estimate], narrow: bool) -> dict[str, np.ndarray]:
    """The error through time: along the sight to mid-swath and, unless the swath is narrow, on each axis."""
    times_ns, parts = [], []
    for each in estimates:
        stretch, marks = each.stretch, each.stretch.marks
        hop_s = Timing.of(stretch.sensor, stretch.speed_mps).hop_s
        t_s = hop_s * np.arange(math.ceil(marks[0].t_s / hop_s), math.floor(marks[-1].t_s / hop_s) + 1)
        error_m = error_mps2 = np.zeros((len(t_s), 3))
        if each.correction:
            error_m = each.correction.at(t_s)[0]
            earlier_mps, later_mps = (each.correction.at(t_s + step_s)[1] for step_s in (-hop_s, hop_s))
            error_mps2 = (later_mps - earlier_mps) / (2 * hop_s)
        axes = np.array([np.vstack([_sight(stretch, k), mark.pose.axes]) for k, mark in enumerate(marks)])
        place = np.interp(t_s, [mark.t_s for mark in marks], np.arange(len(marks))).round().astype(int)
        columns = [np.einsum("tij,tj->ti", axes[place], vectors) for vectors in (error_m, error_mps2)]
        times_ns.append(stretch.sensor.epoch_ns + np.rint(t_s * 1e9).astype(np.int64))
        parts.append(np.hstack(columns))
    names = [f"{axis}_{unit}" for unit in ("m", "mps2") for axis in ("sight", "along", "across", "up")]
    table = {"t_ns": np.concatenate(times_ns)} | dict(zip(names, np.concatenate(parts).T, strict=True))
    return {name: table[name] for name in ("t_ns", "sight_m", "sight_mps2")} if narrow else table


def _sight(stretch: Stretch, mark: int) -> np.ndarray:
    """The unit vector from the antenna to mid-swath."""
    pose, beam = stretch.marks[mark].pose, stretch.marks[mark].beam
    range_m = stretch.sensor.ranges_m[stretch.sensor.gates // 2, None]
    return (rays.locate(pose, beam.pitch_rad, beam.yaw_rad, range_m, None)[0] - pose.position_m) / range_m
