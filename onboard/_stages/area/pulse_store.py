"""The recent pulses of one channel, by their place on the path rather than by their time."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard._geometry.beam import antenna_axis
from onboard._kernels import Backend
from onboard._kernels.focus import UPSAMPLE
from onboard._navigation.headway import Headway
from onboard._stages.area.ground import AreaGround
from onboard._stages.imaging.plan import upsampling_taps
from onboard._stages.imaging.swath import elevation_axes
from onboard.pipeline import PrefilteredBlock, Sensor

MOST_BYTES = 4 << 30
_FAINTEST = 0.3  # a pulse of less weight is left out
_PRESUM_WAVELENGTHS = 1 / 8  # pulses so close together are averaged, which costs 0.2 dB at 30° of squint
_GAP_STEPS = 4.0  # a step this many times the usual is a gap
_POINTINGS = 256

# Vectors are in the frame of the `AreaGround`.
PLACED_PULSE = np.dtype(
    [
        ("position_m", "f8", 3),
        ("long_axis", "f8", 3),  # of the antenna
        ("boresight", "f8", 3),
        ("elevation_axis", "f8", 3),  # the way in which the look angle grows there
        ("flown_m", "f8"),
        ("missed_m", "f8"),  # how much of that lay in gaps
        ("share", "f8"),  # of the step that led to it, which it stands for
        ("near_m", "f8"),  # the span of its whole echoes
        ("far_m", "f8"),
        ("coasting", "?"),
    ],
    align=True,
)


@dataclass(slots=True)
class _Presum:
    """The sums over some pulses that were sent from nearly one place."""

    first_m: np.ndarray
    position_m: np.ndarray
    echo: np.ndarray
    weight: float
    t_ns: int
    block: PrefilteredBlock


class PulseStore:
    """It keeps one pulse for each place that breaks new ground, so a hover does not fill it.

    Attributes:
        pulses: `PLACED_PULSE` records, oldest first.
        oldest: How many came before the first of them. Modulo `slots`, it is that one's slot.
        ring: Their upsampled echoes, from `near_m` on, in the back end's memory.
        most: How many pulses may be kept.
    """

    def __init__(self, sensor: Sensor, ground: AreaGround, backend: Backend, drift_m: float) -> None:
        """`drift_m` is how far a hover may stray."""
        self.sensor, self._ground, self._backend, self._drift_m = sensor, ground, backend, drift_m
        self.pulses, self.oldest = np.zeros(0, PLACED_PULSE), 0
        self.ring: Any = None
        self.slots, self.most = 0, max(MOST_BYTES // (8 * (UPSAMPLE * 3 // 2 + 1) * sensor.gates), 64)
        self.near_m, self.sample_m = sensor.near_m - sensor.gate_m, sensor.gate_m / UPSAMPLE
        self._taps = upsampling_taps(sensor)
        self._batches: deque[tuple[int, np.ndarray]] = deque()  # as they came, to fill a longer ring from
        self._headway = Headway()
        self._open: _Presum | None = None
        self._closed: list[_Presum] = []
        self._pointings: deque[tuple[int, np.ndarray]] = deque(maxlen=_POINTINGS)
        self._usual_m = math.inf

    @property
    def waiting(self) -> int:
        return len(self._closed)

    def add(self, block: PrefilteredBlock) -> None:
        """Take a block that has a pose and a beam. Its pulses show at the next `update`."""
        pose, beam = block.pose, block.beam
        assert pose is not None and beam is not None and block.position_m is not None
        axes = (
            antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes,
            *elevation_axes(block.sensor, pose, beam),
        )
        axes_here = np.array(axes) @ self._ground.enu.T
        if self._pointings and axes_here[0] @ self._pointings[-1][1][0] < 0:  # the track frame was mirrored
            axes_here[0] *= -1
        self._pointings.append((pose.t_ns, axes_here))
        data, bare = self._backend.memory.to_host(block.data)[0], block.replace(data=None)
        apart_m = _PRESUM_WAVELENGTHS * self.sensor.wavelength_m
        rows = self._ground.local_m(block.position_m), data, block.weight.tolist(), block.t_ns.tolist()
        for position_m, echo, weight, t_ns in zip(*rows, strict=True):
            if weight < _FAINTEST:
                continue
            if (group := self._open) and math.dist(position_m.tolist(), group.first_m.tolist()) < apart_m:
                group.position_m += weight * position_m
                group.echo += echo
                group.weight += weight
                group.t_ns, group.block = t_ns, bare
            else:
                self.close()
                self._open = _Presum(position_m, weight * position_m, echo.copy(), weight, t_ns, bare)

    def close(self) -> None:
        """End the sum that is open."""
        group, self._open = self._open, None
        if group and self._headway.advances(group.position_m / group.weight, self._drift_m):
            self._closed.append(group)

    def update(self) -> int:
        """Bring `pulses` and `ring` up to date. Returns how many pulses are new."""
        groups, self._closed = self._closed, []
        if groups:
            self._store(np.array([group.echo / np.float32(group.weight) for group in groups]))
            self.pulses = np.concatenate([self.pulses, self._describe(groups)], dtype=PLACED_PULSE)
        return len(groups)

    def forget(self, kept_m: float) -> None:
        """Drop the pulses that lie more than this far back along the path."""
        flown_m = self.pulses["flown_m"]
        count = max(int(flown_m.searchsorted(flown_m[-1] - kept_m)) - 1, 0)
        self.pulses, self.oldest = self.pulses[count:], self.oldest + count
        while len(self._batches) > 1 and self._batches[1][0] <= self.oldest:
            self._batches.popleft()

    def _describe(self, groups: list[_Presum]) -> np.ndarray:
        new, sensor = np.zeros(len(groups), PLACED_PULSE), self.sensor
        new["position_m"] = [group.position_m / group.weight for group in groups]
        new["coasting"] = [bool(group.block.pose and group.block.pose.coasting) for group in groups]
        gates = np.array([group.block.whole_gates for group in groups]) - [0, 1]
        new["near_m"], new["far_m"] = sensor.near_m + sensor.gate_m * gates.T
        known_ns, axes = (np.array(each) for each in zip(*self._pointings, strict=True))
        since_ns, known_ns = np.array([group.t_ns for group in groups]) - known_ns[0], known_ns - known_ns[0]
        for row, name in enumerate(("long_axis", "boresight", "elevation_axis")):
            new[name].T[:] = [np.interp(since_ns, known_ns, each) for each in axes[:, row].T]
        last = self.pulses[-1] if len(self.pulses) else new[0].copy()
        steps_m = np.linalg.norm(np.diff(new["position_m"], axis=0, prepend=[last["position_m"]]), axis=1)
        new["share"] = [self._share(step_m) for step_m in steps_m.tolist()]
        new["flown_m"] = last["flown_m"] + steps_m.cumsum()
        new["missed_m"] = last["missed_m"] + (steps_m * (1 - new["share"])).cumsum()
        return new

    def _share(self, step_m: float) -> float:
        """A pulse stands for all the way from the one before it, unless there was a gap between them."""
        usual_m = self._usual_m
        if step_m:
            longest_m = min(step_m, _GAP_STEPS * usual_m)
            self._usual_m = step_m if math.isinf(usual_m) else max(longest_m, 0.9 * usual_m)
        return usual_m / step_m if step_m > _GAP_STEPS * usual_m else 1.0

    def _store(self, echoes: np.ndarray) -> None:
        """A zero at each end gives no echo beyond the gates."""
        self._batches.append((self.oldest + len(self.pulses), np.pad(echoes, [(0, 0), (1, 1)])))
        new = [self._batches[-1]]
        if (needed := self.oldest + len(self.pulses) + len(echoes) - self._batches[0][0]) > self.slots:
            self.ring, self.slots, new = None, needed * 3 // 2, list(self._batches)
            self.ring = self._backend.focus.EchoRing(self.slots, self.sensor.gates + 2, self._taps)
        for first, batch in new:
            self.ring.put(self._backend.memory.to_device(batch), first % self.slots)
