"""The front-ends and the display that a run starts for itself."""

import os
import re
import sys
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from onboard._errors import OnboardError, StoppedBeforeStart
from onboard._runtime.options import FrontEnd, Options
from onboard._runtime.plan import SourceSpec
from onboard._runtime.processes import python
from onboard._runtime.supervisor.child_process import ChildProcess
from onboard._runtime.telemetry.alerts import RunAlerts
from onboard._runtime.telemetry.logs import log


class AuxiliaryProcesses:
    """They are ended by `stack`, after which their last lines are passed on.

    Attributes:
        running: Set it once the run has started. From then on, only a front-end's failure ends it.
        drained: Whether every front-end has exited of its own accord.
    """

    def __init__(self, stack: ExitStack, alerts: RunAlerts) -> None:
        self._stack, self._alerts = stack, alerts
        self._front_ends: list[tuple[ChildProcess, FrontEnd, SourceSpec]] = []
        self._display: ChildProcess | None = None
        self._opens_display = False
        self.running = self.display_starting = self.drained = False

    def _start(
        self, name: str, command: list[str], quiet: bool, inherited: Sequence[int] = ()
    ) -> ChildProcess:
        child = ChildProcess(self._stack, name, command, quiet, inherited)
        self._stack.push(partial(self._unwind, child))
        return child

    def _unwind(self, child: ChildProcess, kind: type[BaseException] | None, *_: object) -> None:
        if kind is StoppedBeforeStart:  # it has nothing to finish, and may be deaf while it compiles
            child.kill()
        else:
            self._end(child)

    def _end(self, child: ChildProcess) -> None:
        child.request_stop()
        child.wait()
        if self.running and not child.reported:
            self._relay(child)
            if failure := child.failure():
                child.reported = True
                self._alerts.event(child.name, failure)

    def _relay(self, child: ChildProcess) -> None:
        for line in child.output_lines():
            if not child.quiet:
                log.info("%s", line)
        for line in child.warnings() if self.running else ():  # a failure to start is one line
            self._alerts.event(child.name, line)

    def start_front_end(self, program: FrontEnd, source: SourceSpec) -> None:
        command = [word.replace("{endpoint}", source.endpoint) for word in program.command]
        self._front_ends.append((self._start(program.name, command, program.quiet), program, source))

    def start_display(self, endpoint: str, options: Options) -> None:
        command = python("onboard", "display", endpoint, "--parent", str(os.getpid()))
        command += ["--listen", options.display_address] if options.display_address else []
        inherited = [] if options.display_fd is None else [options.display_fd]
        command += [f"--listener-fd={descriptor}" for descriptor in inherited]
        self._display = self._start("the display", command, True, inherited)
        self.display_starting, self._opens_display = True, options.open_display

    def poll(self) -> None:
        """Pass on their output, and raise `OnboardError` for a failure that ends the run."""
        for child, _, source in self._front_ends:
            failure = child.failure()
            self._relay(child)
            if failure and not child.reported:
                child.reported = True
                if not (self.running and source.receiver):
                    raise OnboardError(failure)
                self._alerts.event(child.name, failure, "going on without it")
        radars = [child for child, _, source in self._front_ends if not source.receiver]
        self.drained = bool(radars) and all(child.exited for child in radars)
        if self._display and not self._display.reported:
            self._poll_display(self._display)

    def _poll_display(self, display: ChildProcess) -> None:
        if not self.display_starting:
            self._relay(display)
        for line in display.output_lines() if self.display_starting else ():
            if address := re.search(r"http://\S+", line):
                self.display_starting = False
                log.info("the display is at %s", address[0])
                if self._opens_display and _has_screen():
                    threading.Thread(target=webbrowser.open, args=(address[0],), daemon=True).start()
        if display.exited:
            display.reported = True
            failure = display.failure() or "the display has stopped"
            if not self.running:
                raise OnboardError(failure)
            self._alerts.event(display.name, failure, "the processing goes on")

    def end_front_ends(self, ended: bool) -> None:
        """Wait for them, so that the summary has their last warnings. `ended` is whether `end` came."""
        for child, program, _ in self._front_ends:
            child.request_stop(finishing=ended and program.ends_itself)
        for child, _, _ in self._front_ends:
            self._end(child)


def _has_screen() -> bool:
    graphical = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(graphical) and sys.stderr.isatty()
