"""What a front-end does when the processor has started it."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable

from onboard._errors import OnboardError


def run_as_child(work: Callable[[], None], parent_pid: int) -> None:
    """Work until done, or until the parent has gone. A fault is one line on standard error."""
    # If an interrupt reaches the children too, it is still for the parent to wind the run up.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    try:
        work()
    except (OnboardError, OSError) as error:
        sys.exit(str(error))


def _exit_with_parent(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(0.25)
    os._exit(1)
