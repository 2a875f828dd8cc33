"""The two strip-map methods from end to end: estimate the path's error, and image before and after."""

import logging
import math
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry import beam as rays
from onboard._geometry.terrain import Terrain
from onboard._io.sinks import mosaic, quicklook
from onboard._io.sinks.strips import StripFolder
from onboard._kernels.choice import choose
from onboard._machine import cores
from onboard._offline.parallel_replay import SharedSynthesis
from onboard._offline.refocus.job import RefocusJob, RefocusResult, Region, region_centre_m, with_progress
from onboard._offline.refocus.spool import PoseSample, StoredLeg, read_blocks
from onboard._offline.stripmap import geocode
from onboard._offline.stripmap.estimate import Method, estimate, join
from onboard._offline.stripmap.fit import PathErrorFit
from onboard._offline.stripmap.frames import FrameLayout, RangeDopplerFrame, UnsuitableFlightError, lay_out
from onboard._settings import Settings
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.looks import LookTiming, seconds
from onboard._stages.imaging import predict
from onboard._stages.imaging.findings import NOTHING_IMAGED
from onboard._stages.imaging.swath import find_swath
from onboard.pipeline import PrefilteredBlock, Sensor, build_graph
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup

_FRAME_HOPS, _OVERLAP_HOPS = 192, 64  # of the frames in which the error is estimated
_SYNTHESIS_TASK_S = 10.0
_MOST_THREADS = 8  # each holds a tile in memory
_TOO_SHORT = (
    f"{NOTHING_IMAGED}: no unbroken stretch of echoes is long enough to image; "
    "give a longer span, a coarser --resolution or fewer --looks"
)
_Span = tuple[float, float]  # in seconds from the sensor's epoch


@dataclass(frozen=True)
class LegEstimate:
    """A leg's correction, None if nothing was found, and the fits of its frames."""

    leg: StoredLeg
    correction: PathCorrection | None
    fits: list[PathErrorFit]


def refocus_stripmap(legs: list[StoredLeg], method: Method, job: RefocusJob) -> RefocusResult:
    """Write before.tif, after.tif and their pictures."""
    out = job.out
    if job.region is not None:
        legs = [_leg_near(legs, job.region, Context(job.settings).terrain)]
    imager = StripmapImager(legs, method, job)  # first, since it may refuse
    estimates = list(estimate_errors(legs, method, job))
    found = any(each.correction for each in estimates)
    before = after = imager.write(out / "before", [None] * len(legs))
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
    if any(sample.pose.coasting for leg in legs for sample in leg.poses):
        job.alerts.add("the GPS was out for a time, so the ground lit then or just before may be misplaced")
    return RefocusResult(found, _error_table(estimates, figures["directions"] == 1), figures)


def _leg_near(legs: list[StoredLeg], region: Region, terrain: Terrain | None) -> StoredLeg:
    """The part of the flight in which the beam first lit a region."""
    for leg in legs:
        reach_m = region[2] + 0.75 * leg.sensor.az_beamwidth_rad * leg.sensor.ranges_m[-1]
        times_s = []
        for sample in leg.poses:
            if swath := find_swath(leg.sensor, sample.pose, sample.beam, terrain):
                line_m = np.linspace(swath.points_m[0], swath.points_m[-1], 256)
                apart_m = line_m - region_centre_m(region, sample.pose, terrain)
                along_m, across_m, _ = sample.pose.axes @ apart_m[np.argmin(np.sum(apart_m**2, axis=1))]
                if abs(along_m) < reach_m + sample.pose.speed_mps and abs(across_m) < region[2] / 2 + 50:
                    times_s.append(sample.t_s)
                elif times_s:
                    break
        if times_s:
            return leg.during(times_s[0] - 1, times_s[-1] + 1)
    raise OnboardError("the beam never lit --region; give the latitude and longitude of a place in the swath")


def estimate_errors(legs: list[StoredLeg], method: Method, job: RefocusJob) -> Iterator[LegEstimate]:
    """In frames that depend on the flight alone, so that any number of workers give one result."""
    timings = [LookTiming.of(leg.sensor, leg.speed_mps) for leg in legs]
    spans_s = [_spans_s(leg, timing) for leg, timing in zip(legs, timings, strict=True)]
    tasks = [
        (leg.files(*span_s), method, timing, span_s, job.settings)
        for leg, timing, spans in zip(legs, timings, spans_s, strict=True)
        for span_s in spans
    ]
    results = job.workers.map(_estimate_frame, tasks)
    remaining = iter(list(with_progress(results, len(tasks), "estimating the error", job.progress)))
    for leg, timing, spans in zip(legs, timings, spans_s, strict=True):
        fits = list(islice(remaining, len(spans)))
        yield LegEstimate(leg, join(fits, timing.hop_s) if any(fit.found for fit in fits) else None, fits)


def _spans_s(leg: StoredLeg, timing: LookTiming) -> list[_Span]:
    (first_s, last_s), overlap_s = leg.span_s, _OVERLAP_HOPS * timing.hop_s
    count = max(round((last_s - first_s - overlap_s) / (_FRAME_HOPS * timing.hop_s - overlap_s)), 1)
    starts_s = np.linspace(first_s, last_s - overlap_s, count + 1).tolist()
    return [(starts_s[k], starts_s[k + 1] + overlap_s) for k in range(count)]


def _estimate_frame(task: tuple[list[Path], Method, LookTiming, _Span, Settings]) -> PathErrorFit:
    files, method, timing, span_s, settings = task
    return estimate(_within(files, span_s), method, timing, span_s, Context(settings).terrain)


def _within(files: list[Path], span_s: _Span) -> list[PrefilteredBlock]:
    return [
        block for block in read_blocks(files) if block.rows and span_s[0] <= seconds(block)[0] <= span_s[1]
    ]


class StripmapImager:
    """Images legs with any corrections: in range-Doppler frames for map drift, where they suit."""

    def __init__(self, legs: list[StoredLeg], method: Method, job: RefocusJob) -> None:
        self.figures: dict[str, float | int | str] = {}  # what made the image, its resolution and looks
        self._legs, self._job = legs, job
        self._layouts: list[FrameLayout] = []
        try:
            if method == "map-drift":
                self._layouts = [lay_out(leg, job.settings, job.region, job.alerts.add) for leg in legs]
        except UnsuitableFlightError as reason:
            job.alerts.add(f"{reason}, so the images are made by back-projection, not range-Doppler frames")
        _refuse_hopeless(legs, job.settings, within_limits=bool(self._layouts))

    def write(self, stem: Path, corrections: list[PathCorrection | None]) -> float:
        """Write `stem`.tif and `stem`.png, and return the image's contrast."""
        with tempfile.TemporaryDirectory(prefix=f".{stem.name}-", dir=stem.parent) as scratch:
            folder, step = Path(scratch), f"imaging {stem.name}"
            strips, moments = StripFolder(folder / "strips", np.float32), np.zeros(3)
            for product in (self._in_frames if self._layouts else self._by_synthesis)(corrections, step):
                if isinstance(product, wire.Grid):
                    strips.describe(product)
                elif isinstance(product, wire.Image):
                    strips.add(product)
                    power = product.array[np.isfinite(product.array)].astype(float)
                    moments += len(power), power.sum(), power @ power
            if not moments[1]:
                told = [each.text for each in self._job.alerts if each.cause.startswith(NOTHING_IMAGED)]
                raise OnboardError(told[-1] if told else _TOO_SHORT)
            cogs = list(mosaic.write_images(strips.flown, folder))
            stem.with_suffix(".png").write_bytes(quicklook.render(quicklook.shade(cogs[0]), []))
            for cog in cogs:
                cog.path.replace(stem.with_name(cog.path.name.replace("image", stem.name)))
        return math.sqrt(max(moments[0] * moments[2] / moments[1] ** 2 - 1, 0))

    def _in_frames(self, corrections: list[PathCorrection | None], step: str) -> Iterator[wire.Message]:
        workers = self._job.workers
        threads = self._job.settings.threads or (1 if workers.count > 1 else min(cores(), _MOST_THREADS))
        tasks = [
            (strip, frame, channel, correction and correction.during(*frame.span_s), threads)
            for strip, (layout, correction) in enumerate(zip(self._layouts, corrections, strict=True))
            for frame in layout.frames
            for channel in self._legs[strip].channels
        ]
        yield from (layout.grid(strip) for strip, layout in enumerate(self._layouts))
        yield from with_progress(workers.map(_image_frame, tasks), len(tasks), step, self._job.progress)
        first = self._layouts[0]
        self.figures = {"imaged_by": "range-Doppler", "resolution_m": round(first.resolution_m, 3)}
        self.figures |= {"looks": first.frames[0].looks.count, "pixel_m": first.frames[0].grid.pixel_m}

    def _by_synthesis(self, corrections: list[PathCorrection | None], step: str) -> Iterator[wire.Message]:
        job, told = self._job, {alert.text for alert in self._job.alerts}
        files = [(path, c) for leg, c in zip(self._legs, corrections, strict=True) for path in leg.paths]
        blocks = (
            correction.apply(block) if correction else block
            for path, correction in with_progress(files, len(files), step, job.progress)
            for block in read_blocks([path])
        )

        def is_new(record: logging.LogRecord) -> bool:
            return record.getMessage() not in told

        settings = replace(job.settings, autofocus=True)  # so that synthesis does not advise it
        log.addFilter(is_new)  # synthesis raises the same alerts for the images before and after
        try:
            if job.workers.count > 1:
                shared = SharedSynthesis(settings, job.workers, _SYNTHESIS_TASK_S)
                yield from shared.products(blocks)
                statistics = shared.statistics()
            else:
                context = Context(settings, choose(settings.backend)[0])
                group = StageGroup(build_graph(job.settings), ["synthesis"], context)
                yield from (product for _, product in group.run(blocks))
                statistics = group.statistics()["synthesis"]
        finally:
            log.removeFilter(is_new)
        for alert in statistics.alerts:
            job.alerts.keep(alert)
        self.figures = {"imaged_by": "back-projection"}
        gauges = statistics.gauges
        self.figures |= {key: gauges[key] for key in ("resolution_m", "looks", "pixel_m") if key in gauges}


def _refuse_hopeless(legs: list[StoredLeg], settings: Settings, within_limits: bool) -> None:
    """Raise `OnboardError` if no pose can be imaged. Range-Doppler frames are always `within_limits`."""
    terrain, reasons = Context(settings).terrain, []
    for leg in legs:
        passband_hz = leg.pulse_hz / 2 if leg.filtered else math.inf
        for sample in leg.poses:
            found = predict(
                leg.sensor, leg.pulse_hz, sample.pose, settings, terrain, sample.beam, None, passband_hz
            )
            if not (found and found[0].fatal) or (found[0].beyond_limit and within_limits):
                return
            reasons.append(found[0])
    raise OnboardError(reasons[0].text)


def _image_frame(task: tuple[int, RangeDopplerFrame, str, PathCorrection | None, int]) -> wire.Image:
    strip, frame, channel, correction, threads = task
    blocks = [block for block in _within(frame.files, frame.span_s) if block.channel == channel]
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


def _error_table(estimates: list[LegEstimate], narrow: bool) -> dict[str, np.ndarray]:
    """The error through time: along the line of sight to mid-swath and, for a wide swath, on each axis."""
    times_ns, parts = [], []
    for each in estimates:
        leg, poses = each.leg, each.leg.poses
        hop_s = LookTiming.of(leg.sensor, leg.speed_mps).hop_s
        t_s = hop_s * np.arange(math.ceil(poses[0].t_s / hop_s), math.floor(poses[-1].t_s / hop_s) + 1)
        error_m = error_mps2 = np.zeros((len(t_s), 3))
        if each.correction:
            error_m = each.correction.at(t_s)[0]
            earlier_mps, later_mps = (each.correction.at(t_s + step_s)[1] for step_s in (-hop_s, hop_s))
            error_mps2 = (later_mps - earlier_mps) / (2 * hop_s)
        axes = np.array([np.vstack([_mid_swath_los(leg.sensor, at), at.pose.axes]) for at in poses])
        place = np.interp(t_s, [sample.t_s for sample in poses], np.arange(len(poses))).round().astype(int)
        columns = [np.einsum("tij,tj->ti", axes[place], vectors) for vectors in (error_m, error_mps2)]
        times_ns.append(leg.sensor.epoch_ns + np.rint(t_s * 1e9).astype(np.int64))
        parts.append(np.hstack(columns))
    names = [f"{axis}_{unit}" for unit in ("m", "mps2") for axis in ("sight", "along", "across", "up")]
    table = {"t_ns": np.concatenate(times_ns)} | dict(zip(names, np.concatenate(parts).T, strict=True))
    return {name: table[name] for name in ("t_ns", "sight_m", "sight_mps2")} if narrow else table


def _mid_swath_los(sensor: Sensor, sample: PoseSample) -> np.ndarray:
    """The unit vector from the antenna to mid-swath."""
    pose, beam = sample.pose, sample.beam
    range_m = sensor.ranges_m[sensor.gates // 2, None]
    return (rays.locate(pose, beam.pitch_rad, beam.yaw_rad, range_m, None)[0] - pose.position_m) / range_m
