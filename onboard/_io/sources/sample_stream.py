"""A receiver's unbroken count of samples, of which a file holds some stretches."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import IO

import numpy as np

from onboard._io.sources.sample_file import HeldSamples, read_at
from onboard._io.sources.sample_format import IqOrder, SampleType


@dataclass
class SampleStream:
    """The stretches are in order, and the first begins at sample 0."""

    file: IO[bytes]
    kind: SampleType
    order: IqOrder
    stretches: list[HeldSamples]

    def __post_init__(self) -> None:
        self._stops = [each.stop for each in self.stretches]
        self.length = self._stops[-1]
        starts, stops = np.array([(each.start, each.stop) for each in self.stretches]).T
        breaks = starts[1:] != stops[:-1]
        self._unbroken = starts[np.r_[True, breaks]], stops[np.r_[breaks, True]]

    def read(self, starts: np.ndarray, count: int) -> np.ndarray:
        """(starts, receivers, count) complex64, or float32 if real. What the file lacks is 0."""
        rows = np.zeros((len(starts), self.kind.receivers, count, self.kind.parts), np.float32)
        for row, start in zip(rows, starts.tolist(), strict=True):
            for index in range(bisect_right(self._stops, start), len(self._stops)):
                stretch = self.stretches[index]
                first, stop = max(start, stretch.start), min(start + count, stretch.stop)
                if first >= stop:
                    break
                byte, size = stretch.byte + (first - stretch.start) * self.kind.size, stop - first
                content = read_at(self.file, byte, size * self.kind.size)
                row[:, first - start : stop - start] = self.kind.to_wire(content, size, self.order)[0]
        return (rows.view(np.complex64) if self.kind.parts == 2 else rows)[..., 0]

    def holds(self, starts: np.ndarray, count: int) -> np.ndarray:
        """Whether the file has all of `count` samples from each start."""
        firsts, stops = self._unbroken
        return (starts >= 0) & (starts + count <= stops[firsts.searchsorted(starts, "right") - 1])

    def next_held(self, sample: float) -> float:
        """The sample itself, or the first after the gap that it lies in."""
        index = bisect_right(self._stops, sample)
        return max(sample, self.stretches[index].start) if index < len(self._stops) else sample

    def unbroken_between(self, first: float, last: float) -> bool:
        return bool(self.holds(np.array([int(first)]), int(last - first))[0])
