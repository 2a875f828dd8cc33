"""Cuts the pulses out of a continuous recording, as a software radio makes it.

A pulse seldom begins on a sample. Its window begins on the next one, and its own `delay_s` holds the
fraction, which range compression takes up.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.sources import iq
from onboard._io.sources.description import RadarDescription
from onboard._io.sources.direct_path import DirectPath, cell_samples
from onboard._io.sources.sample_file import HeldSamples, SampleFile
from onboard._io.sources.sample_stream import SampleStream
from onboard._io.sources.source import BATCH_PULSES, ReplaySource, batch, some_pulses, split_at_gaps
from onboard._stages.compress import waveforms
from onboard.wire._messages import MAX_ARRAY_BYTES, MAX_SAMPLES, SECOND_NS, by_pulse

_GUARD_CELLS = 4  # blanked on each side of the pulse, for the ringing of the radios' filters
_BATCH_SAMPLES = 1 << 20
_PRF_TOLERANCE = 0.01
_NOT_FOR_A_STREAM = ("table", "pulse_header_bytes", "pulse_trailer_bytes")
# From a position on: leading edges, in samples, and the phasors that each pulse came with.
_Finder = Callable[[SampleStream, float], Iterator[tuple[np.ndarray, np.ndarray]]]


class _Window(NamedTuple):
    """In samples from a pulse's leading edge."""

    delay: float
    samples: int
    blanked: tuple[float, float]


def open_continuous(
    data: SampleFile, description: RadarDescription, navigation: iq.LogOptions
) -> ReplaySource:
    layout, path, notes = description.layout, description.path, data.notes
    radar, kind = iq.radar_and_type(data, description)
    if unfit := [key for key in _NOT_FOR_A_STREAM if getattr(layout, key)]:
        raise OnboardError(f"{path}: pulses.{unfit[0]} is not for a continuous recording; remove it")
    if len(layout.iq_order) > 2 or isinstance(layout.channel, list):
        raise OnboardError(f"{path}: a continuous recording has one channel, and an iq_order of iq or qi")
    rate_hz, start_ns = radar.sample_rate_hz, iq.required(path, "start", iq.start_time_ns(data, description))
    first_byte = data.start_byte + layout.file_header_bytes
    stretches = data.stretches or [
        HeldSamples(0, max(data.end_byte - first_byte, 0) // kind.size, first_byte)
    ]
    if lost := stretches[-1].stop - sum(each.stop - each.start for each in stretches):
        notes.append(f"{data.path.name} marks {lost:,} samples as lost; their pulses leave a gap")
    if kind.dtype.kind == "i" and kind.dtype.itemsize == 2 and not radar.full_scale_counts:
        radar = replace(radar, full_scale_counts=2**15 - 1)  # they go on as floats

    @contextmanager
    def opened() -> Iterator[SampleStream]:
        with data.path.open("rb") as file:
            yield SampleStream(file, kind, layout.iq_order, stretches)

    with opened() as stream:
        timing = _from_direct_path if layout.first_pulse_s is None else _as_stated
        interval, find = timing(stream, radar, data, description)
        window = _window(radar, description, interval, notes)
        first = next((float(positions[0]) for positions, _ in _whole(stream, find, window, 0)), None)
    if first is None:
        raise OnboardError(f"{data.path} is too short to hold one pulse of {window.samples:,} samples")
    channel = None if layout.channel is None else str(iq.channel_cycle(description)[0])

    def t_ns(positions: np.ndarray) -> np.ndarray:
        return start_ns + np.rint(positions * (SECOND_NS / rate_hz)).astype(np.int64)

    def pulses(from_ns: int | None) -> Iterator[wire.Pulses]:
        start = max(((from_ns or 0) - start_ns) / SECOND_NS * rate_hz - interval, first - interval / 2)
        last, counter = first - interval, -1
        with opened() as stream:
            for positions, phasors in _whole(stream, find, window, start):
                turns = np.maximum(np.rint(np.diff(positions, prepend=last) / interval), 1).astype(int)
                counters = (counter + np.cumsum(turns)).tolist()
                last, counter = float(positions[-1]), counters[-1]
                array, delays = _cut(stream, window, positions, phasors)
                whole = batch(0, t_ns(positions), array, delay_s=(delays / rate_hz).tolist(), channel=channel)
                whole = replace(whole, attenuation_db=layout.attenuation_db)
                step = MAX_ARRAY_BYTES // array[0].nbytes
                for edge in range(0, len(counters), step):
                    yield from split_at_gaps(
                        some_pulses(whole, edge, edge + step), counters[edge : edge + step]
                    )

    first_ns, last_ns = t_ns(np.array([first, max(stretches[-1].stop - interval, first)])).tolist()
    title = f"a continuous recording of {rate_hz / interval:.7g} pulses a second"
    return iq.with_navigation(title, radar, pulses, (first_ns, last_ns), navigation, notes)


def _as_stated(
    stream: SampleStream, radar: wire.Radar, data: SampleFile, description: RadarDescription
) -> tuple[float, _Finder]:
    """The interval in samples, and the pulses at the stated rate and offset."""
    layout, rate_hz = description.layout, radar.sample_rate_hz
    interval = rate_hz / iq.required(description.path, "prf_hz", layout.prf_hz)
    first = (layout.first_pulse_s or 0.0) * rate_hz
    turns = np.arange(min(max(int(_BATCH_SAMPLES / interval), 1), BATCH_PULSES))
    if data.unplaced_loss:
        raise OnboardError(
            f"{data.path} has lost samples, and does not say exactly how many: leave first_pulse_s out, so "
            "that the direct path times the pulses, or split the recording there"
        )

    def find(stream: SampleStream, start: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while (start := stream.next_held(start)) < stream.length:
            positions = first + interval * (max(math.ceil((start - first) / interval), 0) + turns)
            # A receiver that is tuned beside the carrier turns on from pulse to pulse.
            yield positions, np.exp(2j * np.pi * ((radar.if_hz or 0.0) / rate_hz * positions % 1))
            start = positions[-1] + interval / 2

    return interval, find


def _from_direct_path(
    stream: SampleStream, radar: wire.Radar, data: SampleFile, description: RadarDescription
) -> tuple[float, _Finder]:
    path, prf_hz, rate_hz = description.path, description.layout.prf_hz, radar.sample_rate_hz
    if isinstance(radar.waveform, wire.Fmcw):
        raise OnboardError(f"{path}: dechirped sweeps show no start, so give prf_hz and first_pulse_s")
    direct_path = DirectPath(stream, radar)
    if (train := direct_path.find_train(rate_hz / prf_hz if prf_hz else None)) is None:
        raise OnboardError(
            f"{data.path} shows no steady train of the pulses that {path.name} describes: check the "
            "waveform, if_hz, conjugate and the format; if the direct path is not the strongest signal, give "
            "prf_hz and first_pulse_s"
        )
    train, slipped = direct_path.survey(train)
    if prf_hz and abs(rate_hz / train.interval / prf_hz - 1) > _PRF_TOLERANCE:
        raise OnboardError(
            f"{path}: prf_hz is {prf_hz:g}, but the direct path comes {rate_hz / train.interval:.6g} times a "
            "second: check it and sample_rate_hz"
        )
    if slipped:
        data.notes.append(
            f"the pulses in {data.path.name} slip between {slipped[0] / rate_hz:.3f} and "
            f"{slipped[1] / rate_hz:.3f} s, as if the radio overflowed: they are found again, but the lost "
            "time is not, so what follows lies too early on the track"
        )
    return train.interval, lambda stream, start: DirectPath(stream, radar).pulses(train, start)


def _window(radar: wire.Radar, description: RadarDescription, interval: float, notes: list[str]) -> _Window:
    """By default, all that lies between one pulse's leakage and the next's, or all of a sweep."""
    layout, rate_hz = description.layout, radar.sample_rate_hz
    if isinstance(radar.waveform, wire.Fmcw):
        blanked, end = (0.0, 0.0), min(radar.waveform.duration_s * rate_hz, interval)
    else:
        guard = _GUARD_CELLS * cell_samples(radar)
        length = waveforms.duration(radar.waveform, rate_hz) + guard
        length = length if layout.blank_s is None else layout.blank_s * rate_hz
        blanked, end = (-guard if length else 0.0, length), interval - guard
    delay = blanked[1] if layout.delay_s is None else layout.delay_s * rate_hz
    samples = layout.samples or min(math.floor(end - delay), MAX_SAMPLES)
    if samples < 1 or delay + samples > interval + 1e-6:
        raise OnboardError(
            f"{description.path}: the pulses are {interval:.6g} samples apart, which leaves no room for a "
            f"window of {max(samples, 1)} from sample {delay:.6g}: check delay_s, samples and the waveform"
        )
    if delay < blanked[1]:
        notes.append(
            f"the first {blanked[1] / rate_hz * 1e6:.3g} µs of each pulse are blanked, so echoes that begin "
            "within them are dim and wide: blank_s changes that"
        )
    return _Window(delay, samples, blanked)


def _starts(window: _Window, positions: np.ndarray) -> np.ndarray:
    return np.ceil(positions + window.delay - 1e-6).astype(np.int64)


def _whole(
    stream: SampleStream, find: _Finder, window: _Window, start: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pulses whose windows the file holds."""
    for positions, phasors in find(stream, start):
        if (held := stream.holds(_starts(window, positions), window.samples) & (positions >= 0)).any():
            yield positions[held], phasors[held]


def _cut(
    stream: SampleStream, window: _Window, positions: np.ndarray, phasors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The wire's array, and each pulse's delay in samples."""
    starts = _starts(window, positions)
    samples, delays = stream.read(starts, window.samples), np.round(starts - positions, 6)
    if window.delay < window.blanked[1]:
        since = delays[:, None] + np.arange(window.samples)
        samples.swapaxes(0, 1)[:, (since >= window.blanked[0]) & (since < window.blanked[1])] = 0
    if np.iscomplexobj(samples):
        samples *= np.sign(phasors).conj()[:, None, None]
    return by_pulse(samples[..., None].view(np.float32).swapaxes(0, 1)), delays
