"""Tells a worker that hangs from one that is only slow.

A worker hangs if all its threads sleep for 2.5 s without a heartbeat, or if it works too long on one step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_ASLEEP_S = 2.5
_PATIENT_STEP_S = 300.0


@dataclass
class Watchdog:
    """Follows one worker's steps.

    Time counts as sleep only while none of the worker's threads runs or waits for a core, and as work
    only while one of them runs, so neither a loaded machine nor many threads raise an alarm.

    Attributes:
        step_s: The most work that one step of a live run may take. It doubles each time that it is
            exceeded, so that an honest but long step passes in the end.
    """

    step_s: float = 3.5
    _heartbeats: int = -1
    _asleep_s: float = 0.0
    _at_work_s: float = 0.0
    _cpu_s: float = 0.0

    def diagnose(
        self, elapsed_s: float, heartbeats: int, cpu_s: float, runnable: Callable[[], bool], patient: bool
    ) -> str | None:
        """How the worker hangs, or None. Be `patient` with work that has no deadline."""
        worked_s, self._cpu_s = min(cpu_s - self._cpu_s, elapsed_s), cpu_s
        if heartbeats != self._heartbeats:
            self._heartbeats, self._asleep_s, self._at_work_s = heartbeats, 0.0, 0.0
            return None
        self._at_work_s += worked_s
        if worked_s < elapsed_s / 4 and not runnable():
            self._asleep_s += elapsed_s
        if self._asleep_s > _ASLEEP_S:
            return f"hung: it did nothing for {_ASLEEP_S:g} s"
        limit_s = max(self.step_s, _PATIENT_STEP_S if patient else 0)
        if self._at_work_s > limit_s:
            self.step_s *= 2
            return f"hung: one step took over {limit_s:g} s"
        return None


def is_runnable(pid: int) -> bool:
    """Whether any thread of a process runs, or waits for a core or a disk."""
    # On Linux a process's state is only its main thread's, which sleeps while it waits for the others.
    threads = [int(path.name) for path in Path(f"/proc/{pid}/task").glob("*")]
    for thread in threads or [pid]:
        with suppress(psutil.Error):
            if psutil.Process(thread).status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP):
                return True
    return False
