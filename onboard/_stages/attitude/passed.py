"""How bright the ground was when the beam's centre passed over it.

The centre's power in every gate is noted as the beam travels. Each range bin keeps an odometer, by which
a patch of ground is found again, though it has since moved in range and the beam may have swung back.
"""

from typing import Any

import numpy as np

from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import inline

# An odometer: the beam's travel in standard deviations of its pattern, the centre's walk in gates nearer,
# and seconds.
TRAVEL, WALK, TIME = range(3)
_NOTES, _LEAST_TRAVEL = 96, 0.05  # between two
_REACH = 1.2  # of travel, on each side, over which notes are averaged


class Passed:
    """A ring of `notes`, each taken at the readings in `noted_at`, (bins, 3, notes), of `odometers`."""

    def __init__(self, bins: int, gates: int) -> None:
        self.odometers = np.zeros((3, bins))
        self.notes = np.zeros((_NOTES, gates + simd.LANES), np.float32)  # a vector may overshoot
        self.noted_at = np.full((bins, 3, _NOTES), np.inf)
        self._newest = -1

    def forget(self) -> None:
        self.noted_at[:] = np.inf

    def note(self, power: np.ndarray) -> None:
        if np.abs(self.noted_at[:, TRAVEL, self._newest] - self.odometers[TRAVEL]).max() > _LEAST_TRAVEL:
            self._newest = (self._newest + 1) % _NOTES
            self.notes[self._newest, : len(power)] = power
            self.noted_at[:, :, self._newest] = self.odometers.T


@inline
def recall(notes: Any, then: Any, now: Any, drift: float, start: int, stop: int, out: Any) -> float:
    """Replace the powers in `out` with those noted of the ground in some gates, as far as there are any.

    `then` is their bin's `noted_at`, and `now` its odometer, with the travel of that ground. The ground has
    closed by `drift` gates a second, on average, more than the centre has walked. Returns the share replaced.
    """
    source, target, pitch = simd.pointer(notes), simd.pointer(out), notes.shape[1]
    total, last = 0.0, pitch - simd.LANES - (stop - start)
    for note in range(_NOTES):
        total += _weight(now[TRAVEL] - then[TRAVEL, note])
    seen = min(total, 1.0)
    for i in range(0, stop - start, simd.LANES):
        simd.store(target, i, simd.load(target, i) * (1 - seen))
    for note in range(_NOTES if seen else 0):
        weight = _weight(now[TRAVEL] - then[TRAVEL, note]) * (seen / total)
        if weight > 0:
            moved = now[WALK] - then[WALK, note] + drift * (now[TIME] - then[TIME, note])
            gate = min(max(start + moved, 0.0), float(last))
            first, beyond = note * pitch + int(gate), weight * (gate - int(gate))
            for i in range(0, stop - start, simd.LANES):
                near = simd.fma(simd.load(source, first + i), weight - beyond, simd.load(target, i))
                simd.store(target, i, simd.fma(simd.load(source, first + i + 1), beyond, near))
    return seen


@inline
def _weight(travel: float) -> float:
    return max(1 - travel * travel * _REACH**-2, 0.0) ** 3
