"""Compares two streams of pulses, sample by sample. A is the reference."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from onboard._comparison.drawing import ErrorMap
from onboard._comparison.pairing import PulsePairs, PulseRows
from onboard._comparison.results import NO_ERROR_DB, Difference, StageComparison, Tolerances, missing_percent
from onboard._errors import OnboardError
from onboard._text.times import utc_text
from onboard.measure import PulseFit, fit_pulses

_FIT_SAMPLES = 1 << 17
_HUGE = 1e30  # stands for the power of a sample that is not finite


class _Overlap(NamedTuple):
    """Rows whose whole gates lie alike. `a` begins at `first_gate`, and `b` is `offset` gates later."""

    a: np.ndarray
    b: np.ndarray
    offset: float
    first_gate: int
    rows: PulseRows


class PulseComparison:
    """It reads the first pulses when it is made, and fits those. `run` reads the rest."""

    def __init__(self, stage: str, pairs: PulsePairs, fit: bool) -> None:
        self._stage, self._pairs, self._rest = stage, pairs, _overlaps(pairs)
        self._head: list[_Overlap] = []
        for overlap in self._rest:
            self._head.append(overlap)
            if sum(each.a.size for each in self._head) >= _FIT_SAMPLES:
                break
        self._fit = _fitted(self._head) if fit else None

    def head_error_db(self, fit: PulseFit | None = None) -> float:
        totals = _ErrorTotals(fit or self._fit or PulseFit())
        for overlap in self._head:
            totals.add(overlap)
        return totals.error_db

    def run(self, limits: Tolerances) -> StageComparison:
        stage, totals, alone = self._stage, _ErrorTotals(self._fit or PulseFit()), self._pairs.alone
        for overlap in chain(self._head, self._rest):
            totals.add(overlap)
        if totals.map is None:
            raise OnboardError(
                f"their pulses at {stage} have no gate in common: they are of different ranges"
            )
        missing = missing_percent(totals.pulses, totals.pulses + sum(alone))
        checks = [
            Difference(f"{stage}: pulses in only one", missing, limits.missing, "%"),
            Difference(f"{stage}: gates that B lacks", totals.lacking_percent, limits.missing_gates, "%"),
            Difference(f"{stage}: error", totals.error_db, limits.error_db, "dB"),
            Difference(f"{stage}: worst pulse", totals.worst_db, limits.pulse_db, "dB"),
        ]
        found = StageComparison(stage, checks, figures={"pulses": totals.pulses, "error_db": totals.error_db})
        how = "their times" if self._pairs.by_time else "their order, since a file has no t_ns"
        found.notes.append(
            f"{totals.pulses:,} pulses are paired by {how}, "
            f"and {totals.gates:,} of A's {totals.map.gates:,} gates are compared."
        )
        if any(alone):
            found.notes.append(f"{alone[0]:,} pulses are only in A, and {alone[1]:,} only in B.")
        if totals.filtered:
            found.notes.append("The gates are a fraction apart, so both pass one low-pass filter.")
        if totals.error_db > NO_ERROR_DB:
            pulse, gate, t_ns, channel = totals.worst
            found.figures |= {
                "worst_pulse": pulse,
                "worst_gate": gate,
                "worst_t_ns": t_ns,
                "worst_channel": channel,
            }
            when = "" if t_ns is None else f" ({channel or 'sent'} at {utc_text(t_ns)}, t_ns {t_ns})"
            found.notes.append(f"The error is worst in pulse {pulse}, gate {gate}{when}.")
        if fit := self._fit:
            found.figures |= {
                "gain_db": fit.gain_db,
                "phase_deg": fit.phase_deg,
                "delay_gates": fit.delay_gates,
            }
            found.notes.append(f"B has {_in_words(fit)}, which are taken out.")
        elif totals.error_db > limits.error_db:
            fit = _fitted(self._head)
            if (fitted_db := self.head_error_db(fit)) <= min(limits.error_db, self.head_error_db() - 3):
                found.notes.append(
                    f"With --fit the first pulses agree to {fitted_db:.1f} dB: B has {_in_words(fit)}."
                )
        found.drawings.append(partial(totals.map.draw, stage, totals.worst[:2]))
        return found


def _in_words(fit: PulseFit) -> str:
    return (
        f"a gain of {fit.gain_db:+.3f} dB, a phase of {fit.phase_deg:+.2f}° "
        f"and a delay of {fit.delay_gates:+.4f} gates"
    )


def _overlaps(pairs: PulsePairs) -> Iterator[_Overlap]:
    for a, b in pairs:
        for what, unit, scale, one, two in (
            ("carriers", "GHz", 1e-9, a.carrier_hz, b.carrier_hz),
            ("gates", "m long", 1, a.gate_m, b.gate_m),
        ):
            if one and two and not math.isclose(one, two, rel_tol=1e-5):
                raise OnboardError(
                    f"they are of different radars: "
                    f"their {what} are {one * scale:.7g} and {two * scale:.7g} {unit}"
                )
        offsets = np.zeros(len(a))
        if a.near_m is not None and b.near_m is not None and (gate_m := a.gate_m or b.gate_m):
            offsets = np.round((a.near_m - b.near_m) / gate_m, 5)
        kinds = np.column_stack([offsets, a.whole_gates, b.whole_gates])
        starts = np.flatnonzero(np.diff(kinds, axis=0, prepend=np.nan).any(axis=1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(a)], strict=True):
            rows = slice(start, stop)
            (a_low, a_high), (b_low, b_high) = a.whole_gates[start].tolist(), b.whole_gates[start].tolist()
            offset = float(offsets[start]) + a_low - b_low
            yield _Overlap(a.data[rows, a_low:a_high], b.data[rows, b_low:b_high], offset, a_low, a[rows])


def _fitted(head: list[_Overlap]) -> PulseFit:
    """From those of the first rows that lie as the largest part does."""
    if not (head := [each for each in head if each.a.size and each.b.size]):
        return PulseFit()
    lie = [(each.offset, each.a.shape[1], each.b.shape[1]) for each in head]
    usual = lie[int(np.argmax([each.a.size for each in head]))]
    alike = [each for each, own in zip(head, lie, strict=True) if own == usual]
    fit = fit_pulses(np.concatenate([each.a for each in alike]), np.concatenate([each.b for each in alike]))
    return fit._replace(delay_gates=fit.delay_gates - usual[0])


class _ErrorTotals:
    def __init__(self, fit: PulseFit) -> None:
        self._fit, self._error, self._reference, self._samples = fit, 0.0, 0.0, 0
        self.pulses, self.gates, self.filtered = 0, 0, False
        self.worst_db, self._wanted, self._held = NO_ERROR_DB, 0, 0
        self.worst: tuple[int, int, int | None, str | None] = 0, 0, None, None  # pulse, gate, time, channel
        self.map: ErrorMap | None = None

    @property
    def error_db(self) -> float:
        return _decibels(self._error, self._reference)

    @property
    def lacking_percent(self) -> float:
        """By the stated ranges, so the gates that a fitted delay costs do not count."""
        return missing_percent(self._held, self._wanted)

    def add(self, overlap: _Overlap) -> None:
        (count, gates), later = overlap.a.shape, round(overlap.offset)
        self._wanted += count * gates
        self._held += count * max(min(gates, overlap.b.shape[1] - later) - max(-later, 0), 0)
        fit, rows = self._fit._replace(delay_gates=self._fit.delay_gates + overlap.offset), overlap.rows
        with np.errstate(all="ignore"):
            *parts, first = fit.difference(overlap.a, overlap.b)
            reference, error = (each.real**2 + each.imag**2 for each in parts)
        if not error.size:
            return
        reference = np.where(reference < _HUGE, reference, 0)
        error = np.where(error < _HUGE, error, _HUGE)
        errors, references = (each.sum(axis=1, dtype=float) for each in (error, reference))
        self._error += float(errors.sum())
        self._reference += float(references.sum())
        self._samples += error.size
        self.pulses, self.gates = self.pulses + len(rows), max(self.gates, error.shape[1])
        self.filtered |= fit.interpolates
        # A weak pulse is held against the mean one, since a device's rounding does not shrink with it.
        references = np.maximum(references, self._reference / self._samples * error.shape[1])
        row = int((errors / np.maximum(references, 1 / _HUGE)).argmax())
        first += overlap.first_gate
        if (level_db := _decibels(errors[row], references[row])) > self.worst_db:
            t_ns = None if rows.t_ns is None else int(rows.t_ns[row])
            self.worst_db = level_db
            self.worst = int(rows.number[row]), first + int(error[row].argmax()), t_ns, rows.channel
        self.map = self.map or ErrorMap(rows.data.shape[1])
        self.map.add(rows.number, first, error, reference)


def _decibels(error: float, reference: float) -> float:
    if not (error and reference):
        return -NO_ERROR_DB if error else NO_ERROR_DB
    return min(max(10 * math.log10(error / reference), NO_ERROR_DB), -NO_ERROR_DB)
