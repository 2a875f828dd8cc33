"""Finds the same pulses in two streams, holding about a second of each at most."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from onboard._comparison.records import different_times
from onboard._errors import OnboardError
from onboard.wire._messages import SECOND_NS

_DISORDER_NS = SECOND_NS  # between channels. A longer step back is a restart of the clock.
_SAME_TIME_NS = 2000
_Clock = tuple[int, int]  # how often the clock has restarted, and the time


@dataclass(frozen=True)
class PulseRows:
    """Pulses in time order, of one channel and receiver. Whatever a file does not say is None.

    Attributes:
        number: Each row's place in its file, from 0.
        near_m: The range of each row's gate 0.
        whole_gates: (rows, 2), the span that holds whole echoes.
        present: False for a row that only stands in for a lost pulse.
    """

    data: np.ndarray
    number: np.ndarray
    t_ns: np.ndarray | None
    near_m: np.ndarray | None
    whole_gates: np.ndarray
    present: np.ndarray
    channel: str | None
    receiver: int
    carrier_hz: float | None
    gate_m: float | None

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> Self:
        return replace(
            self, **{key: each[rows] for key, each in vars(self).items() if isinstance(each, np.ndarray)}
        )

    @property
    def times_ns(self) -> np.ndarray:
        assert self.t_ns is not None
        return self.t_ns


class PulsePairs:
    """Iterating gives equal numbers of rows of each side. `alone` counts each side's that have no partner.

    Rows are paired by their times, or in order if a side has none.
    """

    def __init__(self, a: Iterable[PulseRows], b: Iterable[PulseRows]) -> None:
        self._streams = iter(a), iter(b)
        self.alone, self.by_time = [0, 0], True
        self._paired = 0
        self._queues: dict[Any, list[deque[tuple[int, PulseRows]]]] = defaultdict(lambda: [deque(), deque()])
        self._ended = [False, False]

    def __iter__(self) -> Iterator[tuple[PulseRows, PulseRows]]:
        heads: list[Any] = [next(stream, None) for stream in self._streams]
        for name in (name for name, head in zip("AB", heads, strict=True) if head is None):
            raise OnboardError(f"{name} has no pulses to compare")
        self.by_time = all(head.t_ns is not None for head in heads)
        first_ns = [self._keys(head).item(0) for head in heads]
        channel = heads[0].channel or heads[1].channel
        clocks = [(0, t_ns) for t_ns in first_ns]
        while going := [side for side in (0, 1) if heads[side] is not None]:
            side = min(going, key=clocks.__getitem__)
            rows, (lap, now_ns) = heads[side], clocks[side]
            keys = self._keys(rows)
            restarted = keys[0] < now_ns - _DISORDER_NS
            clocks[side] = lap + 1 if restarted else lap, keys.item(-1)
            queues = self._queues[(rows.channel or channel, rows.receiver) if self.by_time else None]
            queues[side].append((clocks[side][0], rows))
            yield from self._match(queues)
            self._expire(clocks)
            heads[side] = next(self._streams[side], None)
            self._ended[side] = heads[side] is None
        for queues in self._queues.values():
            for side, queue in enumerate(queues):
                while queue:
                    self._leave(side, queue.popleft()[1])
        if not self._paired:
            if abs(first_ns[0] - first_ns[1]) > _DISORDER_NS // 10:
                raise different_times(*first_ns)
            raise OnboardError(
                "no two pulses have the same time and channel: their pulse rates or clocks differ"
            )
        if self.by_time and min(self.alone) > self._paired:
            raise OnboardError("few of their pulses have the same times: their pulse rates or spans differ")

    def _keys(self, rows: PulseRows) -> np.ndarray:
        return rows.times_ns if self.by_time else rows.number

    def _is_past(self, clock: _Clock, other: _Clock) -> bool:
        return clock > (other[0], other[1] + (_DISORDER_NS if self.by_time else 0))

    def _match(self, queues: list[deque[tuple[int, PulseRows]]]) -> Iterator[tuple[PulseRows, PulseRows]]:
        slack = _SAME_TIME_NS if self.by_time else 0
        while all(queues):
            (lap, a), (other_lap, b) = queues[0][0], queues[1][0]
            if lap != other_lap:
                side = int(other_lap < lap)
                self._leave(side, queues[side].popleft()[1])
                continue
            end = min(self._keys(a)[-1], self._keys(b)[-1]) + slack
            parts = []
            for queue, rows in zip(queues, (a, b), strict=True):
                queue.popleft()
                if (stop := np.searchsorted(self._keys(rows), end, "right")) < len(rows):
                    queue.appendleft((lap, rows[stop:]))
                parts.append(rows[:stop])
            a, b = parts
            at = np.searchsorted(self._keys(b), self._keys(a) - slack)
            found = np.append(self._keys(b), 2**63 - 1)[at] <= self._keys(a) + slack
            self._leave(0, a[~found])
            self._leave(1, b[np.setdiff1d(np.arange(len(b)), at[found])])
            if found.any():
                self._paired += int(found.sum())
                yield from self._present(a[found], b[at[found]])

    def _present(self, a: PulseRows, b: PulseRows) -> Iterator[tuple[PulseRows, PulseRows]]:
        """What a device makes of a lost pulse's zeros is no pulse either."""
        if (both := a.present & b.present).all():
            yield a, b
            return
        for side, rows in enumerate((a, b)):
            self.alone[side] += int((rows.present & ~both & rows.data.any(axis=1)).sum())
        if both.any():
            yield a[both], b[both]

    def _expire(self, clocks: list[_Clock]) -> None:
        """Give up the rows that the other side has passed, or will never reach."""
        for queues in self._queues.values():
            for side, queue in enumerate(queues):
                while queue and (
                    self._ended[1 - side]
                    or self._is_past(clocks[1 - side], (queue[0][0], self._keys(queue[0][1]).item(-1)))
                ):
                    self._leave(side, queue.popleft()[1])

    def _leave(self, side: int, rows: PulseRows) -> None:
        self.alone[side] += int(rows.present.sum())
