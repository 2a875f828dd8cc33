"""The airframe's orientation at any time, from the readings of an autopilot or an inertial unit."""

import math
from bisect import bisect_left, bisect_right

import numpy as np

from onboard import wire
from onboard.wire._messages import SECOND_NS

_LAPSE_NS = 2 * SECOND_NS
_MOST_READINGS = 40_000


class OrientationReadings:
    """Angles are interpolated between readings, and held for 2 s after the last, when they lapse."""

    def __init__(self) -> None:
        self._t_ns: list[int] = []
        self._angles_deg: list[tuple[float, float, float]] = []

    def __len__(self) -> int:
        return len(self._t_ns)

    def add(self, reading: wire.Orientation, restarted: bool) -> None:
        if restarted:
            self._drop(len(self._t_ns))
        elif len(self._t_ns) > _MOST_READINGS:
            self._drop(_MOST_READINGS // 2)
        self._t_ns.append(reading.t_ns)
        self._angles_deg.append((reading.roll_deg, reading.pitch_deg, reading.heading_deg))

    def is_awaited(self, t_ns: int, complete_ns: int) -> bool:
        """Whether a reading may yet change the angles up to `t_ns`, if all up to `complete_ns` have come."""
        times = self._t_ns
        return bool(times) and times[-1] < t_ns and max(t_ns, complete_ns) < times[-1] + _LAPSE_NS

    def has_lapsed(self, t_ns: int) -> bool:
        last = bisect_right(self._t_ns, t_ns) - 1
        return last >= 0 and t_ns - self._t_ns[last] > _LAPSE_NS

    def forget_before(self, t_ns: int) -> None:
        if self._t_ns:
            self._drop(max(bisect_right(self._t_ns, t_ns) - 1, 0))

    def at(self, t_ns: np.ndarray) -> np.ndarray | None:
        """(n, 3) roll, pitch and heading in radians, at times within one block. None without readings."""
        times, first_ns, last_ns = self._t_ns, int(t_ns.min()), int(t_ns.max())
        if not times or last_ns < times[0] or self.has_lapsed(last_ns):
            return None
        start, stop = max(bisect_right(times, first_ns) - 1, 0), bisect_left(times, last_ns)
        if stop < len(times) and (not stop or times[stop] - times[stop - 1] <= _LAPSE_NS):
            stop += 1
        known_ns = np.array(times[start:stop]) - first_ns
        known_rad = np.radians(self._angles_deg[start:stop])
        known_rad[1:] -= math.tau * np.rint(np.diff(known_rad, axis=0) / math.tau).cumsum(axis=0)
        return np.stack([np.interp(t_ns - first_ns, known_ns, each) for each in known_rad.T], axis=-1)

    def _drop(self, count: int) -> None:
        del self._t_ns[:count], self._angles_deg[:count]
