"""Range compression of FMCW sweeps, which come out as if a pulse had been sent from each sweep's middle.

`sweeps` has the gates and the residual video phase, `leakage` the direct path, and `sweep_motion` the
motion during a sweep. That needs the next few sweeps, so a block waits for them. A row keeps the time at
which its sweep started, by which the front-end knows it, and its position is moved to the sweep's middle.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from onboard._kernels.dechirp import TAPS, SweepTables
from onboard._stages.compress import planning, screening, sweep_motion
from onboard._stages.compress.dead_receivers import DeadReceivers
from onboard._stages.compress.filters import FilterDesignError
from onboard._stages.compress.leakage import LeakageCanceller
from onboard._stages.compress.ranging import StrongestEcho
from onboard._stages.compress.sweep_motion import REACH
from onboard._stages.compress.sweeps import SweepPlan, check_sweep, looks_mirrored, plan_sweeps, resampled
from onboard._stages.compress.window import is_real, middle_delay_s
from onboard.pipeline import CompressedBlock, RawBlock
from onboard.pipeline._blocks import BLOCK_NS, timing
from onboard.pipeline._builtin import BuiltinStage

_LONGEST_WAIT_NS, _CHECK_NS = 250_000_000, 500_000_000
_DELAY_SLACK = 0.02  # of the samples' span: how far `delay_s` may stray before the gates are made again


class _Sweeps(NamedTuple):
    """Sound sweeps of one channel, with their gain undone, their leakage taken out, and one `delay_s`."""

    t_ns: np.ndarray
    samples: np.ndarray  # (receivers, sweeps, samples, parts) float32

    def part(self, chosen: slice) -> "_Sweeps":
        return _Sweeps(self.t_ns[chosen], self.samples[:, chosen])


class _Waiting(NamedTuple):
    block: RawBlock  # without its batches; its rows of weight 1 are the sweeps
    sweeps: _Sweeps


def _joined(parts: list[_Sweeps]) -> _Sweeps:
    t_ns, samples = zip(*parts, strict=True)
    return _Sweeps(np.concatenate(t_ns), np.concatenate(samples, axis=1))


class Dechirp:
    def __init__(self, stage: BuiltinStage, dead: DeadReceivers) -> None:
        self._stage, self._kernels, self._dead = stage, stage.context.backend.dechirp, dead
        self._strongest = StrongestEcho(stage.context.backend.memory)
        self._plan: SweepPlan | None = None
        self._waiting: deque[_Waiting] = deque()
        self._past: dict[str, _Sweeps] = {}
        self._last_ns: dict[str, int] = {}
        self._sizes: dict[str, int] = {}

    def process(self, block: RawBlock) -> Iterator[CompressedBlock]:
        stage, present = self._stage, int(np.count_nonzero(block.weight))
        stage.counters["in"] += present
        if self._plan and (self._plan.sensor.epoch_ns != block.epoch_ns or self._has_moved(block)):
            yield from self.finish()
        if not (self._plan or present):
            return
        try:
            check_sweep(block.radar, block.samples, middle_delay_s(block), self._interval_s(block))
            plan = self._plan or self._prepare(block)
        except FilterDesignError as error:
            stage.alert(*planning.loss_alert(error))
            stage.counters["lost"] += present
            return
        self._waiting.append(self._cleaned(plan, block))
        while self._waiting and self._is_ready(plan, int(block.t_ns[0])):
            yield self._compress(plan, self._waiting.popleft())

    def finish(self) -> Iterator[CompressedBlock]:
        while self._plan and self._waiting:
            yield self._compress(self._plan, self._waiting.popleft())
        self._plan, self._past, self._last_ns = None, {}, {}

    def gauges(self) -> dict[str, Any]:
        return {**self._sizes, "strongest_echo_m": self._strongest.range_m}

    def _has_moved(self, block: RawBlock) -> bool:
        assert self._plan
        strayed = abs(middle_delay_s(block) - self._plan.delay_s) > _DELAY_SLACK * self._plan.span_s
        return block.primary and strayed

    def _interval_s(self, block: RawBlock) -> float:
        """The mean, from the channel's last sweep before this block."""
        last_ns, self._last_ns[block.channel] = self._last_ns.get(block.channel), int(block.t_ns[-1])
        if last_ns is not None and last_ns < block.t_ns[0]:
            return (int(block.t_ns[-1]) - last_ns) / block.rows / 1e9
        return planning.interval_s(block)

    def _prepare(self, block: RawBlock) -> SweepPlan:
        settings, delay_s = self._stage.settings, middle_delay_s(block)
        plan = plan_sweeps(block.radar, block.epoch_ns, block.samples, is_real(block), delay_s, settings)
        self._dechirper = self._kernels.Dechirper(plan.length, plan.bins, plan.scales)
        self._leakage, self._doppler = LeakageCanceller(block.samples), sweep_motion.GroundDoppler(plan)
        self._plan, self._sizes = plan, {"fft_points": plan.length, "gates": plan.sensor.gates}
        return plan

    def _cleaned(self, plan: SweepPlan, block: RawBlock) -> _Waiting:
        stage, rows = self._stage, np.flatnonzero(block.weight)
        samples = np.zeros((1, 0, block.samples, 1), np.float32)
        if len(rows):
            samples = np.concatenate(block.batches, axis=1, dtype=np.float32)
            samples = np.ascontiguousarray(samples)  # which the concatenation of strided batches is not
            strayed = np.abs(block.delay_s[rows] - plan.delay_s) > 2 * _DELAY_SLACK * plan.span_s
            if strayed.any():
                stage.counters["lost"] += int(strayed.sum())
                stage.alert(
                    f"{block.channel} sweeps are lost: their delay_s is far from the usual one",
                    "sample the same part of every sweep",
                )
            if (
                unsound := screening.screen_sweeps(stage, block, samples, self._dead.indices) | strayed
            ).any():
                rows, samples = rows[~unsound], samples[:, ~unsound]
        if len(rows):
            samples = self._corrected(plan, block, rows, samples)
        weight = np.zeros_like(block.weight)
        weight[rows] = block.weight[rows]
        stage.counters["out"] += len(rows)
        sweeps = _Sweeps(block.t_ns[rows], samples)
        return _Waiting(block.replace(weight=weight, batches=[]), sweeps)

    def _corrected(
        self, plan: SweepPlan, block: RawBlock, rows: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        if block.attenuation_db.any():
            samples *= 10 ** (block.attenuation_db[rows, None, None] / 20)
        if block.radar.conjugate:
            samples[..., 1:] *= -1
        # Nothing on the ground is nearer than the height, of which half leaves room for hills.
        height_m = block.pose.height_m - block.pose.ground_height_m if block.pose else 0.0
        for sweeps in samples:
            self._leakage.cancel(sweeps, plan.cells(max(plan.sensor.near_m, height_m / 2)))
        due = block.t_ns[0] % _CHECK_NS < BLOCK_NS and height_m > 0 and not is_real(block)
        if due and looks_mirrored(plan, samples[self._dead.first_live(len(samples)), 0], height_m):
            self._stage.alert(
                "the echoes lie at the furthest ranges and not where the beam points, as if mirrored",
                "check conjugate, the waveform's slope, and the order of I and Q",
            )
        late = (block.delay_s[rows] - plan.delay_s) * block.radar.sample_rate_hz
        return np.array([resampled(plan, sweeps, late) for sweeps in samples]) if late.any() else samples

    def _later(self, channel: str) -> list[_Sweeps]:
        return [sweeps for block, sweeps in self._waiting if block.channel == channel and len(sweeps.t_ns)]

    def _is_ready(self, plan: SweepPlan, now_ns: int) -> bool:
        """Whether the oldest block has all the neighbours that it will get."""
        block, sweeps = self._waiting[0]
        later = sum(len(each.t_ns) for each in self._later(block.channel)) - len(sweeps.t_ns)
        overdue = now_ns - block.t_ns[-1] > _LONGEST_WAIT_NS
        return later >= REACH or overdue or not sweep_motion.matters(plan, block.pose)

    def _compress(self, plan: SweepPlan, waiting: _Waiting) -> CompressedBlock:
        (block, own), context = waiting, self._stage.context
        data = context.allocate(len(plan.sensor.receivers_m), block.rows, plan.sensor.gates)
        for receiver in range(len(data)):
            screening.clear_absent_rows(data[receiver], block.weight)
        if count := len(own.t_ns):
            past = self._past.get(block.channel) or own.part(slice(0))
            first, later = len(past.t_ns), self._later(block.channel)
            around = _joined([past, own, *(each.part(slice(REACH)) for each in later[:REACH])])
            self._past[block.channel] = around.part(slice(max(first + count - REACH, 0), first + count))
            window, tables = self._tables(plan, block, around, np.arange(first, first + count))
            for receiver, sweeps in enumerate(np.ascontiguousarray(around.samples)):
                self._dechirper.run(sweeps, window, tables, data[receiver], context.threads)
        moved: dict[str, Any] = {}
        if (pose := block.pose) and block.position_m is not None:
            step_m = pose.velocity_mps * plan.middle_s
            moved = {"pose": replace(pose, position_m=pose.position_m + step_m)}
            moved["position_m"] = block.position_m + step_m
        echoes = CompressedBlock(
            **timing(block, **moved), sensor=plan.sensor, whole_gates=(0, plan.sensor.gates), data=data
        )
        echoes = self._dead.left_out(echoes)
        if pose is None:
            self._strongest.update(echoes)
        return echoes

    def _tables(
        self, plan: SweepPlan, block: RawBlock, around: _Sweeps, own: np.ndarray
    ) -> tuple[np.ndarray, SweepTables]:
        """The kernel's window and tables for the sweeps at the indices `own`."""
        wanted = own[:, None] + np.arange(-REACH, REACH + 1)
        sources = wanted.clip(0, len(around.t_ns) - 1)
        lags_s = (around.t_ns[sources] - around.t_ns[own, None]) / 1e9
        present, interval_s, centroid_hz = np.broadcast_to(np.arange(TAPS) == REACH, wanted.shape), 1.0, 0.0
        if block.pose and sweep_motion.matters(plan, block.pose) and len(around.t_ns) > 1:
            present = sources == wanted
            interval_s = float(np.sort(np.diff(around.t_ns))[(len(around.t_ns) - 2) // 2]) / 1e9
            sweeps = np.ascontiguousarray(around.samples[self._dead.first_live(len(around.samples))])
            centroid_hz = self._doppler.centroid_hz(sweeps, around.t_ns, interval_s, block.pose)
        window = plan.taper.astype(np.complex64)
        if centroid_hz:
            from_middle_s = (np.arange(block.samples) - (block.samples - 1) / 2) / block.radar.sample_rate_hz
            window *= np.exp(-2j * np.pi * centroid_hz * from_middle_s)
        return window, SweepTables(
            np.flatnonzero(block.weight).astype(np.int32),
            sources.astype(np.int32),
            (np.exp(-2j * np.pi * centroid_hz * lags_s) * present).astype(np.complex64),
            sweep_motion.tap_polynomials(lags_s / interval_s, present, plan.span_s / 2 / interval_s),
        )
