"""Groups ordered pulses into blocks of 25 ms of data time, whatever their batching.

A loss of up to 0.1 s is filled with rows of weight 0, so that the rows stay evenly spaced. A longer
loss, or a pause of the radar, shows as a jump in the blocks' `first`.
"""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from onboard import wire
from onboard._geometry.pose import Pose
from onboard.pipeline import RawBlock
from onboard.pipeline._blocks import BLOCK_NS
from onboard.wire._messages import by_receiver, receivers_m

_LONGEST_FILL_NS = 100_000_000
_MOST_ROWS, _MOST_SAMPLES = 8192, 8 << 20  # in one block
_SEQUENCES = list, np.ndarray


@dataclass
class PulseSlice:
    """Consecutive pulses. A column has an entry a pulse, or is one value for all, as on the wire.

    `array` is None where they were lost.
    """

    t_ns: list[int]
    sent_ns: int
    delay_s: float | list[float]
    attenuation_db: float | list[float]
    shift: int | list[int]
    channel: str | list[str]
    array: np.ndarray | None

    @classmethod
    def of(cls, message: wire.Pulses, offset_ns: int) -> "PulseSlice":
        sent_ns = message.sent_ns or 0
        return cls(
            [t + offset_ns for t in message.pulse_t_ns] if offset_ns else message.pulse_t_ns,
            sent_ns if 0 <= sent_ns < 2**63 else 0,
            message.delay_s,
            message.attenuation_db or 0.0,
            message.shift or 0,
            cast(str | list[str], message.channel or "HH"),
            message.array,
        )

    def __len__(self) -> int:
        return len(self.t_ns)

    def __getitem__(self, part: slice) -> "PulseSlice":
        columns: Any = (c[part] if isinstance(c, _SEQUENCES) else c for c in vars(self).values())
        return PulseSlice(*columns)

    def each(self, name: str) -> list[Any]:
        column = getattr(self, name)
        return column if isinstance(column, list) else [column] * len(self.t_ns)

    def only(self, channel: str) -> "PulseSlice":
        rows = [row for row, name in enumerate(self.channel) if name == channel]
        step = rows[1] - rows[0] if len(rows) > 1 else 1
        if rows == list(range(rows[0], rows[-1] + 1, step)):
            return self[rows[0] : rows[-1] + 1 : step]
        *lists, array = vars(self).values()
        columns: list[Any] = [[c[row] for row in rows] if isinstance(c, list) else c for c in lists]
        columns.append(None if array is None else array[rows])
        return PulseSlice(*columns)


@dataclass
class AcquisitionEpoch:
    """An unbroken stretch of one radar's pulses."""

    start_ns: int
    radar: wire.Radar
    samples: int
    format: str
    primary: str
    rows: dict[str, int] = field(default_factory=dict)  # of each channel, so far


@dataclass
class PendingBlock:
    """The pulses of one `BLOCK_NS`, while they wait for their navigation."""

    epoch: AcquisitionEpoch
    end_ns: int
    first: dict[str, int]
    slices: dict[str, list[PulseSlice]] = field(default_factory=dict)
    count: int = 0
    size_bytes: int = 0

    def add(self, pulses: PulseSlice) -> None:
        self.count += len(pulses)
        self.size_bytes += 0 if pulses.array is None else pulses.array.nbytes
        channels = (pulses.channel,) if isinstance(pulses.channel, str) else set(pulses.channel)
        for channel in channels:
            part = pulses if len(channels) == 1 else pulses.only(channel)
            self.slices.setdefault(channel, []).append(part)
            self.epoch.rows[channel] = self.epoch.rows.get(channel, 0) + len(part)

    def channels(self) -> list[str]:
        return sorted(self.slices, key=lambda name: (name != self.epoch.primary, name))

    def column(self, channel: str, name: str, dtype: Any) -> np.ndarray:
        slices = self.slices[channel]
        columns = [getattr(pulses, name) for pulses in slices]
        if list not in map(type, columns):
            return np.array(columns, dtype).repeat([len(pulses.t_ns) for pulses in slices])
        values: list[Any] = []
        for pulses in slices:
            values += pulses.each(name)
        return np.fromiter(values, dtype, len(values))

    def block(
        self, channel: str, t_ns: np.ndarray, pose: Pose | None, position_m: np.ndarray | None
    ) -> RawBlock:
        slices = self.slices[channel]
        present = np.array([pulses.array is not None for pulses in slices], np.float32)
        return RawBlock(
            channel=channel,
            primary=channel == self.epoch.primary,
            first=self.first.get(channel, 0),
            t_ns=t_ns,
            sent_ns=self.column(channel, "sent_ns", np.int64),
            weight=present.repeat([len(pulses) for pulses in slices]),
            pose=pose,
            position_m=position_m,
            epoch_ns=self.epoch.start_ns,
            radar=self.epoch.radar,
            samples=self.epoch.samples,
            batches=[by_receiver(pulses.array) for pulses in slices if pulses.array is not None],
            delay_s=self.column(channel, "delay_s", np.float64),
            attenuation_db=self.column(channel, "attenuation_db", np.float32),
            shift=self.column(channel, "shift", np.int32),
        )


class PulseBlocker:
    """`closed` holds the blocks that no more pulses can join, oldest first."""

    def __init__(self) -> None:
        self.closed: deque[PendingBlock] = deque()
        self._open: PendingBlock | None = None
        self._epoch: AcquisitionEpoch | None = None
        self._last: PulseSlice | None = None
        self._channels: deque[str] = deque(maxlen=8)
        self._step_ns = 0  # between the last two blocks, if pulses are so slow that each has its own

    def close(self, epoch: bool = False) -> None:
        """End the open block, and the epoch too if asked."""
        if self._open:
            self.closed.append(self._open)
        self._open = None
        if epoch:
            self._epoch = self._last = None
            self._channels.clear()

    def add(self, pulses: PulseSlice, radar: wire.Radar, message: wire.Pulses, lost_before: int) -> int:
        """Take pulses of a message that one radar describes. Returns how many came too fast to fit."""
        epoch = self._epoch
        if (
            epoch is None
            or epoch.radar is not radar
            or (epoch.samples, epoch.format) != (message.samples, message.format)
        ):
            self.close(epoch=True)
            epoch = self._epoch = AcquisitionEpoch(
                pulses.t_ns[0], radar, message.samples, message.format, pulses.each("channel")[0]
            )
        if self._last:
            self._fill_gap(epoch, self._last, pulses.t_ns[0], lost_before)
        self._last = pulses
        return self._place(epoch, pulses)

    def _fill_gap(self, epoch: AcquisitionEpoch, last: PulseSlice, until_ns: int, lost: int) -> None:
        """Fill a short loss with empty rows, keeping the channels' sequence. Mark a long one."""
        pause_ns = until_ns - last.t_ns[-1]
        if lost and (pause_ns > _LONGEST_FILL_NS or lost > min(4 * _MOST_ROWS, pause_ns // 2)):
            self.close()
            epoch.rows = {name: rows + max(lost // len(epoch.rows), 1) for name, rows in epoch.rows.items()}
        elif lost:
            seen = list(self._channels)
            period = next(p for p in range(1, len(seen) + 1) if seen[p:] == seen[: len(seen) - p])
            t_ns = [last.t_ns[-1] + pause_ns * step // (lost + 1) for step in range(1, lost + 1)]
            channels = (seen[-period:] * (lost // period + 1))[:lost]
            self._place(
                epoch, PulseSlice(t_ns, last.sent_ns, last.each("delay_s")[-1], 0.0, 0, channels, None)
            )

    def _place(self, epoch: AcquisitionEpoch, pulses: PulseSlice) -> int:
        self._channels.extend(pulses.each("channel")[-8:])
        start, excess, count = 0, 0, len(pulses)
        most_rows = min(_MOST_ROWS, _MOST_SAMPLES // (epoch.samples * len(receivers_m(epoch.radar))))
        while start < count:
            end_ns = (pulses.t_ns[start] // BLOCK_NS + 1) * BLOCK_NS
            pending, stop = self._block_ending(epoch, end_ns), bisect_left(pulses.t_ns, end_ns, start)
            fitting = min(stop - start, most_rows - pending.count)
            if fitting:
                pending.add(pulses if fitting == count else pulses[start : start + fitting])
            excess, start = excess + stop - start - fitting, stop
        return excess

    def _block_ending(self, epoch: AcquisitionEpoch, end_ns: int) -> PendingBlock:
        """The open block, or else a new one in its place."""
        if self._open is None or self._open.end_ns != end_ns:
            if self._open:
                step_ns, usual_ns = end_ns - self._open.end_ns, self._step_ns
                self._step_ns = step_ns if self._open.count <= len(epoch.rows) else 0
                if step_ns > max(_LONGEST_FILL_NS, 3 * usual_ns):  # the radar paused
                    epoch.rows = {name: rows + 1 for name, rows in epoch.rows.items()}
            self.close()
            self._open = PendingBlock(epoch, end_ns, dict(epoch.rows))
        return self._open
