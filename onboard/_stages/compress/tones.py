"""Narrowband interference (RFI): finds its spectral lines, and what takes them out of every pulse.

Up to 8 lines are removed. A line must be 15 dB above its neighbours, or 23 dB for a replica or a code that
never shifts. A new one passes for up to 0.1 s. Over ground, the plain spectrum shows them. Beside a bright
echo, or in a short window, `hidden_lines` looks for them.

A line is measured in each pulse and subtracted. Beside a bright echo it is measured on the quiet samples,
since the echo's own share of the line would be spread over the whole window as a new tone.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from onboard._stages.compress import hidden_lines
from onboard._stages.compress.hidden_lines import MAX_LINES

SUBBAND = 64  # bins that share an estimate of the spectrum's level
_MAX_TONES = 16
_BRIGHT = 8.0  # times the quiet samples' power
_CONSTANT = 0.9  # of the power, if an echo is the same in every pulse
_OUTSHONE_UPDATES = 100  # for which known lines are kept, while echoes are too bright to show them


class Line(NamedTuple):
    """In bins, which are cycles in a window."""

    centre: float
    half_width: float = 0.0


class ToneCanceller:
    """The lines in one polarisation's pulses.

    Args:
        wideband: Whether the window has enough range cells for its plain spectrum to be searched.
        ragged_spectrum: The pulse's own spectrum is ragged, and the same in every pulse.

    Attributes:
        tones, probes: (count, samples), as the compressor takes them.
        crowded: Whether there are more lines than can be removed.
    """

    def __init__(self, samples: int, resolution_gates: float, wideband: bool, ragged_spectrum: bool) -> None:
        self.lines: list[Line] = []
        self.tones = self.probes = np.zeros((0, samples), np.complex64)
        self.crowded = False
        self._samples, self._resolution_gates, self._wideband = samples, resolution_gates, wideband
        self._ratio = 200 if ragged_spectrum else 30
        self._window = np.sin(np.pi * np.arange(samples, dtype=np.float32) / samples) ** 2
        self._found_at_power, self._outshone = 0.0, 0

    def update(self, pulses: np.ndarray) -> complex:
        """Examine a few pulses. Returns any DC offset that is found among the lines, and is left in."""
        profile, quiet = hidden_lines.power_profile(pulses)
        if not quiet:
            return 0j
        plain, weights, offset = self._plain_lines(pulses), np.ones(self._samples), 0j
        lines, self.crowded = plain or [], False
        bright = profile.max() > _BRIGHT * quiet and (bool(lines) or profile.mean() > _BRIGHT / 2 * quiet)
        if bright:
            weights = hidden_lines.quiet_weights(profile, quiet, self._samples)
        if bright or plain is None or is_constant(pulses):
            lines, offset = self._with_hidden_lines(pulses, weights, lines)
        if (
            len(lines) < len(self.lines)
            and quiet > 2 * self._found_at_power
            and self._outshone < _OUTSHONE_UPDATES
        ):
            lines, self._outshone = self.lines, self._outshone + 1
        else:
            self._found_at_power, self._outshone = quiet, 0
        self._cancel(lines, weights if bright else None)
        return offset

    def _plain_lines(self, pulses: np.ndarray) -> list[Line] | None:
        """Those of the Hann-windowed spectrum, the strongest first. None if it cannot tell."""
        if not self._wideband:
            return None
        power = (np.abs(scipy.fft.fft(pulses * self._window, overwrite_x=True)) ** 2).sum(axis=0)
        above, bins = power > self._ratio * hidden_lines.subband_levels(power, SUBBAND), len(power)
        if not above.any():
            return []
        start = int(np.argmin(above))  # so that no line is cut in two
        edges = np.flatnonzero(np.diff(np.roll(above, -start), prepend=False, append=False)) + start
        if len(edges) > 2 * MAX_LINES:  # perhaps the comb that evenly spaced targets make
            return None
        found = []
        for low, high in edges.reshape(-1, 2):
            where = np.arange(low - 1, high + 1)
            share = power[where % bins].astype(float)
            centre = np.average(where, weights=share)
            variance = np.average((where - centre) ** 2, weights=share) - 1 / 3  # less the window's own
            found.append(
                (share.sum(), (centre + bins / 2) % bins - bins / 2, 3 * math.sqrt(max(variance, 0)))
            )
        return [Line(float(centre), half) for _, centre, half in sorted(found, reverse=True)]

    def _with_hidden_lines(
        self, pulses: np.ndarray, weights: np.ndarray, plain: list[Line]
    ) -> tuple[list[Line], complex]:
        centres = hidden_lines.search(pulses, weights, self._ratio, self._resolution_gates)
        if not centres and len(pulses) > 2 and is_constant(pulses * weights):  # it fills the window
            changes = pulses - pulses.mean(axis=0)
            if np.abs(changes).max() > 1e-4 * np.abs(pulses).max():  # and not only by rounding
                centres = hidden_lines.search(changes, weights, self._ratio, self._resolution_gates)
        self.crowded = len(centres) > MAX_LINES
        # A modulated carrier is wider than the lines that were fitted to it.
        lines = [
            line for line in plain if line.half_width > 1 or all(abs(line.centre - c) > 2 for c in centres)
        ]
        lines += [Line(c) for c in centres if all(abs(c - line.centre) > line.half_width for line in lines)]
        for line in lines:
            if abs(line.centre) < 0.25:
                levels = pulses @ weights / weights.sum()
                if is_constant(levels):
                    return [other for other in lines if other is not line][:MAX_LINES], complex(levels.mean())
        return lines[:MAX_LINES], 0j

    def _cancel(self, lines: list[Line], weights: np.ndarray | None) -> None:
        self.lines = lines
        if not lines:
            self.tones = self.probes = self.tones[:0]
            return
        # Two close tones span a tone and its derivative, so that a small error of frequency does no harm.
        spreads = [c + np.linspace(-h - 0.005, h + 0.005, 2 + math.ceil(2.5 * h)) for c, h in lines]
        tones = hidden_lines.phasors(np.concatenate(spreads)[:_MAX_TONES], self._samples)
        if weights is None:
            self.tones = self.probes = np.linalg.qr(tones)[0].T
        else:
            roots = np.sqrt(weights)
            orthonormal = np.linalg.qr(tones * roots[:, None])[0].T
            self.tones, self.probes = orthonormal / roots, orthonormal * roots


def is_constant(pulses: np.ndarray) -> bool:
    """Whether nearly all their power is the same in every pulse."""
    total = pulses.sum(axis=0)
    return bool(np.vdot(total, total).real > _CONSTANT * len(pulses) * np.vdot(pulses, pulses).real)
