"""Running rows, here or on workers, and collecting what they found."""

import logging
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from onboard._errors import OnboardError
from onboard._io.pages import plot_png
from onboard._offline.cluster import Workers
from onboard._qualification.row import NotRun, QualificationRow, RowFigure
from onboard._qualification.rows import all_rows
from onboard._qualification.trial import FlightTrials, QualificationOptions

log = logging.getLogger("onboard")


@dataclass(frozen=True)
class RowResult:
    """One row under one kind of navigation. `problem` says why it has no figures."""

    key: str
    realistic: bool
    figures: list[RowFigure] = field(default_factory=list)
    plot_png: bytes | None = None
    problem: str | None = None
    skipped: bool = False
    wall_s: float = 0.0

    @property
    def verdict(self) -> str:
        if self.skipped:
            return "not run"
        return "holds" if self.figures and all(figure.holds for figure in self.figures) else "fails"


def deciding(
    rows: Iterable[QualificationRow], results: Iterable[RowResult], realistic: bool
) -> dict[str, RowResult]:
    """By key, the result that decides each row that has come so far. A row with one column has only that."""
    wanted = {(row.key, realistic and row.simulated) for row in rows}
    return {each.key: each for each in results if (each.key, each.realistic) in wanted}


def choose(keys: Sequence[str], quick: bool) -> list[QualificationRow]:
    """The rows named, or else all that belong in the run."""
    rows = all_rows()
    if unknown := [key for key in keys if key not in rows]:
        raise OnboardError(f"there is no row {unknown[0]!r}; the rows are {', '.join(rows)}")
    return [row for row in rows.values() if (row.key in keys if keys else row.quick or not quick)]


def run(
    rows: Sequence[QualificationRow], runs: Sequence[QualificationOptions], realistic: bool, workers: Workers
) -> Iterator[tuple[QualificationOptions, RowResult]]:
    """For each run, each row's result with perfect navigation, then if asked with realistic navigation."""
    groups: dict[tuple[bool, str], list[str]] = {}
    for noisy in (False, True) if realistic else (False,):
        for row in rows:
            if row.simulated or not noisy:
                groups.setdefault((noisy, row.group), []).append(row.key)
    tasks = [(options, noisy, keys) for options in runs for (noisy, _), keys in groups.items()]
    for (options, _, _), results in zip(tasks, workers.map(_run_group, tasks, ahead=len(tasks)), strict=True):
        yield from ((options, result) for result in results)


def _run_group(task: tuple[QualificationOptions, bool, list[str]]) -> list[RowResult]:
    options, realistic, keys = task
    rows, level = all_rows(), log.level
    log.setLevel(logging.ERROR)  # the stages' notes concern flights that the user did not choose
    try:
        with tempfile.TemporaryDirectory(prefix="onboard-") as scratch:
            trials = FlightTrials(options, options.keep or Path(scratch), realistic)
            return [run_row(rows[key], trials) for key in keys]
    finally:
        log.setLevel(level)


def run_row(row: QualificationRow, trials: FlightTrials) -> RowResult:
    """A row that cannot be measured fails, and the others go on."""
    began = time.perf_counter()
    try:
        outcome = row.measure(trials)
        png = plot_png(outcome.plot, (8, 3.6))
    except NotRun as reason:
        return RowResult(row.key, trials.realistic, problem=str(reason), skipped=True)
    except Exception as error:
        problem = str(error) if isinstance(error, OnboardError) else f"{type(error).__name__}: {error}"
        log.debug("row %s could not be measured", row.key, exc_info=True)
        return RowResult(row.key, trials.realistic, problem=problem, wall_s=time.perf_counter() - began)
    return RowResult(row.key, trials.realistic, outcome.figures, png, wall_s=time.perf_counter() - began)
