"""The envelope of each message: its sequence number, its time stamp and the front-end's run."""

from collections import Counter

import numpy as np

from simulator._radar.faults import FaultSchedule
from simulator._transport.message import WIRE_VERSION, Message, UnstampedMessage


class MessageStamper:
    """Numbers and stamps messages, as a front-end that may restart or step its clock would."""

    def __init__(self, start_ns: int, faults: FaultSchedule) -> None:
        self._start_ns, self._faults = start_ns, faults
        self._restarts = self._sent = 0
        self._seq: Counter[str] = Counter()

    def stamp(self, event: UnstampedMessage) -> Message | None:
        """None if the front-end is down, or if the event describes a time before its latest break."""
        faults, keys = self._faults, event.keys
        restarts, run, error_ns = state = faults.clock_state(event.time_ns / 1e9)
        both_s = np.array([event.time_ns / 1e9, event.due_s])
        if len(faults.breaks_s) and (
            state != faults.clock_state(event.due_s) or faults.holds("restart", both_s).any()
        ):
            return None
        if restarts != self._restarts:
            self._restarts, self._sent, self._seq = restarts, 0, Counter()
        zero_ns = self._start_ns + error_ns
        header = {"v": WIRE_VERSION, "seq": self._seq[event.topic], "t_ns": zero_ns + event.time_ns, **keys}
        self._seq[event.topic] += 1
        if faults.announces:
            header["run"] = run + 1
        if event.array is not None:
            header.update(first=self._sent, pulse_t_ns=(zero_ns + keys["pulse_t_ns"]).tolist())
            self._sent += len(event.array)
        return Message(event.topic, header, event.array)

    def end(self, time_s: float) -> Message:
        _, run, error_ns = self._faults.clock_state(time_s)
        header = {"v": WIRE_VERSION, "seq": 0, "t_ns": self._start_ns + error_ns + round(time_s * 1e9)}
        header |= {"run": run + 1} if self._faults.announces else {}
        return Message("end", header | {"pulses_sent": self._sent}, None)
