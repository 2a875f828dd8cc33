"""Finds single pulses that are empty, hit by another radar's pulse, or sent with the transmitter off.

A burst of interference is a peak 6 dB above that of the pulses around it, and its samples are blanked.
If they are half an echo long, the whole pulse is discarded, up to three pulses in a row. A discarded
pulse is a row of zeros of weight 0, as a lost one is. Later stages normalise by the pulses present.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from onboard._stages.compress.filters import RangeFilter
from onboard._stages.compress.impairments import gather_pulses
from onboard.pipeline import RawBlock, Stage

EMPTY_ALERT = "some pulses are empty, and are left out", "check the receiver and its converter"
_SHORTEST_ECHO = 32  # samples; a shorter echo cannot be told from a burst
_BURST_RATIO = 4.0  # over an ordinary pulse's peak power
_SPREAD = 4  # samples blanked on each side of a burst
_LONGEST_JAM = 3  # pulses
_PAIRS = 8
_SMOOTH_PULSES = 7
_MOST_POWER = 1e30


class PulseFaults(NamedTuple):
    """What is wrong with each of one receiver's pulses."""

    clipped: np.ndarray  # how many samples
    empty: np.ndarray
    interfered: np.ndarray  # whether repaired or not
    rejected: np.ndarray
    silent: np.ndarray

    @property
    def unsound(self) -> np.ndarray:
        return self.empty | self.rejected | self.silent


def report(stage: Stage, receivers: list[PulseFaults]) -> None:
    """Count each pulse once, in however many receivers it is at fault, and alert."""
    faults = PulseFaults(*np.sum(receivers, axis=0))
    count_clipped(stage, faults.clipped)
    if faults.empty.any():
        stage.alert(*EMPTY_ALERT)
    if faults.interfered.any():
        stage.counters["interfered_pulses"] += int(np.count_nonzero(faults.interfered))
        stage.alert(
            "bursts of interference were cut out of some pulses",
            "look for another radar or a pulsed transmitter in the band",
        )
    if faults.silent.any():
        stage.alert("some pulses hold only noise, and are left out", "check that the transmitter stays on")
    stage.counters["blank_pulses"] += int(np.count_nonzero(faults.empty + faults.silent))


def clip_counts(block: RawBlock) -> float:
    """A converter's top code is one short of its full scale, and front-ends state either."""
    is_int16 = block.batches[0].dtype == np.int16
    return (block.radar.full_scale_counts or (2**15 if is_int16 else math.inf)) - is_int16


def clipped_samples(pulses: np.ndarray, limit: float) -> np.ndarray:
    """How many samples of each of (pulses, samples, parts) reach a limit."""
    if limit == math.inf or -limit < pulses.min() <= pulses.max() < limit:
        return np.zeros(len(pulses), int)
    return ((pulses >= limit) | (pulses <= -limit)).any(axis=2).sum(axis=1)


def count_clipped(stage: Stage, clipped: np.ndarray) -> None:
    if clipped.any():
        stage.counters.update(clipped_samples=int(clipped.sum()), clipped_pulses=int((clipped > 0).sum()))
        stage.alert("some samples reach full scale, which distorts echoes", "add attenuation")


def deciding_receivers(unsound: np.ndarray, dead: tuple[int, ...]) -> list[int]:
    """The receivers for which a pulse is left out, if it is unsound in one. `unsound` is (receivers, pulses).

    One that is dead, or has no sound pulse in the block, must not cost the others theirs.
    """
    working = np.flatnonzero(~unsound.all(axis=1)).tolist() or list(range(len(unsound)))
    return [index for index in working if index not in dead] or working


def screen_sweeps(stage: Stage, block: RawBlock, sweeps: np.ndarray, dead: tuple[int, ...]) -> np.ndarray:
    """Count a block's clipped samples, (receivers, sweeps, samples, parts), and give which sweeps are empty.

    Empty sweeps are set to zero, since those of a dead receiver are kept.
    """
    flat, parts = sweeps.reshape(*sweeps.shape[:2], -1), sweeps.shape[3]
    with np.errstate(all="ignore"):
        blanks = (flat[..., parts:] == flat[..., :-parts]).all(axis=2) | ~(
            np.vecdot(flat, flat) < _MOST_POWER
        )
    deciding, limit = deciding_receivers(blanks, dead), clip_counts(block)
    count_clipped(stage, np.sum([clipped_samples(sweeps[index], limit) for index in deciding], axis=0))
    sweeps[blanks] = 0
    if (blank := blanks[deciding].any(axis=0)).any():
        stage.counters["blank_pulses"] += int(blank.sum())
        stage.alert(*EMPTY_ALERT)
    return blank


def clear_absent_rows(data: Any, weight: np.ndarray) -> None:
    """Set to zero the rows of weight 0 of (rows, gates), in either back end's memory."""
    if not weight.all():
        edges = np.flatnonzero(np.diff(weight == 0, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            data[start:stop] = 0


def clean_levels(levels: np.ndarray) -> tuple[float, float] | None:
    """The least and the median power of pulses of one gain, if none is clipped, empty or an outlier.

    It spares most blocks the tests below. `levels` is as the kernel gives it.
    """
    ordered = np.sort(levels)  # which puts NaN last
    power, peak, clipped = ordered[:, [0, ordered.shape[1] // 2, -1]].tolist()
    sound = power[0] > 0 and power[2] < _MOST_POWER and not clipped[2]
    ordinary = 2 * power[2] < peak[0] <= peak[2] <= _BURST_RATIO * peak[1]
    return (power[0], power[1]) if sound and ordinary else None


def empty(power: np.ndarray, peak: np.ndarray, batches: list[np.ndarray]) -> np.ndarray:
    """Which pulses hold one value throughout, or a number that is not finite."""
    blank = ~(power < _MOST_POWER)
    # With an offset or tones taken out, an empty pulse is still far steadier than any noise.
    steady = np.flatnonzero(peak <= 2 * power)
    if len(steady) and batches[0].shape[1] >= _SHORTEST_ECHO:
        pulses = gather_pulses(batches, steady)
        blank[steady] |= (pulses == pulses[:, :1]).all(axis=(1, 2))
    return blank | (power == 0)


def outliers(
    peak: np.ndarray, gains: np.ndarray, blank: np.ndarray, echo_samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pulses whose peak is far above their neighbours', and the highest ordinary power in each."""
    usable = np.flatnonzero(~blank)
    if echo_samples < _SHORTEST_ECHO or len(usable) < 4:
        return usable[:0], peak[:0]
    peak, squares = peak[usable], gains[usable].astype(float) ** 2
    # Ordinary both as received and with the gain undone, since noise may not follow the gain.
    middle = len(usable) // 2
    ordinary = np.maximum(np.sort(peak)[middle], np.sort(peak * squares)[middle] / squares)
    hit = peak > _BURST_RATIO * ordinary
    if len(peak) >= _SMOOTH_PULSES and (np.diff(np.sign(np.diff(peak))) >= 0).all():
        hit[:] = False  # a fall, a rise or both, as a noise-free point makes in a null of the antenna
    return usable[hit], _BURST_RATIO / 2 * ordinary[hit]


def blank_bursts(pulses: np.ndarray, limits: np.ndarray, offset: complex, echo_samples: int) -> np.ndarray:
    """Blank, in place, what exceeds each pulse's limit. True where that was too short to be an echo."""
    over = np.abs(pulses.astype(np.float32).view(np.complex64)[..., 0] - offset) ** 2 > limits[:, None]
    burst = over.copy()
    for step in range(1, _SPREAD + 1):
        burst[:, step:] |= over[:, :-step]
        burst[:, :-step] |= over[:, step:]
    pulses[burst] = offset.real, offset.imag
    return burst.sum(axis=1) < echo_samples / 2


def jammed(hit: np.ndarray) -> np.ndarray:
    """Those of some strong pulses that come only a few in a row. A longer run is a change of scene."""
    run = np.cumsum(np.diff(hit, prepend=-2) > 1)
    return hit[np.bincount(run)[run] <= _LONGEST_JAM]


class DropoutDetector:
    """Finds one channel's pulses that hold only noise, because the transmitter was off. For flight only.

    Their power has dropped at once, which ground passing through a beam cannot do, and they have
    nothing in common with their neighbours, which even a weak echo has.
    """

    def __init__(self, samples: int, range_filter: RangeFilter) -> None:
        self._power_ratio = math.exp(-max(0.35, 10 * math.sqrt(range_filter.area_gates / samples)))
        self._noise_coherence = range_filter.area_gates / range_filter.gates  # squared
        self._levels = np.zeros((2, 1))  # the last ordinary power: as received, and with the gain undone
        self._least = np.zeros((2, 1))  # and the least of those pulses

    def forget(self) -> None:
        """Take the next pulses' power as ordinary."""
        self._levels[:] = self._least[:] = 0

    def rules_out(self, least: float, median: float, gain: float) -> bool:
        """Whether pulses of one `gain`, of this least and median power, have no need of `find`."""
        if least < self._power_ratio * max(self._levels[0, 0], median):
            return False
        self._levels[:, 0], self._least[:, 0] = (median, median * gain**2), (least, least * gain**2)
        return True

    def find(
        self, power: np.ndarray, gains: np.ndarray, usable: np.ndarray, pair: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """Which pulses are silent. `pair(p)` gives compressed pulse p and its neighbour."""
        if not usable.any():
            return usable
        powers = np.array([power, power * gains.astype(float) ** 2])
        typical = _medians(powers, usable)
        silent = usable & (powers < self._power_ratio * np.maximum(self._levels, typical)).all(axis=0)
        if silent.any() and not (
            self._is_step(powers, silent, usable & ~silent) and self._is_noise(silent, pair)
        ):
            silent[:] = False
        if (ordinary := usable & ~silent).any():
            self._levels, self._least = (
                _medians(powers, ordinary),
                powers[:, ordinary].min(axis=1, keepdims=True),
            )
        return silent

    def _is_step(self, powers: np.ndarray, silent: np.ndarray, others: np.ndarray) -> bool:
        """Whether the weak pulses are alike and well below the rest, unlike those of a fading point."""
        least = powers[:, others].min(axis=1) if others.any() else self._least[:, 0]
        highest = powers[:, silent].max(axis=1)
        alike = self._power_ratio * highest < _medians(powers, silent)[:, 0]
        return bool((alike & (highest < math.sqrt(self._power_ratio) * least)).any())

    def _is_noise(self, silent: np.ndarray, pair: Callable[[int], np.ndarray]) -> bool:
        suspects = np.flatnonzero(silent)
        coherences = [_coherence(pair(p)) for p in suspects[:: -(-len(suspects) // _PAIRS)]]
        return bool(np.median(coherences) <= 7 * self._noise_coherence)


def _medians(powers: np.ndarray, mask: np.ndarray) -> np.ndarray:
    ordered = np.sort(powers if mask.all() else powers[:, mask], axis=1)
    return ordered[:, ordered.shape[1] // 2, None]


def _coherence(pair: np.ndarray) -> float:
    """Squared. It is 1 for a pulse that has no neighbour, so that the pulse is kept."""
    a, b = pair[0].astype(complex), pair[-1].astype(complex)
    energies = np.vdot(a, a).real * np.vdot(b, b).real
    return abs(np.vdot(a, b)) ** 2 / energies if 0 < energies < math.inf else 0.0
