"""Multi-look back-projection on the GPU. Only finished tiles come back to the host."""

import cupy
import numpy as np

from onboard._kernels.focus import GPU_PULSE, MIDDLE_RE, PLANES, SUM_POWER, UPSAMPLE, BackprojectionParameters
from onboard._kernels.gpu import device
from onboard._kernels.gpu.device import blocks
from onboard._kernels.memory import DeviceArray
from onboard._kernels.memory import gpu as memory

_KERNELS = device.CudaModule("focus")
_FEWEST_THREADS, _MOST_THREADS = 32, 256  # as in gpu.cu


class EchoRing:
    def __init__(self, slots: int, bands: int, gates: int, taps: np.ndarray) -> None:
        with device.memory_for("an aperture of echoes", "lower --looks, raise --resolution"):
            self.ring = cupy.zeros((slots, bands, gates * UPSAMPLE), np.complex64)
            self._taps = device.constant(taps, np.float32)

    def put(self, data: DeviceArray, slot: int) -> None:
        slots, bands, samples = self.ring.shape
        grid, ring = (len(data), blocks(samples, _MOST_THREADS)), (slot * bands, slots * bands, self.ring)
        _KERNELS.launch("upsample", grid, (_MOST_THREADS,), data, data.shape[1], self._taps, *ring)


class TilePool:
    def __init__(
        self,
        lines: int,
        pixels: int,
        parameters: BackprojectionParameters,
        pattern: np.ndarray,
        threads: int = 1,
    ) -> None:
        self._size = lines * pixels
        self._block = (min(max(1 << (self._size - 1).bit_length(), _FEWEST_THREADS), _MOST_THREADS),)
        self._groups = blocks(self._size, self._block[0])
        tables = memory.to_device(np.array(parameters, float)), memory.to_device(pattern)
        self._fixed = *tables, len(pattern), lines, pixels
        self._state = cupy.empty((0, PLANES, self._size), np.float32)

    def reserve(self, slots: int) -> None:
        with device.memory_for("the unfinished image", "lower --looks, raise --pixel"):
            state = cupy.zeros((slots, PLANES, self._size), np.float32)
        if len(self._state):
            state[: len(self._state)] = self._state
        self._state = state

    def set_heights(self, slots: np.ndarray, heights_m: np.ndarray) -> None:
        tables = device.send(slots.astype(np.int32), heights_m.astype(np.float32))
        _KERNELS.launch(
            "set_heights", (len(slots), self._groups), self._block, *tables, self._size, self._state
        )

    def focus(self, echoes: EchoRing, pulses: np.ndarray, tiles: np.ndarray) -> None:
        starts_m = tiles["start_m"] + tiles["summed"] * tiles["subaperture_m"]
        passed = int(np.searchsorted(pulses["along_track_m"], starts_m.min(initial=np.inf)))
        pulses = pulses[max(passed - 2, 0) :]  # older ones need not cross the bus
        pulses = pulses[list(GPU_PULSE.names or ())].astype(GPU_PULSE)
        # CuPy has no arrays of records, so they travel as doubles.
        pulse_words, tile_words = device.send(pulses.view(np.float64), tiles.view(np.float64))
        source = echoes.ring, *echoes.ring.shape[1:], pulse_words, len(pulses), tile_words
        _KERNELS.launch("focus", (len(tiles), self._groups), self._block, *source, *self._fixed, self._state)

    def power(self, slots: np.ndarray, looks: np.ndarray | None = None) -> np.ndarray:
        planes = self._planes(slots, SUM_POWER)
        if looks is not None:
            looks[:] = np.ceil(planes.imag)
        with np.errstate(invalid="ignore"):
            return planes.real / planes.imag

    def middle_look(self, slots: np.ndarray) -> np.ndarray:
        return self._planes(slots, MIDDLE_RE)

    def _planes(self, slots: np.ndarray, first: int) -> np.ndarray:
        out = memory.empty((len(slots), self._size), np.complex64)
        (table,) = device.send(slots.astype(np.int32))
        grid = len(slots), self._groups
        _KERNELS.launch("read_planes", grid, self._block, self._state, table, first, self._size, out)
        return out.get()
