"""Which `radar` message describes each pulse."""

from bisect import bisect_left
from collections.abc import Iterator

from msgspec.structs import replace

from onboard import wire
from onboard._stages.intake.blocker import PulseSlice
from onboard._stages.intake.sequencing import Verdicts
from onboard.wire._messages import SECOND_NS


def _signal(radar: wire.Radar) -> wire.Radar:
    """Without the keys that may differ between two descriptions of the same signal."""
    return replace(radar, seq=0, t_ns=0, sent_ns=None, run=None, lossless=False, squint_deg=None)


class RadarTimeline:
    """A description holds from its own time on. One object stands for each signal, so that the
    repeat that a front-end sends every second starts no new epoch.
    """

    def __init__(self, offset_ns: int) -> None:
        self._offset_ns = offset_ns
        self._last: wire.Radar | None = None
        self._former_ns = 0  # the time of the one before the last
        self._radars: list[tuple[int, wire.Radar]] = []  # each with the time from which it holds

    def admit(self, radar: wire.Radar) -> Verdicts:
        """Take a description. Yields only the verdicts that are not "next"."""
        known = [old for _, old in self._radars if _signal(old) == _signal(radar)]
        if last := self._last:
            stale = radar.seq <= last.seq and 0 <= last.t_ns - radar.t_ns < 3 * SECOND_NS
            # An unknown signal with `seq` 0 is from a front-end that has restarted.
            if stale and radar.run == last.run and (known or radar.seq):
                yield radar, "repeated" if radar.seq == last.seq else "overtaken"
                return
            if None not in (radar.run, last.run) and radar.run != last.run:
                yield radar, "restart"
            if abs(radar.t_ns - self._former_ns) < 5 * SECOND_NS < abs(radar.t_ns - last.t_ns):
                yield last, "implausible"  # this one carries on from before it, and replaces it below
        self._former_ns = (last or radar).t_ns
        self._last, from_ns = radar, radar.t_ns + self._offset_ns
        self._radars = [entry for entry in self._radars[-16:] if entry[0] < from_ns]
        if not self._radars or not known or self._radars[-1][1] is not known[-1]:
            self._radars.append((from_ns, known[-1] if known else radar))

    def restart(self, t_ns: int) -> None:
        """The pulses begin again at this time. If their clock went back, the radar is as it was."""
        if self._radars and self._radars[0][0] > t_ns:
            self._radars = [(t_ns, self._radars[-1][1])]

    def split(self, pulses: PulseSlice) -> Iterator[tuple[wire.Radar | None, PulseSlice]]:
        """The pulses in parts, each with the radar that holds for it."""
        while len(self._radars) > 1 and self._radars[1][0] <= pulses.t_ns[0]:
            del self._radars[0]
        radar, start = None, 0
        for from_ns, following in self._radars:
            stop = bisect_left(pulses.t_ns, from_ns)
            if stop > start:
                yield radar, pulses[start:stop]
            radar, start = following, stop
        if start < len(pulses):
            yield radar, pulses[start:] if start else pulses
