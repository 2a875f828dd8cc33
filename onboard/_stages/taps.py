"""Samples of the blocks inside the chain, for the display's engineer's view.

They are paced by data time. Nothing here runs unless somebody subscribes to `tap`. A user's stage that
replaces a built-in one keeps its name, and so is tapped in its place.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from onboard import wire
from onboard._geometry.beam import PATTERN_SCALE
from onboard.pipeline import Block, CompressedBlock, PrefilteredBlock, RawBlock
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import LEVEL_STAGES
from onboard.wire._topics import TOPICS

_PERIOD_NS = {"raw": 250e6, "centroid": 250e6, "range_doppler": 500e6, "real_beam": 100e6}
_PULSES = 1024  # in a Doppler spectrum, unless the swath is so wide that they would pass `_SAMPLES`
_SAMPLES = 1 << 21
_RANGE_BINS = 360
_RAW_POINTS = 2048
_CURVE_POINTS = 64


class Taps:
    def __init__(self, context: Context) -> None:
        self._to_host = context.backend.memory.to_host
        self._last_ns: dict[str, int] = {}
        self._held: list[np.ndarray] = []
        self._expected: tuple[Any, int] | None = None
        self._power: list[np.ndarray] = []

    def look(self, stage: str, item: Any) -> Iterator[wire.Tap]:
        """See a block that a stage has made. Nothing of its memory is kept."""
        if not (isinstance(item, Block) and item.primary and item.rows):
            return
        if isinstance(item, RawBlock) and stage == "intake" and item.batches and self._due("raw", item):
            yield self._raw(item)
        elif isinstance(item, CompressedBlock) and stage == TOPICS["attitude"].stage:
            if item.beam and self._due("centroid", item):
                yield self._centroid(item)
            if self._due("range_doppler", item):
                yield from self._range_doppler(item)
        elif isinstance(item, PrefilteredBlock) and stage in ("intake", LEVEL_STAGES["prefiltered"]):
            yield from self._real_beam(item)

    def _due(self, view: str, block: Block) -> bool:
        # A clock that has stepped back makes everything due.
        return view not in self._last_ns or not 0 <= block.t_ns[-1] - self._last_ns[view] < _PERIOD_NS[view]

    def _tap(self, view: str, block: Block, array: np.ndarray, **labels: Any) -> wire.Tap:
        self._last_ns[view] = int(block.t_ns[-1])
        return wire.Tap(
            t_ns=int(block.t_ns[-1]),
            source_sent_ns=int(block.sent_ns[-1]) or None,
            view=view,
            shape=list(array.shape),
            labels=labels,
            array=np.ascontiguousarray(array, np.float32),
        )

    def _raw(self, raw: RawBlock) -> wire.Tap:
        """(2, points): I and Q of one pulse. Of a long pulse, each point is the largest of several."""
        pulses = raw.batches[-1][0, -16:].astype(np.float32)
        full_scale = raw.radar.full_scale_counts
        limit = full_scale or (32767 if raw.batches[-1].dtype == np.int16 else np.inf)
        step = -(-raw.samples // _RAW_POINTS)
        real = pulses.shape[2] == 1  # then Q is 0
        bins = np.pad(pulses[-1].T, ((0, int(real)), (0, -raw.samples % step))).reshape(2, -1, step)
        return self._tap(
            "raw",
            raw,
            np.take_along_axis(bins, np.abs(bins).argmax(axis=2)[..., None], axis=2)[..., 0],
            delay_s=float(raw.delay_s[-1]),
            step_s=step / raw.radar.sample_rate_hz,
            real=real,
            fmcw=isinstance(raw.radar.waveform, wire.Fmcw),
            full_scale=full_scale,
            clipped_share=float(np.mean(np.abs(pulses) >= limit)),
        )

    def _centroid(self, block: CompressedBlock) -> wire.Tap:
        """(points,): the centroids seen, which may be none. The fitted curve is in the labels."""
        assert block.beam is not None
        observed_hz = block.beam.observed_hz
        return self._tap(
            "centroid",
            block,
            np.full(1, np.nan) if observed_hz is None else observed_hz,
            **_swath(block),
            centroid_hz=_curve(block.beam.centroid_hz),
            measured=block.beam.measured,
        )

    def _range_doppler(self, block: CompressedBlock) -> Iterator[wire.Tap]:
        """(Doppler, range) power: one PRF around the mid-swath centroid, from unbroken pulses."""
        if self._expected != (block.sensor, block.first):
            self._held = []
        self._held.append(np.array(self._to_host(block.data[0])))
        self._expected = block.sensor, block.first + block.rows
        count = min(_PULSES, max(_SAMPLES // block.sensor.gates // 64, 1) * 64)
        if sum(map(len, self._held)) < count or block.rows < 2:
            self._held = self._held[-count:]
            return
        pulses, self._held = np.concatenate(self._held)[-count:], []
        pulses *= np.blackman(count).astype(np.float32)[:, None]
        step_hz = 1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0]) / count
        centroid_hz = block.beam.centroid_hz if block.beam else np.zeros(block.sensor.gates)
        lowest = round(float(centroid_hz[len(centroid_hz) // 2]) / step_hz) - count // 2
        # The greatest in each bin of range, so that a mover in one gate still shows.
        power = np.maximum.reduce(_binned(np.abs(np.fft.fft(pulses, axis=0)))) ** 2
        sensor, speed_mps = block.sensor, block.pose.speed_mps if block.pose else 0.0
        yield self._tap(
            "range_doppler",
            block,
            np.roll(power, -lowest, axis=0),
            **_swath(block),
            low_hz=(lowest - 0.5) * step_hz,
            high_hz=(lowest + count - 0.5) * step_hz,
            centroid_hz=_curve(centroid_hz),
            clutter_hz=2 * speed_mps / sensor.wavelength_m * min(sensor.az_beamwidth_rad / PATTERN_SCALE, 1),
        )

    def _real_beam(self, block: PrefilteredBlock) -> Iterator[wire.Tap]:
        """(range,): the mean power since the last one."""
        power = np.mean(_binned(np.abs(self._to_host(block.data[0])) ** 2), axis=(0, 1))
        self._power = [*(each for each in self._power[-8:] if each.shape == power.shape), power]
        if self._due("real_beam", block):
            mean, self._power = np.mean(self._power, axis=0), []
            yield self._tap("real_beam", block, mean, **_swath(block))


def _swath(block: CompressedBlock | PrefilteredBlock) -> dict[str, float]:
    sensor = block.sensor
    return {"near_m": sensor.near_m, "far_m": sensor.near_m + sensor.gate_m * (sensor.gates - 1)}


def _binned(values: np.ndarray) -> list[np.ndarray]:
    """Of (rows, gates): every range bin's first gate, every bin's second, and so on."""
    step = -(-values.shape[1] // _RANGE_BINS)
    values = np.pad(values, ((0, 0), (0, -values.shape[1] % step)), "edge")
    return [values[:, gate::step] for gate in range(step)]


def _curve(by_gate: np.ndarray) -> list[float]:
    gates = np.linspace(0, len(by_gate) - 1, _CURVE_POINTS)
    return np.interp(gates, np.arange(len(by_gate)), by_gate).round(2).tolist()
