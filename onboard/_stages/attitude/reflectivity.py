"""The ground's reflectivity, as it was measured when the beam's centre passed over it.

The range profile of the power at the Doppler centroid is stored as the beam travels. Each range bin keeps
three running coordinates, by which a patch of ground is found again after its range has changed or the beam
has swung back.
"""

from typing import Any

import numpy as np

from onboard._kernels.cpu import simd
from onboard._kernels.cpu.jit import inline

# The coordinates: the beam's travel in standard deviations of its pattern, the range walk of the beam's
# centre in gates (positive nearer), and seconds.
TRAVEL, WALK, TIME = range(3)
_PROFILES, _LEAST_TRAVEL = 96, 0.05  # the least travel between two profiles
_REACH = 1.2  # of travel, on each side, over which profiles are averaged


class ReflectivityHistory:
    """A ring of range `profiles`. `stored_at`, (bins, 3, profiles), has the `coordinates` of each."""

    def __init__(self, bins: int, gates: int) -> None:
        self.coordinates = np.zeros((3, bins))
        self.profiles = np.zeros((_PROFILES, gates + simd.LANES), np.float32)  # a vector may overshoot
        self.stored_at = np.full((bins, 3, _PROFILES), np.inf)
        self._newest = -1

    def clear(self) -> None:
        self.stored_at[:] = np.inf

    def store(self, power: np.ndarray) -> None:
        if np.abs(self.stored_at[:, TRAVEL, self._newest] - self.coordinates[TRAVEL]).max() > _LEAST_TRAVEL:
            self._newest = (self._newest + 1) % _PROFILES
            self.profiles[self._newest, : len(power)] = power
            self.stored_at[:, :, self._newest] = self.coordinates.T


@inline
def look_up(profiles: Any, then: Any, now: Any, drift: float, start: int, stop: int, out: Any) -> float:
    """Replace the powers in `out` with the stored ones of the ground in some gates, as far as there are any.

    `then` is their bin's `stored_at`, and `now` its coordinates, with the travel of that ground. The ground
    has closed by `drift` gates a second more than the beam's centre has. Returns the share replaced.
    """
    source, target, stride = simd.pointer(profiles), simd.pointer(out), profiles.shape[1]
    total, last = 0.0, stride - simd.LANES - (stop - start)
    for profile in range(_PROFILES):
        total += _weight(now[TRAVEL] - then[TRAVEL, profile])
    seen = min(total, 1.0)
    for i in range(0, stop - start, simd.LANES):
        simd.store(target, i, simd.load(target, i) * (1 - seen))
    for profile in range(_PROFILES if seen else 0):
        weight = _weight(now[TRAVEL] - then[TRAVEL, profile]) * (seen / total)
        if weight > 0:
            moved = now[WALK] - then[WALK, profile] + drift * (now[TIME] - then[TIME, profile])
            gate = min(max(start + moved, 0.0), float(last))
            first, beyond = profile * stride + int(gate), weight * (gate - int(gate))
            for i in range(0, stop - start, simd.LANES):
                near = simd.fma(simd.load(source, first + i), weight - beyond, simd.load(target, i))
                simd.store(target, i, simd.fma(simd.load(source, first + i + 1), beyond, near))
    return seen


@inline
def _weight(travel: float) -> float:
    return max(1 - travel * travel * _REACH**-2, 0.0) ** 3
