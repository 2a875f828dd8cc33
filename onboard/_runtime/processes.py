"""Starting child processes that cannot outlive their parent, and reading their output."""

import ctypes
import os
import platform
import select
import shlex
import shutil
import signal
import struct
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import onboard

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# For a child's environment: a pool of threads in each numerical library would only fight the stages' own.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_SCHED_SETATTR, _LONG_SLICE_NS = {"x86_64": 314, "aarch64": 274}, 100_000_000
_PRCTL = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
_SYSCALL = ctypes.CDLL(None).syscall if sys.platform == "linux" else None
_SET_DEATH_SIGNAL, _SET_NAME = 1, 15
_LONGEST_LINE = 1 << 20


def die_with_parent(parent: int) -> None:
    """Have Linux kill this process when its parent ends. Elsewhere, children watch for themselves."""
    if _PRCTL:
        _PRCTL(_SET_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


@contextmanager
def on_stop_signals(handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Handle them for a while, but for a SIGHUP that `nohup` ignores. Only the main thread can."""
    with ExitStack() as stack:
        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def name_process(name: str) -> None:
    """The name that `top` shows, of at most 15 characters."""
    if _PRCTL:
        _PRCTL(_SET_NAME, f"onb-{name}".encode())


def yield_to_running_work() -> None:
    """Let this process's threads wait for a time slice to end, where they would otherwise cut it short.

    Each message wakes two threads, and each of them would push a kernel's data out of the cache.
    A real-time policy that the user has chosen is kept.
    """
    if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def use_long_time_slices(long: bool) -> None:
    """Have Linux 6.12 or later switch away from this process's threads less often, which spares the cache.

    Two cores gain a few percent. Other workers then wait longer, so it is not for live sources.
    """
    number = _SCHED_SETATTR.get(platform.machine())  # Python has no wrapper for it
    if _SYSCALL and number and os.sched_getscheduler(0) == os.SCHED_BATCH:
        nice = os.getpriority(os.PRIO_PROCESS, 0)
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_BATCH, 0, nice, 0, long * _LONG_SLICE_NS, 0, 0)
        for thread in Path("/proc/self/task").iterdir():
            _SYSCALL(number, int(thread.name), attributes, 0)


def python(module: str, *arguments: str) -> list[str]:
    """The command that runs one of this installation's modules, whatever the working folder holds."""
    return [sys.executable, "-P", "-m", module, *arguments]


def reopening_command(run: Path) -> str:
    """What the user types, in any folder, for the page of a finished run."""
    program = ["onboard"] if shutil.which("onboard") else [sys.executable, "-m", "onboard"]
    return shlex.join([*program, "display", str(run.absolute())])


def spawn(
    command: Sequence[str],
    ignoring: Sequence[int] = (),
    variables: dict[str, str] | None = None,
    tied: bool = True,
    **more: Any,
) -> subprocess.Popen:
    """Start a child that ignores some signals. `variables` yield to the user's environment.

    A child that is not `tied` must notice for itself that its parent has gone.
    """
    parent = os.getpid()

    def prepare() -> None:
        for number in ignoring:
            signal.signal(number, signal.SIG_IGN)
        if tied:
            die_with_parent(parent)

    environment = (variables or {}) | dict(os.environ)
    root = str(Path(onboard.__file__).parents[1])
    if root != sysconfig.get_path("purelib"):  # run from a checkout
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), root]))
    return subprocess.Popen(command, env=environment, preexec_fn=prepare, bufsize=0, **more)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    name = signal.Signals(-code).name if -code in list(signal.Signals) else f"signal {-code}"
    return f"was killed by {name}" + (" (by someone, or for lack of memory)" if name == "SIGKILL" else "")


class PipeReader:
    """The lines that come on a pipe, read without blocking."""

    def __init__(self, pipe: IO[Any] | None) -> None:
        assert pipe
        self._pipe, self._rest = pipe, b""
        self.closed = False

    def read(self, timeout_s: float = 0.0) -> list[bytes]:
        """The lines that have been completed since the last call, without the empty ones."""
        if not select.select([self._pipe], [], [], timeout_s)[0]:
            return []
        chunk = os.read(self._pipe.fileno(), 1 << 16)
        self.closed = not chunk
        *lines, rest = (self._rest + (chunk or b"\n")).split(b"\n")
        self._rest = rest[-_LONGEST_LINE:]
        return [line for line in lines if line.strip()]
