"""`--hold`: when a run is over, its own process serves the folder at the display's address."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import typer

from onboard import OnboardError
from onboard._runtime import Options
from onboard._runtime.processes import STOP_SIGNALS, on_stop_signals
from onboard._runtime.telemetry.logs import log


@contextmanager
def holding(options: Options, out: Path) -> Iterator[Options]:
    """Wraps a run, to which it gives the options. A run that a signal has ended is not held.

    The run's display inherits the listening socket, so no browser is refused while one takes over from the
    other. A failed run is held too, and then exits with 1.
    """
    if not options.hold:
        yield options
        return
    from onboard._display import server
    from onboard._runtime.transport.sockets import http_address

    address = options.display_address
    host, port = http_address("--display-address", address) if address else ("127.0.0.1", None)
    summary, failed = out / "summary.json", False
    earlier = summary.exists() and summary.stat().st_mtime_ns
    with server.listen(host, port) as listener, _overhearing_signals() as signalled:
        try:
            yield replace(options, display=options.display is not False, display_fd=listener.fileno())
        except (OnboardError, KeyboardInterrupt) as error:
            if not summary.exists() or summary.stat().st_mtime_ns == earlier:
                raise
            if failed := isinstance(error, OnboardError):
                log.error("%s", error)
        sys.stdout.flush()
        with suppress(KeyboardInterrupt), on_stop_signals(signal.default_int_handler):
            if not signalled():
                from onboard._display.finished import serve_finished

                url = server.address(listener)
                serve_finished(
                    out, listener, host, lambda: log.info("the page stays at %s until Ctrl-C", url)
                )
    if failed:
        raise typer.Exit(1)


@contextmanager
def _overhearing_signals() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether one that stops a run has come, whoever's handler caught it."""
    with ExitStack() as stack:
        heard, told = os.pipe()
        for descriptor in (heard, told):
            stack.callback(os.close, descriptor)
            os.set_blocking(descriptor, False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(told, warn_on_full_buffer=False))
        os.write(told, b"\0")  # so that there is something to read
        yield lambda: not set(os.read(heard, 1 << 16)).isdisjoint(STOP_SIGNALS)
