"""A receiver's steady faults, found from a few pulses ten times a second.

An echo can mimic each of them: fixed ground has zero Doppler, and a real code's echo is as lopsided
in I and Q as a bad mixer. So each is corrected only while it stands clear of what a scene could make.
"""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.fft

from onboard._stages.items import Raw

_INTERVAL_NS = 100_000_000
_MEMORY = 50  # surveys
_PULSES, _SPECTRA = 24, 6
_NEIGHBOURS = np.arange(-16, 17)
_SEGMENT = 64  # bins that share an estimate of the spectrum's level
_MAX_LINES, _MAX_TONES = 8, 16


def pick(pieces: list[np.ndarray], pulses: np.ndarray) -> np.ndarray:
    """A copy of some pulses, counted through all the pieces."""
    ends = np.cumsum([len(piece) for piece in pieces])
    which = np.searchsorted(ends, pulses, side="right")
    return np.array(
        [pieces[k][p] for k, p in zip(which.tolist(), (pulses - ends[which]).tolist(), strict=True)]
    )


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
        self._lopsided: deque[complex] = deque(maxlen=_MEMORY)
        self._imbalance = 0j  # E[z²] / E[|z|²]
        self._lines: list[tuple[float, float]] = []

    def update(self, block: Raw) -> bool:
        """Look at a block, if it is time to. True if it was."""
        if block.t_ns[0] < self._due_ns:
            return False
        self._due_ns = (int(block.t_ns[0]) // _INTERVAL_NS + 1) * _INTERVAL_NS
        pulses = _typical(block.pieces) if self._wide else []
        if len(pulses):
            self._find_offset(np.asarray(pulses))
            pulses -= self.offset
            if block.pose is not None:
                self._find_imbalance(pulses)
            self._find_tones(pulses[:: -(-len(pulses) // _SPECTRA)])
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
        """Fixed ground fills all bins of the mean pulse's spectrum alike; an offset fills only one."""
        self._surveys = min(self._surveys + 1, _MEMORY)
        self._mean_pulse += (pulses.sum(axis=0) / len(pulses) - self._mean_pulse) / self._surveys
        spectrum = scipy.fft.fft(self._mean_pulse)
        around = np.sort(np.abs(spectrum[_NEIGHBOURS]))[len(_NEIGHBOURS) // 2]
        self.offset = complex(spectrum[0]) / self._samples if abs(spectrum[0]) > 5 * around else 0j

    def _find_imbalance(self, pulses: np.ndarray) -> None:
        """In flight the echoes' own lopsidedness turns from survey to survey; a mixer's stays."""
        flat = pulses.ravel()
        if not (energy := float(np.vdot(flat, flat).real)):
            return
        self._lopsided.append(complex(flat @ flat) / energy)
        count, mean = len(self._lopsided), sum(self._lopsided) / len(self._lopsided)
        error = math.sqrt(sum(abs(value - mean) ** 2 for value in self._lopsided)) / count
        self._imbalance = mean if count >= 8 and max(7 * error, 0.005) < abs(mean) < 0.4 else 0j

    def _find_tones(self, pulses: np.ndarray) -> None:
        if self._imbalance:
            _, _, c, d = self.balance().tolist()
            pulses = pulses.real + 1j * (c * pulses.real + d * pulses.imag)
        power = (np.abs(scipy.fft.fft(pulses * self._window, overwrite_x=True)) ** 2).sum(axis=0)
        self._lines = _lines(power, self._line_ratio)
        # Two close tones span a tone and its derivative, so that a small error of frequency does no harm.
        spreads = [c + np.linspace(-h - 0.05, h + 0.05, 2 + round(3 * h)) for c, h in self._lines]
        bins = np.concatenate([np.zeros(0), *spreads])[:_MAX_TONES]
        tones = np.exp(2j * np.pi / self._samples * np.outer(np.arange(self._samples), bins))
        self.tones = (np.linalg.qr(tones)[0] if len(bins) else tones).T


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
        found.append((share.sum(), (centre + bins / 2) % bins - bins / 2, 2 * math.sqrt(max(variance, 0))))
    return [(float(centre), half) for _, centre, half in sorted(found, reverse=True)]
