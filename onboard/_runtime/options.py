"""What the user may choose about a run, apart from the processing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from onboard._errors import OnboardError


@dataclass(frozen=True)
class FrontEnd:
    """A program that binds a private endpoint, given in place of "{endpoint}" in its `command`.

    Each line of its standard output is logged, unless it is `quiet`. Those of its standard error are
    warnings, but the last is the cause if it exits with an error. It gets SIGTERM when the run ends,
    except that one which `ends_itself` is waited for after its `end`.
    """

    name: str
    command: Sequence[str]
    quiet: bool = False
    ends_itself: bool = False


@dataclass(frozen=True, kw_only=True)
class Options:
    """One field for each flag of `onboard run` that is not a setting. `--help` describes them."""

    publish: str | None = None
    wait_consumers: int = 0
    idle_timeout_s: float | None = None
    max_backlog_s: float = 1.0
    gps: str | None = None
    display: bool | None = None  # None leaves it to the command
    display_address: str | None = None
    open_display: bool = False  # in a browser, where there is a screen
    display_fd: int | None = None  # a listening socket for it, which outlives the run
    hold: bool = False
    quiet: bool = False
    expected_s: float | None = None  # how much data will come, for the progress bar
    record: Path | None = None
    record_each_run: bool = False
    record_level: Literal["raw", "compressed", "prefiltered"] = "raw"
    record_roll_gb: float = 4.0
    stages: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    placement: Path | None = None
    keys: Path | None = None
    source_key: Path | None = None
    insecure: bool = False
    metrics: str | None = None
    trace: Path | None = None

    def __post_init__(self) -> None:
        for flag, value in (
            ("--idle-timeout", self.idle_timeout_s),
            ("--max-backlog", self.max_backlog_s),
            ("--record-roll", self.record_roll_gb),
        ):
            if value is not None and not 0 < value < math.inf:
                raise OnboardError(f"{flag} cannot be {value:g}: give a number above 0")
        if self.wait_consumers < 0:
            raise OnboardError(f"--wait-consumers cannot be {self.wait_consumers}: give 0 or more")
        if self.wait_consumers and not self.publish:
            raise OnboardError("--wait-consumers needs --publish ENDPOINT, for the consumers to connect to")
        if self.record_level != "raw" and not self.record:
            raise OnboardError("--record-level needs --record FILE")
        if self.groups and self.placement:
            raise OnboardError("--group and --placement both group the stages: give only one")
