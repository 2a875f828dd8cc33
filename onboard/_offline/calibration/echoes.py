"""A stretch of compressed pulses, held in memory."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from onboard._errors import OnboardError
from onboard.pipeline import CompressedBlock
from onboard.pipeline._blocks import Sensor

_MOST_BYTES = 300 << 20
_SWING_RAD = math.radians(10)  # of the beam, by crab and lean
_OVERSAMPLING = 3.0  # of the ground's highest Doppler, after pulses are summed


@dataclass(frozen=True)
class HeldEchoes:
    """`data` is (rows, gates), with no mean. `t_s` counts from `start_ns`, on the navigation's clock."""

    sensor: Sensor
    start_ns: int
    t_s: np.ndarray
    data: np.ndarray

    def rows(self, middle_s: float, span_s: float) -> slice:
        return slice(*self.t_s.searchsorted([middle_s - span_s / 2, middle_s + span_s / 2]).tolist())


def hold(blocks: Iterable[CompressedBlock], fastest_mps: float) -> HeldEchoes:
    """The longest stretch with one sensor, or the first that fills the memory allowed and is in flight."""
    longest: HeldEchoes | None = None
    for sensor, stretch in groupby((each for each in blocks if each.primary), lambda block: block.sensor):
        parts: deque[tuple[np.ndarray, np.ndarray, bool]] = deque()
        size_bytes = 0
        for block in stretch:
            parts.append((*_presummed(block, fastest_mps), block.pose is not None))
            size_bytes += parts[-1][1].nbytes
            while size_bytes > _MOST_BYTES and not parts[0][2]:
                size_bytes -= parts.popleft()[1].nbytes
            if size_bytes > _MOST_BYTES:
                break
        t_ns = np.concatenate([part[0] for part in parts])
        if len(t_ns) > (len(longest.t_s) if longest else 0):
            data = np.concatenate([part[1] for part in parts])
            data -= data.mean(axis=0, dtype=complex)  # leakage, and the airframe's own echoes
            longest = HeldEchoes(sensor, int(t_ns[0]), (t_ns - t_ns[0]) / 1e9, data)
        if size_bytes > _MOST_BYTES:
            break
    if longest is None:
        raise OnboardError("no pulse could be compressed: `onboard inspect` gives the cause")
    return longest


def _presummed(block: CompressedBlock, fastest_mps: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and rows. A PRF that is high for the movers' sake is far more than the ground needs."""
    sensor, t_ns, data = block.sensor, block.t_ns, block.data[0]
    off_rad = (
        math.pi / 2 if sensor.spot else sensor.az_beamwidth_rad + abs(sensor.squint_rad or 0) + _SWING_RAD
    )
    needed_hz = _OVERSAMPLING * 2 * fastest_mps * math.sin(min(off_rad, math.pi / 2)) / sensor.wavelength_m
    rows = math.ceil(needed_hz * float(t_ns[-1] - t_ns[0]) / 1e9) or 1
    if 2 * rows > block.rows:
        return t_ns, data.copy()
    since_ns, summed = run_means(rows, t_ns - t_ns[0], data)
    return t_ns[0] + since_ns.astype(np.int64), summed.astype(np.complex64)


def run_means(runs: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """Each array's rows, averaged in so many runs of nearly equal length."""
    edges = np.linspace(0, len(arrays[0]), runs + 1).astype(int)
    return [(np.add.reduceat(each, edges[:-1]).T / np.diff(edges)).T for each in arrays]
