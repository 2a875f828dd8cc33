"""A receiver's steady faults, found from a few pulses ten times a second.

An echo can mimic each of them: fixed ground has zero Doppler, and a real code's echo is as lopsided
in I and Q as a bad mixer. So each is corrected only while it stands clear of what a scene could make.
"""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.fft

from onboard.pipeline import RawBlock

_INTERVAL_NS = 100_000_000
_MEMORY = 50  # surveys
_PULSES, _FEW_PULSES = 24, 6
_PARTS = 6  # of the window, which must agree on an imbalance
_SEGMENT = 64  # bins that share an estimate of the spectrum's level
_MAX_LINES, _MAX_TONES = 8, 16


def pick(pieces: list[np.ndarray], pulses: np.ndarray) -> np.ndarray:
    """A copy of some pulses, counted through all the pieces."""
    ends = np.cumsum([len(piece) for piece in pieces])
    which = np.searchsorted(ends, pulses, side="right")
    return np.array(
        [pieces[k][p] for k, p in zip(which.tolist(), (pulses - ends[which]).tolist(), strict=True)]
    )


def strongest_gate(rows: np.ndarray) -> float:
    """Where compressed pulses, (pulses, gates), peak: between gates, to a sixteenth of one."""
    gates = rows.shape[1]
    spectra = scipy.fft.fftshift(scipy.fft.fft(rows, 2 * gates), axes=1)  # padded, so that nothing wraps
    power = (np.abs(scipy.fft.ifft(spectra, 32 * gates)) ** 2).sum(axis=0)
    return int(power[: 16 * gates].argmax()) / 16


class Survey:
    """One channel's faults.

    Args:
        resolution: Of the compressed pulse, in samples.
        speckled: The pulse's own spectrum is ragged, and the same in every pulse.

    Attributes:
        offset: The DC offset, in counts.
        tones: (count, samples), orthonormal: they span the narrowband interference in balanced samples.
    """

    def __init__(self, samples: int, resolution: float, speckled: bool) -> None:
        self.offset, self.tones = 0j, np.zeros((0, samples), np.complex64)
        self._samples, self._due_ns, self._surveys = samples, 0, 0
        # An echo of a narrow band is itself a line in the spectrum.
        self._wide = samples >= 4 * _SEGMENT * max(resolution, 1)
        self._line_ratio = 200 if speckled else 30
        self._window = np.sin(np.pi * np.arange(samples, dtype=np.float32) / samples) ** 2
        self._mean_pulse = np.zeros(samples, np.complex64)
        self._lopsided: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self._imbalance = 0j  # E[z²] / E[|z|²]
        self._lines: list[tuple[float, float]] = []

    def update(self, block: RawBlock) -> bool:
        """Look at a block, if it is time to. True if it was."""
        if block.t_ns[0] < self._due_ns:
            return False
        self._due_ns = (int(block.t_ns[0]) // _INTERVAL_NS + 1) * _INTERVAL_NS
        if self._wide and len(pulses := _typical([batch[0] for batch in block.batches])):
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

    def figures(self, rate_hz: float) -> dict[str, Any]:
        image_db = round(20 * math.log10(abs(self._imbalance) / 2), 1) if self._imbalance else None
        return {
            "dc_offset_counts": [round(self.offset.real, 3), round(self.offset.imag, 3)],
            "iq_image_db": image_db,
            "interference_hz": [round(centre / self._samples * rate_hz) for centre, _ in self._lines],
        }

    def _find_offset(self, pulses: np.ndarray) -> None:
        """Fixed ground fills many bins of the mean pulse's spectrum; an offset fills only one."""
        self._surveys = min(self._surveys + 1, _MEMORY)
        self._mean_pulse += (pulses.sum(axis=0) / len(pulses) - self._mean_pulse) / self._surveys
        spectrum = scipy.fft.fft(self._mean_pulse)
        others = np.partition(np.abs(spectrum), -2 * _MAX_LINES)[-2 * _MAX_LINES]
        self.offset = complex(spectrum[0]) / self._samples if abs(spectrum[0]) > 2 * others else 0j

    def _find_imbalance(self, pulses: np.ndarray) -> None:
        """A scene's lopsidedness changes along the window and in time; a mixer's does not."""
        parts = pulses[:, : self._samples // _PARTS * _PARTS].reshape(len(pulses), _PARTS, -1)
        energies = np.vecdot(parts, parts).real.sum(axis=0)
        if not energies.all():
            return
        self._lopsided.append(np.vecdot(parts.conj(), parts).sum(axis=0) / energies)
        seen = np.array(self._lopsided)
        mean = complex(seen.mean())
        doubt = max(3 * seen.mean(axis=0).std(), 7 * seen.mean(axis=1).std() / math.sqrt(len(seen)), 0.005)
        self._imbalance = mean if len(seen) >= 8 and doubt < abs(mean) < 0.4 else 0j

    def _find_tones(self, pulses: np.ndarray) -> None:
        if self._imbalance:
            _, _, c, d = self.balance().tolist()
            pulses = pulses.real + 1j * (c * pulses.real + d * pulses.imag)
        power = (np.abs(scipy.fft.fft(pulses * self._window, overwrite_x=True)) ** 2).sum(axis=0)
        self._lines = _lines(power, self._line_ratio)
        if not self._lines:
            self.tones = self.tones[:0]
            return
        # Two close tones span a tone and its derivative, so that a small error of frequency does no harm.
        spreads = [c + np.linspace(-h - 0.005, h + 0.005, 2 + math.ceil(2.5 * h)) for c, h in self._lines]
        bins = np.concatenate(spreads)[:_MAX_TONES]
        tones = np.exp(2j * np.pi / self._samples * np.outer(np.arange(self._samples), bins))
        self.tones = np.linalg.qr(tones)[0].T


def _typical(pieces: list[np.ndarray]) -> np.ndarray:
    """Some evenly spread pulses as complex64, without any that is empty, broken or unusually strong."""
    count = sum(map(len, pieces))
    pulses = pick(pieces, np.arange(0, count, -(-count // _PULSES))).astype(np.float32, copy=False)
    flat = pulses.reshape(len(pulses), -1)
    with np.errstate(all="ignore"):
        energy = np.vecdot(flat, flat)
    usable = (energy > 0) & (energy < 1e30)
    if usable.any():
        usable &= energy <= 2 * np.sort(energy[usable])[usable.sum() // 2]
    return (flat if usable.all() else flat[usable]).view(np.complex64)


def _lines(power: np.ndarray, ratio: float) -> list[tuple[float, float]]:
    """The centre and half-width, in bins, of each line of a Hann-windowed spectrum; the strongest first."""
    bins, segments = len(power), len(power) // _SEGMENT
    medians = np.sort(power[: segments * _SEGMENT].reshape(segments, -1), axis=1)[:, _SEGMENT // 2]
    # The highest of three, so that the edge of the band is no line.
    ring = np.concatenate([medians[-1:], medians, medians[:1]])
    levels = np.maximum(np.maximum(ring[:-2], ring[2:]), np.maximum(medians, 1e-9 * power.max()))
    above = power > ratio * np.concatenate([levels.repeat(_SEGMENT), levels[-1:].repeat(bins % _SEGMENT)])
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
