"""What every writer of an output file looks like. A new one is a subclass and a line in `files.SINKS`."""

import fnmatch
from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar

from onboard import wire
from onboard._io.sinks.flight_statistics import FlightStatistics


class Sink:
    """Makes nothing on the disk before its first product, so a run that fails to start leaves no file.

    If `write` or `close` raises `OSError`, the files must stay valid, and the same call is made again.

    Attributes:
        names: Globs of all that it may make in the folder `out`. The first is its `path`.
        topics: The classes of product that `write` is given.
        reserve_bytes: The room that is set aside for `disk.write_whole` to make `path` on a full disk.
        flight: The statistics of all products so far, which the sinks share.
        steps: Counts on during a long `close`, to show that the disk has not stalled.
    """

    names: ClassVar[tuple[str, ...]]
    topics: ClassVar[tuple[type[wire.Message], ...]] = ()
    reserve_bytes: ClassVar[int] = 0
    steps = 0

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        self.out, self.path, self.flight = out, out / self.names[0], flight

    def write(self, product: Any) -> None:
        """Take one product."""

    def close(self, summary: dict[str, Any]) -> None:
        """Make what needs the whole flight."""

    @property
    def lacking(self) -> str:
        """The name of the file that a failed `close` did not make."""
        return self.path.name

    def entries(self, product: Any) -> int:
        """How many lines or records a product is worth."""
        return 1

    def forget_removed(self) -> bool:
        """Begin again whatever files someone has removed. Returns whether there were any."""
        return False

    def paths(self, present: Collection[str]) -> list[Path]:
        """Its own files and folders, among the names that are `present` in `out`."""
        return [self.out / each for name in self.names for each in sorted(fnmatch.filter(present, name))]
