"""The parent of one host's workers: it forks them, watches them and restarts them.

It loads the heavy libraries once, so that the workers share their pages and restart in a moment.
To fork safely it has no thread, no ZeroMQ and no CUDA. It reads a plan and then orders on standard
input, and reports deaths on standard output, as lines of JSON. It ends with its input.
"""

import gc
import os
import select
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
from onboard._runtime.plan import Died, Orders, Plan
from onboard._runtime.processes import (
    Lines,
    describe_exit,
    die_with_parent,
    name_process,
    yield_to_running_work,
)
from onboard._runtime.transport.pool import Arenas
from onboard._runtime.worker.control_block import LAST_WORDS_BYTES, Board
from onboard._runtime.worker.watchdog import Watch, is_runnable
from onboard._runtime.worker.worker import Worker
from onboard.pipeline import StageError

_ROUND_S = 0.2
_FATAL = 2


class Foreman:
    def __init__(self, plan: Plan, reports: int) -> None:
        self._plan, self._reports = plan, reports
        self._board, self._arenas = Board(len(plan.posts)), Arenas(len(plan.posts))
        self._workers: dict[int, psutil.Process] = {}
        self._watches = [Watch() for _ in plan.posts]

    def run(self, orders: Lines) -> None:
        for number, post in enumerate(self._plan.posts):
            if post.host == self._plan.host:
                self._start(number)
        watched_s = time.monotonic()
        try:
            while self._obey(orders):
                if select.select([orders], [], [], _ROUND_S / 2)[0]:
                    orders.read()
                self._reap()
                if (elapsed_s := time.monotonic() - watched_s) >= _ROUND_S:
                    watched_s += elapsed_s
                    self._watch(min(elapsed_s, 2 * _ROUND_S))  # after Ctrl-Z, nobody is to blame
        finally:
            for worker in self._workers.values():
                os.kill(worker.pid, signal.SIGKILL)
            for worker in self._workers.values():
                os.waitpid(worker.pid, 0)

    def _obey(self, orders: Lines) -> bool:
        """Pass new orders on. Returns whether to go on."""
        while line := orders.pop():
            self._board.post(msgspec.json.decode(line, type=Orders))
        if orders.closed and not self._board.orders.leave:  # the supervisor was killed
            for path in self._plan.socket_files:
                Path(path).unlink(missing_ok=True)
        return not (orders.closed or self._board.orders.leave)

    def _start(self, number: int) -> None:
        seat, foreman = self._board.seats[number], os.getpid()
        seat.watched, seat.finishing, seat.last_words = False, False, b""
        seat.beats += 1
        pid = os.fork()
        if pid == 0:
            self._work(number, foreman)
        self._workers[number] = psutil.Process(pid)

    def _work(self, number: int, foreman: int) -> NoReturn:
        status = 1
        try:
            die_with_parent(foreman)
            name_process(self._plan.posts[number].name)
            yield_to_running_work()
            os.close(self._reports)
            Worker(self._plan, number, self._board, self._arenas).run()
        except BaseException as error:
            status = _FATAL if isinstance(error, OnboardError) and not isinstance(error, StageError) else 1
            self._board.seats[number].last_words = _last_words(error).encode()[: LAST_WORDS_BYTES - 1]
        finally:
            os._exit(status)

    def _reap(self) -> None:
        for number, worker in list(self._workers.items()):
            pid, status = os.waitpid(worker.pid, os.WNOHANG)
            if not pid:
                continue
            del self._workers[number]
            seat, code = self._board.seats[number], os.waitstatus_to_exitcode(status)
            cause = seat.last_words.decode(errors="replace") or describe_exit(code)
            died = Died(self._plan.posts[number].name, cause, fatal=code == _FATAL)
            os.write(self._reports, msgspec.json.encode(died) + b"\n")
            if not died.fatal:
                seat.life += 1
                self._start(number)

    def _watch(self, elapsed_s: float) -> None:
        for number, worker in self._workers.items():
            seat = self._board.seats[number]
            try:
                cpu_s, state = sum(worker.cpu_times()[:2]), worker.status()
            except psutil.Error:
                continue
            # Loading and compiling kernels may take minutes; only a stop is a hang then.
            if not seat.watched and state != psutil.STATUS_STOPPED:
                seat.beats += 1
            runnable = partial(is_runnable, worker.pid)
            patient = self._board.orders.lossless or seat.finishing
            if verdict := self._watches[number].verdict(elapsed_s, seat.beats, cpu_s, runnable, patient):
                seat.last_words = verdict.encode()
                os.kill(worker.pid, signal.SIGKILL)


def _last_words(error: BaseException) -> str:
    if os.environ.get("ONBOARD_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, StageError):
        return error.problem
    if isinstance(error, OnboardError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"failed with {type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"


def _preload(plan: Plan) -> None:
    """Load what every worker needs. The kernels are left to them, to compile side by side."""
    gc.disable()
    import_module("onboard._runtime.worker.primer")
    for post in plan.posts:
        for node in (plan.graph[stage] for stage in post.stages if post.host == plan.host):
            if node.builtin:  # a user's module may start threads, which must not be forked
                resolve_name(node.stage)
    gc.freeze()  # or collections would copy the shared pages
    gc.enable()


def main() -> None:
    name_process("foreman")
    reports = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints is no report
    orders = Lines(sys.stdin.fileno())
    while not (line := orders.pop()):
        orders.read()
        if orders.closed:
            return
    plan = msgspec.json.decode(line, type=Plan)
    try:
        _preload(plan)
        Foreman(plan, reports).run(orders)
    except BrokenPipeError:
        return
    except Exception as error:
        died = Died("foreman", f"the workers cannot run: {_last_words(error)}", fatal=True)
        os.write(reports, msgspec.json.encode(died) + b"\n")


if __name__ == "__main__":
    main()
    os._exit(0)
