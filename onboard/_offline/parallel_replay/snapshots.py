"""A stage's state, carried from one process to another without its surroundings or its samples."""

import io
import logging
import pickle
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._geometry.terrain import Terrain
from onboard._kernels import Backend
from onboard._kernels.choice import choose
from onboard._settings import Settings
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context


def worker_context(settings: Settings) -> Context:
    """The surroundings of stages in a task. Their notes go back in their figures, not to a log."""
    if not log.handlers:
        log.addHandler(logging.NullHandler())
    return Context(replace(settings, threads=settings.threads or 1), choose(settings.backend)[0])


@dataclass(frozen=True)
class BlankBackend(Backend):
    """Kernels that do nothing, so that a stage makes all its decisions at little cost."""

    def load(self, module: str) -> Any:
        return super().load(module) if module == "memory" else _BlankModule(module)


class _BlankModule:
    def __init__(self, name: str) -> None:
        self.name = name

    def __getattr__(self, kind: str) -> Any:
        return partial(_BlankKernel, self.name, kind)


class _BlankKernel:
    """Stands for an object of a kernel module, and knows how to make the real one."""

    def __init__(self, module: str, kind: str, *arguments: Any, **keywords: Any) -> None:
        self.recipe, self.slots = (module, kind, arguments, keywords), 0

    def __getattr__(self, method: str) -> Any:
        return lambda *_, **__: None

    def reserve(self, slots: int) -> None:
        self.slots = slots

    def power(self, slots: np.ndarray) -> np.ndarray:
        lines, pixels = self.recipe[2][:2]
        return np.ones((len(slots), lines * pixels), np.float32)

    middle_look = power


class _Freezer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Context):
            return ("context",)
        if isinstance(value, Terrain):
            return ("terrain",)
        if isinstance(value, ModuleType):
            return "module", value.__name__.rpartition(".")[2]
        if isinstance(value, _BlankModule):
            return "module", value.name
        if isinstance(value, _BlankKernel):
            return "kernel", id(value), value.recipe, value.slots
        return None


class _Thawer(pickle.Unpickler):
    def __init__(self, snapshot: bytes, context: Context) -> None:
        super().__init__(io.BytesIO(snapshot))
        self._context = context
        self._kernels: dict[int, Any] = {}

    def persistent_load(self, key: Any) -> Any:
        match key:
            case ("context",):
                return self._context
            case ("terrain",):
                return self._context.terrain
            case ("module", name):
                return self._context.backend.load(name)
        _, identity, (module, kind, arguments, keywords), slots = key
        if identity not in self._kernels:
            self._kernels[identity] = getattr(self._context.backend.load(module), kind)(
                *arguments, **keywords
            )
            if slots:
                self._kernels[identity].reserve(slots)
        return self._kernels[identity]


def freeze(stage: Any) -> bytes:
    """The state of a stage that has no kernels, or blank ones."""
    file = io.BytesIO()
    _Freezer(file, pickle.HIGHEST_PROTOCOL).dump(stage)
    return file.getvalue()


def thaw(snapshot: bytes, context: Context) -> Any:
    """The stage in new surroundings, with real kernels that have seen no samples yet."""
    return _Thawer(snapshot, context).load()
