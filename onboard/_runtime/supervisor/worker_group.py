"""The handle on one host's workers, through their foreman."""

import select
import subprocess
import time
from contextlib import suppress

import msgspec

from onboard._errors import OnboardError
from onboard._kernels.choice import choose, missing
from onboard._runtime.plan import Died, Orders, Plan
from onboard._runtime.processes import STOP_SIGNALS, describe_exit, lines_of, python, spawn

_VARIABLES = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # Otherwise glibc hands each message's memory back to the kernel, and faults it in again.
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    "MALLOC_ARENA_MAX": "1",  # so that ZeroMQ's thread uses the pages that the worker has touched
}


class Crew:
    """Starts the foreman at once, so that it loads while the plan is made."""

    def __init__(self) -> None:
        command = python("onboard._runtime.worker.fork_server")
        self._foreman = spawn(
            command, STOP_SIGNALS, _VARIABLES, tied=False, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._reports = lines_of(self._foreman.stdout)
        self._planned = False

    def tell(self, message: Plan | Orders) -> None:
        assert self._foreman.stdin
        self._planned = True
        with suppress(BrokenPipeError, ValueError):  # `deaths` tells of a foreman that has gone
            self._foreman.stdin.write(msgspec.json.encode(message) + b"\n")

    def deaths(self) -> list[Died]:
        self._reports.read()
        deaths = [msgspec.json.decode(line, type=Died) for line in iter(self._reports.pop, None)]
        if not deaths and self._foreman.poll() is not None:
            cause = f"the workers' parent process {describe_exit(self._foreman.returncode)}"
            return [Died("foreman", cause, fatal=True)]
        return deaths

    def dismiss(self) -> None:
        """End the workers, without waiting for that."""
        assert self._foreman.stdin
        if self._planned:
            self.tell(Orders(leave=True))
        self._foreman.stdin.close()

    def close(self) -> None:
        self.dismiss()
        deadline_s = time.monotonic() + 1  # it reaps its workers first, unless it is still loading
        while not self._reports.closed and (left_s := deadline_s - time.monotonic()) > 0:
            select.select([self._reports], [], [], left_s)
            self._reports.read()
        self._foreman.kill()
        self._foreman.wait()
        assert self._foreman.stdout
        self._foreman.stdout.close()


def choose_backend(wanted: str) -> tuple[str, str]:
    """The back end's name and the reason. A GPU is tried in a process that then gives its memory back."""
    if wanted == "cpu" or missing():
        backend, reason = choose(wanted)
        return backend.name, reason
    trial = spawn(
        python("onboard._runtime.supervisor.backend_probe", wanted),
        STOP_SIGNALS,
        _VARIABLES,
        stdout=subprocess.PIPE,
    )
    lines = trial.communicate()[0].splitlines()
    if trial.returncode == 0:
        name, reason = msgspec.json.decode(lines[-1], type=tuple[str | None, str])
    else:
        name, reason = "cpu" if wanted == "auto" else None, f"the GPU check {describe_exit(trial.returncode)}"
    if name is None:
        raise OnboardError(reason)
    return name, reason
