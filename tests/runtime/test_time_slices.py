"""The scheduler's settings, as the kernel reports them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import os
from onboard._runtime import processes

os.nice(3)
processes.yield_to_running_work()
for long in (False, True, False):
    processes.use_long_time_slices(long)
    print(os.nice(0), *(line.split()[-1] for line in open("/proc/self/sched") if "se.slice" in line))
"""


def test_long_slices_come_and_go_and_keep_the_users_priority():
    release, report = tuple(map(int, os.uname().release.split(".")[:2])), Path("/proc/self/sched")
    if release < (6, 12) or not report.exists() or "se.slice" not in report.read_text():
        pytest.skip("this kernel does not let a thread choose its time slice")
    lines = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).splitlines()
    before, during, after = ([*map(int, line.split())] for line in lines)
    assert before == after and before[1] < 20_000_000
    assert during == [min(os.nice(0) + 3, 19), 100_000_000]
