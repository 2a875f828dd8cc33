"""The GMTI stage: CPIs, CFAR detections, tracks, their classification, and reports."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._kernels.spectra import CfarSearch
from onboard._stages.mti.cpi import Cpi, CpiBuffer, is_ambiguous, lobe_sine
from onboard._stages.mti.motion import TargetState
from onboard._stages.mti.noise_floor import NoiseFloorEstimator
from onboard._stages.mti.tracks import MAX_DETECTIONS, MAX_TRACKS, TrackTable
from onboard._stages.mti.verdict import ConfirmedTarget, Rejection, classify_track
from onboard._stages.platform import platform
from onboard.pipeline import Beam, CompressedBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context

# The probability of false alarm is 1 in 20,000 cells. That is far too high for a report, but a track needs
# five detections in line, and faint ones show the flanks of its lobe.
_CFAR_THRESHOLD = 10.0
_LONGEST_BREAK_S = 0.5  # a track cannot be picked up after more
_OLDEST_NS = 600_000_000  # of a report, which leaves 0.4 s of a second for the other stages
_CLASSIFICATIONS_PER_S = 400  # bounds the time that any scene can take
_SIDELOBE_LEVEL = 10 ** (-15 / 10)  # the first sidelobe is at −26 dB


class _ReportedTarget(NamedTuple):
    track: int
    mover: TargetState
    power: float


class Mti(BuiltinStage):
    """Takes `CompressedBlock` and yields a `wire.Detections` for each passage of a mover through the beam."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._terrain = context.backend.spectra, context.terrain
        self._sensor: Sensor | None = None
        self._reported: deque[_ReportedTarget] = deque(maxlen=256)
        self.counters.update(spectra=0, spectra_jammed=0, tracks=0, tracks_withheld=0)
        self._cpi_length = self._published_ns = 0
        self._coasting = False

    def process(self, block: CompressedBlock) -> Iterator[wire.Detections]:
        if not block.primary or not block.rows:
            return
        self.counters["in"] += block.rows
        if block.sensor != self._sensor:
            yield from self.finish()
            self._start(block.sensor)
        if block.pose is None or block.beam is None:
            yield from self.finish()
            return
        if self._coasting and not block.pose.coasting:  # the path jumps when the fixes return
            yield from self.finish()
        elif latest := self._tracks.latest:
            longest_s = _LONGEST_BREAK_S + self._cpi_length / latest.prf_hz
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

    def finish(self) -> Iterator[wire.Detections]:
        if self._sensor:
            self._cpis.clear()
            yield from self._end_tracks()

    def gauges(self) -> dict[str, Any]:
        return {"spectrum_points": self._cpi_length, **(self._noise_floor.figures() if self._sensor else {})}

    def _start(self, sensor: Sensor) -> None:
        self._sensor, self._cpis = sensor, CpiBuffer(sensor)
        self._tracks, self._noise_floor = TrackTable(sensor), NoiseFloorEstimator(sensor)
        self._searches: dict[int, CfarSearch] = {}
        self._published_ns = 0  # the clock may have stepped
        self._reported.clear()

    def _end_tracks(self) -> Iterator[wire.Detections]:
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
        if cpi.geometry.prf_hz < 2.5 * cpi.lobes_hz[-1]:
            self.alert("movers are not sought while the clutter's band fills the PRF", "raise the PRF")
            return
        length = self._cpi_length = len(cpi.taper)
        if length not in self._searches:
            self._searches[length] = self._kernels.Spectra(length, sensor.gates, self.context.threads)
        centres = np.rint((cpi.geometry.beam.centroid_hz - cpi.reference_hz) / cpi.bin_hz).astype(np.int32)
        search = self._searches[length].search(
            [block.data[0, pulses] for block, pulses in cpi.parts],
            cpi.taper,
            centres & (length - 1),
            cpi.span,
            stride=math.ceil(sensor.resolution_m / sensor.gate_m / 2.5),  # a point fills few reference cells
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
        due = self._tracks.add(cpi, detections, _CFAR_THRESHOLD)
        if len(detections) > MAX_DETECTIONS or self._tracks.is_full:
            self.alert(
                f"faint movers may be missed: over {MAX_DETECTIONS} peaks or {MAX_TRACKS} tracks at once",
                "check for interference, or narrow the range window",
            )
        most = math.ceil(_CLASSIFICATIONS_PER_S * cpi.hop_s)
        yield from self._classify(due[:most], cpi.last_ns, ending=False)

    def _classify(self, due: list[int], now_ns: int, *, ending: bool) -> Iterator[wire.Detections]:
        assert self._sensor
        confirmed = []
        for track in due:
            result = classify_track(self._sensor, self._tracks.history(track, ending), self._terrain)
            if isinstance(result, ConfirmedTarget):
                confirmed.append(result)
                self._tracks.mark_classified(track)
            elif result is Rejection.BEAM:
                self.counters["tracks_withheld"] += 1
                self._tracks.mark_classified(track)
                self.alert(
                    "possible movers were withheld while the beam's direction could not be measured",
                    "that needs distributed ground: with a wrong beam, fixed points would seem to move",
                )
        for target in sorted(confirmed, key=lambda target: target.t_ns):
            # A target that took long to confirm is extrapolated, so that no report is stale or out of order.
            geometry = self._tracks.recent(max(target.t_ns, now_ns - _OLDEST_NS, self._published_ns))
            mover = target.motion.mover(target.centre, target.forward_mps, geometry)
            if (track_id := self._identify(self._sensor, mover, target.power)) is not None:
                self._published_ns = geometry.t_ns
                self.counters["out"] += 1
                yield self._report(self._sensor, track_id, mover, target.snr_db)

    def _identify(self, sensor: Sensor, mover: TargetState, power: float) -> int | None:
        """A mover that the beam lights again keeps its number. None for the sidelobe of a known one."""
        los = (mover.position_m - mover.geometry.position_m) / mover.range_m
        lobe_m, speed_mps = mover.range_m * lobe_sine(sensor), max(mover.geometry.pose.speed_mps, 1.0)
        for known in reversed(self._reported):
            since_s = (mover.geometry.t_ns - known.mover.geometry.t_ns) / 1e9
            if since_s > 10 + 4 * lobe_m / speed_mps:
                break
            miss_m = known.mover.position_m + since_s * known.mover.velocity_mps - mover.position_m
            apart = float(np.linalg.norm(miss_m)) / lobe_m
            # A wrong place along the track shows as a wrong speed, and so as a drift in range.
            slack_mps = 0.3 + speed_mps * lobe_sine(sensor) * min(apart, 3)
            if (
                abs(miss_m @ los) < sensor.resolution_m + slack_mps * since_s
                and abs(known.mover.velocity_mps @ los - mover.radial_mps) < slack_mps + 0.1 * since_s
            ):
                if apart < 3 and power < _SIDELOBE_LEVEL * known.power:
                    return None
                if apart < 0.3:
                    self._reported.append(_ReportedTarget(known.track, mover, power))
                    return known.track
        self._reported.append(_ReportedTarget(self.context.first_id + self.counters["tracks"], mover, power))
        self.counters["tracks"] += 1
        return self._reported[-1].track

    def _report(self, sensor: Sensor, track: int, mover: TargetState, snr_db: float) -> wire.Detections:
        geometry = mover.geometry
        lat_deg, lon_deg, height_m = map(float, to_geodetic(mover.position_m))
        target = wire.Target(
            track=track,
            t_ns=geometry.t_ns,
            lat_deg=lat_deg,
            lon_deg=lon_deg,
            height_m=height_m,
            range_m=mover.range_m,
            radial_mps=mover.radial_mps,
            snr_db=snr_db,
            coasting=geometry.pose.coasting,
        )
        return wire.Detections(
            t_ns=geometry.t_ns,
            source_sent_ns=geometry.sent_ns or None,
            targets=[target],
            platform=platform(sensor, geometry.pose, geometry.beam, self._terrain, geometry.prf_hz),
        )


def _is_other_alias(before: Beam, after: Beam, prf_hz: float) -> bool:
    middle = len(before.centroid_hz) // 2
    return bool(abs(after.centroid_hz[middle] - before.centroid_hz[middle]) > prf_hz / 2)
