"""The hot loops, with a body for the CPU (numba) and one for the GPU (CuPy).

Stages hold arrays of samples, but only slice them and hand them to kernels, so they never know whether
the samples are on the host or on the device. Small per-pulse and per-gate tables are NumPy arrays.

An operation is one line of `Backend`, and a folder of the same name:

    __init__.py    its `Protocol` and constants, with the docstrings that hold for both bodies
    cpu.py         the numba body
    gpu.py         the CuPy body, which launches the kernels in gpu.cu
    reference.py   a slow float64 version, for the tests and the benchmark
    selfcheck.py   `trial`, which runs every kernel of it on a small input

The folders `cpu` and `gpu` hold what the bodies of several operations share.

The back ends agree closely, but not to the bit. They round compression and the pulse-pair sums differently,
which moves the estimated beam slightly. That can carry the edge of an aperture across a pulse, or put its
placing into the next round, so a few pixels of the two images may differ far more than the rest.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Generic, TypeVar

from onboard._kernels.area import AreaKernels
from onboard._kernels.backproject import BackprojectKernels
from onboard._kernels.centroid import CentroidKernels
from onboard._kernels.compress import CompressKernels
from onboard._kernels.dechirp import DechirpKernels
from onboard._kernels.decimate import DecimateKernels
from onboard._kernels.focus import FocusKernels
from onboard._kernels.memory import MemoryKernels
from onboard._kernels.pending import Pausing, Pending, T
from onboard._kernels.spectra import SpectraKernels

_Kernels = TypeVar("_Kernels")


class _Operation(Generic[_Kernels]):
    """An attribute of `Backend` that loads the operation of its own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, backend: "Backend", owner: type) -> _Kernels:
        return backend.load(self._name)


@dataclass(frozen=True)
class Backend:
    """One set of kernels: "cpu" or "gpu". The first use of an operation compiles it.

    Attributes:
        overlapped: Whether the stages run in a `StageGroup` that has other work while one waits for a device.
    """

    name: str = "cpu"
    overlapped: bool = False

    memory = _Operation[MemoryKernels]()
    compress = _Operation[CompressKernels]()
    dechirp = _Operation[DechirpKernels]()
    centroid = _Operation[CentroidKernels]()
    spectra = _Operation[SpectraKernels]()
    decimate = _Operation[DecimateKernels]()
    focus = _Operation[FocusKernels]()
    backproject = _Operation[BackprojectKernels]()
    area = _Operation[AreaKernels]()

    def awaited(self, pending: Pending[T]) -> Pausing[T]:
        """For a stage to take a kernel's result: `result = yield from backend.awaited(pending)`."""
        if self.overlapped and not pending.done():
            yield pending
        return pending.result()

    def load(self, operation: str) -> Any:
        """The module that is this back end's body of an operation."""
        return import_module(f"{__name__}.{operation}.{self.name}")


OPERATIONS = tuple(name for name, value in vars(Backend).items() if isinstance(value, _Operation))
