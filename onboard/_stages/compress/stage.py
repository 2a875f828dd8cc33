"""Range compression: a matched filter for pulses, and a dechirp for FMCW sweeps."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from onboard import wire
from onboard._stages.compress.dead_receivers import DeadReceivers
from onboard._stages.compress.dechirp import Dechirp
from onboard._stages.compress.matched_filter import MatchedFilter
from onboard.pipeline import CompressedBlock, RawBlock
from onboard.pipeline._builtin import BuiltinStage, Context


class _RangeCompression(Protocol):
    """One way to compress. It counts and alerts through the stage."""

    def process(self, block: RawBlock) -> Iterable[CompressedBlock]: ...

    def finish(self) -> Iterable[CompressedBlock]: ...

    def gauges(self) -> dict[str, Any]: ...


class Compress(BuiltinStage):
    """`RawBlock` in, `CompressedBlock` out. An echo of amplitude a, in counts, becomes a peak of a.

    Each receiver has its own impairments taken out, but none is balanced against another.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.counters.update(clipped_samples=0, clipped_pulses=0, blank_pulses=0, interfered_pulses=0)
        self._dead = DeadReceivers(self)
        self._matched_filter, self._dechirp = MatchedFilter(self, self._dead), Dechirp(self, self._dead)
        self._method: _RangeCompression = self._matched_filter

    def resume(self, near_m: float) -> None:
        """Carry on from another run's gates, which began at `near_m`. Call it before the first block."""
        self._matched_filter.resume(near_m)

    def process(self, block: RawBlock) -> Iterator[CompressedBlock]:
        method = self._dechirp if isinstance(block.radar.waveform, wire.Fmcw) else self._matched_filter
        if method is not self._method:
            yield from self._method.finish()
            self._method = method
        yield from method.process(block)

    def finish(self) -> Iterable[CompressedBlock]:
        return self._method.finish()

    def gauges(self) -> dict[str, Any]:
        dead = [index + 1 for index in self._dead.indices]
        return self._method.gauges() | ({"dead_receivers": dead} if dead else {})
