"""How every CPU kernel is compiled, and how it is spread over threads.

Compiled kernels are cached beside the package, or in the user's cache, or in `NUMBA_CACHE_DIR`.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
from numba import types

from onboard._kernels.cpu.cache import CheckedCache
from onboard._kernels.cpu.fingerprint import fingerprint

# Not fastmath=True, which assumes that there is no NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def given(dtype: Any, dimensions: int = 1) -> Any:
    """The type of a C-contiguous array that is only read. It accepts writable arrays too."""
    return types.Array(dtype, dimensions, "C", readonly=True)


def written(dtype: Any, dimensions: int = 1) -> Any:
    """The type of a C-contiguous array that the kernel writes."""
    return types.Array(dtype, dimensions, "C")


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile now, for these argument types only, so that nothing compiles in flight."""
    return lambda function: cached(function, [arguments], **_OPTIONS)


def cached(function: Callable[..., Any], signatures: list[Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, with a cache that notices edits in other files too, and survives damage."""
    # numba names its cache files after the function, so each version of the code gets its own.
    name, version = function.__qualname__, fingerprint(function.__module__)
    function.__qualname__ = f"{name}.{version}"
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # there is nowhere to write
        compiled._cache = CheckedCache(function)
    for signature in signatures or ():
        compiled.compile(signature)
    if signatures:
        compiled.disable_compile()
    if compiled.stats.cache_path and not compiled.stats.cache_hits:
        stem = Path(function.__code__.co_filename).stem
        _delete_other_versions(Path(compiled.stats.cache_path), f"{stem}.{name}", version)
    return compiled


def _delete_other_versions(folder: Path, name: str, version: str) -> None:
    for path in folder.glob(f"{name}.*.nb[ic]"):
        if version not in path.name:
            with suppress(OSError):
                path.unlink()


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. Python cannot call it, which makes it quicker to compile."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_OPTIONS)(function)


class _PoolCpuTime(threading.local):
    cpu_s = 0.0


_pool_time = _PoolCpuTime()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1)


def in_parts(work: Callable[[int, int], None], count: int, threads: int, multiple: int = 1) -> None:
    """Call `work(start, stop)` on parts of `range(count)` that start at multiples, a part a thread."""
    units = -(-count // multiple)
    parts = min(threads, units)
    if parts <= 1:
        work(0, count)
        return
    mine, *others = pairwise(min(units * part // parts * multiple, count) for part in range(parts + 1))
    futures = [_pool(threads).submit(_timed, work, *span) for span in others]
    work(*mine)
    for future in futures:
        _pool_time.cpu_s += future.result()


def _timed(work: Callable[[int, int], None], start: int, stop: int) -> float:
    began_s = time.thread_time()
    work(start, stop)
    return time.thread_time() - began_s


def cpu_time_s() -> float:
    """This thread's, with that of the parts that it gave to others. The process's would count ZeroMQ's."""
    return time.thread_time() + _pool_time.cpu_s
