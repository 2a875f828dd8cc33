"""What every method of `onboard refocus` hands to the report."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

Progress = Callable[[str, int, int], None]  # a step's name, how many of its parts are done, and of how many


@dataclass(frozen=True)
class Outcome:
    """A method's result, beside the images that it wrote.

    Attributes:
        found: Whether an error stood out. If not, the image after is the image before.
        error: The columns of error.csv, with units in their names. The first is the abscissa.
        figures: For the report; `contrast_before` and `contrast_after` among them.
        notes: What the user should know before trusting the result.
    """

    found: bool
    error: dict[str, np.ndarray]
    figures: dict[str, float | int | str]
    notes: list[str] = field(default_factory=list)
