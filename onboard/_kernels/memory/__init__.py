"""Arrays for kernels to work on, and their way to and from the host."""

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from onboard._kernels.pending import Pending

# NumPy's array on the CPU, and CuPy's on a GPU. A stage may take views of it, index its first axis with an
# array, and assign to a slice. It does no arithmetic on it.
DeviceArray: TypeAlias = Any


class MemoryKernels(Protocol):
    def empty(self, shape: tuple[int, ...], dtype: Any) -> DeviceArray: ...

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> DeviceArray: ...

    def to_device(self, array: np.ndarray | DeviceArray) -> DeviceArray:
        """The array where kernels can use it; itself if it is there already."""

    def to_host(self, array: np.ndarray | DeviceArray) -> np.ndarray:
        """The array as NumPy; itself if it is that already. It waits for the device."""

    def fetch(self, array: DeviceArray) -> Pending[np.ndarray]:
        """The same without waiting: the array as it is when the kernels launched so far have run."""


if TYPE_CHECKING:  # mypy checks both bodies against the protocol
    from onboard._kernels.memory import cpu, gpu

    _bodies: list[MemoryKernels] = [cpu, gpu]
