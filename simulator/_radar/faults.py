"""Faults on a schedule: those of the receiver, and those of the link."""

import math
from collections.abc import Iterator

import numpy as np

from simulator._errors import SimulatorError
from simulator._numerics.randomness import generator
from simulator._scenario.schema import Fault, Scenario

_WHEN = {"kind", "at_s", "duration_s", "every_s"}
_KEYS = {
    "lose": {"topic", "probability"},
    "repeat": {"topic", "probability"},
    "late": {"topic", "probability", "delay_s"},
    "blank": {"probability", "receiver"},
    "restart": {"announce"},
    "clock_step": {"step_s", "announce"},
    "gps_outage": set(),
    "altimeter_outage": set(),
    "rx_delay": {"delay_s", "announce"},
    "dc_offset": {"counts"},
    "iq_imbalance": {"gain_db", "phase_deg"},
    "narrowband": {"level_db", "frequency_hz"},
    "pulsed": {"level_db", "frequency_hz", "rate_hz", "width_s"},
    "dead_receiver": {"receiver"},
    "swapped_receivers": {"receiver"},
}
_BREAKS = ("restart", "clock_step")


def active(fault: Fault, time_s: np.ndarray) -> np.ndarray:
    """Whether a fault holds at these times of the flight."""
    # In whole nanoseconds: in floats, 4.1 − 3.1 is less than 1, and a fault would outlast its end.
    since_ns = np.round(time_s * 1e9).astype(np.int64) - _ns(fault.at_s or 0.0)
    begun = (since_ns >= 0) | (fault.at_s is None)
    if fault.every_s:
        since_ns = since_ns % _ns(fault.every_s)
    duration_s = _duration_s(fault)
    return begun if math.isinf(duration_s) else begun & (since_ns < _ns(duration_s))


def _ns(time_s: float) -> int:
    return round(time_s * 1e9)


def _duration_s(fault: Fault) -> float:
    if fault.duration_s is not None:
        return fault.duration_s
    return 1.0 if fault.kind == "restart" else math.inf


class FaultSchedule:
    """A scenario's faults, checked. Times are seconds from the first pulse, by the true clock."""

    def __init__(self, scenario: Scenario) -> None:
        self._seed, self._radar, self._all = scenario.seed, scenario.radar, scenario.faults
        for index, fault in enumerate(self._all):
            if problem := self._problem(fault):
                raise SimulatorError(f"faults[{index}] ({fault.kind}): {problem}")
        self._breaks = sorted((f for f in self._all if f.kind in _BREAKS), key=lambda f: f.at_s or 0.0)
        self.breaks_s = np.array([fault.at_s for fault in self._breaks], float)
        self._rngs = {index: generator(self._seed, "fault", index) for index in range(len(self._all))}

    def _of(self, *kinds: str) -> Iterator[tuple[int, Fault]]:
        return ((index, fault) for index, fault in enumerate(self._all) if fault.kind in kinds)

    def holds(self, kind: str, time_s: np.ndarray) -> np.ndarray:
        out = np.zeros(np.shape(time_s), bool)
        for _, fault in self._of(kind):
            out |= active(fault, time_s)
        return out

    def clock_state(self, time_s: float) -> tuple[int, int, int]:
        """By this time: the restarts, the breaks that `run` announces, and the clock's error in ns."""
        past = self._breaks[: np.searchsorted(self.breaks_s, time_s, "right")] if self._breaks else []
        restarts = sum(fault.kind == "restart" for fault in past)
        announced = sum(fault.announce is not False for fault in past)
        return restarts, announced, sum(_ns(fault.step_s or 0.0) for fault in past)

    @property
    def announces(self) -> bool:
        return any(fault.announce is not False for fault in self._breaks)

    def changes_ns(self, second: int) -> set[int]:
        """The times within a second at which the front-end describes itself afresh, before its next pulse."""
        first_ns, stop_ns, out = _ns(second), _ns(second + 1), set[int]()
        for fault in self._all:
            if fault.kind not in _BREAKS and not (fault.kind == "rx_delay" and fault.announce):
                continue
            at_s, duration_s = fault.at_s or 0.0, _duration_s(fault)
            for edge_ns in [_ns(at_s)] + ([] if math.isinf(duration_s) else [_ns(at_s) + _ns(duration_s)]):
                if fault.every_s:
                    every_ns = _ns(fault.every_s)
                    next_ns = first_ns + (edge_ns - first_ns) % every_ns
                    out.update(range(max(edge_ns, next_ns), stop_ns, every_ns))
                elif first_ns <= edge_ns < stop_ns:
                    out.add(edge_ns)
        return out

    def rx_delay_s(self, time_s: np.ndarray, announced_only: bool = False) -> np.ndarray:
        out = np.zeros(np.shape(time_s))
        for _, fault in self._of("rx_delay"):
            if fault.announce or not announced_only:
                out += active(fault, time_s) * (fault.delay_s or 0.0)
        return out

    def deliveries(self, topic: str, time_s: float) -> list[float]:
        """The delay of each copy of a message: none if it is lost, two if it is repeated."""
        delays = [0.0]
        for index, fault in self._of("lose", "repeat", "late"):
            hit = fault.topic in (topic, "all") and active(fault, np.asarray(time_s))
            if hit and self._rngs[index].random() < fault.probability:
                late_s = 0.1 if fault.delay_s is None else fault.delay_s
                delays = {"lose": [], "repeat": delays * 2, "late": [d + late_s for d in delays]}[fault.kind]
        return delays

    def miswire(self, echoes: np.ndarray, time_s: np.ndarray) -> None:
        """Cut an antenna's cable, or swap it with the next. `echoes` is (receivers, pulses, samples)."""
        for _, fault in self._of("dead_receiver", "swapped_receivers"):
            rows, index = active(fault, time_s), (fault.receiver or 1) - 1
            if fault.kind == "dead_receiver":
                echoes[index, rows] = 0
            else:
                pair = echoes[index : index + 2]
                pair[:, rows] = pair[::-1, rows]

    def interfere(self, samples: np.ndarray, time_ns: np.ndarray, delay_s: np.ndarray) -> None:
        """Add other transmitters to (pulses, samples), in place."""
        for _, fault in self._of("narrowband", "pulsed"):
            rows = np.flatnonzero(active(fault, time_ns / 1e9))
            start_s = time_ns[rows] / 1e9 + delay_s[rows]
            fast_s = np.arange(samples.shape[1]) / self._radar.sample_rate_hz
            # The carrier is not locked to the radar's, so its phase at each pulse is as good as random.
            turns = (time_ns[rows] % 1_000_003) ** 2 % 1_000_003 / 1_000_003
            level = self._radar.noise_counts * 10 ** (fault.level_db / 20) * np.exp(2j * np.pi * turns)
            tone = np.exp(2j * np.pi * fault.frequency_hz * fast_s).astype(np.complex64)
            signal = np.outer(level.astype(np.complex64), tone)
            if fault.kind == "pulsed":
                period_s = 1 / (fault.rate_hz * 1.000_37)  # nor is its PRF
                since_s = (start_s % period_s).astype(np.float32)[:, None] + fast_s.astype(np.float32)
                signal *= since_s - period_s * np.floor(since_s / period_s) < fault.width_s
            samples[rows] += signal

    def distort(
        self, samples: np.ndarray, time_s: np.ndarray, gain: np.ndarray, keys: np.ndarray, receiver: int
    ) -> None:
        """The faults that follow the attenuator, whose `gain` is still to be applied. In place."""
        for _, fault in self._of("iq_imbalance"):
            rows, skew = active(fault, time_s), math.radians(fault.phase_deg)
            leak = samples.imag[rows] * math.cos(skew) + samples.real[rows] * math.sin(skew)
            samples.imag[rows] = leak * 10 ** (fault.gain_db / 20)
        for _, fault in self._of("dc_offset"):
            samples += (active(fault, time_s) * complex(*fault.counts) / gain).astype(np.complex64)[:, None]
        for _, fault in self._of("blank"):
            if fault.receiver in (None, receiver + 1):
                samples[active(fault, time_s) & (keys[:, 1] / 2**32 < fault.probability)] = 0

    def _problem(self, fault: Fault) -> str | None:
        default = Fault(kind=fault.kind)
        given = {key for key in fault.__struct_fields__ if getattr(fault, key) != getattr(default, key)}
        if stray := given - _WHEN - _KEYS[fault.kind]:
            return f"{min(stray)} does not apply; its keys are {', '.join(sorted(_WHEN | _KEYS[fault.kind]))}"
        if fault.kind in _BREAKS and (fault.at_s is None or fault.every_s):
            return "give at_s, and no every_s"
        if fault.kind == "clock_step" and (fault.step_s is None or fault.duration_s is not None):
            return "give step_s, and no duration_s; a second clock_step takes the clock back"
        if fault.kind == "rx_delay" and not 0 < abs(fault.delay_s or 0) <= 1e-5:
            return "give delay_s, of at most 1e-5"
        if fault.kind == "late" and (fault.delay_s or 0) < 0:
            return "give a positive delay_s"
        if fault.every_s and _duration_s(fault) >= fault.every_s:
            return "give a duration_s shorter than every_s"
        receivers = len(self._radar.receivers_m)
        if (needed := (fault.receiver or 1) + (fault.kind == "swapped_receivers")) > receivers:
            return f"it needs receiver {needed}, and radar.receivers_m lists {receivers}"
        nyquist_hz = self._radar.sample_rate_hz / 2
        if "frequency_hz" in _KEYS[fault.kind] and abs(fault.frequency_hz) > nyquist_hz:
            return f"frequency_hz is counted from the carrier; give at most ±{nyquist_hz:g}"
        return None
