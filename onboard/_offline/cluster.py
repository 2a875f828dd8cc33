"""One function mapped over many tasks: here, on local processes, or on a Dask cluster."""

import logging
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from functools import partial
from typing import Any, Self, TypeVar

from onboard import _version
from onboard._errors import OnboardError
from onboard._extras import importing

Task = TypeVar("Task")
TaskResult = TypeVar("TaskResult")

_CONNECT_S = 10
_FIRST_WORKER_S = 60
# Ctrl-C reaches the whole process group, and it is for the command to wind the work up.
_IGNORE_SIGINT = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_LOCAL_CONFIG = {
    # Kernels hold the interpreter while they compile, which Dask would report as a stall.
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.profile.enabled": False,
    # Dask has malloc return every array's pages at once, which doubles the cost of NumPy's temporaries.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}


class Workers:
    """A context manager that runs tasks on `jobs` local processes, or on the scheduler at `cluster`.

    With one job and no cluster they run in this process, and Dask is not needed. A cluster's
    scheduler and workers need this release, and its workers the files at the same absolute paths.
    """

    def __init__(self, jobs: int = 1, cluster: str | None = None) -> None:
        if jobs < 1:
            raise OnboardError(f"--jobs cannot be {jobs}; give 1 or more")
        if jobs > 1 and cluster is not None:
            raise OnboardError("--jobs and --cluster exclude each other; give one of them")
        self._jobs, self._cluster = jobs, cluster
        self._client: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self._jobs > 1 or self._cluster is not None:
            with ExitStack() as stack:
                self._client = self._connect(stack)
                self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._client = None
        self._stack.close()

    @property
    def count(self) -> int:
        """How many tasks can run at once, as of now."""
        return 1 if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def map(
        self, function: Callable[[Task], TaskResult], tasks: Iterable[Task], ahead: int = 0
    ) -> Iterator[TaskResult]:
        """The results, in the tasks' order. So that they do not pile up, each worker takes one task
        beyond the one awaited, and `ahead` more wait their turn.

        `function` and the tasks must pickle. A task whose worker dies is run again, so it must be
        safe to repeat. What it raises is raised here.
        """
        if self._client is None:
            yield from map(function, tasks)
            return
        running: deque[Any] = deque()
        for task in tasks:
            with warnings.catch_warnings():
                # Data that is scattered instead, as Dask advises, dies with the worker that holds it.
                warnings.filterwarnings("ignore", "Sending large graph")
                # Not as an argument, whose tuples and lists Dask would search for keys and calls.
                running.append(self._client.submit(partial(function, task), pure=False))
            if len(running) > self.count + ahead:
                yield self._result(running.popleft())
        while running:
            yield self._result(running.popleft())

    def _connect(self, stack: ExitStack) -> Any:
        with importing("cluster", "--jobs and --cluster need Dask"):
            import dask
            from distributed import Client, LocalCluster
        if self._cluster is None:
            stack.enter_context(dask.config.set(_LOCAL_CONFIG))
            local = LocalCluster(
                n_workers=self._jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                preload=[_IGNORE_SIGINT],
                silence_logs=logging.CRITICAL,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="onboard-")),
            )
            return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
        try:
            client = stack.enter_context(Client(self._cluster, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise OnboardError(
                f"no Dask scheduler answers at {self._cluster} ({error}); start one with `dask scheduler`"
            ) from None
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise OnboardError(
                f"the scheduler has no workers; start some with `dask worker {self._cluster} --nthreads 1`"
            ) from None
        _check_releases(client)
        return client

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise OnboardError(
                "one task ended every worker that tried it; give the workers more memory, or use fewer"
            ) from None
        except CancelledError:
            raise OnboardError("the Dask scheduler went away; start it again and rerun") from None


def _check_releases(client: Any) -> None:
    """Tasks carry the stages' checkpoints, which another release would misread."""
    advice = f"install onboard {_release()} there"
    try:
        releases = {"the scheduler": client.run_on_scheduler(_release), **client.run(_release)}
    except ImportError as error:
        raise OnboardError(f"part of the cluster cannot load onboard ({error}); {advice}") from None
    for where, release in releases.items():
        if release != _release():
            raise OnboardError(f"{where} has onboard {release}; {advice}")


def _release() -> str:
    return _version.__version__
