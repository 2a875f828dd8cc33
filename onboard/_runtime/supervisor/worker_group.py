"""The handle on one host's workers, through their fork server."""

import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress

import msgspec

from onboard._errors import OnboardError
from onboard._kernels.choice import choose, missing
from onboard._runtime.plan import ControlFlags, RunPlan, WorkerExit
from onboard._runtime.processes import ONE_THREAD, STOP_SIGNALS, PipeReader, describe_exit, python, spawn

_VARIABLES = ONE_THREAD | {
    # Otherwise glibc hands each message's memory back to the kernel, and faults it in again.
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    "MALLOC_ARENA_MAX": "1",  # so that ZeroMQ's thread uses the pages that the worker has touched
}


class WorkerGroup:
    """Starts the fork server at once, so that it loads while the plan is made."""

    def __init__(self) -> None:
        reading, writing = os.pipe()  # not standard output, which is for a user's stage to print on
        command = python("onboard._runtime.worker.fork_server", str(writing))
        self._server = spawn(
            command, STOP_SIGNALS, _VARIABLES, tied=False, stdin=subprocess.PIPE, pass_fds=[writing]
        )
        os.close(writing)
        assert self._server.stdin
        self._input, self._output = self._server.stdin, os.fdopen(reading, "rb")
        self._exits = PipeReader(self._output)
        self._planned, self.server_pid = False, self._server.pid

    def send(self, message: RunPlan | ControlFlags) -> None:
        self._planned = True
        with suppress(BrokenPipeError, ValueError):  # `exits` tells of a fork server that has gone
            self._input.write(msgspec.json.encode(message) + b"\n")

    def exits(self) -> list[WorkerExit]:
        exits = [msgspec.json.decode(line, type=WorkerExit) for line in self._exits.read()]
        if not exits and self._server.poll() is not None:
            cause = f"the workers' parent process {describe_exit(self._server.returncode)}"
            return [WorkerExit("", cause, fatal=True)]
        return exits

    def request_stop(self) -> None:
        """End the workers, without waiting for that."""
        if self._planned:
            self.send(ControlFlags(exit=True))
        self._input.close()

    def close(self) -> None:
        self.request_stop()
        deadline_s = time.monotonic() + 1  # it reaps its workers first, unless it is still loading
        while not self._exits.closed and (left_s := deadline_s - time.monotonic()) > 0:
            self._exits.read(left_s)
        self._server.kill()
        self._server.wait()
        self._output.close()


def choose_backend(wanted: str, meanwhile: Callable[[], None]) -> tuple[str, str]:
    """The back end's name and the reason. A GPU is tried in a process that then gives its memory back.

    `meanwhile` is called twice a second during that trial, and may end it by raising.
    """
    if wanted == "cpu" or missing():
        backend, reason = choose(wanted)
        return backend.name, reason
    trial = spawn(
        python("onboard._runtime.supervisor.backend_probe", wanted),
        STOP_SIGNALS,
        _VARIABLES,
        stdout=subprocess.PIPE,
    )
    with trial:
        try:
            lines = _await_output(trial, meanwhile).splitlines()
        finally:
            trial.kill()
    if trial.returncode == 0:
        name, reason = msgspec.json.decode(lines[-1], type=tuple[str | None, str])
    else:
        name, reason = "cpu" if wanted == "auto" else None, f"the GPU check {describe_exit(trial.returncode)}"
    if name is None:
        raise OnboardError(reason)
    return name, reason


def _await_output(process: subprocess.Popen, meanwhile: Callable[[], None]) -> bytes:
    while True:
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=0.5)[0]
        meanwhile()
