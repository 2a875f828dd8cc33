"""Where the blocks' time goes, over a whole run."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from onboard._io.sinks.flight_statistics import LogHistogram
from onboard._runtime.plan import StageSpan


class StageLatencies:
    """A stage's latency runs from the sending of a block's last pulse to the end of its own work on it.

    Its mean has three parts: the time before the block reached the stage's queue, the wait there, and the
    work. For intake, the first is the wait for the block's fixes.
    """

    def __init__(self) -> None:
        self._histograms_s: dict[str, LogHistogram] = defaultdict(LogHistogram)
        self._totals_ns: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, spans: Iterable[StageSpan]) -> None:
        for span in spans:
            # Another host's clock may be a little ahead.
            earlier_ns, queue_ns = (
                max(span.queued_ns - span.sent_ns, 0),
                max(span.start_ns - span.queued_ns, 0),
            )
            totals_ns = self._totals_ns[span.stage]
            totals_ns["earlier"] += earlier_ns
            totals_ns["queue"] += queue_ns
            totals_ns["work"] += span.work_ns
            self._histograms_s[span.stage].add((earlier_ns + queue_ns + span.work_ns) / 1e9)

    def figures_s(self, stages: Iterable[str]) -> dict[str, dict[str, float]]:
        """The percentiles and the mean parts of each of these stages that has taken a block."""
        return {
            stage: histogram.percentiles()
            | {
                part: round(total_ns / 1e9 / histogram.count, 6)
                for part, total_ns in self._totals_ns[stage].items()
            }
            for stage in stages
            if (histogram := self._histograms_s.get(stage))
        }
