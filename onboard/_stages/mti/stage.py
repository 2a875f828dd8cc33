"""The stage: spectra, hits, tracks, verdicts and reports."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from onboard import wire
from onboard._geometry.earth import to_geodetic
from onboard._stages.mti.cpi import CpiBuffer, Frame, lobe_sine
from onboard._stages.mti.floor import Floor
from onboard._stages.mti.motion import Mover
from onboard._stages.mti.tracks import Tracks
from onboard._stages.mti.verdict import Doubt, Passage, judge
from onboard._stages.platform import platform
from onboard.pipeline import CompressedBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context

# Noise passes once in 20,000 cells. That is far too often for a report, but a track needs five hits
# in line, and faint hits show the flanks of its lobe.
_THRESHOLD = 10.0
_LONGEST_BREAK_S = 0.5  # a track cannot be picked up after more
_OLDEST_NS = 600_000_000  # of a report, which leaves 0.4 s of a second for the other stages
_VERDICTS_A_SECOND = 400  # bounds the time that any scene can take
_TWIN = 10 ** (-15 / 10)  # the first sidelobe is at −26 dB


class _Known(NamedTuple):
    track: int
    mover: Mover
    power: float


class Mti(BuiltinStage):
    """Takes `CompressedBlock` and yields a `wire.Detections` for each passage of a mover through the beam."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._kernels, self._terrain = context.backend.spectra, context.terrain
        self._sensor: Sensor | None = None
        self._known: deque[_Known] = deque(maxlen=256)
        self.counters.update(spectra=0, spectra_jammed=0, tracks=0, tracks_withheld=0)
        self._points = self._published_ns = 0
        self._coasting = False

    def process(self, block: Any) -> Iterator[wire.Detections]:
        if not isinstance(block, CompressedBlock) or not block.primary or not block.rows:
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
            longest_s = _LONGEST_BREAK_S + self._points / latest.prf_hz
            if not 0 < block.t_ns[0] - latest.t_ns < longest_s * 1e9:
                yield from self._end_tracks()
        self._coasting = block.pose.coasting
        for frame in self._cpis.add(block):
            yield from self._search(block.sensor, frame)

    def finish(self) -> Iterator[wire.Detections]:
        if self._sensor:
            self._cpis.clear()
            yield from self._end_tracks()

    def gauges(self) -> dict[str, Any]:
        return {
            "spectrum_points": self._points,
            **(self._floor.figures() if self._sensor else {}),
        }

    def _start(self, sensor: Sensor) -> None:
        self._sensor, self._cpis = sensor, CpiBuffer(sensor)
        self._tracks, self._floor = Tracks(sensor), Floor(sensor)
        self._spectra: dict[int, Any] = {}
        self._published_ns = 0  # the clock may have stepped
        self._known.clear()

    def _end_tracks(self) -> Iterator[wire.Detections]:
        if latest := self._tracks.latest:
            due = self._tracks.end()[:_VERDICTS_A_SECOND]
            yield from self._judge(due, latest.t_ns + round(5e8 * self._points / latest.prf_hz), ending=True)
            self._tracks.clear()

    def _search(self, sensor: Sensor, frame: Frame) -> Iterator[wire.Detections]:
        if sensor.spot is not None:
            self.alert(
                "Movers are not sought in spotlight mode: a beam that stays on one spot cannot place them."
            )
            return
        if frame.view.prf_hz < 2.5 * frame.lobes_hz[-1]:
            self.alert("Movers are not sought while the ground's Doppler band fills the PRF.")
            return
        points = self._points = len(frame.taper)
        if points not in self._spectra:
            self._spectra[points] = self._kernels.Spectra(points, sensor.gates, self.context.threads)
        centres = np.rint((frame.view.beam.centroid_hz - frame.reference_hz) / frame.bin_hz).astype(np.int32)
        hits, floor, clutter = self._spectra[points].search(
            frame.pieces,
            frame.taper,
            centres & (points - 1),
            frame.span,
            stride=math.ceil(sensor.resolution_m / sensor.gate_m / 2.5),  # a point fills few reference cells
            threshold=_THRESHOLD,
            leakage=3 * frame.leakage / _THRESHOLD,  # a hit must be 5 dB above the taper's sidelobes
        )
        self.counters["spectra"] += 1
        self._floor.add(frame, floor, clutter)
        if hits is None:
            self.counters["spectra_jammed"] += 1
            self.alert(
                "Some Doppler spectra held too many peaks to search for movers; is there interference?"
            )
            return
        due = self._tracks.add(frame, hits, _THRESHOLD)
        yield from self._judge(
            due[: math.ceil(_VERDICTS_A_SECOND * frame.hop_s)], frame.last_ns, ending=False
        )

    def _judge(self, due: list[int], now_ns: int, *, ending: bool) -> Iterator[wire.Detections]:
        assert self._sensor
        passages = []
        for track in due:
            verdict = judge(self._sensor, self._tracks.history(track, ending), self._terrain)
            if isinstance(verdict, Passage):
                passages.append(verdict)
                self._tracks.settle(track)
            elif verdict is Doubt.BEAM:
                self.counters["tracks_withheld"] += 1
                self._tracks.settle(track)
                self.alert("Possible movers were withheld while the beam's direction could not be measured.")
        for passage in sorted(passages, key=lambda passage: passage.t_ns):
            # A verdict that took long is carried forward, so that no report is stale or out of order.
            view = self._tracks.recent(max(passage.t_ns, now_ns - _OLDEST_NS, self._published_ns))
            mover = passage.motion.mover(passage.centre, passage.forward_mps, view)
            if (track_id := self._identify(self._sensor, mover, passage.power)) is not None:
                self._published_ns = view.t_ns
                self.counters["out"] += 1
                yield self._report(self._sensor, track_id, mover, passage.snr_db)

    def _identify(self, sensor: Sensor, mover: Mover, power: float) -> int | None:
        """A mover that the beam lights again keeps its number. None for the sidelobe of a known one."""
        sight = (mover.position_m - mover.view.position_m) / mover.range_m
        lobe_m, speed_mps = mover.range_m * lobe_sine(sensor), max(mover.view.pose.speed_mps, 1.0)
        for known in reversed(self._known):
            since_s = (mover.view.t_ns - known.mover.view.t_ns) / 1e9
            if since_s > 10 + 4 * lobe_m / speed_mps:
                break
            miss_m = known.mover.position_m + since_s * known.mover.velocity_mps - mover.position_m
            apart = float(np.linalg.norm(miss_m)) / lobe_m
            # A wrong place along the track shows as a wrong speed, and so as a drift in range.
            slack_mps = 0.3 + speed_mps * lobe_sine(sensor) * min(apart, 3)
            if (
                abs(miss_m @ sight) < sensor.resolution_m + slack_mps * since_s
                and abs(known.mover.velocity_mps @ sight - mover.radial_mps) < slack_mps + 0.1 * since_s
            ):
                if apart < 3 and power < _TWIN * known.power:
                    return None
                if apart < 0.3:
                    self._known.append(_Known(known.track, mover, power))
                    return known.track
        self._known.append(_Known(self.context.first_id + self.counters["tracks"], mover, power))
        self.counters["tracks"] += 1
        return self._known[-1].track

    def _report(self, sensor: Sensor, track: int, mover: Mover, snr_db: float) -> wire.Detections:
        view = mover.view
        lat_deg, lon_deg, height_m = map(float, to_geodetic(mover.position_m))
        target = wire.Target(
            track=track,
            t_ns=view.t_ns,
            lat_deg=lat_deg,
            lon_deg=lon_deg,
            height_m=height_m,
            range_m=mover.range_m,
            radial_mps=mover.radial_mps,
            snr_db=snr_db,
            coasting=view.pose.coasting,
        )
        return wire.Detections(
            t_ns=view.t_ns,
            source_sent_ns=view.sent_ns or None,
            targets=[target],
            platform=platform(sensor, view.pose, view.beam, self._terrain),
        )
