"""One side of a comparison: an output folder, anything that `replay` takes, or a file of vectors."""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._comparison.pairing import PulseRows
from onboard._errors import OnboardError
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._io.sources import is_recording, open_source
from onboard._io.sources.play import PulseSpan
from onboard._io.vectors import tables
from onboard._io.vectors.chain import PartialChain
from onboard._io.vectors.reading import VectorFile, blamed_on, open_vectors
from onboard._io.vectors.tables import VectorRows
from onboard._settings import Settings
from onboard.pipeline import Block, RawBlock
from onboard.pipeline._blocks import AnyBlock
from onboard.pipeline._graph import BUILTIN, LEVEL_STAGES, lineage
from onboard.wire._messages import SECOND_NS

STAGES = ("intake", "compress", "attitude", "doppler", "mti", "prefilter", "autofocus", "synthesis")
_BIN_NS = 5000  # sets the rows of one Doppler spectrum apart, as their times do for pulses
PRODUCTS: dict[str, tuple[type[wire.Message], ...]] = {
    "attitude": (wire.Attitude,),
    "mti": (wire.Detections,),
    "synthesis": (wire.Grid, wire.Image, wire.ComplexImage),
}


class FolderSide:
    """`stored` names the stages whose output it holds, and `derived` those that can be run on it."""

    def __init__(self, path: Path) -> None:
        if not (path / "summary.json").is_file():
            raise OnboardError(f"{path} has no summary.json, so it is not the folder of a finished run")
        self.path, self.stored, self.derived = path, set(PRODUCTS), set[str]()


class SourceSide:
    """`as_sent` says that its front-end had compressed the pulses, which are then a device's output.

    Only its pulses within `span` are compared.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.source = path, open_source(path)
        self.settings, self.span = self.source.recorded_settings(), PulseSpan()
        with closing(iter(self.source)) as entries:  # type: ignore[type-var]
            first = next((each for each in entries if isinstance(each, wire.Radar | Block)), None)
        self.waveform = (
            first.waveform if isinstance(first, wire.Radar) and self.source.level == "raw" else None
        )
        self.as_sent = isinstance(self.waveform, wire.Compressed)
        own = "compress" if self.as_sent else LEVEL_STAGES[self.source.level]
        topics = {kind.topic for kinds in PRODUCTS.values() for kind in kinds}
        self.stored = {own, *(PRODUCTS if next(self._recorded(topics), None) else ())}
        self.derived = {name for name in STAGES if own in lineage(BUILTIN, name)} - self.stored

    def _recorded(self, topics: set[str]) -> Iterator[Any]:
        if is_recording(self.path):
            yield from map(decode_record, Recording(self.path).records(lambda topic, _: topic in topics))

    def _outputs(self, stage: str, settings: Settings) -> Iterator[Any]:
        settings = replace(settings, autofocus=settings.autofocus or stage == "autofocus")
        if stage in self.stored or stage == "intake":  # these need no DEM, which may not be at hand
            settings = replace(settings, dem=None)
        stages = PartialChain(self.source.level, stage, settings)
        return (output for maker, output in stages.run(self.source) if maker == stages.node.name)

    def pulses(self, stage: str, settings: Settings | None = None) -> Iterator[PulseRows]:
        """As it stores them, or else as the stages make them. With `settings`, always as the stages do."""
        if stage == "compress" and self.as_sent and not settings:
            return self._within(map(self._sent_rows, self._outputs("intake", self.settings)))
        outputs = self._outputs(stage, settings or self.settings)
        blocks = (each for each in outputs if isinstance(each, AnyBlock))
        return self._within(
            rows for block in blocks for rows in tables.block_rows(block, stage, self.settings)
        )

    def _within(self, parts: Iterable[VectorRows]) -> Iterator[PulseRows]:
        last_ns = self.span.last_ns + SECOND_NS  # the channels are a little out of order
        begun = takewhile(lambda rows: not (rows.columns["t_ns"] > last_ns).any(), parts)
        return _pulse_rows(rows.within(*self.span) for rows in begun)

    def _sent_rows(self, block: RawBlock) -> VectorRows:
        """Only what the front-end declares is undone, so that no correction can hide a device's fault."""
        radar, rows = block.radar, _in_counts(next(tables.block_rows(block, "intake", self.settings)))
        data = rows.data
        if radar.if_hz:
            times_s = block.delay_s[:, None] + rows.constants["sample_s"]
            data = data * np.exp(-2j * np.pi * radar.if_hz * times_s)
        return rows._replace(data=data.conj() if radar.conjugate else data)

    def products(self, stage: str) -> Iterator[wire.Message]:
        kinds = PRODUCTS[stage]
        recorded = self._recorded({kind.topic for kind in kinds})
        found = recorded if stage in self.stored else self._outputs(stage, self.settings)
        return (each for each in found if isinstance(each, kinds))


class VectorSide:
    """`stage` is None until the comparison settles it, for a file that does not name its own.

    `span` and `settings` are those that it was exported with, if it says.
    """

    def __init__(self, file: VectorFile) -> None:
        self.path, self.file, self.derived = file.path, file, set[str]()
        self.stage: str | None = file.constants.get("stage")
        self.width = file.width
        with blamed_on(self.path):
            whole = PulseSpan()
            self.span = PulseSpan(
                int(file.constants.get("from_ns", whole.first_ns)),
                int(file.constants.get("to_ns", whole.last_ns)),
            )
            self.settings = Settings(**json.loads(text)) if (text := file.constants.get("settings")) else None
        if self.stage == "intake" and np.size(file.constants.get("sample_s", ())) not in (0, self.width):
            self.stage = None  # an input, whose data a device's model has replaced
        if self.stage not in (None, *STAGES):
            raise OnboardError(
                f"{self.path} holds {self.stage!r}, which is no stage's output: give an input or an output"
            )

    @property
    def stored(self) -> set[str]:
        return {self.stage} if self.stage else set()

    def _rows(self) -> Iterator[VectorRows]:
        if self.width is None:
            raise OnboardError(f"{self.path} does not say how long a row is: add onboard:row_samples to it")
        return self.file.rows(self.width)

    def pulses(self, stage: str) -> Iterator[PulseRows]:
        with blamed_on(self.path):
            yield from _pulse_rows(self._rows() if stage == "intake" else map(_in_counts, self._rows()))

    def products(self, stage: str) -> Iterator[wire.Message]:
        with blamed_on(self.path):
            yield from chain.from_iterable(tables.products(stage, rows) for rows in self._rows())

    def excerpt(self, products: Iterable[Any]) -> Iterator[wire.Message]:
        """Those of a whole flight's products that were exported with this file's."""
        (first_ns, last_ns), strip = self.span, self.file.constants.get("strip")
        for each in products:
            if isinstance(each, wire.Detections):
                yield replace(each, targets=[one for one in each.targets if first_ns <= one.t_ns < last_ns])
            elif getattr(each, "strip", strip) == strip and (
                isinstance(each, wire.Grid) or first_ns <= each.t_ns < last_ns
            ):
                yield each


Side = FolderSide | SourceSide | VectorSide


def open_side(path: Path) -> Side:
    if path.is_dir():
        return FolderSide(path)
    if file := open_vectors(path):
        return VectorSide(file)
    if not path.exists() and not Path(f"{path}.sigmf-meta").exists():
        raise OnboardError(f"{path} does not exist: give a run's folder, a recording, or a file of vectors")
    return SourceSide(path)


def _in_counts(rows: VectorRows) -> VectorRows:
    """Compressed pulses that are described as a front-end would, with its gain and its delay undone."""
    data, columns, constants = rows
    if "attenuation_db" in columns:
        data = data * 10 ** (columns["attenuation_db"][:, None] / 20)
    if "delay_s" in columns:
        columns = columns | {"delay_s": columns["delay_s"] - constants.get("rx_delay_s", 0)}
    return VectorRows(data, columns, constants)


def _pulse_rows(parts: Iterable[VectorRows]) -> Iterator[PulseRows]:
    count = 0
    for data, columns, constants in parts:
        if not (length := len(data)):
            continue
        if data.dtype.kind != "c":
            raise ValueError("data is real, but pulses are complex, or have a last axis of I and Q")
        rate_hz, ranges_m = constants.get("sample_rate_hz"), constants.get("range_m", ())
        gate_m = SPEED_OF_LIGHT_MPS / (2 * rate_hz) if rate_hz else None
        near_m = columns["delay_s"] * SPEED_OF_LIGHT_MPS / 2 if "delay_s" in columns else None
        if len(ranges_m):
            near_m = np.full(length, float(ranges_m[0]))
        if len(ranges_m) > 1:
            gate_m = float(ranges_m[-1] - ranges_m[0]) / (len(ranges_m) - 1)
        spans: Any = columns.get("first_whole_gate", 0), columns.get("stop_whole_gate", data.shape[1])
        rows = PulseRows(
            data=data.astype(np.complex64, copy=False),
            number=count + np.arange(length),
            t_ns=columns["t_ns"] + _BIN_NS * columns.get("bin", 0) if "t_ns" in columns else None,
            near_m=near_m,
            whole_gates=np.stack([np.broadcast_to(each, length) for each in spans], axis=1).clip(0),
            present=columns.get("weight", np.ones(length)) > 0,
            channel=None,
            receiver=0,
            carrier_hz=float(constants.get("carrier_hz", 0)) or None,
            gate_m=gate_m,
        )
        count += length
        yield from _by_lane(rows, columns)


def _by_lane(rows: PulseRows, columns: dict[str, np.ndarray]) -> Iterator[PulseRows]:
    """Parts that each have one channel, one receiver and rising times."""
    channels, receivers = (
        columns.get("channel", np.full(len(rows), "")),
        columns.get("receiver", rows.number * 0),
    )
    if rows.t_ns is None:
        yield rows
        return
    for channel, receiver in dict.fromkeys(zip(channels.tolist(), receivers.tolist(), strict=True)):
        mine = (channels == channel) & (receivers == receiver)
        lane = dataclasses.replace(
            rows if mine.all() else rows[mine], channel=channel or None, receiver=receiver
        )
        steps = (np.flatnonzero(np.diff(lane.times_ns) < 0) + 1).tolist()
        yield from (lane[start:stop] for start, stop in pairwise([0, *steps, len(lane)]))
