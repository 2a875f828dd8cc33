"""The in-flight autofocus stage, between the pre-filter and synthesis.

It holds each block for six to ten hops, and never over 2 s, until the looks that follow have been compared.
It starts only once the fixes state an error that could blur the image, which alone gets the corrected path.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._settings import Settings
from onboard._stages.autofocus.looks import LookTiming, is_usable, seconds
from onboard._stages.autofocus.steering import Aperture
from onboard._stages.autofocus.tracker import PathTracker
from onboard._stages.imaging.assessment import check_sensor
from onboard._stages.imaging.blur import EXACT_MPS, TOLERATED, better_fixes
from onboard.pipeline import PrefilteredBlock
from onboard.pipeline._builtin import BuiltinStage, Context

_LONGEST_HOLD_NS = 2 * 10**9
_SHORTEST_HOP_S = 0.001  # a shorter one holds too few pulses, and would fill each update with knots
_HARMLESS_RAD = math.pi / 16  # of quadratic phase, at the ends of an aperture
_NOTHING_FOUND = "autofocus found nothing to correct, so the path is as navigated"
_STILL_BLURRED = "autofocus cannot measure the path well enough, so the image may be blurred along the track"


def _fixes_suffice(block: PrefilteredBlock, settings: Settings) -> bool:
    """Whether their stated error cannot blur the image. The echoes' own error could then only misplace it."""
    assert block.pose is not None
    if (sigma_mps := block.pose.velocity_sigma_mps) is None:
        return False
    s_per_rad = float(block.sensor.ranges_m[-1]) / max(block.pose.speed_mps, 1e-3)
    sag_m = sigma_mps * Aperture.of(block.sensor, settings).span_rad * s_per_rad / 8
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
        self._tracker: PathTracker | None = None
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
            self._tracker = self._tracker or PathTracker(block, self.context)
            self._tracker.feed(block)
            self._report(self._tracker, block)
        self._held.append(block)
        assert self._tracker is not None
        yield from self._release(self._tracker, self._tracker.committed_s)
        oldest = self._held[0].pose if self._held else None
        if oldest and block.pose and block.pose.t_ns - oldest.t_ns >= _LONGEST_HOLD_NS:
            yield from self._flush()  # no usable pulses are coming

    def _report(self, tracker: PathTracker, block: PrefilteredBlock) -> None:
        assert block.pose is not None
        if block.pose.coasting:  # the outage has an alert of its own
            return
        cure = better_fixes(block.pose) or "it needs ground with texture, such as fields or a town"
        if tracker.is_blind:
            self._cure = cure
            self.alert(_NOTHING_FOUND, cure)
        elif tracker.widening > TOLERATED:
            self.alert(_STILL_BLURRED, f"{cure}, or ask for a coarser --resolution or fewer --looks")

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

    def _release(self, tracker: PathTracker, until_s: float) -> Iterator[PrefilteredBlock]:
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
