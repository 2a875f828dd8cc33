"""Estimates a receiver's DC offset, I/Q imbalance and narrowband interference (RFI).

A few pulses are examined ten times a second. An echo can mimic each impairment: fixed ground has zero
Doppler, and a real code's echo is as non-circular in I and Q as a bad mixer's output. So each is
corrected only while it stands clear of what a scene could make, and all three need a pulse of at least
64 range cells.

- The DC offset follows a change over 5 s. One that an echo hides is found among the lines of `tones`.
- The imbalance is estimated only in flight, and is first corrected after 0.8 s.
"""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.fft

from onboard._stages.compress.hidden_lines import FEWEST_CELLS, MAX_LINES
from onboard._stages.compress.tones import SUBBAND, ToneCanceller, is_constant
from onboard.pipeline import RawBlock

_INTERVAL_NS = 100_000_000
_MEMORY = 50  # updates
_PULSES, _FEW_PULSES = 24, 6
_PARTS = 6  # of the window, which must agree on an imbalance
_LEAST_IMBALANCE, _LEAST_IN_A_SHORT_WINDOW, _MOST_IMBALANCE = 0.005, 0.05, 0.4


def gather_pulses(batches: list[np.ndarray], pulses: np.ndarray) -> np.ndarray:
    """A copy of some pulses, counted through all the batches."""
    ends = np.cumsum([len(batch) for batch in batches])
    which = np.searchsorted(ends, pulses, side="right")
    return np.array(
        [batches[k][p] for k, p in zip(which.tolist(), (pulses - ends[which]).tolist(), strict=True)]
    )


class ImpairmentEstimator:
    """The impairments of one polarisation in one receiver.

    Args:
        resolution_gates: Of the compressed pulse.
        ragged_spectrum: The pulse's own spectrum is ragged, and the same in every pulse.

    Attributes:
        offset: The DC offset, in counts.
        interference: The spectral lines in balanced samples.
        lopsided: Whether I and Q differ by too much to be corrected.
    """

    def __init__(self, samples: int, resolution_gates: float, ragged_spectrum: bool) -> None:
        self.offset, self.lopsided = 0j, False
        self._samples, self._due_ns, self._updates = samples, 0, 0
        # An echo of a narrow band is itself a line in the spectrum.
        self._cells = samples / max(resolution_gates, 1)
        self._wideband = self._cells >= 4 * SUBBAND
        self.interference = ToneCanceller(samples, resolution_gates, self._wideband, ragged_spectrum)
        self._mean_pulse = np.zeros(samples, np.complex64)
        self._noncircularity: deque[np.ndarray] = deque(maxlen=_MEMORY)  # of each part of the window
        self._hidden_offset = 0j
        self._imbalance = 0j  # E[z²] / E[|z|²]

    def update(self, block: RawBlock, receiver: int = 0) -> bool:
        """Examine a block if an update is due. Returns whether it was."""
        if block.t_ns[0] < self._due_ns:
            return False
        self._due_ns = (int(block.t_ns[0]) // _INTERVAL_NS + 1) * _INTERVAL_NS
        if self._cells >= FEWEST_CELLS and len(
            pulses := _typical_pulses([batch[receiver] for batch in block.batches])
        ):
            self.offset = self._plain_offset(pulses) if self._wideband else 0j
            few = pulses[:: -(-len(pulses) // _FEW_PULSES)]
            if block.pose is not None:
                self._find_imbalance(few - (self.offset + self._hidden_offset))
            self._find_tones(few - self.offset)
        return True

    @property
    def removed(self) -> tuple[int, bool]:
        """How many lines are taken out, and whether an offset is."""
        return len(self.interference.lines), bool(self.offset)

    def balance(self, conjugate: bool = False) -> np.ndarray:
        """(a, b, c, d), such that I + a + j(b + c·I + d·Q) has neither offset nor imbalance."""
        scale = (-1 if conjugate else 1) / math.sqrt(1 - abs(self._imbalance) ** 2)
        c, d = -self._imbalance.imag * scale, (1 + self._imbalance.real) * scale
        return np.array([-self.offset.real, -c * self.offset.real - d * self.offset.imag, c, d])

    def gauges(self, rate_hz: float) -> dict[str, Any]:
        image_db = round(20 * math.log10(abs(self._imbalance) / 2), 1) if self._imbalance else None
        return {
            "dc_offset_counts": [round(self.offset.real, 3), round(self.offset.imag, 3)],
            "iq_image_db": image_db,
            "interference_hz": [
                round(centre / self._samples * rate_hz) for centre, _ in self.interference.lines
            ],
        }

    def _plain_offset(self, pulses: np.ndarray) -> complex:
        """Fixed ground fills many bins of the mean pulse's spectrum; an offset fills only one."""
        self._updates = min(self._updates + 1, _MEMORY)
        self._mean_pulse += (pulses.sum(axis=0) / len(pulses) - self._mean_pulse) / self._updates
        spectrum = scipy.fft.fft(self._mean_pulse)
        others = np.partition(np.abs(spectrum), -2 * MAX_LINES)[-2 * MAX_LINES]
        return complex(spectrum[0]) / self._samples if abs(spectrum[0]) > 2 * others else 0j

    def _find_imbalance(self, pulses: np.ndarray) -> None:
        """A scene's non-circularity changes along the window and in time; a mixer's does not."""
        parts = pulses[:, : self._samples // _PARTS * _PARTS].reshape(len(pulses), _PARTS, -1)
        energies = np.vecdot(parts, parts).real.sum(axis=0)
        if not energies.all():
            return
        self._noncircularity.append(np.vecdot(parts.conj(), parts).sum(axis=0) / energies)
        seen = np.array(self._noncircularity)
        mean = complex(seen.mean())
        in_range, in_time = seen.mean(axis=0).std(), seen.mean(axis=1).std()
        least = _LEAST_IMBALANCE if self._wideband else _LEAST_IN_A_SHORT_WINDOW
        certain = len(seen) >= 8 and abs(mean) > max(3 * in_range, 7 * in_time / math.sqrt(len(seen)), least)
        self._imbalance = mean if certain and abs(mean) < _MOST_IMBALANCE else 0j
        self.lopsided = certain and not self._imbalance and not is_constant(pulses)

    def _find_tones(self, pulses: np.ndarray) -> None:
        _, _, c, d = self.balance().tolist()
        if self._imbalance:
            pulses = pulses.real + 1j * (c * pulses.real + d * pulses.imag)
        left = self.interference.update(pulses)
        self._hidden_offset = complex(left.real, (left.imag - c * left.real) / d)
        self.offset += self._hidden_offset


def _typical_pulses(batches: list[np.ndarray]) -> np.ndarray:
    """Some evenly spread pulses as complex64, without any that is empty, broken or unusually strong."""
    count = sum(map(len, batches))
    pulses = gather_pulses(batches, np.arange(0, count, -(-count // _PULSES))).astype(np.float32, copy=False)
    flat = pulses.reshape(len(pulses), -1)
    with np.errstate(all="ignore"):
        energy = np.vecdot(flat, flat)
    usable = (energy > 0) & (energy < 1e30)
    if usable.any():
        usable &= energy <= 2 * np.sort(energy[usable])[usable.sum() // 2]
    return (flat if usable.all() else flat[usable]).view(np.complex64)
