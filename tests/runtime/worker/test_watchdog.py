"""A worker that is slow, starved or many-threaded does not hang."""

import signal
import subprocess
import sys

import psutil
import pytest

from onboard._runtime.worker.watchdog import Watchdog, is_runnable
from tests.runtime.harness import wait_for


@pytest.mark.parametrize(
    ("cores", "runnable", "patient", "after_s"),
    [
        (0, False, False, 2.5),
        (1, True, False, 3.5),
        (8, True, False, 3.5),
        (0.1, True, False, 35),
        (0, True, False, None),
        (1, True, True, 300),
    ],
)
def test_how_long_one_step_may_last(cores, runnable, patient, after_s):
    watchdog, times_s = Watchdog(), [step / 10 for step in range(4000)]
    hung_s = (t_s for t_s in times_s if watchdog.diagnose(0.1, 7, cores * t_s, lambda: runnable, patient))
    assert next(hung_s, None) == (after_s and pytest.approx(after_s, abs=0.11))


def test_a_main_thread_that_waits_for_a_busy_one_is_not_asleep():
    script = "import threading as t; t.Thread(target=lambda: any(iter(int, 1))).start(); t.Event().wait()"
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        try:
            process = psutil.Process(child.pid)
            wait_for(lambda: process.num_threads() == 2)
            asleep = psutil.STATUS_SLEEPING
            wait_for(lambda: process.status() == asleep and is_runnable(child.pid))
            child.send_signal(signal.SIGSTOP)
            wait_for(lambda: not is_runnable(child.pid))
        finally:
            child.kill()
