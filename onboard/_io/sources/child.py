"""What a front-end does when the processor has started it."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable

import psutil

from onboard._errors import OnboardError


def run_as_child(work: Callable[[], None], parent_pid: int) -> None:
    """Work until done, or until the parent has gone. A fault is one line on standard error."""
    # Ctrl-C reaches the whole process group, and it is for the parent to wind the run up.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    try:
        work()
    except (OnboardError, OSError) as error:
        sys.exit(str(error))


def _exit_with_parent(parent_pid: int) -> None:
    try:
        parent = psutil.Process(parent_pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
