"""The GMTI stage: CPIs, CFAR detections, tracks, their classification, and reports."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from onboard import wire
from onboard._kernels.spectra import CfarSearch
from onboard._stages.mti.cancellation import ClutterCanceller
from onboard._stages.mti.cpi import Cpi, CpiBuffer, is_ambiguous
from onboard._stages.mti.noise_floor import NoiseFloorEstimator
from onboard._stages.mti.passages import PassageLog
from onboard._stages.mti.prf import check_prf
from onboard._stages.mti.tracks import MAX_DETECTIONS, MAX_TRACKS, REPORT_S, TrackTable
from onboard._stages.mti.verdict import ConfirmedTarget, Rejection, classify_track
from onboard.pipeline import Beam, CompressedBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context

# The probability of false alarm is 1 in 20,000 cells. That is far too high for a report, but a track needs
# five detections in line, and faint ones show the flanks of its lobe.
_CFAR_THRESHOLD = 10.0
_CLASSIFICATIONS_PER_S = 400  # bounds the time that any scene can take


class Mti(BuiltinStage):
    """Takes `CompressedBlock`. Yields `wire.Tracks` while a mover is lit, and one `wire.Detections` of it."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._terrain = context.backend.spectra, context.terrain
        self._sensor: Sensor | None = None
        self._canceller: ClutterCanceller | None = None
        self._passages = PassageLog(self)
        self.counters.update(spectra=0, spectra_jammed=0, tracks=0, tracks_withheld=0)
        self._cpi_length = 0
        self._coasting = False

    def process(self, block: CompressedBlock) -> Iterator[wire.Product]:
        if not block.primary or not block.rows:
            return
        self.counters["in"] += block.rows
        if block.sensor != self._sensor:
            # Tracks go on when a receiver dies or comes back.
            if not self._sensor or block.sensor.monostatic() != self._sensor.monostatic():
                yield from self.finish()
                self._start(block.sensor)
            self._set_receivers(block.sensor)
        if block.pose is None or block.beam is None:
            yield from self.finish()
            return
        if self._coasting and not block.pose.coasting:  # the path jumps when the fixes return
            yield from self.finish()
        elif latest := self._tracks.latest:
            longest_s = self._tracks.longest_break_s + self._cpi_length / latest.prf_hz
            if not 0 < block.t_ns[0] - latest.t_ns < longest_s * 1e9:
                yield from self._end_tracks()
            elif is_ambiguous(latest.beam) and _is_other_alias(latest.beam, block.beam, latest.prf_hz):
                self._cpis.clear()  # no track can be fitted across such a jump
                self._tracks.clear()
        self._coasting = block.pose.coasting
        for cpi in self._cpis.add(block):
            yield from self._detect(block.sensor, cpi)
        if self._cpis.obstacle:
            cause, cure = self._cpis.obstacle
            self.alert(f"movers are not sought while {cause}", cure)

    def finish(self) -> Iterator[wire.Product]:
        if self._sensor:
            self._cpis.clear()
            yield from self._end_tracks()

    def gauges(self) -> dict[str, Any]:
        figures: dict[str, Any] = self._noise_floor.figures() if self._sensor else {}
        if self._canceller:
            figures |= self._canceller.figures()
        return {"spectrum_points": self._cpi_length, **figures}

    def _start(self, sensor: Sensor) -> None:
        if not self._sensor or self._sensor.epoch_ns != sensor.epoch_ns:
            self._passages.clear()
        self._tracks, self._noise_floor = TrackTable(sensor), NoiseFloorEstimator(sensor)
        self._searches: dict[int, CfarSearch] = {}

    def _set_receivers(self, sensor: Sensor) -> None:
        self._sensor, self._cpis = sensor, CpiBuffer(sensor)
        several = len(sensor.receivers_m) + len(sensor.dead_receivers) > 1
        self._canceller = ClutterCanceller(sensor, self.context.backend) if several else None

    def _end_tracks(self) -> Iterator[wire.Product]:
        if latest := self._tracks.latest:
            due = self._tracks.end()[:_CLASSIFICATIONS_PER_S]
            last_ns = latest.t_ns + round(5e8 * self._cpi_length / latest.prf_hz)
            yield from self._classify(due, last_ns, ending=True)
            self._tracks.clear()

    def _detect(self, sensor: Sensor, cpi: Cpi) -> Iterator[Any]:
        if sensor.spot is not None:
            self.alert(
                "movers are not sought in spotlight mode, since a steered beam cannot place them",
                "leave `spot` out for a fixed antenna",
            )
            return
        if too_low := check_prf(cpi.geometry.prf_hz, cpi.lobes_hz[-1]):
            self.alert(too_low.cause, too_low.cure)
            return
        length = self._cpi_length = len(cpi.taper)
        stride = math.ceil(sensor.resolution_m / sensor.gate_m / 2.5)  # a point fills few reference cells
        if length not in self._searches:
            self._searches[length] = self._kernels.Spectra(length, sensor.gates, self.context.threads)
        centres = np.rint((cpi.geometry.beam.centroid_hz - cpi.reference_hz) / cpi.bin_hz).astype(np.int32)
        search = self._searches[length].search(
            [block.data[0, pulses] for block, pulses in cpi.parts],
            cpi.taper,
            centres & (length - 1),
            cpi.span,
            stride=stride,
            threshold=_CFAR_THRESHOLD,
            leakage=3 * cpi.leakage / _CFAR_THRESHOLD,  # 5 dB above the taper's sidelobes
        )
        detections, floor, clutter = yield from self.context.backend.awaited(search)
        self.counters["spectra"] += 1
        self._noise_floor.add(cpi, floor, clutter)
        if detections is None:
            self.counters["spectra_jammed"] += 1
            self.alert("some spectra held too many peaks to search for movers", "check for interference")
            return
        snapshots = None
        if self._canceller and len(sensor.receivers_m) > 1:
            detections, snapshots = yield from self._canceller.search(
                self._searches[length], cpi, detections, floor, stride, _CFAR_THRESHOLD
            )
            for cause, cure in self._canceller.alerts():
                self.alert(cause, cure)
        due = self._tracks.add(cpi, detections, snapshots, _CFAR_THRESHOLD)
        if len(detections) > MAX_DETECTIONS or self._tracks.is_full:
            self.alert(
                f"faint movers may be missed: over {MAX_DETECTIONS} peaks or {MAX_TRACKS} tracks at once",
                "check for interference, or narrow the range window",
            )
        most = math.ceil(_CLASSIFICATIONS_PER_S * cpi.hop_s)
        yield from self._classify(due[:most], cpi.last_ns, ending=False)

    def _classify(self, due: list[int], now_ns: int, *, ending: bool) -> Iterator[wire.Product]:
        assert self._sensor
        confirmed = []
        for track in due:
            result = classify_track(self._sensor, self._tracks.history(track, ending), self._terrain)
            passes = self._tracks.count_pass(track, isinstance(result, ConfirmedTarget))
            if isinstance(result, ConfirmedTarget) and result.tentative and passes < 2:
                self._tracks.classify_in(track, REPORT_S)
            elif isinstance(result, ConfirmedTarget):
                confirmed.append(result)
                if result.passed:
                    self._tracks.mark_classified(track)
            elif result is Rejection.BEAM:
                self.counters["tracks_withheld"] += 1
                self._tracks.mark_classified(track)
                self._tracks.classify_in(track, math.inf)
                self.alert(
                    "possible movers were withheld while the beam's direction could not be measured",
                    "that needs distributed ground: with a wrong beam, fixed points would seem to move",
                )
        yield from self._passages.report(self._sensor, self._tracks, confirmed, now_ns, ending=ending)


def _is_other_alias(before: Beam, after: Beam, prf_hz: float) -> bool:
    middle = len(before.centroid_hz) // 2
    return bool(abs(after.centroid_hz[middle] - before.centroid_hz[middle]) > prf_hz / 2)
