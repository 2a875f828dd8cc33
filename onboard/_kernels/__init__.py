"""The hot loops. Each module of `cpu` (numba) has a twin in `gpu` (CuPy) with the same signatures.

Stages hold sample arrays but only slice them and hand them to kernels, so they never know on
which side of the bus the samples are. Small per-pulse and per-gate tables are NumPy arrays.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Backend:
    """One set of kernels: "cpu" or "gpu"."""

    name: str = "cpu"

    def load(self, module: str) -> ModuleType:
        """A module of kernels, such as "compress". Loading it compiles them."""
        return import_module(f"{__name__}.{module}.{self.name}")

    @property
    def backproject(self) -> ModuleType:
        return self.load("backproject")

    @property
    def centroid(self) -> ModuleType:
        return self.load("centroid")

    @property
    def compress(self) -> ModuleType:
        return self.load("compress")

    @property
    def decimate(self) -> ModuleType:
        return self.load("decimate")

    @property
    def focus(self) -> ModuleType:
        return self.load("focus")

    @property
    def spectra(self) -> ModuleType:
        return self.load("spectra")

    @property
    def memory(self) -> ModuleType:
        return self.load("memory")
