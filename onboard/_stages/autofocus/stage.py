"""The in-flight autofocus stage, between the pre-filter and synthesis.

It holds each block for six to eight hops, and never over 2 s, until the looks that follow have been compared.
Every two hops it refits the last 48 and commits the oldest part. Only the image gets the corrected path.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.drift import LookDrift, MapDriftEstimator
from onboard._stages.autofocus.fit import fit
from onboard._stages.autofocus.looks import LookTiming, is_usable, path_breaks, seconds
from onboard._stages.imaging.assessment import check_sensor
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import BuiltinStage, Context

_DELAY_HOPS, _LONGEST_DELAY_S = 6, 1.2
_LONGEST_HOLD_NS = 2 * 10**9
_HOPS_PER_FIT = 2
_WINDOW_HOPS = 48
_SHORTEST_HOP_S = 0.001  # a shorter one holds too few pulses, and would fill each fit with knots
_NOTHING_FOUND = "autofocus found nothing to correct, so the path is as navigated"
_RETURN_DWELLS = 15  # the correction sinks back to zero this slowly, so that the map cannot wander off


class _CorrectionTracker:
    """The correction over one unbroken stretch of flight, final up to `committed_s`."""

    def __init__(self, block: PrefilteredBlock, context: Context) -> None:
        assert block.pose is not None
        self.sensor, self.timing = block.sensor, LookTiming.of(block.sensor, block.pose.speed_mps)
        self.found, self._pose = False, block.pose
        self._hop_s = self.timing.hop_s
        self._delay_s = min(_DELAY_HOPS * self._hop_s, _LONGEST_DELAY_S)
        self._estimator = MapDriftEstimator(
            self.timing, context.terrain, longest_s=_WINDOW_HOPS / 3 * self._hop_s
        )
        self._drifts: list[LookDrift] = []
        self._now_s = float(seconds(block)[0])
        self._measured_s = self._now_s
        self._knot = math.floor(self._now_s / self._hop_s)
        self._states = deque([np.zeros((2, 3))] * 2, maxlen=4 * _WINDOW_HOPS)

    @property
    def committed_s(self) -> float:
        return self._knot * self._hop_s

    @property
    def is_blind(self) -> bool:
        """Whether no two looks could be compared for a whole window."""
        return self._now_s - self._measured_s > _WINDOW_HOPS * self._hop_s

    @property
    def correction(self) -> PathCorrection:
        position_m, velocity_mps = np.stack(self._states, axis=1)
        return PathCorrection(self._hop_s, self._knot + 1 - len(self._states), position_m, velocity_mps)

    def continues(self, block: PrefilteredBlock) -> bool:
        assert block.pose is not None
        hop_s = LookTiming.of(block.sensor, block.pose.speed_mps).hop_s
        soon = seconds(block)[0] - self._now_s < _WINDOW_HOPS * self._hop_s
        return soon and 0.5 < hop_s / self._hop_s < 2 and not path_breaks(self._pose, block.pose)

    def feed(self, block: PrefilteredBlock) -> None:
        assert block.pose is not None
        drifts = list(self._estimator.feed(block))
        self._drifts += drifts
        self._now_s, self._pose = float(seconds(block)[-1]), block.pose
        if any(len(drift.closing_mps) for drift in drifts):
            self._measured_s = self._now_s
        if (knot := math.floor((self._now_s - self._delay_s) / self._hop_s)) >= self._knot + _HOPS_PER_FIT:
            self._commit(knot)

    def finish(self) -> None:
        self._commit(math.ceil(self._now_s / self._hop_s))

    def _commit(self, last: int) -> None:
        newest = math.ceil(self._now_s / self._hop_s)
        knots = range(min(newest - _WINDOW_HOPS, self._knot), newest + 1)
        self._drifts = [
            drift for drift in self._drifts if drift.first.t_s > (knots.start + 0.5) * self._hop_s
        ]
        solution = fit(self._drifts, self._hop_s, knots)
        self.found = solution.found
        steps_mps = np.diff(solution.velocity_mps * self.found, axis=0)
        rate = 1 / (_RETURN_DWELLS * self.timing.dwell_s)
        for step_mps in steps_mps[self._knot - knots.start : last - knots.start]:
            position_m, velocity_mps = self._states[-1]
            next_mps = velocity_mps + step_mps - self._hop_s * rate * (2 * velocity_mps + rate * position_m)
            next_m = position_m + self._hop_s * (velocity_mps + next_mps) / 2
            self._states.append(np.array([next_m, next_mps]))
            self._knot += 1


class Autofocus(BuiltinStage):
    """`PrefilteredBlock` blocks in, and the same out about a second later, with their path corrected.

    The counter `corrected` has the pulses that were corrected in the whole run. The gauges start again when
    the stage is restarted.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._memory = context.backend.memory
        self._held: deque[PrefilteredBlock] = deque()
        self._tracker: _CorrectionTracker | None = None
        self.counters.update(corrected=0)
        self._largest_m = 0.0
        self._cure: str | None = None

    def process(self, block: PrefilteredBlock) -> Iterator[PrefilteredBlock]:
        self.counters["in"] += block.rows
        if self._tracker is not None and (block.pose is None or block.sensor != self._tracker.sensor):
            yield from self._flush()
        usable = is_usable(block) and _can_hold_looks(block)
        if not usable and self._tracker is None:
            self.counters["out"] += block.rows
            yield block
            return
        block = replace(block, data=np.array(self._memory.to_host(block.data)))  # the input is only on loan
        if usable:
            if self._tracker is not None and not self._tracker.continues(block):
                yield from self._flush()
            self._tracker = self._tracker or _CorrectionTracker(block, self.context)
            self._tracker.feed(block)
            if self._tracker.is_blind:
                self._cure = "it needs ground with texture, such as fields or a town"
                self.alert(_NOTHING_FOUND, self._cure)
        self._held.append(block)
        assert self._tracker is not None
        yield from self._release(self._tracker, self._tracker.committed_s)
        oldest = self._held[0].pose if self._held else None
        if oldest and block.pose and block.pose.t_ns - oldest.t_ns >= _LONGEST_HOLD_NS:
            yield from self._flush()  # no usable pulses are coming

    def finish(self) -> Iterator[PrefilteredBlock]:
        yield from self._flush()
        if self.counters["out"] and not self.counters["corrected"]:
            self.alert(_NOTHING_FOUND, self._cure)

    def _flush(self) -> Iterator[PrefilteredBlock]:
        if self._tracker is not None:
            self._tracker.finish()
            yield from self._release(self._tracker, math.inf)
            self._tracker = None

    def gauges(self) -> dict[str, Any]:
        return {
            "correcting": self._tracker is not None and self._tracker.found,
            "corrected_share": self.counters["corrected"] / max(self.counters["out"], 1),
            "largest_correction_m": self._largest_m,
        }

    def _release(self, tracker: _CorrectionTracker, until_s: float) -> Iterator[PrefilteredBlock]:
        correction = None
        while self._held and np.all(seconds(self._held[0]) <= until_s):
            correction = correction or tracker.correction
            block = correction.apply(self._held.popleft())
            self.counters["out"] += block.rows
            self.counters["corrected"] += block.rows * tracker.found
            data = self.context.allocate(*block.data.shape)
            data[:] = self._memory.to_device(block.data)
            yield replace(block, data=data)
        if correction is not None:
            self._largest_m = max(self._largest_m, float(np.linalg.norm(correction.position_m[-1])))


def _can_hold_looks(block: PrefilteredBlock) -> bool:
    """False for a radar that synthesis refuses, or whose looks would be over in an instant."""
    assert block.pose is not None
    is_refused = any(check_sensor(block.sensor))
    return not is_refused and LookTiming.of(block.sensor, block.pose.speed_mps).hop_s >= _SHORTEST_HOP_S
