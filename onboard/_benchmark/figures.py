"""What the benchmark finds, and how two findings are compared."""

import math
import statistics
from collections.abc import Sequence
from typing import Literal

from msgspec import Struct, field

Better = Literal["lower", "higher"]
_LEAST_NOISE, _SINGLE_NOISE = 0.05, 0.15  # shares of a figure that was repeated, and of one that was not
_NOISE_DB = 1.0


class BenchmarkFigure(Struct, frozen=True):
    """One quantity, measured once or several times. Its value is the median.

    Attributes:
        samples: Empty if there was nothing to measure, which misses any target.
        better: None for a figure that only describes the run.
        target: The worst value that meets the target, on two cores.
    """

    name: str
    unit: str
    samples: list[float]
    better: Better | None = None
    target: float | None = None

    @property
    def value(self) -> float:
        return statistics.median(self.samples) if self.samples else math.nan

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.value >= self.target if self.better == "higher" else self.value <= self.target

    @property
    def noise(self) -> float:
        """How far another run of the same code may lie from this one."""
        spread = max(self.samples) - min(self.samples)
        if self.unit == "dB":
            return max(spread, _NOISE_DB)
        return max(spread, abs(self.value) * (_LEAST_NOISE if len(self.samples) > 1 else _SINGLE_NOISE))


def figure(
    name: str,
    unit: str,
    samples: float | Sequence[float],
    better: Better | None = None,
    target: float | None = None,
) -> BenchmarkFigure:
    """A figure of those of `samples` that are finite."""
    values = samples if isinstance(samples, Sequence) else [samples]
    finite = [float(value) for value in values if math.isfinite(value)]
    return BenchmarkFigure(name, unit, finite, better, target)


class Curve(Struct, frozen=True):
    label: str
    x: list[float]
    y: list[float]


class Plot(Struct, frozen=True):
    x_label: str
    y_label: str
    curves: list[Curve]
    joined: bool = True


class PartResult(Struct, frozen=True):
    """One part's results. `problem` says why it has none, or not all, and `facts` are those in words."""

    figures: list[BenchmarkFigure] = field(default_factory=list)
    plot: Plot | None = None
    problem: str | None = None
    facts: dict[str, str] = field(default_factory=dict)


def change(old: BenchmarkFigure, new: BenchmarkFigure) -> Literal["better", "worse", "changed"] | None:
    """None if the two agree within their noise."""
    if not (old.samples and new.samples):
        return "changed" if old.samples or new.samples else None
    if abs(new.value - old.value) <= max(old.noise, new.noise):
        return None
    if new.better is None:
        return "changed"
    return "better" if (new.value > old.value) == (new.better == "higher") else "worse"
