"""A finished run, read from its folder.

A recording is first written out as such a folder, so that its image too is read tile by tile and never held.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec
from pyproj.exceptions import ProjError

from onboard import wire
from onboard._display.flight_map import FlightMap
from onboard._display.frames import target_fields
from onboard._display.rasters import RasterFile
from onboard._display.reconstruction import reconstruct
from onboard._display.timeline import Timeline
from onboard._errors import OnboardError
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.image_files import STRIPS, ImageSink
from onboard._io.sinks.mosaic import write_images
from onboard._io.sinks.sink import Sink
from onboard._io.sinks.summary import SummarySink
from onboard._io.sinks.timeline import TimelineSink, read_timeline
from onboard._io.sources import is_recording
from onboard.pipeline._alerts import Alert, log

_TIMELINE, _SUMMARY = TimelineSink.names[0], SummarySink.names[0]
_STRIP_NAME = re.compile(r"strip-(\d+)-\w+?(?:-from-(\d+))?\.tif")


class _RecordingFigures(msgspec.Struct):
    files: list[str] = []


class RunOutcome(msgspec.Struct):
    """What the page needs of summary.json. `notes` are the alerts, as release 0.1.0 kept them."""

    ended_by: str
    failure: str | None = None
    no_image: str | None = None
    backend: str | None = None
    alerts: list[Alert] | None = None
    notes: list[str] = []
    stages: dict[str, dict[str, Any]] = {}
    recording: _RecordingFigures | None = None


class StoredRun:
    """`scratch` is an empty folder that lasts as long as this does.

    Attributes:
        outcome: None if the run never finished its files.
        notes: What the user should know of the files' state.
        attitudes, healths: Each product with its time on the time line, in that order.
        tracks: Each one's last detection, as the page takes it.
        track_reports: All that came on the topic `tracks`, likewise.
        recording: Where its pulses are, if they were kept.

    Raises:
        OnboardError: if `path` is neither a run's folder nor its recording.
    """

    def __init__(self, path: Path, scratch: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.outcome: RunOutcome | None = None
        self.recording: Path | None = None
        folder = self._unpack(path, scratch) if is_recording(path) else self._check_folder(path)
        self.mosaics = self._rasters(
            {each: None for each in sorted(folder.glob("image*.tif")) if _is_mosaic(each)}
        )
        names = filter(None, (_STRIP_NAME.fullmatch(each.name) for each in (folder / STRIPS).glob("*.tif")))
        order = sorted((int(name[1]), int(name[2] or 0), name[0]) for name in names)
        self.strips = self._rasters({folder / STRIPS / name: number for number, _, name in order})
        self.map = FlightMap()
        self.timeline = Timeline(self.map)
        self.attitudes: list[tuple[float, wire.Attitude]] = []
        self.healths: list[tuple[float, wire.Health]] = []
        self.tracks: dict[int, dict[str, Any]] = {}
        self.track_reports: list[dict[str, Any]] = []
        self._follow(folder)

    def _check_folder(self, folder: Path) -> Path:
        if not folder.exists():
            raise OnboardError(
                f"there is no {folder}: give a run's folder, its recording, or tcp://HOST:PORT"
            )
        if not any(
            (folder / name).exists() for name in (_SUMMARY, _TIMELINE, STRIPS, "image.tif", "attitude.csv")
        ):
            inner = sorted(folder.glob(f"*/{_SUMMARY}")) if folder.is_dir() else []
            hint = (
                folder.parent if (folder.parent / _SUMMARY).exists() else inner[-1].parent if inner else None
            )
            cure = f"try {hint}" if hint else "give the --out or the --record of one"
            raise OnboardError(f"{folder} is neither a run's folder nor a recording: {cure}")
        if (folder / _SUMMARY).exists():
            text = (folder / _SUMMARY).read_bytes().removeprefix(b"\xef\xbb\xbf")
            self._take_summary(lambda: msgspec.json.decode(text, type=RunOutcome))
        named = self.outcome.recording.files[:1] if self.outcome and self.outcome.recording else []
        places = (
            each
            for name in named
            for each in (folder / Path(name).name, folder.parent / Path(name).name, Path(name))
        )
        self.recording = next(filter(is_recording, places), None)
        return folder

    def _take_summary(self, decode: Callable[[], RunOutcome]) -> None:
        try:
            self.outcome = decode()
        except (msgspec.DecodeError, UnicodeError) as error:
            self.notes.append(f"The run's summary cannot be read: {error}.")

    def _unpack(self, path: Path, scratch: Path) -> Path:
        log.info("reading %s", path)
        self.recording, recording, flight = path, Recording(path), FlightStatistics()
        image, timeline = ImageSink(scratch, flight), TimelineSink(scratch, flight)
        sinks: tuple[Sink, ...] = image, timeline
        topics = {kind.topic for sink in sinks for kind in sink.topics}
        products = unusable = 0
        try:
            for product in map(decode_record, recording.records(lambda topic, _: topic in topics)):
                products += 1
                unusable += isinstance(product, wire.WireError)
                for sink in sinks:
                    try:
                        if isinstance(product, sink.topics):
                            sink.write(product)
                    except OnboardError:  # lines whose grid lies in an earlier part
                        unusable += 1
            timeline.close({})
            if len(image.strips.flown) > 1:
                write_images(image.strips.flown, scratch)
        except OSError as error:
            raise OnboardError(
                f"cannot unpack the image of {path} in {scratch.parent} ({error.strerror}): "
                "set TMPDIR to a folder with room, or open the run's own folder"
            ) from None
        if not products:
            raise OnboardError(
                f"{path} holds no products: make them with `onboard replay {path} --out DIR --hold`"
            )
        if summary := recording.closing and recording.closing.summary:
            self._take_summary(lambda: msgspec.convert(summary, RunOutcome))
        self.notes += [f"The recording is not whole: {fault}." for fault in recording.faults]
        if unusable:
            self.notes.append(f"{unusable:,} of the recording's products cannot be used, and are left out.")
        return scratch

    def _rasters(self, strips: dict[Path, Any]) -> list[RasterFile]:
        rasters = []
        for path, strip in strips.items():
            try:
                rasters.append(RasterFile(path, strip))
            except OnboardError as error:
                self.notes.append(f"{error}.")
        return rasters

    def _products(self, folder: Path) -> Iterator[wire.Message | None]:
        if (folder / _TIMELINE).exists():
            return read_timeline(folder / _TIMELINE)
        self.notes.append(
            f"The folder has no {_TIMELINE}, so the path is unknown and the image's times are estimated."
        )
        return reconstruct(folder, self.strips or self.mosaics[:1], self.notes.append)

    def _follow(self, folder: Path) -> None:
        damaged = 0
        for product in self._products(folder):
            try:
                if product:
                    self._take(product)
            except ProjError:
                product = None
            damaged += product is None
        if damaged:
            self.notes.append(f"{damaged:,} lines of {_TIMELINE} are damaged, and are left out.")
        if outcome := self.outcome:
            bare = [Alert(source="", cause=note) for note in outcome.notes]
            self.timeline.add_closing(bare if outcome.alerts is None else outcome.alerts)
            if self.map.strips and not (self.strips or self.mosaics or outcome.no_image):
                self.notes.append("The run made an image, but image.tif is not there.")
        for products in (self.attitudes, self.healths):
            products.sort(key=lambda entry: entry[0])

    def _take(self, product: wire.Message) -> None:
        self.map.add(product)
        at_s = self.timeline.add(product)
        if isinstance(product, wire.Attitude):
            self.attitudes.append((at_s, product))
        elif isinstance(product, wire.Health):
            self.healths.append((at_s, product))
        elif isinstance(product, wire.Detections):
            for target in product.targets:
                self.tracks[target.track] = target_fields(target, at_s - product.t_ns / 1e9)
        elif isinstance(product, wire.Tracks):
            self.track_reports += [target_fields(each, at_s - product.t_ns / 1e9) for each in product.targets]


def _is_mosaic(path: Path) -> bool:
    return bool(re.fullmatch(r"image(-\d+)?\.tif", path.name))
