"""Compresses the pulses that were sent, in a thread of its own, and measures the answers against them."""

import logging
import math
import queue
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.constants import c as LIGHT_MPS

import onboard
from onboard import measure, pipeline, wire

_MOST_BYTES = 96 << 20  # in each of: the pulses to compress, the references, and the answers
_RECENT = 40  # comparisons, of about 25 ms each


class _ByteBoundedQueue:
    """Forgets its oldest items when it is full."""

    def __init__(self) -> None:
        self.items: deque[tuple[Any, int]] = deque()
        self._bytes, self._lock = 0, threading.Lock()

    def add(self, item: Any, size_bytes: int) -> None:
        with self._lock:
            self.items.append((item, size_bytes))
            self._bytes += size_bytes
            while self._bytes > _MOST_BYTES:
                self._bytes -= self.items.popleft()[1]

    def take_if(self, ready: Any) -> Any:
        """The oldest item, if there is one and `ready` says so."""
        with self._lock:
            if not (self.items and ready(self.items[0][0])):
                return None
            item, size_bytes = self.items.popleft()
            self._bytes -= size_bytes
            return item


class ReplyChecker:
    """The reference has no navigation, so it makes none of the corrections that need flight."""

    def __init__(self, settings: onboard.Settings, fit: bool) -> None:
        self._fit = None if fit else measure.PulseFit()
        self._fitting = fit
        self._inputs: queue.SimpleQueue[wire.Message | None] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0
        self._references, self._replies = _ByteBoundedQueue(), _ByteBoundedQueue()
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT)  # energies: error, reference
        self._total, self._compared = np.zeros(2), 0
        self._worst_db: float | None = None
        self._worst: dict[str, Any] = {}  # of the whole run
        self.lacks_gates = self.lacks_receivers = False
        self._failure: Exception | None = None
        own = onboard.Settings(
            weighting=settings.weighting,
            range_filter=settings.range_filter,
            rx_delay_s=0,
            backend="cpu",
            threads=1,
        )
        blocks = onboard.outputs(self._messages(), "compress", own)
        self._thread = threading.Thread(target=self._run, args=(blocks,), daemon=True)
        self._thread.start()

    def expect(self, message: wire.Radar | wire.Pulses) -> None:
        """Pulses that come faster than they can be compressed go unchecked."""
        if isinstance(message, wire.Pulses):
            if self._bytes_in - self._bytes_out > _MOST_BYTES:
                return
            self._bytes_in += message.array.nbytes
        self._inputs.put(message)

    def check(self, reply: wire.Pulses) -> None:
        self._replies.add(reply, reply.array.nbytes + 1000)

    def finish(self) -> None:
        self._inputs.put(None)
        self._thread.join()

    def take_worst_db(self) -> float | None:
        """The greatest error since the last call. It raises whatever stopped the thread."""
        if self._failure:
            raise self._failure
        with self._lock:
            worst_db, self._worst_db = self._worst_db, None
        return worst_db

    def figures(self) -> dict[str, Any]:
        with self._lock:
            figures: dict[str, Any] = {
                "compared": self._compared,
                "error_db": _decibels(*np.sum(self._recent, axis=0)) if self._recent else None,
                "total_error_db": _decibels(*self._total) if self._recent else None,
            } | self._worst
        if self._fitting and (fit := self._fit):
            figures |= {
                name: round(getattr(fit, name), 4) for name in ("gain_db", "phase_deg", "delay_gates")
            }
        return figures

    def _messages(self) -> Iterator[wire.Message]:
        while (message := self._inputs.get()) is not None:
            self._bytes_out += message.array.nbytes if isinstance(message, wire.Pulses) else 0
            yield message

    def _run(self, blocks: Iterator[pipeline.CompressedBlock]) -> None:
        def is_the_runs(record: logging.LogRecord) -> bool:
            return record.thread != self._thread.ident  # the chain raises its own alerts

        log = logging.getLogger("onboard")
        log.addFilter(is_the_runs)
        try:
            for block in blocks:
                self._references.add(block, block.data.nbytes + 1000)
                if block.primary:  # so every channel has come up to here
                    self._compare_up_to(block.t_ns[0])
            self._compare_up_to(math.inf)
        except Exception as error:
            self._failure = error if self._bytes_in else None  # with no pulses there is nothing to compress
        finally:
            log.removeFilter(is_the_runs)

    def _compare_up_to(self, t_ns: float) -> None:
        """A reply far ahead is from before a restart of the clock."""
        while reply := self._replies.take_if(lambda each: not t_ns <= each.pulse_t_ns[-1] < t_ns + 60e9):
            times_ns = np.array(reply.pulse_t_ns)
            for block, _ in list(self._references.items):
                if block.t_ns[0] <= times_ns[-1] and times_ns[0] <= block.t_ns[-1]:
                    self._compare(block, reply, times_ns)
            while self._references.take_if(lambda each, t_ns=reply.t_ns: each.t_ns[-1] < t_ns):
                pass

    def _compare(self, block: pipeline.CompressedBlock, reply: wire.Pulses, times_ns: np.ndarray) -> None:
        _, rows, answers = np.intersect1d(block.t_ns, times_ns, return_indices=True)
        rows, answers = rows[block.weight[rows] > 0], answers[block.weight[rows] > 0]
        delays_s, attenuations_db = (
            np.broadcast_to(each or 0.0, len(times_ns))[answers]
            for each in (reply.delay_s, reply.attenuation_db)
        )
        answered = reply.array.reshape(len(times_ns), -1, *reply.array.shape[-2:]).swapaxes(0, 1)
        receivers = [index for index in block.sensor.receiver_indices if index < len(answered)]
        self.lacks_receivers |= len(receivers) < len(block.data)
        if not receivers:
            return
        pulses = (
            answered[np.ix_(np.array(receivers), answers)]
            .astype(np.float32, order="C")
            .view(np.complex64)[..., 0]
        )
        pulses *= 10 ** (attenuations_db[:, None] / 20)
        low, high = block.whole_gates
        offsets = np.round((block.sensor.near_m - delays_s * LIGHT_MPS / 2) / block.sensor.gate_m + low, 5)
        for offset in np.unique(offsets).tolist():
            chosen = rows[offsets == offset]
            reference = np.concatenate(block.data[: len(receivers), chosen, low:high])
            given = np.concatenate(pulses[:, offsets == offset])
            if self._fit is None:
                if not (reference.any() and given.any()):
                    continue
                fit = measure.fit_pulses(reference, given)
                self._fit = fit._replace(delay_gates=fit.delay_gates - offset)
            parts = self._fit._replace(delay_gates=self._fit.delay_gates + offset).difference(
                reference, given
            )
            wanted, error = parts[:2] if parts[0].size else (reference, reference)  # no gate in common
            energies = float(np.linalg.norm(error)) ** 2, float(np.linalg.norm(wanted)) ** 2
            self.lacks_gates |= given.shape[1] < 0.99 * (high - low)
            with self._lock:
                if parts[0].size and _decibels(*energies) > self._worst.get("worst_error_db", -math.inf):
                    row, gate = np.unravel_index(np.abs(error).argmax(), error.shape)
                    self._worst = {
                        "worst_error_db": _decibels(*energies),
                        "worst_t_ns": int(block.t_ns[chosen[row % len(chosen)]]),
                        "worst_gate": int(low + parts[2] + gate),
                    }
                    if len(answered) > 1:
                        self._worst["worst_receiver"] = receivers[row // len(chosen)] + 1
                self._recent.append(energies)
                self._total += energies
                self._compared += len(chosen)
                self._worst_db = max(
                    _decibels(*energies), -math.inf if self._worst_db is None else self._worst_db
                )


def _decibels(error: float, reference: float) -> float:
    """Within ±300 dB, since JSON has no infinity."""
    ratio = float(error) / max(float(reference), 1e-300)
    return round(10 * math.log10(max(ratio, 1e-30) if ratio < 1e30 else 1e30), 1)
