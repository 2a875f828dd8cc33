"""Estimates a receiver's DC offset, I/Q imbalance and narrowband interference (RFI).

A few pulses are examined ten times a second. An echo can mimic each impairment: fixed ground has zero
Doppler, and a real code's echo is as non-circular in I and Q as a bad mixer's output. So each is
corrected only while it stands clear of what a scene could make, and all three need a pulse of at least
256 samples and 256 range cells.

- The DC offset follows a change over 5 s.
- The imbalance is estimated only in flight, and is first corrected after 0.8 s.
- Up to 8 spectral lines are projected out of every pulse. A line must be 15 dB above its neighbours,
  or 23 dB for a replica or a code that never shifts. A new one passes for up to 0.1 s.
"""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.fft

from onboard.pipeline import RawBlock

_INTERVAL_NS = 100_000_000
_MEMORY = 50  # updates
_PULSES, _FEW_PULSES = 24, 6
_PARTS = 6  # of the window, which must agree on an imbalance
_SUBBAND = 64  # bins that share an estimate of the spectrum's level
_MAX_LINES, _MAX_TONES = 8, 16


def gather_pulses(batches: list[np.ndarray], pulses: np.ndarray) -> np.ndarray:
    """A copy of some pulses, counted through all the batches."""
    ends = np.cumsum([len(batch) for batch in batches])
    which = np.searchsorted(ends, pulses, side="right")
    return np.array(
        [batches[k][p] for k, p in zip(which.tolist(), (pulses - ends[which]).tolist(), strict=True)]
    )


class ImpairmentEstimator:
    """The impairments of one polarisation.

    Args:
        resolution_gates: Of the compressed pulse.
        ragged_spectrum: The pulse's own spectrum is ragged, and the same in every pulse.

    Attributes:
        offset: The DC offset, in counts.
        tones: (count, samples), orthonormal: they span the narrowband interference in balanced samples.
    """

    def __init__(self, samples: int, resolution_gates: float, ragged_spectrum: bool) -> None:
        self.offset, self.tones = 0j, np.zeros((0, samples), np.complex64)
        self._samples, self._due_ns, self._updates = samples, 0, 0
        # An echo of a narrow band is itself a line in the spectrum.
        self._wideband = samples >= 4 * _SUBBAND * max(resolution_gates, 1)
        self._line_ratio = 200 if ragged_spectrum else 30
        self._window = np.sin(np.pi * np.arange(samples, dtype=np.float32) / samples) ** 2
        self._mean_pulse = np.zeros(samples, np.complex64)
        self._noncircularity: deque[np.ndarray] = deque(maxlen=_MEMORY)  # of each part of the window
        self._imbalance = 0j  # E[z²] / E[|z|²]
        self._lines: list[tuple[float, float]] = []

    def update(self, block: RawBlock) -> bool:
        """Examine a block if an update is due. Returns whether it was."""
        if block.t_ns[0] < self._due_ns:
            return False
        self._due_ns = (int(block.t_ns[0]) // _INTERVAL_NS + 1) * _INTERVAL_NS
        if self._wideband and len(pulses := _typical_pulses([batch[0] for batch in block.batches])):
            self._find_offset(pulses)
            few = pulses[:: -(-len(pulses) // _FEW_PULSES)] - self.offset
            if block.pose is not None:
                self._find_imbalance(few)
            self._find_tones(few)
        return True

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
            "interference_hz": [round(centre / self._samples * rate_hz) for centre, _ in self._lines],
        }

    def _find_offset(self, pulses: np.ndarray) -> None:
        """Fixed ground fills many bins of the mean pulse's spectrum; an offset fills only one."""
        self._updates = min(self._updates + 1, _MEMORY)
        self._mean_pulse += (pulses.sum(axis=0) / len(pulses) - self._mean_pulse) / self._updates
        spectrum = scipy.fft.fft(self._mean_pulse)
        others = np.partition(np.abs(spectrum), -2 * _MAX_LINES)[-2 * _MAX_LINES]
        self.offset = complex(spectrum[0]) / self._samples if abs(spectrum[0]) > 2 * others else 0j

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
        uncertainty = max(3 * in_range, 7 * in_time / math.sqrt(len(seen)), 0.005)
        self._imbalance = mean if len(seen) >= 8 and uncertainty < abs(mean) < 0.4 else 0j

    def _find_tones(self, pulses: np.ndarray) -> None:
        if self._imbalance:
            _, _, c, d = self.balance().tolist()
            pulses = pulses.real + 1j * (c * pulses.real + d * pulses.imag)
        power = (np.abs(scipy.fft.fft(pulses * self._window, overwrite_x=True)) ** 2).sum(axis=0)
        self._lines = _spectral_lines(power, self._line_ratio)
        if not self._lines:
            self.tones = self.tones[:0]
            return
        # Two close tones span a tone and its derivative, so that a small error of frequency does no harm.
        spreads = [c + np.linspace(-h - 0.005, h + 0.005, 2 + math.ceil(2.5 * h)) for c, h in self._lines]
        bins = np.concatenate(spreads)[:_MAX_TONES]
        tones = np.exp(2j * np.pi / self._samples * np.outer(np.arange(self._samples), bins))
        self.tones = np.linalg.qr(tones)[0].T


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


def _spectral_lines(power: np.ndarray, ratio: float) -> list[tuple[float, float]]:
    """The centre and half-width, in bins, of each line of a Hann-windowed spectrum; the strongest first."""
    bins, subbands = len(power), len(power) // _SUBBAND
    medians = np.sort(power[: subbands * _SUBBAND].reshape(subbands, -1), axis=1)[:, _SUBBAND // 2]
    # The highest of three, so that the edge of the band is no line.
    ring = np.concatenate([medians[-1:], medians, medians[:1]])
    levels = np.maximum(np.maximum(ring[:-2], ring[2:]), np.maximum(medians, 1e-9 * power.max()))
    above = power > ratio * np.concatenate([levels.repeat(_SUBBAND), levels[-1:].repeat(bins % _SUBBAND)])
    if not above.any():
        return []
    start = int(np.argmin(above))  # so that no line is cut in two
    edges = np.flatnonzero(np.diff(np.roll(above, -start), prepend=False, append=False)) + start
    if len(edges) > 2 * _MAX_LINES:  # the comb that evenly spaced targets make
        return []
    found = []
    for low, high in edges.reshape(-1, 2):
        where = np.arange(low - 1, high + 1)
        share = power[where % bins].astype(float)
        centre = np.average(where, weights=share)
        variance = np.average((where - centre) ** 2, weights=share) - 1 / 3  # less the window's own
        found.append((share.sum(), (centre + bins / 2) % bins - bins / 2, 3 * math.sqrt(max(variance, 0))))
    return [(float(centre), half) for _, centre, half in sorted(found, reverse=True)]
