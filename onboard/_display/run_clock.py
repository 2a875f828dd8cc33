"""Data time with a clock's steps taken out, so that a time line runs on in order."""

from collections import deque
from dataclasses import dataclass

from onboard import wire

_STEP_S = 2.0  # backward
_PAUSE_S = 60.0  # forward
_PACEMAKERS = (wire.Attitude, wire.Health)


@dataclass
class _ClockStretch:
    first_s: float
    last_s: float
    shift_s: float

    def miss_s(self, t_s: float) -> float:
        return max(self.first_s - t_s - _STEP_S, t_s - self.last_s - _STEP_S, 0)


class RunClock:
    """A step shows in the products that keep pace with the pulses. The others may trail it by minutes, as
    the lines of a parallel replay do, and belong to the latest stretch of the clock that has their time.
    """

    def __init__(self) -> None:
        self._stretches: deque[_ClockStretch] = deque(maxlen=16)
        self._latest: dict[str, tuple[float, _ClockStretch]] = {}  # of each pacemaker

    def place(self, message: wire.Message) -> float:
        """Its time in seconds, which is UTC up to the first step."""
        t_s = message.t_ns / 1e9
        stretch = min(reversed(self._stretches), key=lambda each: each.miss_s(t_s), default=None)
        before_s, before = self._latest.get(message.topic, (t_s, None))
        if before and before is self._stretches[-1]:  # an earlier stretch may have had this time too
            stretch = before if t_s > before_s - _STEP_S else None
        if stretch is None or stretch.miss_s(t_s) > _PAUSE_S:
            end_s = max((each.last_s + each.shift_s for each in self._stretches), default=t_s)
            self._stretches.append(stretch := _ClockStretch(t_s, t_s, end_s - t_s))
        stretch.first_s, stretch.last_s = min(stretch.first_s, t_s), max(stretch.last_s, t_s)
        if isinstance(message, _PACEMAKERS):
            self._latest[message.topic] = t_s, stretch
        return t_s + stretch.shift_s
