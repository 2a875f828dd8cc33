"""From the signal at the antenna to `pulses` messages: noise, attenuator, converter and batching."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from simulator import _kernels
from simulator._echoes import Echoes, Train
from simulator._faults import Faults
from simulator._radar import C_MPS, Instrument

_STEP_DB = 6.0  # of the automatic attenuator
_HEADROOM = (4.0, 12.0)  # it keeps full scale between these multiples of the RMS
_LONGEST_BATCH_NS = 250_000_000  # so that a slow PRF keeps the topics within a second of each other


class Event(NamedTuple):
    """A message before the link numbers and stamps it. Times count from the first pulse."""

    due_s: float
    topic: str
    time_ns: int
    keys: dict[str, Any]
    array: np.ndarray | None = None


class Receiver:
    def __init__(self, instrument: Instrument, echoes: Echoes, faults: Faults) -> None:
        self._radar, self._echoes, self._faults = instrument, echoes, faults
        self._automatic_db = 0.0

    def __iter__(self) -> Iterator[Event]:
        """Batches in order. None spans a restart or a clock step."""
        pieces: list[dict[str, np.ndarray]] = []
        held, size = 0, self._radar.settings.batch
        for piece in self._pieces():
            while len(piece["time_ns"]):
                head = pieces[0] if pieces else piece
                fits = (piece["era"] == head["era"][0]) & (
                    piece["time_ns"] - head["time_ns"][0] < _LONGEST_BATCH_NS
                )
                count = min(int(fits.sum()), size - held)
                if count:
                    pieces.append({key: value[:count] for key, value in piece.items()})
                piece, held = {key: value[count:] for key, value in piece.items()}, held + count
                if held == size or len(piece["time_ns"]):
                    yield self._batch(pieces)
                    pieces, held = [], 0
        if pieces:
            yield self._batch(pieces)

    def _pieces(self) -> Iterator[dict[str, np.ndarray]]:
        for train, run, echoes in self._echoes:
            time_s = train.time_ns[run] / 1e9
            array, attenuation_db = self._convert(train, run, echoes)
            piece = {
                "time_ns": train.time_ns[run],
                "era": np.searchsorted(self._faults.breaks_s, time_s, "right"),
                "window_m": train.window_m[run],
                "shift": train.shift[run],
                "channel": train.channel[run],
                "attenuation_db": attenuation_db,
                "array": array,
            }
            off = self._faults.holds("restart", time_s)
            yield {key: value[~off] for key, value in piece.items()} if off.any() else piece

    def _convert(self, train: Train, run: slice, echoes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radar, settings, time_s = self._radar, self._radar.settings, train.time_ns[run] / 1e9
        window = echoes[:, radar.lead : radar.lead + radar.samples]
        if settings.noise:
            _kernels.add_noise(
                echoes, radar.lead, radar.samples, train.noise_keys[run], settings.noise_counts
            )
        self._faults.interfere(window, train.time_ns[run], 2 * train.window_m[run] / C_MPS)
        attenuation_db = self._attenuation_db(time_s, window)
        gain = (10 ** (-attenuation_db / 20)).astype(np.float32)
        if settings.conjugate:
            np.conjugate(window, out=window)
        self._faults.distort(window, time_s, gain, train.noise_keys[run])
        if settings.format == "cf32":
            return window * gain[:, None], attenuation_db
        array = np.empty((len(echoes), 2 * radar.samples), "<i2")
        _kernels.quantise(array, echoes, radar.lead, gain, radar.full_scale)
        return array.reshape(len(echoes), -1, 2), attenuation_db

    def _attenuation_db(self, time_s: np.ndarray, window: np.ndarray) -> np.ndarray:
        setting = self._radar.settings.attenuation_db
        if isinstance(setting, tuple):
            at_s, level_db = np.array([(-1.0, 0.0), *sorted(setting)]).T
            return level_db[np.searchsorted(at_s, time_s, "right") - 1]
        if setting != "auto":
            return np.full(len(time_s), setting)
        now_db = self._automatic_db
        rms = np.sqrt(np.mean(np.abs(window[-1]) ** 2) / 2) * 10 ** (-now_db / 20)
        if rms * _HEADROOM[0] > self._radar.full_scale:
            self._automatic_db += _STEP_DB
        elif rms * _HEADROOM[1] < self._radar.full_scale:
            self._automatic_db = max(0.0, now_db - _STEP_DB)
        return np.full(len(time_s), now_db)

    def _batch(self, pieces: list[dict[str, np.ndarray]]) -> Event:
        whole = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
        radar, time_ns = self._radar, whole["time_ns"]
        keys = {
            "pulse_t_ns": time_ns,
            "samples": radar.samples,
            "format": radar.settings.format,
            "delay_s": _one_or_list(2 * whole["window_m"] / C_MPS),
        }
        if radar.shifts > 1:
            keys["shift"] = whole["shift"].tolist()
        if radar.settings.channels != ("HH",):
            keys["channel"] = _one_or_list(np.array(radar.settings.channels)[whole["channel"]])
        if radar.settings.attenuation_db != 0:
            keys["attenuation_db"] = _one_or_list(whole["attenuation_db"])
        return Event(time_ns[-1] / 1e9, "pulses", int(time_ns[0]), keys, whole["array"])


def _one_or_list(values: np.ndarray) -> Any:
    return values[0].item() if np.all(values == values[0]) else values.tolist()
