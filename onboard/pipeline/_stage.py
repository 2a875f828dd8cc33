"""What a stage is."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._settings import Settings
from onboard.pipeline._alerts import AlertLog


class Stage(ABC):
    """Takes the blocks of one upstream stage, in order, and yields blocks and products.

    Set one of `after`, `beside` and `replaces` to the name of a stage. The constructor's parameters
    are the stage's options. A stage that uses no thread or wall clock gives equal output for equal input.

    Attributes:
        name: Its name in the graph and in `health`. The default is the class's, in snake case.
        after: It goes in line after that stage, and yields the blocks that later stages get.
        beside: It reads that stage's blocks, and yields only products.
        replaces: It takes the place and the name of that built-in stage.
        topics: The subclasses of `wire.Product` of its own that it yields.
    """

    name: str | None = None
    after: str | None = None
    beside: str | None = None
    replaces: str | None = None
    topics: Sequence[type[wire.Product]] = ()

    @abstractmethod
    def process(self, block: Any) -> Iterable[Any] | None:
        """Take one block, whose arrays are read-only."""

    def finish(self) -> Iterable[Any] | None:
        """No more blocks will come: yield what is still held."""
        return ()

    @cached_property
    def settings(self) -> Settings:
        """The run's. A constructor can read them only if the run was given the class, not an object."""
        raise OnboardError(
            f"{type(self).__name__} is in no run yet, so it has no settings:"
            " give the run its class, or read them in process"
        )

    @cached_property
    def counters(self) -> Counter[str]:
        """Running totals for `health` and summary.json. They carry on across a restart."""
        return Counter()

    def gauges(self) -> dict[str, Any]:
        """Present values for `health` and summary.json. It is called a few times a second."""
        return {}

    def alert(self, cause: str, cure: str | None = None) -> None:
        """Tell the user that a product is withheld, guessed or degraded. Call it for as long as that holds.

        It is logged once. It stands in `health` and on the display while it is being raised, and in
        summary.json and the report with its span of time.
        """
        self._alerts.add(cause, cure)

    @cached_property
    def _alerts(self) -> AlertLog:
        return AlertLog()
