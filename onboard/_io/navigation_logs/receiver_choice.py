"""Which of the talkers, protocols or devices in one stream is listened to."""

from collections.abc import Callable

from onboard.wire._messages import SECOND_NS

UBX = "UBX"
# UBX has the vertical speed and finer figures, and GN is a receiver's solution from all constellations.
_RANKS = {UBX: 2, "GN": 1}
_PATIENCE_NS = 3 * SECOND_NS // 2
_MOST_SOURCES = 16


class ReceiverChoice:
    """Two receivers' fixes in turn would make a zigzag, so one is followed for as long as it speaks.

    A single receiver may change its talker, and then loses no fix.
    """

    def __init__(self, note: Callable[[str], None]) -> None:
        self.source = ""
        self._note = note
        self._last_ns, self._interval_ns = 0, SECOND_NS
        self._turned_away: set[str] = set()
        self._rivals: set[str] = set()  # those that have spoken between two of the chosen one's fixes

    def admits(self, source: str, t_ns: int) -> bool:
        since_ns = t_ns - self._last_ns
        if source == self.source:
            self._interval_ns = min(since_ns, SECOND_NS) if since_ns > 0 else self._interval_ns
            for rival in self._turned_away:
                self.name_rival(rival)
            self._turned_away.clear()
        elif self.source and _RANKS.get(source, 0) <= _RANKS.get(self.source, 0):
            patient = self.source == UBX or source in self._rivals
            if abs(since_ns) < (_PATIENCE_NS if patient else 0.9 * self._interval_ns):
                self._turned_away.add(source)
                return False
        self._turned_away.discard(source)
        self.source, self._last_ns = source, t_ns
        return True

    def name_rival(self, rival: str) -> None:
        """Another source speaks beside the chosen one. It is usual for UBX to come with NMEA."""
        if rival not in self._rivals and len(self._rivals) < _MOST_SOURCES:
            self._rivals.add(rival)
            if self.source != UBX:
                self._note(
                    f"fixes come from both {self.source} and {rival}, as from two receivers, and only "
                    f"{self.source}'s are used: to use the other, let it alone speak"
                )
