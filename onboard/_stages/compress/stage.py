"""Range compression: a matched filter for pulses, and a dechirp for FMCW sweeps."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, Protocol

from onboard import wire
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
    """`RawBlock` in, `CompressedBlock` out. An echo of amplitude a, in counts, becomes a peak of a."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.counters.update(clipped_samples=0, clipped_pulses=0, blank_pulses=0, interfered_pulses=0)
        self._matched_filter, self._dechirp = MatchedFilter(self), Dechirp(self)
        self._method: _RangeCompression = self._matched_filter

    def resume(self, near_m: float) -> None:
        """Carry on from another run's gates, which began at `near_m`. Call it before the first block."""
        self._matched_filter.resume(near_m)

    def process(self, block: RawBlock) -> Iterable[CompressedBlock]:
        method = self._dechirp if isinstance(block.radar.waveform, wire.Fmcw) else self._matched_filter
        if method is self._method:
            return method.process(block)
        previous, self._method = self._method, method
        return chain(previous.finish(), method.process(block))

    def finish(self) -> Iterable[CompressedBlock]:
        return self._method.finish()

    def gauges(self) -> dict[str, Any]:
        return self._method.gauges()
