"""Compares a sensor's clock with the pulses', by the order in which their messages come.

Topics may be out of order by a second, so a smaller difference cannot be told from an honest delay. A greater
one is believed when it has held steady for a while, which the backlog of a stalled link does not.
"""

import statistics
from collections import deque

from onboard.wire._messages import SECOND_NS

_PROOF_NS, _STEADY_S, _SAME_S = 3 * SECOND_NS // 2, 1.0, 1.5
_GPS_AHEAD_S, _TAI_AHEAD_S = 18, 37  # of UTC
_GPS_EPOCH_S, _ROLLOVER_S, _ZONE_STEP_S, _DAY_S = 315_964_800, 1024 * 604_800, 900, 86_400
_FIXES_CLOCK, _OTHER_CLOCK = "the fixes' clock is", "the clock of `"


class ClockComparison:
    """One sensor's clock against the pulses', to which `offset_s` has been added.

    Attributes:
        ahead_s: How far the sensor's clock is ahead of the pulses', or None while they agree. It keeps its
            value while the difference does, so that an alert's text is stable.
    """

    def __init__(self, offset_s: float) -> None:
        self.ahead_s: float | None = None
        self._offset_s = offset_s
        self._differences: deque[tuple[int, float]] = deque(maxlen=1000)  # a pulse's time, and seconds
        self._named_s: list[float] = []

    @property
    def since_ns(self) -> int:
        """The pulses' time when the present difference was first seen, or a while ago."""
        return self._differences[0][0]

    def compare(self, reading_ns: int, before: tuple[int, int], after: tuple[int, int]) -> bool:
        """Take a reading that came between two batches, of which the first and last times are given.

        Returns whether it shows again that the clocks differ.
        """
        first_ns, last_ns = after
        # A batch may be sent at any time within its span.
        if before[0] - SECOND_NS <= reading_ns <= last_ns + SECOND_NS:
            self._differences.clear()
            self.ahead_s = None
            return False
        differences, ahead_s = self._differences, (reading_ns - (before[1] + first_ns) // 2) / 1e9
        if differences and abs(ahead_s - differences[0][1]) > _STEADY_S:
            differences.clear()
            self.ahead_s = None
        differences.append((last_ns, ahead_s))
        if self.ahead_s is None and last_ns - differences[0][0] >= _PROOF_NS:
            self._settle()
        return self.ahead_s is not None

    def is_near(self, ahead_s: float) -> bool:
        """Whether this clock seems about so far ahead too, though that may not be proven yet."""
        return bool(self._differences) and abs(self._differences[-1][1] - ahead_s) < _SAME_S

    def finish(self) -> bool:
        """No more will come. Returns whether a difference that was still on trial is now believed."""
        if self.ahead_s is not None or len(self._differences) < 2:
            return False
        self._settle()
        return True

    def restart(self) -> None:
        self.ahead_s = None
        self._differences.clear()

    def _settle(self) -> None:
        measured_s = statistics.median(ahead_s for _, ahead_s in self._differences)
        self.ahead_s = next((each for each in self._named_s if abs(each - measured_s) < _SAME_S), None)
        if self.ahead_s is None:
            self.ahead_s = _likeliest_s(self._offset_s + measured_s) - self._offset_s
            self._named_s = [*self._named_s[-9:], self.ahead_s]


def clock_alert(topic: str, ahead_s: float, offset_s: float) -> tuple[str, str]:
    """The cause and the cure, for a topic whose clock is `ahead_s` ahead in spite of `--time-offset`."""
    gap = f"{_seconds(abs(ahead_s))} s {'ahead of' if ahead_s > 0 else 'behind'} the pulses'"
    total_s = offset_s + ahead_s
    if reason := _usual_difference(total_s)[1]:
        gap += f" ({reason})"
    if topic != "gps":
        cure = "stamp it on the fixes' clock, since --time-offset moves only the pulses"
        return f"{_OTHER_CLOCK}{topic}` is {gap}, so its readings are misplaced or unused", cure
    cure = f"give --time-offset {_seconds(total_s)}" if abs(total_s) > 0.05 else "leave out --time-offset"
    if abs(ahead_s) < 5:
        cure += f", unless the {'pulses' if ahead_s > 0 else 'fixes'} truly come that late"
    elif not reason and abs(total_s) > 0.05:
        cure += ", which is only as exact as the messages are prompt"
    return f"{_FIXES_CLOCK} {gap}, so the image is misplaced or missing", cure


def is_clock_alert(cause: str) -> bool:
    return cause.startswith((_FIXES_CLOCK, _OTHER_CLOCK))


def _seconds(value_s: float) -> str:
    return f"{value_s:.3f}".rstrip("0").rstrip(".")


def _likeliest_s(measured_s: float) -> float:
    """The measure includes the messages' delays, so a usual or a round difference near it is likelier."""
    usual_s, reason = _usual_difference(measured_s)
    if reason:
        return usual_s
    whole = abs(measured_s) < _ZONE_STEP_S and abs(measured_s - round(measured_s)) < 0.35
    return round(measured_s, 0 if whole else 1)


def _usual_difference(measured_s: float) -> tuple[float, str]:
    """A well-known difference of clocks within a second of this one, and its reason; else no reason."""
    zone_s = _ZONE_STEP_S * round(measured_s / _ZONE_STEP_S)
    bases = [
        (0, ""),
        (zone_s, "a time zone" if abs(zone_s) < _DAY_S else "a wrong date"),
        (_ROLLOVER_S * round(measured_s / _ROLLOVER_S), "the rollover of GPS's 1024 weeks"),
        (_GPS_EPOCH_S if measured_s > 0 else -_GPS_EPOCH_S, "GPS time counts from 1980"),
    ]
    if abs(zone_s) > _DAY_S and (zone_s % _DAY_S or abs(zone_s) > 400 * _DAY_S):
        del bases[1]  # one in a hundred of all differences lies near some quarter of an hour
    scales = [
        (0, ""),
        (_GPS_AHEAD_S, f"GPS time is {_GPS_AHEAD_S} s ahead of UTC"),
        (_TAI_AHEAD_S, f"TAI is {_TAI_AHEAD_S} s ahead of UTC"),
    ]
    for base_s, base in bases:
        for leap_s, scale in scales:
            for usual_s in (base_s - leap_s, base_s + leap_s):
                if abs(usual_s - measured_s) < 1:
                    return usual_s, ", and ".join(filter(None, (base, scale)))
    return measured_s, ""
