"""From the echoes to `pulses` messages: noise, interference, attenuator, ADC and batching."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simulator._numerics import kernels
from simulator._radar.faults import FaultSchedule
from simulator._radar.model import RadarModel
from simulator._radar.pulse_clock import EchoInterval
from simulator._transport.message import UnstampedMessage

_STEP_DB = 6.0  # of the automatic attenuator
_HEADROOM = (4.0, 12.0)  # it keeps full scale between these multiples of the RMS
_NOISE_KEYS = np.array(
    [0, 0x9E3779B9, 0x3C6EF372, 0xDAA66D2B], np.uint32
)  # so that each receiver has its own
_LONGEST_BATCH_NS = 250_000_000  # so that a slow PRF keeps the topics within a second of each other


class DigitisedPulses(NamedTuple):
    """Arrays with one entry per pulse."""

    time_ns: np.ndarray
    delay_s: np.ndarray
    shift: np.ndarray
    channel: np.ndarray
    attenuation_db: np.ndarray
    samples: np.ndarray

    def pick(self, which: slice | np.ndarray) -> "DigitisedPulses":
        return DigitisedPulses(*(values[which] for values in self))


class SimulatedReceiver:
    def __init__(self, radar: RadarModel, echoes: Iterable[EchoInterval], faults: FaultSchedule) -> None:
        self._radar, self._echoes, self._faults = radar, echoes, faults
        self._automatic_db = 0.0

    def __iter__(self) -> Iterator[UnstampedMessage]:
        """Batches in order. None spans a restart or a clock step."""
        breaks_ns = np.append(np.round(self._faults.breaks_s * 1e9), np.inf)
        held: list[DigitisedPulses] = []
        room = deadline_ns = 0
        for interval in self._echoes:
            rest = self._digitise(interval)
            while len(rest.time_ns):
                if not held:
                    room, first_ns = self._radar.settings.batch, int(rest.time_ns[0])
                    next_ns = breaks_ns[breaks_ns.searchsorted(first_ns, "right")]
                    deadline_ns = int(min(first_ns + _LONGEST_BATCH_NS, next_ns))
                count = min(int(rest.time_ns.searchsorted(deadline_ns)), room)
                held.append(rest.pick(slice(count)))
                rest, room = rest.pick(slice(count, None)), room - count
                if not room or len(rest.time_ns):
                    yield self._batch(held)
                    held = []
        if held:
            yield self._batch(held)

    def _digitise(self, interval: EchoInterval) -> DigitisedPulses:
        radar, settings, faults = self._radar, self._radar.settings, self._faults
        train, pulses, chunks = interval
        time_s = train.time_ns[pulses] / 1e9
        attenuation_db = self._attenuation_db(time_s)
        gains = (10 ** (-attenuation_db / 20)).astype(np.float32)
        integer = radar.is_integer
        out = np.empty(
            (len(settings.receivers_m), len(time_s), radar.samples, 2), "<i2" if integer else "<f4"
        )
        for run, windows in chunks:
            rows = slice(run.start - pulses.start, run.stop - pulses.start)
            keys = train.noise_keys[run]
            faults.miswire(windows, time_s[rows])
            for receiver, window in enumerate(windows):
                if settings.noise:
                    kernels.add_noise(window, keys ^ _NOISE_KEYS[receiver], settings.noise_counts)
                faults.interfere(window, train.time_ns[run], train.delay_s[run])
            if settings.attenuation_db == "auto" and run.stop == pulses.stop:
                self._adjust(windows)
            for receiver, (window, counts) in enumerate(zip(windows, out[:, rows], strict=True)):
                if settings.conjugate:
                    np.conjugate(window, out=window)
                faults.distort(window, time_s[rows], gains[rows], keys, receiver)
                if integer:
                    kernels.quantise(counts.reshape(len(window), -1), window, gains[rows], radar.full_scale)
                else:
                    np.multiply(window, gains[rows, None], out=counts.view(np.complex64)[..., 0])
        out = out[0] if len(out) == 1 else np.ascontiguousarray(out.swapaxes(0, 1))
        header = (values[pulses] for values in (train.time_ns, train.delay_s, train.shift, train.channel))
        if radar.is_real:
            out = np.ascontiguousarray(out[..., 0])
        elif not integer:
            out = out.view("<c8")[..., 0]
        made = DigitisedPulses._make([*header, attenuation_db, out])
        off = faults.holds("restart", time_s)
        return made.pick(~off) if off.any() else made

    def _attenuation_db(self, time_s: np.ndarray) -> np.ndarray:
        setting = self._radar.settings.attenuation_db
        if isinstance(setting, tuple):
            at_s, level_db = np.array([(-1.0, 0.0), *sorted(setting)]).T
            return level_db[np.searchsorted(at_s, time_s, "right") - 1]
        return np.full(len(time_s), self._automatic_db if setting == "auto" else setting)

    def _adjust(self, window: np.ndarray) -> None:
        """One step of the automatic attenuator, for the next update interval."""
        rms = np.sqrt(np.mean(np.abs(window) ** 2) / 2) * 10 ** (-self._automatic_db / 20)
        if rms * _HEADROOM[0] > self._radar.full_scale:
            self._automatic_db += _STEP_DB
        elif rms * _HEADROOM[1] < self._radar.full_scale:
            self._automatic_db = max(0.0, self._automatic_db - _STEP_DB)

    def _batch(self, held: list[DigitisedPulses]) -> UnstampedMessage:
        batch = held[0] if len(held) == 1 else DigitisedPulses(*map(np.concatenate, zip(*held, strict=True)))
        radar, settings = self._radar, self._radar.settings
        keys = {
            "pulse_t_ns": batch.time_ns,
            "samples": radar.samples,
            "format": settings.format,
            "delay_s": _one_or_list(batch.delay_s),
        }
        if len(settings.receivers_m) > 1:
            keys["receivers"] = len(settings.receivers_m)
        if radar.shifts > 1:
            keys["shift"] = batch.shift.tolist()
        if settings.channels != ("HH",):
            keys["channel"] = _one_or_list(np.array(settings.channels)[batch.channel])
        if settings.attenuation_db != 0:
            keys["attenuation_db"] = _one_or_list(batch.attenuation_db)
        return UnstampedMessage(
            int(batch.time_ns[-1]) / 1e9, "pulses", int(batch.time_ns[0]), keys, batch.samples
        )


def _one_or_list(values: np.ndarray) -> Any:
    each = values.tolist()
    return each[0] if each.count(each[0]) == len(each) else each
