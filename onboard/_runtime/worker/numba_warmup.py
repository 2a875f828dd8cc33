"""What the fork server does with numba. Importing this sets numba up, which every worker would do again."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from numba import int64
from numba.core import event

from onboard._kernels.cpu.jit import kernel


@kernel(int64)
def _identity(value: int) -> int:
    return value


class _NotCachedError(Exception):
    pass


class _CompileGuard(event.Listener):
    def on_start(self, _: event.Event) -> None:
        raise _NotCachedError

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def unless_it_compiles() -> Iterator[None]:
    """Leave the block at the first kernel that is not in the cache."""
    with suppress(_NotCachedError), event.install_listener("numba:compile", _CompileGuard()):
        yield
