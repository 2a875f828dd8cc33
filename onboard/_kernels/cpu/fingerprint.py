"""A digest of all that goes into a compiled kernel.

numba's cache notices edits to the kernel's own file only. It misses those to a callee or a constant
from another file, so an upgrade could leave a stale kernel running.
"""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


def fingerprint(module: str) -> str:
    """Of a module as far as it has been imported, and of the files that its kernels can call."""
    digest = hashlib.sha256()
    for part in _parts(module, set()):
        digest.update(part)
    return digest.hexdigest()[:16]


def _parts(name: str, seen: set[str]) -> Iterator[bytes]:
    seen.add(name)
    module = sys.modules[name]
    yield _source(module.__file__)
    for key, value in list(vars(module).items()):
        if key.startswith("__"):
            continue
        yield from _constant(value)
        home = _home(value)
        is_ours = _package(home) in (_package(name), _package(__name__))
        # Which children a package holds depends on what else has been imported.
        if home not in seen and is_ours and not home.startswith(f"{name}."):
            yield from _parts(home, seen)


def _package(module: str) -> str:
    return module.partition(".")[0]


@cache
def _source(path: str | None) -> bytes:
    """Read once, so that it stays what this process imported."""
    return hashlib.sha256(Path(path).read_bytes()).digest() if path and Path(path).is_file() else b""


def _constant(value: Any) -> Iterator[bytes]:
    """The global values that numba freezes into the code."""
    if isinstance(value, tuple):
        for element in value:
            yield from _constant(element)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.tobytes()
    elif isinstance(value, int | float | complex | np.number | np.dtype):
        yield repr(value).encode()


def _home(value: Any) -> str:
    """The module that a global comes from, if a kernel could run code of it."""
    if isinstance(value, ModuleType):
        return value.__name__
    if not callable(value):
        return ""
    home = str(getattr(value, "__module__", ""))
    compiled = _package(type(value).__module__) == "numba"
    return home if compiled or home.startswith(f"{__package__}.") else ""
