"""What a comparison is given, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# Stands for no error at all, and with the other sign for one that is not finite. JSON has no infinity.
NO_ERROR_DB = -300.0


class Tolerances(NamedTuple):
    """The greatest differences that still agree. Those with no unit in their names are percentages."""

    level_db: float = 0.0
    image_db: float = 0.0
    pixel_db: float = 0.0
    patch_db: float = 0.0
    coverage: float = 0.0
    validity: float = 0.0
    angle_deg: float = 0.0
    position_m: float = 0.0
    speed_mps: float = 0.0
    unmatched: float = 0.0
    missing: float = 0.0
    missing_gates: float = 0.0
    error_db: float = NO_ERROR_DB
    pulse_db: float = NO_ERROR_DB


class Difference(NamedTuple):
    what: str
    difference: float
    limit: float
    unit: str

    @property
    def agrees(self) -> bool:
        return self.difference <= self.limit


@dataclass
class StageComparison:
    """`notes` are for people, and `figures` for programs. Each of `drawings` fills a Matplotlib subfigure."""

    stage: str
    checks: list[Difference] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    drawings: list[Callable[[Any], None]] = field(default_factory=list)

    @property
    def agrees(self) -> bool:
        return all(check.agrees for check in self.checks)


def missing_percent(some: int, whole: int) -> float:
    return 100 * (whole - some) / max(whole, 1)
