"""Where and when the pulses of a SigMF recording lie, through whatever loss its captures mark.

The radar's stream is pulses back to back. A capture is a stretch of it, which `core:global_index` places,
or else its `core:datetime`. A pulse of which any part is missing is lost.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onboard._errors import OnboardError
from onboard._io.sources.description import PulseLayout
from onboard._io.sources.sample_file import HeldSamples, SampleFile

_STAMP_JITTER_S = 2e-3
_USE_TABLE = "give a table of pulses"


@dataclass
class Captures:
    """An entry for each capture. `indices` and `times_ns` have None where it does not say."""

    path: Path
    starts: np.ndarray  # in samples of the file
    places: np.ndarray  # in bytes
    sample_bytes: int
    indices: list[int | None]
    times_ns: list[int | None]


def place_pulses(captures: Captures, layout: PulseLayout, rate_hz: float | None, data: SampleFile) -> None:
    """Fill in what `data` says of its pulses."""
    path, lengths = captures.path, np.diff(captures.starts)
    data.start_ns, stamps = captures.times_ns[0], [each for each in captures.times_ns if each is not None]
    skipped = _skipped_samples(captures)
    each_a_pulse = len(set(lengths.tolist())) == 1 and layout.samples in (None, lengths[0])
    if not (samples := int(lengths[0]) if each_a_pulse else layout.samples):
        return
    if each_a_pulse:
        data.samples = samples
        whole = int(np.sum(captures.places + samples * captures.sample_bytes <= data.end_byte))
        if not whole:
            raise OnboardError(f"{data.path} is too short to hold one capture")
        data.pulse_bytes = captures.places[:whole]
        if len(stamps) == len(captures.starts) and not (layout.prf_hz or layout.table):
            data.pulse_t_ns = np.array(stamps[:whole])
            if np.any(np.diff(data.pulse_t_ns) <= 0):
                raise OnboardError(f"{path}: the captures' times do not rise; give prf_hz or a table")
    elif np.any(np.diff(captures.places) != lengths * captures.sample_bytes):
        raise OnboardError(f"{path} has headers between captures that are not one pulse each: strip them")
    lost = _lost_by_index(captures, skipped, samples, layout.prf_hz, rate_hz, data.notes)
    mark = "core:global_index"
    if layout.prf_hz and not layout.table and len(stamps) > 1:
        by_time = _lost_by_time(captures, lost, samples, layout, each_a_pulse, data.notes)
        lost, mark = lost + by_time, "core:datetime, against prf_hz," if by_time.any() else mark
    if not lost.any():
        return
    if not each_a_pulse and (
        layout.pulse_header_bytes or layout.pulse_trailer_bytes or layout.file_header_bytes
    ):
        raise OnboardError(
            f"{path}: {mark} marks lost samples, which cannot be placed among headers: strip them"
        )
    _keep_whole_pulses(captures, lost, samples, each_a_pulse, data)
    assert data.sent is not None and data.turns is not None
    data.notes.append(
        f"{path.name}: {mark} shows that {data.sent - len(data.turns):,} pulses were lost, wholly or in "
        f"part, first at sample {captures.starts[1:][lost > 0][0]:,}; they leave a gap"
    )


def place_stretches(captures: Captures, header_bytes: int, rate_hz: float | None, data: SampleFile) -> None:
    """Fill in where the captures of a continuous recording lie in the receiver's own count of samples."""
    lengths, places = np.diff(captures.starts), captures.places + header_bytes
    skipped = _skipped_samples(captures)
    skipped *= (skipped + lengths).any()  # a writer that gives every capture the same index says nothing
    if skipped.min(initial=0) < 0:
        raise OnboardError(f"{captures.path}: core:global_index goes back: split the recording there")
    data.start_ns, data.stretches, stop = captures.times_ns[0], [], 0
    for index, place in enumerate(places.tolist()):
        start, t_ns = stop + int(skipped[index - 1]) if index else 0, captures.times_ns[index]
        if rate_hz and t_ns and data.start_ns and captures.indices[index] is None:
            by_time = round((t_ns - data.start_ns) / 1e9 * rate_hz)
            if by_time - start > _STAMP_JITTER_S * rate_hz:
                start, data.unplaced_loss = by_time, True
        held = max(data.end_byte - place, 0) // captures.sample_bytes
        stop = start + (min(held, int(lengths[index])) if index < len(lengths) else held)
        if stop > start or not index:
            data.stretches.append(HeldSamples(start, stop, place))


def _skipped_samples(captures: Captures) -> np.ndarray:
    """By how much the index runs ahead of the file, from each capture to the next."""
    ahead = [0]
    for start, index in zip(captures.starts.tolist(), captures.indices, strict=True):
        ahead.append(ahead[-1] if index is None else index - start)
    return np.diff(ahead[1:])


def _lost_by_index(
    captures: Captures,
    skipped: np.ndarray,
    samples: int,
    prf_hz: float | None,
    rate_hz: float | None,
    notes: list[str],
) -> np.ndarray:
    """The samples of pulses that are missing before each capture but the first."""
    lengths = np.diff(captures.starts)
    steps, pulses = lengths + skipped, lengths / samples
    if not skipped.any():
        return skipped
    if not steps.any():  # a writer that gives every capture the same index says nothing by it
        return steps
    if skipped.min() < 0:
        raise OnboardError(
            f"{captures.path}: core:global_index goes back at sample "
            f"{captures.starts[1 + skipped.argmin()]:,}, so samples repeat or the count began again: split "
            "the recording there"
        )
    if np.any(lengths % samples) or not skipped.all():
        return skipped
    # An index may also count the converter's samples between one pulse's window and the next.
    periods = [rate_hz / prf_hz] if prf_hz and rate_hz else []
    if len(steps) > 1 and (not prf_hz or np.all(pulses == 1)):
        periods.append(float(np.min(steps / pulses)))
    for period in periods:
        turns = np.rint(steps / period)
        if np.all((abs(steps / period - turns) < 0.01) & (turns >= pulses)):
            return ((turns - pulses) * samples).astype(np.int64)
    if prf_hz:
        return skipped
    notes.append(
        f"{captures.path.name}: without prf_hz, the jumps of core:global_index cannot be counted as lost "
        "pulses; each pulse keeps its own time"
    )
    return np.zeros_like(skipped)


def _lost_by_time(
    captures: Captures,
    lost: np.ndarray,
    samples: int,
    layout: PulseLayout,
    each_a_pulse: bool,
    notes: list[str],
) -> np.ndarray:
    """As `_lost_by_index`, where a capture and all after it come later than the PRF and `lost` allow."""
    prf_hz, more = layout.prf_hz or 1.0, np.zeros_like(lost)
    stamped = np.flatnonzero([each is not None for each in captures.times_ns])
    t_ns = np.array([captures.times_ns[index] for index in stamped])
    stream = captures.starts + np.r_[0, np.cumsum(lost)]
    late_s = (t_ns - t_ns[0]) / 1e9 - (stream[stamped] - stream[stamped[0]]) / samples / prf_hz
    rounding_s = next((10.0 ** (n - 9) for n in (9, 8, 7, 6) if not np.any(t_ns % 10**n)), 0.0)
    # A few stamps may be round by chance, but not those that should differ and do not.
    coarse_s = rounding_s if np.any(np.diff(t_ns) == 0) else 0.0
    slack_s = max(_STAMP_JITTER_S, 1 / prf_hz, coarse_s)
    exact = bool(np.all(abs(late_s * prf_hz - np.rint(late_s * prf_hz)) < 0.01)) and not coarse_s
    steps_s = np.diff(np.minimum.accumulate(late_s[::-1])[::-1])
    steps_s[steps_s <= (0.5 / prf_hz if exact and rounding_s < 1 / prf_hz else slack_s)] = 0
    pulses = np.rint(steps_s * prf_hz)
    jumps = stamped[1:][pulses > 0]
    # Only a whole number of pulses, lost between two pulses, leaves the rest where they can be found.
    sound = np.all(abs(late_s - np.r_[0, np.cumsum(pulses)] / prf_hz) <= slack_s)
    whole = np.all(abs(steps_s * prf_hz - pulses) < max(0.1, 0.99 * min(rounding_s, 1e-3) * prf_hz))
    placed = not np.any((stream[jumps] - stream[0]) % samples) and not lost[jumps - 1].any()
    in_turn = exact or not len(jumps) or not isinstance(layout.channel, list)  # one more would swap them
    if sound and placed and in_turn and (whole or each_a_pulse):
        more[stamped[1:] - 1] = pulses * samples
    elif each_a_pulse or lost.any():  # a count of samples is surer than a host's clock
        notes.append(
            f"{captures.path.name}: the captures' times stray from prf_hz by up to {abs(late_s).max():.3g} "
            f"s, and are not used: if they are right, {_USE_TABLE}"
        )
    else:
        raise OnboardError(
            f"{captures.path}: the captures' times stray from prf_hz by {abs(late_s).max():.3g} s, which no "
            f"loss of whole pulses explains: mark a loss with core:global_index, or {_USE_TABLE}"
        )
    return more


def _keep_whole_pulses(
    captures: Captures, lost: np.ndarray, samples: int, each_a_pulse: bool, data: SampleFile
) -> None:
    stream = captures.starts - captures.starts[0] + np.r_[0, np.cumsum(lost)]
    if each_a_pulse and data.pulse_bytes is not None and not np.any(lost % samples):
        data.turns = stream[: len(data.pulse_bytes)] // samples
        data.sent = int(data.turns[-1]) + 1
        return
    if each_a_pulse:
        raise OnboardError(
            f"{captures.path}: each capture is a pulse long, but core:global_index does not step by whole "
            f"pulses at prf_hz: {_USE_TABLE} or times, and leave prf_hz out"
        )
    firsts = np.flatnonzero(np.r_[1, lost])  # the captures that begin an unbroken stretch
    ends = np.minimum(np.r_[captures.places[firsts[1:]], data.end_byte], data.end_byte)
    turns, places = [], []
    for start, place, end in zip(
        stream[firsts].tolist(), captures.places[firsts].tolist(), ends.tolist(), strict=True
    ):
        stop = (start + (end - place) // captures.sample_bytes) // samples
        turns.append(np.arange(-(-start // samples), stop))
        places.append(place + (turns[-1] * samples - start) * captures.sample_bytes)
        data.sent = stop if end > place else data.sent
    data.turns, data.pulse_bytes, data.samples = np.concatenate(turns), np.concatenate(places), samples
    if not len(data.turns):
        raise OnboardError(f"{captures.path}: core:global_index leaves no pulse of {samples} samples whole")
