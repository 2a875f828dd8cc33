"""The front-ends and the display that a run starts for itself."""

import os
import re
import sys
import threading
import webbrowser
from contextlib import ExitStack

from onboard._errors import OnboardError
from onboard._runtime.children import Child
from onboard._runtime.logs import log
from onboard._runtime.options import FrontEnd, Options
from onboard._runtime.plan import Source
from onboard._runtime.processes import python


class Companions:
    """Attribute `drained` turns true when every front-end has exited of its own accord."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._front_ends: list[tuple[Child, FrontEnd, Source]] = []
        self._display: Child | None = None
        self._opens_display = False
        self.display_starting = self.drained = False

    def _start(self, name: str, command: list[str]) -> Child:
        child = Child(name, command)
        self._stack.callback(child.close)
        self._stack.callback(child.dismiss)
        return child

    def start_front_end(self, program: FrontEnd, source: Source) -> None:
        command = [word.replace("{endpoint}", source.endpoint) for word in program.command]
        self._front_ends.append((self._start(program.name, command), program, source))

    def start_display(self, endpoint: str, options: Options) -> None:
        command = python("onboard", "display", endpoint, "--parent", str(os.getpid()))
        command += ["--listen", options.display_address] if options.display_address else []
        self._display = self._start("the display", command)
        self.display_starting, self._opens_display = True, options.open_display

    def tend(self, running: bool) -> None:
        """Pass on what they say. Once the run is `running`, only a front-end's failure ends it."""
        for entry in list(self._front_ends):
            child, program, source = entry
            failure, said = child.failure(), child.said()
            for line in [] if program.quiet else said:
                log.info("%s", line)
            if failure and not (running and source.receiver):
                raise OnboardError(failure)
            if failure:
                log.warning("%s; going on without it", failure)
                self._front_ends.remove(entry)
        radars = [child for child, _, source in self._front_ends if not source.receiver]
        self.drained = bool(radars) and all(child.exited for child in radars)
        if self._display:
            self._tend_display(self._display, running)

    def _tend_display(self, display: Child, running: bool) -> None:
        for line in display.said():
            if self.display_starting and (address := re.search(r"http://\S+", line)):
                self.display_starting = False
                log.info("the display is at %s", address[0])
                if self._opens_display and _has_screen():
                    threading.Thread(target=webbrowser.open, args=(address[0],), daemon=True).start()
        if display.exited:
            failure = display.failure() or "the display has stopped"
            if not running:
                raise OnboardError(failure)
            log.warning("%s; the processing goes on", failure)
            self._display = None

    def dismiss_front_ends(self, ended: bool) -> None:
        """`ended` tells whether the stream came to its `end`."""
        for child, program, _ in self._front_ends:
            child.dismiss(finishing=ended and program.ends_itself)


def _has_screen() -> bool:
    graphical = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(graphical) and sys.stderr.isatty()
