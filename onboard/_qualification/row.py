"""What a row of the qualification is."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

from onboard._io.pages import Plotter
from onboard._qualification.trial import FlightTrials


class NotRun(Exception):
    """Raised by a row that lacks its input. The text says what it needs."""


@dataclass(frozen=True)
class RowFigure:
    """One measured value and its limits, if it has any. NaN meets no limit."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def holds(self) -> bool:
        low_enough = self.at_most is None or self.value <= self.at_most
        return bool(low_enough and (self.at_least is None or self.value >= self.at_least))

    @property
    def shown(self) -> str:
        return "nothing" if math.isnan(self.value) else self._with_unit(float(f"{self.value:.3g}"))

    @property
    def wanted(self) -> str:
        if self.at_most is None:
            return "" if self.at_least is None else f"≥ {self._with_unit(self.at_least)}"
        if self.at_least is None:
            return f"≤ {self._with_unit(self.at_most)}"
        return f"{self.at_least:g} to {self._with_unit(self.at_most)}".replace("-", "−")

    def _with_unit(self, number: float) -> str:
        gap = "" if self.unit[:1] in ("", "°", "%") else " "
        return f"{number:g}".replace("-", "−") + gap + self.unit


@dataclass(frozen=True)
class RowOutcome:
    """What a row's function returns."""

    figures: list[RowFigure]
    plot: Plotter


@dataclass(frozen=True)
class QualificationRow:
    """One line of the report.

    Attributes:
        key: Its name on the command line and in the JSON.
        paper: The paper's figure, with the paper's name; empty where it gives none.
        order: Its place in the report.
        group: Rows of one group run in one process, one after another, and so can share flights.
        quick: Whether `--quick` includes it.
        simulated: Whether it has a second column with realistic navigation.
    """

    measure: Callable[[FlightTrials], RowOutcome]
    key: str
    title: str
    paper: str
    order: float
    group: str
    quick: bool
    simulated: bool

    @property
    def method(self) -> str:
        return " ".join((inspect.getdoc(self.measure) or "").split())


def row(
    key: str,
    title: str,
    *,
    order: float,
    paper: str = "",
    group: str | None = None,
    quick: bool = True,
    simulated: bool = True,
) -> Callable[[Callable[[FlightTrials], RowOutcome]], QualificationRow]:
    """Make a function in a module of `rows` a row. Its docstring is the method that the report prints."""
    return lambda measure: QualificationRow(measure, key, title, paper, order, group or key, quick, simulated)
