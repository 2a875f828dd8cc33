"""Leaves out a receiver that has no echoes while another has, so that the later stages see only live ones.

Echoes are alike from one pulse to the next, and noise is not, whatever its power. So a receiver is dead if
its pulses are empty, or no more alike than noise while another's clearly are. It is taken back once it has
held echoes for a second.
"""

import math

import numpy as np
from msgspec.structs import replace

from onboard.pipeline import CompressedBlock
from onboard.pipeline._builtin import BuiltinStage
from onboard.wire._messages import SECOND_NS

_PULSES = 16  # the latest, which are judged together
_NOISE_SIGMAS, _ECHO_SIGMAS = 4, 30
_CLEARLY_ALIKE = 0.5  # a squared coherence that shows echoes even in a few gates


class DeadReceivers:
    """`indices` are those of the receivers that are left out now."""

    def __init__(self, stage: BuiltinStage) -> None:
        self._stage, self._memory = stage, stage.context.backend.memory
        self._receivers_m: tuple[float, ...] = ()
        self._dead_at_ns: dict[int, int] = {}  # when each was last seen without echoes
        self._pulses: list[np.ndarray] = []

    @property
    def indices(self) -> tuple[int, ...]:
        return tuple(sorted(self._dead_at_ns))

    def first_live(self, receivers: int) -> int:
        return next((index for index in range(receivers) if index not in self._dead_at_ns), 0)

    def left_out(self, block: CompressedBlock) -> CompressedBlock:
        """A block of all the radar's receivers, without the dead ones."""
        sensor = block.sensor
        if sensor.receivers_m != self._receivers_m:
            self._receivers_m, self._dead_at_ns, self._pulses = sensor.receivers_m, {}, []
        if len(sensor.receivers_m) > 1 and block.primary:
            self._watch(block)
        if not self._dead_at_ns:
            return block
        self._alert()
        live = [index for index in range(len(sensor.receivers_m)) if index not in self._dead_at_ns]
        data = self._stage.context.allocate(len(live), block.rows, sensor.gates)
        for place, index in enumerate(live):
            data[place : place + 1] = block.data[index : index + 1]
        receivers_m = tuple(sensor.receivers_m[index] for index in live)
        sensor = replace(sensor, receivers_m=receivers_m, dead_receivers=self.indices)
        return block.replace(sensor=sensor, data=data)

    def _watch(self, block: CompressedBlock) -> None:
        rows, t_ns = np.flatnonzero(block.weight)[-_PULSES:], int(block.t_ns[0])
        if not len(rows):
            return
        if self._pulses and self._pulses[0].shape[2] != block.sensor.gates:
            self._pulses.clear()
        receivers = range(len(self._receivers_m))
        self._pulses.append(np.array([self._memory.to_host(block.data[index][rows]) for index in receivers]))
        if sum(each.shape[1] for each in self._pulses) < _PULSES:
            return
        dead, live = _judge(np.concatenate(self._pulses, axis=1), block.sensor.looks_per_gate)
        self._pulses.clear()
        self._dead_at_ns |= dict.fromkeys(np.flatnonzero(dead).tolist(), t_ns)
        none_left = len(self._dead_at_ns) == len(receivers)
        for index, since_ns in list(self._dead_at_ns.items()):
            if not dead[index] and (none_left or (live[index] and abs(t_ns - since_ns) >= SECOND_NS)):
                del self._dead_at_ns[index]

    def _alert(self) -> None:
        for index in self.indices:
            cause = f"receiver {index + 1}, at {self._receivers_m[index]:g} m, is dead, and is left out"
            cure = "check its antenna, cable and converter"
            self._stage.alert(cause, cure if index else f"{cure}; the calibration holds only for it")


def _judge(pulses: np.ndarray, looks_per_gate: float) -> tuple[np.ndarray, np.ndarray]:
    """Which receivers of (receivers, pulses, gates) are surely dead, and which seem live. Never all dead."""
    pairs = pulses.shape[1] - 1
    pulses = pulses.swapaxes(1, 2)
    power = np.vecdot(pulses, pulses).real.astype(float) * pairs / (pairs + 1)
    lagged = np.abs(np.vecdot(pulses[..., :-1], pulses[..., 1:])).astype(float)
    empty = ~power.any(axis=1)
    if empty.all():
        return ~empty, ~empty
    with np.errstate(all="ignore"):
        shares = power**2 / (power**2).sum(axis=1, keepdims=True)
        alike = np.where(empty, 0, (lagged**2).sum(axis=1) / (power**2).sum(axis=1) - 1 / pairs)
        sigma = np.sqrt((shares**2).sum(axis=1)) / pairs / math.sqrt(looks_per_gate)  # of `alike`, in noise
    best = int(alike.argmax())
    if alike[best] < min(_ECHO_SIGMAS * sigma[best], _CLEARLY_ALIKE) or empty[best]:
        return empty, ~empty
    noise = (alike < _NOISE_SIGMAS * sigma) & (alike < 0.15 * alike[best])
    return empty | noise, alike > 0.3 * alike[best]
