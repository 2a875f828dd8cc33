"""Finds the pulses of a continuous recording by what leaks straight from the transmitter.

That must be the strongest thing in each interval. Each pulse is correlated with the waveform near where
it is due, which gives its leading edge to a small fraction of a sample, and its phase. So the two radios
need share neither a clock nor an oscillator. Where a pulse is not where it is due, as after an overflow,
the train is sought afresh. Positions are in samples of the stream.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from onboard import wire
from onboard._io.sources.sample_stream import SampleStream
from onboard._stages.compress import waveforms

_AT_ONCE, _SAMPLES_AT_ONCE = 64, 1 << 20
_STEPS_PER_CELL, _MARGIN_CELLS = 4, 3  # of the search around where a pulse is due
_FAINTEST = 0.3  # of the usual amplitude
_PROBES, _PROBE_SAMPLES, _FEWEST_PULSES = 8, 1 << 19, 6
_LEAST_CONTRAST = 6.0  # in amplitude, over the correlation's median
_WANDER = 1e-7  # of two radios' clocks, against a steady rate


class DirectPathTrain(NamedTuple):
    interval: float
    level: float  # of the direct path, in counts
    position: float  # of one pulse


class DirectPath:
    def __init__(self, stream: SampleStream, radar: wire.Radar) -> None:
        self._stream, self._if_turns = stream, (radar.if_hz or 0.0) / radar.sample_rate_hz
        span, self._cell = waveforms.duration(radar.waveform, radar.sample_rate_hz), cell_samples(radar)
        self._lead = math.ceil(2 * _MARGIN_CELLS * self._cell)
        self._length = math.ceil(span) + 1 + 2 * self._lead
        steps = _STEPS_PER_CELL * _MARGIN_CELLS
        self._offsets = np.arange(-steps, steps + 1) * self._cell / _STEPS_PER_CELL
        bins = scipy.fft.next_fast_len(2 * self._length)
        spectrum = waveforms.spectra(radar.waveform, radar.sample_rate_hz, np.zeros(1, int), bins)
        edges = self._lead + self._offsets[:, None]
        pulses = scipy.fft.ifft(spectrum * np.exp(-2j * np.pi * scipy.fft.fftfreq(bins) * edges))
        pulses = (pulses.conj() if radar.conjugate else pulses)[:, : self._length]
        pulses *= np.exp(2j * np.pi * self._if_turns * (np.arange(self._length) - edges))
        self._probes = (pulses.conj() / np.vecdot(pulses, pulses).real[:, None]).astype(np.complex64)

    def find_train(self, interval: float | None) -> DirectPathTrain | None:
        """From the first of a few places in the file that shows one. `interval` is a rough one, if known."""
        count = min(round(max(_PROBE_SAMPLES, 16 * (interval or 0))), 16 * _PROBE_SAMPLES)
        places = np.linspace(0, max(self._stream.length - count, 0), _PROBES).astype(int)
        for start in dict.fromkeys(int(self._stream.next_held(each)) for each in places.tolist()):
            levels = self._correlation(start, min(count, self._stream.length - start))
            peaks = np.flatnonzero((levels == maximum_filter1d(levels, 2 * self._lead + 1)) & (levels > 0))
            if len(peaks) < _FEWEST_PULSES:
                continue
            level = float(np.sort(levels[peaks])[-_FEWEST_PULSES // 2])  # past a radio's first transient
            peaks = peaks[levels[peaks] > 0.55 * level]  # a peak between two samples is down to 0.64
            if len(peaks) < _FEWEST_PULSES or level < _LEAST_CONTRAST * np.median(levels[levels > 0]):
                continue
            positions, amplitudes = self._measure(start + peaks.astype(float))
            positions = positions[
                np.abs(amplitudes) > 0.7 * np.sort(np.abs(amplitudes))[-_FEWEST_PULSES // 2]
            ]
            steps = np.diff(positions)
            usual = np.abs(steps - np.median(steps)) < self._cell + 1 if len(steps) else steps > 0
            if usual.sum() >= max(0.8 * len(steps), _FEWEST_PULSES - 1):
                return DirectPathTrain(float(steps[usual].mean()), level, float(positions[usual.argmax()]))
        return None

    def survey(self, train: DirectPathTrain) -> tuple[DirectPathTrain, tuple[float, float] | None]:
        """The train with an exact interval, and the first span in which it slips though no loss is marked."""
        position, pulses = train.position, 4
        while (due := train.position + pulses * train.interval) < self._stream.length:
            found = self._acquire(train, due - train.interval / 2, due + train.interval)
            if found is not None:
                found = float(self._measure(np.array([found]))[0][0])
                slip = (found - due + train.interval / 2) % train.interval - train.interval / 2
                if abs(slip) > _MARGIN_CELLS * self._cell + 1 + _WANDER * (due - train.position):
                    return train, (position, due) if self._stream.unbroken_between(position, due) else None
                train, position = train._replace(interval=train.interval + slip / pulses), due
            last = int((self._stream.length - train.position) / train.interval) - 2
            pulses = min(2 * pulses, last) if pulses < last else 2 * pulses
        return train, None

    def pulses(self, train: DirectPathTrain, start: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The leading edges from `start` on, and the direct path's complex amplitudes, a few at a time."""
        turns = np.arange(min(max(int(_SAMPLES_AT_ONCE / train.interval), 1), _AT_ONCE))
        due = self._acquire(train, start, self._stream.length)
        while due is not None:
            positions, amplitudes = self._measure(due + train.interval * turns)
            found = np.abs(amplitudes) > _FAINTEST * train.level
            # Past a pulse that is not where it is due, an echo might be.
            count = len(found) if found.all() else int(found.argmin())
            if count:
                yield positions[:count], amplitudes[:count]
            if found.all():
                due = float(positions[-1]) + train.interval
            else:
                start = (float(positions[count - 1]) if count else due) + train.interval / 2
                due = self._acquire(train, start, self._stream.length)

    def _acquire(self, train: DirectPathTrain, start: float, stop: float) -> float | None:
        """The first pulse that begins between two positions, to a sample."""
        reach, searched = max(int(0.95 * train.interval), 1), math.ceil(2 * train.interval)
        while (start := int(self._stream.next_held(max(start, 0)))) < stop:
            levels = self._correlation(start, searched + reach)
            if (strong := levels[:searched] > _FAINTEST * train.level).any():
                first = int(strong.argmax())
                return float(start + first + levels[first : first + reach].argmax())
            start, searched = start + searched, max(min(2 * searched, _SAMPLES_AT_ONCE), searched)
        return None

    def _correlation(self, start: int, count: int) -> np.ndarray:
        """The amplitude of a pulse that begins at each of some samples."""
        samples = self._read(np.array([start - self._lead]), count + self._length)[0]
        bins = scipy.fft.next_fast_len(len(samples))
        probe = scipy.fft.fft(self._probes[len(self._probes) // 2].conj(), bins).conj()
        return np.abs(scipy.fft.ifft(scipy.fft.fft(samples - samples.mean(), bins) * probe)[:count])

    def _measure(self, due: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and amplitudes. An amplitude is 0 where there is no peak near the due position."""
        nearest, rows = np.rint(due).astype(np.int64), np.arange(len(due))
        # einsum, since BLAS would wake its threads for this.
        matches = np.einsum("pk,ok->po", self._read(nearest - self._lead, self._length), self._probes)
        best = np.abs(matches).argmax(axis=1)
        inner = best.clip(1, len(self._offsets) - 2)
        before, peak, after = (np.abs(matches[rows, inner + step]).astype(float) for step in (-1, 0, 1))
        steps = (after - before) / 2 / np.maximum(2 * peak - before - after, 1e-30)
        rest = np.where(best == inner, steps, 0) * self._cell / _STEPS_PER_CELL
        amplitudes = matches[rows, best] * np.exp(2j * np.pi * self._if_turns * rest) * (best == inner)
        return nearest + self._offsets[best] + rest, amplitudes

    def _read(self, starts: np.ndarray, count: int) -> np.ndarray:
        return np.nan_to_num(self._stream.read(starts, count)[:, 0], nan=0, posinf=0, neginf=0)


def cell_samples(radar: wire.Radar) -> float:
    """About how long the compressed pulse lasts."""
    bins = scipy.fft.next_fast_len(
        2 * math.ceil(waveforms.duration(radar.waveform, radar.sample_rate_hz)) + 512
    )
    power = np.abs(waveforms.spectra(radar.waveform, radar.sample_rate_hz, np.zeros(1, int), bins)) ** 2
    return float(np.mean(power.astype(float) ** 2) / np.mean(power) ** 2)
