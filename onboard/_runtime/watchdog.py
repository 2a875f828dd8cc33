"""Tells a worker that hangs from one that is only slow."""

from dataclasses import dataclass

ASLEEP_S = 2.5
_PATIENT_CPU_S = 300.0


@dataclass
class Watch:
    """Follows one worker's steps.

    Time counts only while the worker neither runs nor waits for a core, and CPU time only within
    one step, so a loaded machine raises no alarm.

    Attributes:
        step_cpu_s: The most that one step of a live run may take. It doubles each time that it is
            exceeded, so that an honest but long step passes in the end.
    """

    step_cpu_s: float = 3.5
    _beats: int = -1
    _asleep_s: float = 0.0
    _cpu_at_beat_s: float = 0.0
    _cpu_s: float = 0.0

    def verdict(
        self, elapsed_s: float, beats: int, cpu_s: float, runnable: bool, patient: bool
    ) -> str | None:
        """How the worker hangs, or None. A `patient` watch is for work that has no deadline."""
        worked_s, self._cpu_s = cpu_s - self._cpu_s, cpu_s
        if beats != self._beats:
            self._beats, self._asleep_s, self._cpu_at_beat_s = beats, 0.0, cpu_s
            return None
        if not runnable and worked_s < elapsed_s / 4:
            self._asleep_s += elapsed_s
        if self._asleep_s > ASLEEP_S:
            return f"hung: it did nothing for {ASLEEP_S:g} s"
        limit_s = max(self.step_cpu_s, _PATIENT_CPU_S if patient else 0)
        if cpu_s - self._cpu_at_beat_s > limit_s:
            self.step_cpu_s *= 2
            return f"hung: one step took over {limit_s:g} s"
        return None
