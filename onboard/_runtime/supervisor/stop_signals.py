"""The signals that end a run."""

import signal
import threading
import time
from contextlib import ExitStack
from typing import Any

from onboard._errors import StoppedBeforeStart
from onboard._runtime.processes import on_stop_signals
from onboard._runtime.telemetry.logs import log

_ENDINGS = {signal.SIGINT: "interrupt", signal.SIGTERM: "terminate", signal.SIGHUP: "hangup"}


class StopSignals:
    """Catches them until `stack` unwinds. A second Ctrl-C means not to wait for the workers."""

    def __init__(self, stack: ExitStack) -> None:
        self.cause: str | None = None
        self.since_s, self.urgent, self._number = 0.0, False, 0
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(on_stop_signals(self._catch))

    def abandon_if_caught(self) -> None:
        """For a run that has not started, and so has no files to write."""
        if self.cause:
            log.info("stopped before the start, so nothing was written")
            raise StoppedBeforeStart(self._number)

    def _catch(self, number: int, _: Any) -> None:
        if self.cause is None:
            self._number, self.since_s = number, time.monotonic()
            self.cause = _ENDINGS[signal.Signals(number)]
        elif number == signal.SIGINT and time.monotonic() - self.since_s > 0.3:  # not one relayed twice
            self.urgent = True
