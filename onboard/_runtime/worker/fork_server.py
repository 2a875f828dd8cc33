"""The parent of one host's workers: it forks them, watches them and restarts them.

It loads the heavy libraries once, so that the workers share their pages and restart in a moment.
To fork safely it has no thread, no ZeroMQ and no CUDA. It reads a plan and then control flags on
standard input, and reports the workers' exits on a pipe, as lines of JSON. It ends with its input.
A user's stage is imported only in its own worker, since its module may start threads.
"""

import gc
import io
import os
import signal
import sys
import time
import traceback
from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import NoReturn

import msgspec
import psutil

from onboard._errors import OnboardError
from onboard._kernels.choice import avoid_unwritable_cache
from onboard._runtime.plan import ControlFlags, RunPlan, WorkerExit
from onboard._runtime.processes import (
    PipeReader,
    describe_exit,
    die_with_parent,
    name_process,
    yield_to_running_work,
)
from onboard._runtime.transport.pool import SharedArenas
from onboard._runtime.worker.control_block import EXIT_CAUSE_BYTES, ControlBlock
from onboard._runtime.worker.watchdog import Watchdog, is_runnable
from onboard._runtime.worker.worker import Worker
from onboard.pipeline import StageError

_ROUND_S = 0.2
_FATAL = 2


class ForkServer:
    def __init__(self, plan: RunPlan, reports: int) -> None:
        self._plan, self._reports = plan, reports
        self._control, self._arenas = ControlBlock(len(plan.workers)), SharedArenas(len(plan.workers))
        self._workers: dict[int, psutil.Process] = {}
        self._watchdogs = [Watchdog() for _ in plan.workers]

    def run(self, supervisor: PipeReader, lines: list[bytes]) -> None:
        """`lines` are the control flags that came with the plan."""
        for number, worker in enumerate(self._plan.workers):
            if worker.host == self._plan.host:
                self._start(number)
        watched_s = time.monotonic()
        try:
            while self._follow_flags(lines, supervisor.closed):
                lines = supervisor.read(_ROUND_S / 2)
                self._reap()
                if (elapsed_s := time.monotonic() - watched_s) >= _ROUND_S:
                    watched_s += elapsed_s
                    self._watch(min(elapsed_s, 2 * _ROUND_S))  # after Ctrl-Z, nobody is to blame
        finally:
            for worker in self._workers.values():
                os.kill(worker.pid, signal.SIGKILL)
            for worker in self._workers.values():
                os.waitpid(worker.pid, 0)

    def _follow_flags(self, lines: list[bytes], closed: bool) -> bool:
        """Pass new flags on to the workers. Returns whether to go on."""
        for line in lines:
            self._control.set_flags(msgspec.json.decode(line, type=ControlFlags))
        if closed and not self._control.flags.exit:  # the supervisor was killed
            for path in self._plan.socket_files:
                Path(path).unlink(missing_ok=True)
        return not (closed or self._control.flags.exit)

    def _start(self, number: int) -> None:
        state, server_pid = self._control.workers[number], os.getpid()
        state.watched, state.finishing, state.exit_cause = False, False, b""
        state.heartbeats += 1
        pid = os.fork()
        if pid == 0:
            self._work(number, server_pid)
        self._workers[number] = psutil.Process(pid)

    def _work(self, number: int, server_pid: int) -> NoReturn:
        status = 1
        try:
            die_with_parent(server_pid)
            name_process(self._plan.workers[number].name)
            yield_to_running_work()
            os.close(self._reports)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # or a stage could read the control flags
            Worker(self._plan, number, self._control, self._arenas).run()
        except BaseException as error:
            status = _FATAL if isinstance(error, OnboardError) and not isinstance(error, StageError) else 1
            cause = _describe_error(error).encode(errors="replace")
            self._control.workers[number].exit_cause = cause[: EXIT_CAUSE_BYTES - 1]
        finally:
            os._exit(status)

    def _reap(self) -> None:
        for number, worker in list(self._workers.items()):
            pid, status = os.waitpid(worker.pid, os.WNOHANG)
            if not pid:
                continue
            del self._workers[number]
            state, code = self._control.workers[number], os.waitstatus_to_exitcode(status)
            cause = state.exit_cause.decode(errors="replace") or describe_exit(code)
            exited = WorkerExit(self._plan.workers[number].name, cause, fatal=code == _FATAL)
            os.write(self._reports, msgspec.json.encode(exited) + b"\n")
            if not exited.fatal:
                state.generation += 1
                self._start(number)

    def _watch(self, elapsed_s: float) -> None:
        for number, worker in self._workers.items():
            state, watchdog = self._control.workers[number], self._watchdogs[number]
            try:
                cpu_s, status = sum(worker.cpu_times()[:2]), worker.status()
            except psutil.Error:
                continue
            # Constructing the stages may take minutes; only a stopped process hangs then.
            if not state.watched and status != psutil.STATUS_STOPPED:
                state.heartbeats += 1
            runnable = partial(is_runnable, worker.pid)
            patient = self._control.flags.lossless or state.finishing
            if cause := watchdog.diagnose(elapsed_s, state.heartbeats, cpu_s, runnable, patient):
                state.exit_cause = cause.encode()
                os.kill(worker.pid, signal.SIGKILL)


def _describe_error(error: BaseException) -> str:
    if os.environ.get("ONBOARD_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, StageError):
        return error.problem
    if isinstance(error, OnboardError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"failed with {type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"


def _preload(plan: RunPlan) -> None:
    """Load what every worker needs. Whatever must be compiled is left to them, to do side by side."""
    if plan.backend == "gpu":
        avoid_unwritable_cache()
    gc.disable()
    warmup = import_module("onboard._runtime.worker.numba_warmup")
    for worker in plan.workers:
        for node in (plan.graph[stage] for stage in worker.stages if worker.host == plan.host):
            if node.builtin:
                with warmup.unless_it_compiles():
                    resolve_name(node.stage)
    gc.freeze()  # or collections would copy the shared pages
    gc.enable()


def main() -> None:
    name_process("foreman")  # the name that users and their scripts know it by
    if isinstance(sys.stdout, io.TextIOWrapper):  # a worker is ended without flushing
        sys.stdout.reconfigure(line_buffering=True, errors="replace")
    reports, supervisor = int(sys.argv[1]), PipeReader(sys.stdin)
    while not (lines := supervisor.read(60)):
        if supervisor.closed:
            return
    plan = msgspec.json.decode(lines[0], type=RunPlan)
    try:
        _preload(plan)
        ForkServer(plan, reports).run(supervisor, lines[1:])
    except BrokenPipeError:
        return
    except Exception as error:
        exited = WorkerExit("", f"the workers cannot run: {_describe_error(error)}", fatal=True)
        os.write(reports, msgspec.json.encode(exited) + b"\n")


if __name__ == "__main__":
    main()
    os._exit(0)
