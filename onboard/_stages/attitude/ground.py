"""Tells distributed ground, whose Doppler centroid is the beam's, from echoes that only resemble it.

A point's Doppler sweeps through the whole beam, so it says nothing of the beam's centre. Yet its range
sidelobes can fill the swath with a coherent echo, as the transmitter's leakage or a tone can. All of these
are copies of a few signals in slow time, whereas each range cell of ground fades by itself.

So the signals of the strongest gates are projected out of every gate, one after another. A third as many are
taken as the ground's spectrum has degrees of freedom, which leaves ground much of its power. A range bin
holds ground if most of its gates are then still coherent from pulse to pulse, if they are too bright to be
the sidelobes of a point that is left, and if the same is true of a neighbour.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onboard._stages.attitude.pulse_pair import POWER
from onboard._stages.attitude.swath import ClutterObservation, bin_edges, fewest_bins, spread_hz
from onboard.pipeline import Sensor
from onboard.pipeline._blocks import BLOCK_NS

_PAIRS = 48, 256  # the first is enough to show any ground that is well above the noise
_MOST_SIGNALS = 16
# The share of a bin's coherence under which the strongest gates explain it, by its level below them. Far
# down lie the faults of their echoes, such as aliasing, which are not quite copies.
_DEPTHS_DB, _SURVIVING = (20, 35), (0.15, 0.4)
_SIGMAS = 3.0  # of noise alone
_PEAK = 10.0  # times its bin's median power, at which a gate holds a point
_SIDELOBE = 10 ** (-27 / 10)
_MAIN_LOBE_AREA = 1.15  # resolutions, at most. The rest of a point's area is sidelobes, as a fixed code has
_SIDELOBE_GATES = 64  # the fewest over which those are spread
_PLAIN_LEVEL, _PLAIN_SHARE = 10 ** (-20 / 10), 1 / 3
_DOUBT_NS = 13 * BLOCK_NS // 2


class GroundWatch:
    """Tests the blocks that a tracker follows, whenever they stop being plainly ground."""

    def __init__(self, to_host: Callable[[Any], np.ndarray], angles: np.ndarray) -> None:
        """`angles` are those from before the tracker."""
        self._to_host = to_host
        self._doubted: list[ClutterObservation] = []
        self._trusted, self._is_proven = angles, False

    def clear(self) -> None:
        self._doubted.clear()

    def add(
        self, observation: ClutterObservation, centroids_hz: np.ndarray, angles: np.ndarray
    ) -> np.ndarray | None:
        """Take a block, its bins' centroids, and the angles before it.

        Returns None while the echo may be ground, and then the last angles that ground gave.
        """
        if _is_plain(observation, centroids_hz):
            self.clear()
            self._is_proven = True
            return None
        if self._is_proven and not self._doubted:
            self._trusted = angles
        self._doubted.append(observation)
        if observation.acf.t_ns - self._doubted[0].acf.t_ns < _DOUBT_NS:
            return None
        doubted, self._doubted = self._doubted, []
        self._is_proven = is_ground(doubted, self._to_host)
        return None if self._is_proven else self._trusted


def _is_plain(observation: ClutterObservation, centroids_hz: np.ndarray) -> bool:
    """Whether a block needs no test: most bins have a centroid, and no few gates outshine the rest."""
    power = observation.acf.products[POWER].real
    bright = np.count_nonzero(power > _PLAIN_LEVEL * power.max())
    blank = np.count_nonzero(np.isnan(centroids_hz))
    return bool(bright > _PLAIN_SHARE * len(power) and 2 * blank < len(centroids_hz))


def is_ground(observations: Sequence[ClutterObservation], to_host: Callable[[Any], np.ndarray]) -> bool:
    """Whether enough range bins hold ground to give the beam, and to outvote those that only seem to."""
    middle = observations[len(observations) // 2]
    swath, span_s = middle.swath, sum(each.acf.span_s for each in observations)
    freedom = 2 * math.sqrt(math.pi) * spread_hz(swath.sensor, swath.pose) * span_s + 0.5
    usable, tried = swath.clutter_gates(middle.block.whole_gates, 0.0), 0
    for most_pairs in _PAIRS:
        pulses, firsts = _pulse_pairs(observations, most_pairs, to_host)
        if len(firsts) == tried:
            break
        tried = len(firsts)
        signals = min(
            round(min(freedom, tried, len(usable) * swath.sensor.looks_per_gate) / 3), _MOST_SIGNALS
        )
        ground, seeming = _classify_bins(pulses, firsts, signals, usable, swath.sensor)
        if ground.sum() >= max(fewest_bins(len(ground)), seeming.sum()):
            return True
    return not tried


def _pulse_pairs(
    observations: Sequence[ClutterObservation], most: int, to_host: Callable[[Any], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Some evenly spread pulses, (pulses, gates), and the rows of those that their successor follows."""
    blocks = [each.block for each in observations]
    rows = [np.flatnonzero(block.weight > 0.5) for block in blocks]
    numbers = [block.first + each for block, each in zip(blocks, rows, strict=True)]
    present = np.concatenate(numbers)
    firsts = present[:-1][np.diff(present) == 1]
    count = min(len(firsts), most)
    firsts = firsts[(2 * np.arange(count) + 1) * len(firsts) // max(2 * count, 1)]
    chosen = np.union1d(firsts, firsts + 1)
    parts = [np.empty((0, blocks[0].sensor.gates), np.complex64)]
    for block in blocks:
        start, stop = chosen.searchsorted([block.first, block.first + block.rows])
        if stop > start:
            parts.append(to_host(block.data[0][chosen[start:stop] - block.first]))
    return np.concatenate(parts), chosen.searchsorted(firsts)


def _classify_bins(
    pulses: np.ndarray, firsts: np.ndarray, signals: int, usable: np.ndarray, sensor: Sensor
) -> tuple[np.ndarray, np.ndarray]:
    """Which bins hold ground, and which hold a coherent echo that the strongest gates explain."""
    pulses = pulses / max(float(np.abs(pulses.view(np.float32)).max()), 1e-30)  # so that powers fit a float32
    power = _power(pulses)
    rest = _deflated(pulses, power, signals)
    scale = len(pulses) / len(firsts) / np.maximum(power, 1e-30)
    before, after = ((each[firsts].conj() * each[firsts + 1]).sum(axis=0) * scale for each in (pulses, rest))

    edges = bin_edges(len(usable))
    sizes, gates = np.diff(edges), np.add.reduceat(usable, edges[:-1], dtype=int)
    coherence = np.add.reduceat(before * usable, edges[:-1]) / np.maximum(gates, 1)
    turned = after * np.exp(-1j * np.angle(coherence)).repeat(sizes)
    left = _power(rest)
    surviving, level = (_medians(values, usable, edges) for values in (turned.real, left))
    noise = _SIGMAS / np.sqrt(2 * len(firsts) * np.maximum(gates * sensor.looks_per_gate, 1))
    clear = (2 * gates > sizes) & (np.abs(coherence) > noise)
    depths_db = 10 * np.log10(max(power.max(), 1e-30) / np.maximum(_medians(power, usable, edges), 1e-30))
    explained = surviving < np.interp(depths_db, _DEPTHS_DB, _SURVIVING) * np.abs(coherence)
    points = left[usable & (left > _PEAK * level.repeat(sizes))]
    scattered = sensor.range_area_m / (_MAIN_LOBE_AREA * sensor.resolution_m) - 1
    sidelobes = max(_SIDELOBE * points.max(initial=0), scattered * points.sum() / _SIDELOBE_GATES)
    ground = clear & ~explained & (surviving > noise) & (level > sidelobes)
    if len(ground) > 1:  # a point's main lobe can fill most of one bin
        ground &= np.append(ground[1:], False) | np.append(False, ground[:-1])
    return ground, clear & explained


def _power(pulses: np.ndarray) -> np.ndarray:
    """Each gate's, summed over the pulses."""
    parts = pulses.view(np.float32)
    squares = np.einsum("ij,ij->j", parts, parts)
    return squares[::2] + squares[1::2]


def _deflated(pulses: np.ndarray, power: np.ndarray, signals: int) -> np.ndarray:
    """What is left after so many steps of a QR factorisation that pivots on the strongest gate."""
    basis, shares = (
        np.zeros((signals, len(pulses)), np.complex64),
        np.zeros((signals, len(power)), np.complex64),
    )
    left = (1 - 1e-5) * power  # less what rounding may leave, so that no gate is taken twice
    for k in range(signals):
        if not left[gate := left.argmax()] > 0:
            break
        signal = pulses[:, gate] - shares[:k, gate] @ basis[:k]
        signal -= (basis[:k].conj() @ signal) @ basis[:k]  # again, for rounding
        basis[k] = signal / max(float(np.linalg.norm(signal)), 1e-30)
        shares[k] = basis[k].conj() @ pulses
        left -= np.abs(shares[k]) ** 2
    return pulses - basis.T @ shares


def _medians(values: np.ndarray, usable: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The lower median of each bin's usable gates, if it has any."""
    order = np.lexsort((values, ~usable, np.arange(len(edges) - 1).repeat(np.diff(edges))))
    return values[order][edges[:-1] + np.maximum(np.add.reduceat(usable, edges[:-1], dtype=int) - 1, 0) // 2]
