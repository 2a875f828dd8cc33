"""Chooses the stages at which two sides can be compared, and compares them in the chain's order.

A stage is compared if one side holds its output, and the other holds that too or the pulses to make it from.
"""

import csv
import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from msgspec.structs import asdict, replace

from onboard import wire
from onboard._comparison import records
from onboard._comparison.drawing import write_picture
from onboard._comparison.images import compare_images
from onboard._comparison.pairing import PulsePairs, PulseRows
from onboard._comparison.pulses import PulseComparison
from onboard._comparison.results import StageComparison, Tolerances
from onboard._comparison.sides import PRODUCTS, STAGES, FolderSide, Side, SourceSide, VectorSide, open_side
from onboard._errors import OnboardError
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.image_files import ComplexImageSink, ImageSink
from onboard._io.sinks.record_files import AttitudeCsvSink, GeoJsonSink
from onboard._io.sinks.sink import Sink
from onboard._io.sources.play import PulseSpan

log = logging.getLogger("onboard")

_SINKS: dict[str, list[type[Sink]]] = {
    "attitude": [AttitudeCsvSink],
    "mti": [GeoJsonSink],
    "synthesis": [ImageSink, ComplexImageSink],
}
_IMAGES, _COMPLEX_IMAGES = ["image.tif", "image-[0-9]*.tif"], ["complex/*.tif"]


def compare(
    paths: tuple[Path, Path], limits: Tolerances, fit: bool, only: str | None, picture: Path | None
) -> tuple[list[StageComparison], list[str]]:
    """What each stage shows, and notes on the whole. Raises `OnboardError` if they cannot be compared."""
    if only not in (None, *STAGES):
        raise OnboardError(f"there is no stage {only}: choose from {', '.join(STAGES)}")
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)  # the stages' alerts concern the flight, and its run has given them
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onboard-")))
        a, b = sides = open_side(paths[0]), open_side(paths[1])
        for side, other in ((a, b), (b, a)):
            if isinstance(side, VectorSide):
                _adapt(other, side)
        found = []
        for stage in _common_stages(a, b, only):
            if stage in PRODUCTS or isinstance(a, FolderSide):
                found.append(_products(stage, a, b, limits, fit, scratch))
            else:
                found.append(_pulses(stage, a, b, limits, fit))
            found[-1].notes[:0] = [
                f"{name}'s output of {stage} is made here, from its pulses and with its settings."
                for name, side in zip("AB", sides, strict=True)
                if stage in side.derived
            ]
        if picture:
            write_picture(picture, found)
        return found, list(_notes(a, b))


def _adapt(side: Side, vectors: VectorSide) -> None:
    """A flight is cut to the span that the vectors state, and takes their settings if it has none."""
    if isinstance(side, FolderSide) and vectors.span != PulseSpan():
        raise OnboardError(f"{vectors.path} holds only a span: compare it with the run's recording")
    if isinstance(side, SourceSide):
        side.span = vectors.span
        if vectors.settings and not side.source.settings:
            side.settings = replace(vectors.settings, backend="auto", threads=0)


def _common_stages(a: Side, b: Side, only: str | None) -> list[str]:
    for side, other in ((a, b), (b, a)):
        if isinstance(side, VectorSide) and not side.stage:
            side.stage = only or (other.stage if isinstance(other, VectorSide) else None) or "compress"
            if (
                isinstance(other, VectorSide)
                and other.stage == "intake"
                and side.width not in (None, other.width)
            ):
                raise OnboardError(
                    f"{other.path} holds raw pulses: give the stage's output, or the recording"
                )
    common = a.stored & (b.stored | b.derived) | b.stored & a.derived
    if isinstance(a, FolderSide) and isinstance(b, FolderSide):
        common.add("intake")
    elif isinstance(a, SourceSide) and isinstance(b, SourceSide) and not (a.source.stages or b.source.stages):
        common |= a.derived & b.derived & {"compress"}  # which tells its settings from later ones
    if only and only in (a.stored | a.derived) & (b.stored | b.derived) | common:
        return [only]
    if only or not common:
        held = (", ".join(name for name in STAGES if name in side.stored) for side in (a, b))
        cause = f"{only} is not in both" if only else "they have no stage in common"
        raise OnboardError("{}: A holds the output of {}, and B of {}".format(cause, *held))
    return [name for name in STAGES if name in common]


def _notes(a: Side, b: Side) -> Iterator[str]:
    for name, side in zip("AB", (a, b), strict=True):
        if isinstance(side, SourceSide):
            yield from (f"{name}: {note}" for note in side.source.notes)
            if side.source.stages:
                stages = ", ".join(side.source.stages)
                yield f"{name} was recorded with stages of its own, which are not run here: {stages}"
    if not isinstance(a, FolderSide) and not isinstance(b, FolderSide) and a.settings and b.settings:
        one, two = asdict(a.settings), asdict(b.settings)
        if keys := [
            key for key in one if one[key] != two[key] and key not in ("grids", "backend", "threads")
        ]:
            yield "Their settings differ: " + ", ".join(f"{key} is {one[key]} and {two[key]}" for key in keys)


def _pulses(stage: str, a: Side, b: Side, limits: Tolerances, fit: bool) -> StageComparison:
    assert not isinstance(a, FolderSide) and not isinstance(b, FolderSide)
    for side, other in ((a, b), (b, a)):
        if isinstance(side, VectorSide) and side.width is None:
            first = next(other.pulses(stage), None)
            side.width = None if first is None else first.data.shape[1]
    readings = [
        (PulseComparison(stage, PulsePairs(one, two), fit), note) for one, two, note in _readings(stage, a, b)
    ]
    comparison, note = min(readings, key=lambda each: each[0].head_error_db())
    found = comparison.run(limits)
    found.notes[:0] = [note] if note else []
    for side, other, name in ((a, b, "B"), (b, a, "A")):
        if (
            isinstance(side, SourceSide)
            and isinstance(other, VectorSide)
            and other.span == PulseSpan()
            and not found.checks[0].agrees
        ):
            found.notes.append(
                f"If {name} is meant to hold only a span, copy from_ns and to_ns into it from its input."
            )
    if (
        stage == "intake"
        and not found.agrees
        and isinstance(a, SourceSide)
        and isinstance(b, SourceSide)
        and a.waveform != b.waveform
    ):
        raise OnboardError("they are of different radars: their waveforms differ")
    return found


def _readings(
    stage: str, a: SourceSide | VectorSide, b: SourceSide | VectorSide
) -> Iterator[tuple[Iterable[PulseRows], Iterable[PulseRows], str | None]]:
    """The ways to take the two. There are several where a run has tapered pulses that came compressed.

    A device may have tapered them already without saying so, so the closest way is taken.
    """
    sent = [side for side in (a, b) if isinstance(side, SourceSide) and side.as_sent]
    if stage != "compress" or len(sent) != 1:
        yield a.pulses(stage), b.pulses(stage), None
        return
    (device,), (name, order) = sent, ("B", 1) if sent[0] is b else ("A", -1)
    other, note = (a, b)[::order][0], f"{name}'s pulses came compressed, and are compared"
    ways = [(other.pulses(stage), device.pulses(stage), f"{note} as they were sent.")]
    if device.settings.weighting and not getattr(device.waveform, "tapered", False):
        again = "Its run tapered them again: for the images to agree, have the device send `tapered`."
        ways[0] = *ways[0][:2], f"{note} as they were sent. {again}"
        cure = "Make both runs with --no-weighting for their images to agree."
        ways.append(
            (other.pulses(stage), device.pulses(stage, device.settings), f"{note} after its run's taper.")
        )
        if isinstance(other, SourceSide) and stage in other.derived and other.settings.weighting:
            matched = other.pulses(stage, replace(other.settings, weighting=False))
            ways.append((matched, device.pulses(stage), f"{note} with the filter that has no taper. {cure}"))
    for reference, pulses, text in ways:
        yield (reference, pulses, text) if device is b else (pulses, reference, text)


def _products(stage: str, a: Side, b: Side, limits: Tolerances, fit: bool, scratch: Path) -> StageComparison:
    one, two = _folder(stage, a, b, scratch / "a"), _folder(stage, b, a, scratch / "b")
    try:
        if stage == "synthesis":
            patterns = _IMAGES + _COMPLEX_IMAGES
            for side, folder in ((a, one), (b, two)):
                if isinstance(side, VectorSide):  # which holds only one of the two kinds
                    patterns = _COMPLEX_IMAGES if (folder / "complex").is_dir() else _IMAGES
            return compare_images(one, two, limits, patterns, fit)
        if stage == "intake":
            return StageComparison(stage, list(records.compare_counts(one, two)))
        checks = records.compare_attitudes if stage == "attitude" else records.compare_detections
        return StageComparison(stage, list(checks(one, two, limits)))
    except (KeyError, TypeError, ValueError, csv.Error, OSError) as error:
        raise OnboardError(f"{a.path} or {b.path} holds a damaged file: {error!r}") from None


def _folder(stage: str, side: Side, other: Side, scratch: Path) -> Path:
    """A folder with the side's files of one stage, as a run writes them."""
    if isinstance(side, FolderSide):
        return side.path
    scratch.mkdir(exist_ok=True)
    products: Iterable[wire.Message] = side.products(stage)
    if isinstance(side, SourceSide) and isinstance(other, VectorSide):
        products = other.excerpt(products)
    sinks = [kind(scratch, FlightStatistics()) for kind in _SINKS[stage]]
    for product in products:
        for sink in (sink for sink in sinks if isinstance(product, sink.topics)):
            sink.write(product)
    for sink in sinks:
        sink.close({})
    return scratch
