"""The in-flight autofocus stage, between the pre-filter and synthesis.

It holds each block for six to ten hops, and never over 2 s, until the looks that follow have been compared.
Every two or four hops it refits the last 48, and commits as many, which best continue those already
committed. It starts only once the fixes state an error that could blur the image, which alone gets the
corrected path.

The echoes cannot see a steady drift of the path, which would carry the map away. So the correction sinks back
to the fixes, as fast as their errors ask and the aperture's focus allows.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._geometry.pose import Pose
from onboard._settings import Settings
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.drift import LookDrift, MapDriftEstimator
from onboard._stages.autofocus.fit import fit
from onboard._stages.autofocus.looks import LookTiming, is_usable, path_breaks, seconds
from onboard._stages.imaging.assessment import check_sensor
from onboard._stages.imaging.blur import EXACT_MPS
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._builtin import BuiltinStage, Context

_DELAY_HOPS, _LONGEST_DELAY_S = 6, 1.2
_LONGEST_HOLD_NS = 2 * 10**9
_FAST_HOP_S = 0.07  # with shorter ones, a fit for every two would take too much of a core
_WINDOW_HOPS = 48
_SHORTEST_HOP_S = 0.001  # a shorter one holds too few pulses, and would fill each fit with knots
_HARMLESS_RAD = math.pi / 16  # of quadratic phase, at the ends of an aperture
_NOTHING_FOUND = "autofocus found nothing to correct, so the path is as navigated"
_SLOWEST_RETURN_DWELLS = 15
_BRAKING_WINDOWS = 1.2  # in which a vertical drift of the correction is stopped
_TAPERED = 1.3  # how much longer a weighted look is


class _CorrectionTracker:
    """The correction over one unbroken stretch of flight, final up to `committed_s`."""

    def __init__(self, block: PrefilteredBlock, context: Context) -> None:
        assert block.pose is not None
        self.sensor, self._sigma_mps = block.sensor, block.pose.velocity_sigma_mps
        self.timing = LookTiming.of(block.sensor, block.pose.speed_mps, self._sigma_mps)
        self.found, self._pose, self._settings = False, block.pose, context.settings
        self._hop_s = self.timing.hop_s
        self._delay_s = min(_DELAY_HOPS * self._hop_s, _LONGEST_DELAY_S)
        self._hops_per_fit = 4 if self._hop_s < _FAST_HOP_S else 2
        self._estimator = MapDriftEstimator(
            self.timing, context.terrain, longest_s=_WINDOW_HOPS / 3 * self._hop_s
        )
        self._drifts: list[LookDrift] = []
        self._now_s = float(seconds(block)[0])
        self._measured_s = self._now_s
        self._knot = math.floor(self._now_s / self._hop_s)
        self._states = deque([np.zeros((2, 3))] * 2, maxlen=4 * _WINDOW_HOPS)
        self._fitted_mps = deque([np.zeros(3)], maxlen=_WINDOW_HOPS)  # before they sink back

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
        hop_s = LookTiming.of(block.sensor, block.pose.speed_mps, self._sigma_mps).hop_s
        soon = seconds(block)[0] - self._now_s < _WINDOW_HOPS * self._hop_s
        return soon and 0.5 < hop_s / self._hop_s < 2 and not path_breaks(self._pose, block.pose)

    def feed(self, block: PrefilteredBlock) -> None:
        assert block.pose is not None
        drifts = list(self._estimator.feed(block))
        self._drifts += drifts
        self._now_s, self._pose = float(seconds(block)[-1]), block.pose
        if any(len(drift.closing_mps) for drift in drifts):
            self._measured_s = self._now_s
        knot = math.floor((self._now_s - self._delay_s) / self._hop_s)
        if knot >= self._knot + self._hops_per_fit:
            self._commit(knot)

    def finish(self) -> None:
        self._commit(math.ceil(self._now_s / self._hop_s))

    def _commit(self, last: int) -> None:
        newest = math.ceil(self._now_s / self._hop_s)
        knots = range(min(newest - _WINDOW_HOPS, self._knot), newest + 1)
        self._drifts = [
            drift for drift in self._drifts if drift.first.t_s > (knots.start + 0.5) * self._hop_s
        ]
        solution = fit(self._drifts, self._hop_s, knots, fixes_mps=self._pose.velocity_sigma_mps)
        self.found, rate = solution.found, self._return_rate_per_s()
        done = self._knot + 1 - knots.start
        past_mps = np.array(self._fitted_mps)[-done:]
        past_mps = np.pad(past_mps, ((done - len(past_mps), 0), (0, 0)), "edge")
        # A speed too high by δv focuses only with a vertical acceleration of −2·v·δv/H.
        pose = self._pose
        brake_s = _BRAKING_WINDOWS * _WINDOW_HOPS * self._hop_s
        gain = (pose.height_m - pose.ground_height_m) / (2 * max(pose.speed_mps, 1e-3) * brake_s)
        for fitted_mps in solution.following(past_mps, min(gain, 1) * pose.axes[2])[: last - self._knot]:
            (position_m, velocity_mps), step_mps = self._states[-1], fitted_mps - self._fitted_mps[-1]
            self._fitted_mps.append(fitted_mps)
            next_mps = velocity_mps + step_mps - self._hop_s * rate * (2 * velocity_mps + rate * position_m)
            next_m = position_m + self._hop_s * (velocity_mps + next_mps) / 2
            self._states.append(np.array([next_m, next_mps]))
            self._knot += 1

    def _return_rate_per_s(self) -> float:
        pose, slowest = self._pose, 1 / (_SLOWEST_RETURN_DWELLS * self.timing.dwell_s)
        if not (pose.position_sigma_m and pose.velocity_sigma_mps):
            return slowest
        # Critically damped, a drift of σv strays by σv/(e·rate), and is first braked at 2·σv·rate.
        placing = pose.velocity_sigma_mps / (math.e * pose.position_sigma_m)
        look_s, aperture_s = _apertures_s(self.sensor, pose, self._settings)
        # That may bend a look's phase by π/8.
        focusing = self.sensor.wavelength_m / (8 * pose.velocity_sigma_mps * look_s * aperture_s)
        return max(slowest, min(placing, focusing, 1 / (_WINDOW_HOPS * self._hop_s)))


def _apertures_s(sensor: Sensor, pose: Pose, settings: Settings) -> tuple[float, float]:
    """About how long one of the image's looks lasts at the far edge, and all of them together."""
    far_m, speed_mps = float(sensor.ranges_m[-1]), max(pose.speed_mps, 1e-3)
    look_rad = _TAPERED * sensor.wavelength_m / (2 * settings.resolution_m)
    angles_rad = np.minimum([look_rad, look_rad * (settings.looks + 1) / 2], 1.5 * sensor.az_beamwidth_rad)
    look_s, aperture_s = angles_rad * far_m / speed_mps
    return look_s, aperture_s


def _fixes_suffice(block: PrefilteredBlock, settings: Settings) -> bool:
    """Whether their stated error cannot blur the image. The echoes' own error could then only misplace it."""
    assert block.pose is not None
    if (sigma_mps := block.pose.velocity_sigma_mps) is None:
        return False
    sag_m = sigma_mps * _apertures_s(block.sensor, block.pose, settings)[1] / 8
    return sigma_mps < EXACT_MPS or 4 * math.pi * sag_m / block.sensor.wavelength_m < _HARMLESS_RAD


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
        if usable and self._tracker is None and _fixes_suffice(block, self.settings):
            usable, self._cure = False, "the fixes state an error too small to blur this resolution"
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
