"""What every writer of an output file looks like. A new one is a subclass and a line in `files.SINKS`."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from onboard import wire
from onboard._io.sinks.flight_statistics import FlightStatistics


class Sink(ABC):
    """Makes nothing on the disk before its first product, so a run that fails to start leaves no file.

    Attributes:
        names: Globs of all that it may make in the folder `out`. The first is its `path`.
        topics: The classes of product that `write` is given.
        flight: The statistics of all products so far, which the sinks share.
    """

    names: ClassVar[tuple[str, ...]]
    topics: ClassVar[tuple[type[wire.Message], ...]] = ()

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        self.out, self.path, self.flight = out, out / self.names[0], flight

    def write(self, product: Any) -> None:  # noqa: B027
        """Take one product. What is on the disk must be readable afterwards, even if this fails."""

    @abstractmethod
    def close(self, summary: dict[str, Any]) -> list[Path]:
        """Finish, and return the files and folders made."""
