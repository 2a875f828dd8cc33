"""The live correction over one unbroken stretch of flight.

Every two or four hops the smoother takes the new drifts, and as many knots, six hops back, become final.
"""

import math
from collections import deque

import numpy as np

from onboard._geometry.pose import PathSigmas, path_sigmas
from onboard._stages.autofocus.correction import PathCorrection
from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.evidence import is_textured
from onboard._stages.autofocus.kalman import PathErrorSmoother
from onboard._stages.autofocus.looks import LookTiming, beam_los_m, path_breaks, seconds
from onboard._stages.autofocus.pairing import MapDriftEstimator, affordable_lags
from onboard._stages.autofocus.steering import OFFSET_HOPS, Aperture, SteeredPath, steering_gain
from onboard._stages.imaging.blur import EXACT_MPS, WIDTH_SIGMAS
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import Context

_DELAY_HOPS, _LONGEST_DELAY_S = 6, 1.2
_FAST_HOP_S = 0.07  # with shorter ones, an update for every two would take too much of a core
_LONGEST_LAG = 16  # in hops
_WINDOW_HOPS = 48  # over which the ground's texture is judged, and the geometry counts as steady
_SMEAR_HOPS = 16  # over which the blur that is left is averaged
_ROUGH_MPS = 0.1  # of the motion in rough air, between fixes that are a second apart
_COASTING = PathSigmas(2.0, 0.1)  # while the GPS is out
_BEST, _WORST = PathSigmas(0.001, EXACT_MPS), PathSigmas(100.0, 1.0)  # that are believed


class PathTracker:
    """Takes usable blocks with their data on the host. The correction is final up to `committed_s`."""

    def __init__(self, block: PrefilteredBlock, context: Context) -> None:
        assert block.pose is not None
        # Slow fixes may miss this much, and the first few cannot tell whether they do.
        rough_mps = _ROUGH_MPS * min(block.pose.fix_interval_s, 1) ** 1.5
        self.sensor, self._sigma_mps = block.sensor, max(block.pose.velocity_sigma_mps or 0, rough_mps)
        self._pose, self._terrain = block.pose, context.terrain
        self._aperture = Aperture.of(block.sensor, context.settings)
        timing = LookTiming.of(block.sensor, block.pose.speed_mps, self._sigma_mps)
        self._hop_s, self._delay_s = timing.hop_s, min(_DELAY_HOPS * timing.hop_s, _LONGEST_DELAY_S)
        self._hops_per_update = 4 if timing.hop_s < _FAST_HOP_S else 2
        self._estimator = MapDriftEstimator(timing, context.terrain, _LONGEST_LAG, affordable_lags)
        self._recent: list[LookDrift] = []
        self._waiting: list[LookDrift] = []
        self._now_s = self._measured_s = float(seconds(block)[0])
        knot = math.floor(self._now_s / timing.hop_s)
        self._smoother = PathErrorSmoother(timing.hop_s, knot, self._sigmas)
        self._path = SteeredPath(timing.hop_s, knot)
        self._flown: deque[tuple[float, np.ndarray]] = deque()  # the time and velocity of the newer poses
        self._smear_m, self._first_look_s = 0.0, math.inf
        self._survey(block)

    @property
    def committed_s(self) -> float:
        return self._path.last * self._hop_s

    @property
    def correction(self) -> PathCorrection:
        return self._path.correction

    @property
    def found(self) -> bool:
        return self._smoother.found

    @property
    def is_blind(self) -> bool:
        """Whether no two looks could be compared for a whole window."""
        return self._now_s - self._measured_s > _WINDOW_HOPS * self._hop_s

    @property
    def widening(self) -> float:
        """A point's width over the resolution, at the swath's worse edge, for the error that is left."""
        return math.hypot(1, self._smear_m / self._aperture.resolution_m)

    @property
    def _sigmas(self) -> PathSigmas:
        return PathSigmas(*np.clip(path_sigmas(self._pose) or _COASTING, _BEST, _WORST).tolist())

    def continues(self, block: PrefilteredBlock) -> bool:
        assert block.pose is not None
        hop_s = LookTiming.of(block.sensor, block.pose.speed_mps, self._sigma_mps).hop_s
        soon = seconds(block)[0] - self._now_s < _WINDOW_HOPS * self._hop_s
        return soon and 0.5 < hop_s / self._hop_s < 2 and not path_breaks(self._pose, block.pose)

    def feed(self, block: PrefilteredBlock) -> None:
        assert block.pose is not None
        self._now_s, self._pose = float(seconds(block)[-1]), block.pose
        self._flown.append(((block.pose.t_ns - self.sensor.epoch_ns) / 1e9, block.pose.velocity_mps))
        if drifts := list(self._estimator.feed(block)):
            self._recent += drifts
            self._waiting += drifts
            self._measured_s, self._first_look_s = self._now_s, min(self._first_look_s, drifts[0].first.t_s)
        knot = math.floor((self._now_s - self._delay_s) / self._hop_s)
        if knot >= self._path.last + self._hops_per_update:
            revised = self._smoother.revised(self._sigmas)
            is_worse = revised.velocity_mps > 1.5 * self._steered_for.velocity_mps
            if is_worse or self._now_s > self._surveyed_s + _WINDOW_HOPS * self._hop_s:
                self._survey(block)
            self._commit(knot)

    def finish(self) -> None:
        self._commit(math.ceil(self._now_s / self._hop_s))

    def _survey(self, block: PrefilteredBlock) -> None:
        """Take the lines of sight to the swath, and the steering that suits them."""
        pose, ranges_m = self._pose, self.sensor.ranges_m
        near_m = min(max(ranges_m[0], 1.1 * (pose.height_m - pose.ground_height_m)), ranges_m[-1])
        los_m = beam_los_m(block, near_m + np.array([0.1, 0.5, 0.9]) * (ranges_m[-1] - near_m), self._terrain)
        los_m, self._speed_mps = los_m @ pose.axes.T, max(pose.speed_mps, 0.1)
        self._steered_for = self._smoother.revised(self._sigmas)
        self._gain = steering_gain(los_m, self._speed_mps, self._steered_for, self._aperture, self._hop_s)
        self._edges_m, self._surveyed_s = los_m[::2], self._now_s

    def _commit(self, last: int) -> None:
        smoother, hop_s = self._smoother, self._hop_s
        # The oldest look that a new drift can have begins a lag and two hops before the last update.
        first = min(smoother.knots[-1] - self._estimator.longest_lag - 2, self._path.last + 1 - OFFSET_HOPS)
        smoother.advance(first, math.ceil(self._now_s / hop_s), self._sigmas)
        self._recent = [each for each in self._recent if each.first.t_s > self._now_s - _WINDOW_HOPS * hop_s]
        drifts = [each for each in self._waiting if each.first.t_s > (smoother.knots.start + 0.5) * hop_s]
        self._waiting, drifts = ([], drifts) if is_textured(self._recent) else (drifts, [])
        smoother.measure(drifts)
        if not self._pose.coasting:
            self._note_smear(last)
        best = (each * self.found for each in (smoother.position_m, smoother.velocity_mps))
        estimate = PathCorrection(hop_s, smoother.knots.start, *best)
        self._path.extend(self._flown_mps(last), estimate, self._gain, self._pose.axes)

    def _flown_mps(self, last: int) -> np.ndarray:
        """The navigated velocity at the knots from the last final one to this. Older poses are forgotten."""
        while len(self._flown) > 1 and self._flown[1][0] < self.committed_s:
            self._flown.popleft()
        times_s, velocities_mps = zip(*self._flown, strict=True)
        knots_s = self._hop_s * np.arange(self._path.last, last + 1)
        return np.transpose([np.interp(knots_s, times_s, each) for each in np.transpose(velocities_mps)])

    def _note_smear(self, last: int) -> None:
        axes, smear_m, measured_s = self._pose.axes, 0.0, max(last * self._hop_s - self._first_look_s, 0)
        for los_m in self._edges_m:
            lever_s = math.hypot(*los_m) / self._speed_mps
            hops = round(min(lever_s * self._aperture.span_rad, measured_s) / self._hop_s)
            direction, turn_per_s = los_m @ axes / math.hypot(*los_m), axes[0] / lever_s
            variation_mps = self._smoother.variation_mps(direction, turn_per_s, last, hops)
            smear_m = max(smear_m, WIDTH_SIGMAS * lever_s * variation_mps)
        self._smear_m += (smear_m - self._smear_m) * min((last - self._path.last) / _SMEAR_HOPS, 1)
