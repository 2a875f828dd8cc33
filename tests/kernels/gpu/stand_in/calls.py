"""CuPy's calls, with its names and parameters. What the back end has no need of is left out."""

import ctypes
import math
import types

import numpy as np
import scipy.fft

from tests.kernels.gpu import host
from tests.kernels.gpu.stand_in.card import Copy, Queue

__version__ = "14.0.0"
CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
_LARGEST_GRID, _LARGEST_BLOCK, _MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 1024

card = None  # set by `install`


class Stream:
    def __init__(self, null=False, non_blocking=False):
        if not (null or non_blocking):
            raise NotImplementedError("such a stream would take turns with the main one")
        card.use()
        self._queue = card.main if null else Queue(eager=card.backwards)

    def synchronize(self):
        card.waits += 1
        self._queue.run()

    def wait_event(self, event):
        queue, until = event._mark
        self._queue.add(lambda: queue.run(until))


def get_current_stream():
    return Stream(null=True)


class Event:
    def __init__(self, block=False, disable_timing=False):
        card.use()
        self._mark = card.main, 0

    def record(self, stream=None):
        queue = (stream or get_current_stream())._queue
        self._mark = queue, queue.added

    @property
    def done(self):
        queue, until = self._mark
        return queue.finished >= until

    def synchronize(self):
        queue, until = self._mark
        card.event_waits += not self.done
        queue.run(until)


class ndarray:
    """It has no arithmetic and no buffer, so neither NumPy, numba nor a socket can take it."""

    __array_ufunc__ = None

    @classmethod
    def _over(cls, values, lease):
        array = cls()
        array._values, array._lease = values, lease
        return array

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    flags = property(lambda self: types.SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))

    def __len__(self):
        return len(self._values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __reduce__(self):
        raise TypeError("a device array must not leave its process")

    def __getitem__(self, key):
        if isinstance(key, np.ndarray) and key.dtype.kind == "i":
            source, rows = self._values, asarray(key)
            result = empty((*key.shape, *self.shape[1:]), self.dtype)
            target, places = result._values, rows._values
            card.main.add(lambda: np.take(source, places, 0, target))  # CuPy would wrap what is out of range
            return result
        view = self._values[key]
        if not isinstance(view, np.ndarray) or not all(
            map(_gives_a_view, key if type(key) is tuple else [key])
        ):
            raise NotImplementedError(f"indexing with {key!r}")
        return self._over(view, self._lease)

    def __setitem__(self, key, value):
        if isinstance(key, np.ndarray):
            raise NotImplementedError("CuPy would compile a kernel for this, in flight")
        if not isinstance(value, ndarray):
            self[key].fill(value)
            return
        target, source = self[key]._contiguous(), value._contiguous()
        if (target.shape, target.dtype) != (source.shape, source.dtype):
            raise NotImplementedError("CuPy would compile a kernel for this, in flight")
        card.main.add(lambda: np.copyto(target, source))

    def fill(self, value):
        if np.ndim(value):
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        if value != 0:
            raise NotImplementedError("CuPy would compile a kernel for this, in flight")
        target = self._contiguous()
        card.main.add(lambda: target.fill(0))

    def view(self, dtype=None):
        return self._over(self._contiguous().view(dtype), self._lease)

    def reshape(self, *shape):
        return self._over(self._contiguous().reshape(*shape), self._lease)

    def get(self, stream=None, order="C", out=None, blocking=True):
        if not blocking:
            source = self._contiguous()
            if stream or not card.is_pinned(out) or (out.shape, out.dtype) != (self.shape, self.dtype):
                raise NotImplementedError("only a copy into pinned memory of the same form does not wait")
            card.copies.append(Copy(False, self.nbytes, True, False))
            card.main.add(lambda: np.copyto(out, source))
            return out
        if self.size:
            card.copies.append(Copy(False, self.nbytes, False, False))
            get_current_stream().synchronize()
        return self._contiguous().copy()

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray):
            raise TypeError("Only numpy.ndarray can be set to cupy.ndarray")
        if arr.dtype != self.dtype:
            raise TypeError(f"{arr.dtype} array cannot be set to {self.dtype} array")
        if arr.shape != self.shape:
            raise ValueError(f"Shape mismatch. Old shape: {self.shape}, new shape: {arr.shape}")
        target, queue = self._contiguous(), (stream or get_current_stream())._queue
        pinned = arr.flags.c_contiguous and card.is_pinned(arr)
        card.copies.append(Copy(True, arr.nbytes, pinned, queue is not card.main))
        # Pinned bytes are read when the copy runs, and nothing keeps them alive; others are read now.
        source = arr.ctypes.data if pinned else arr.tobytes()
        queue.add(lambda: ctypes.memmove(target.ctypes.data, source, target.nbytes))

    def _contiguous(self):
        if not self._values.flags.c_contiguous:
            raise RuntimeError("the array is not contiguous")
        return self._values


def _gives_a_view(index):
    return index is None or index is ... or isinstance(index, slice | int)


def empty(shape, dtype=float):
    content, lease = card.allocate(math.prod(shape) * np.dtype(dtype).itemsize)
    return ndarray._over(content.view(dtype).reshape(shape), lease)


def zeros(shape, dtype=float):
    array = empty(shape, dtype)
    array.fill(0)
    return array


def asarray(a):
    if not a.flags.c_contiguous:
        raise NotImplementedError("CuPy would keep the array's order")
    array = empty(a.shape, a.dtype)
    array.set(a)
    return array


def empty_pinned(shape, dtype=float):
    return card.pin(math.prod(shape) * np.dtype(dtype).itemsize).view(dtype).reshape(shape)


class RawModule:
    def __init__(self, code=None, *, options=()):
        if not isinstance(options, tuple):
            raise TypeError("Argument 'options' has incorrect type")
        self._program, self._kernels = card.compile(card.edit(code)), host.parameters(card.edit(code))

    def get_function(self, name):
        kernel = RawKernel()
        kernel._name, kernel._program, kernel._parameters = name, self._program, self._kernels[name]
        return kernel


class RawKernel:
    """CuPy checks no argument against its parameter, and the kernel reads garbage. This one refuses."""

    def __call__(self, grid, block, args):
        card.use()
        grid, block = (grid + (1, 1))[:3], (block + (1, 1))[:3]  # noqa: RUF005 - as in CuPy, only tuples will do
        # CuPy would launch one block of an empty grid.
        sizes = zip(grid + block, _LARGEST_GRID + _LARGEST_BLOCK, strict=True)
        if not all(1 <= size <= most for size, most in sizes) or math.prod(block) > _MOST_THREADS:
            raise ValueError(f"{self._name} cannot be launched on {grid} blocks of {block} threads")
        kinds = tuple(None if a is None or isinstance(a, ndarray) else np.asarray(a).dtype for a in args)
        card.launches.append((self._name, kinds))
        values = [self._checked(a, *parameter) for a, parameter in zip(args, self._parameters, strict=True)]
        card.main.add(lambda: self._program.launch(self._name, grid, block, values, card.backwards))

    def _checked(self, argument, name, dtype, is_pointer):
        if argument is None and is_pointer:
            return np.uint64(0)
        on_device = isinstance(argument, ndarray)
        value = argument._contiguous() if on_device else np.asarray(argument)[()]
        if on_device != is_pointer or value.dtype != dtype or isinstance(argument, np.ndarray):
            given = f"{'device' if on_device else 'host'} {value.dtype}"
            raise TypeError(f"{name} of {self._name} is {dtype}{'*' * is_pointer}, but was given {given}")
        if on_device and value.ctypes.data % dtype.itemsize:
            raise ValueError(f"{name} of {self._name} is misaligned")
        return value


class Plan1d:
    """cuFFT sees only addresses, and does not scale."""

    def fft(self, a, out, direction):
        source, target = a._contiguous(), out._contiguous()
        if not source.shape == target.shape == self._shape or not a.dtype == out.dtype == np.complex64:
            raise ValueError(f"the plan is for complex64 {self._shape}")
        transform, norm = {-1: (scipy.fft.fft, "backward"), 1: (scipy.fft.ifft, "forward")}[direction]
        card.main.add(lambda: np.copyto(target, transform(source, norm=norm)))


def get_fft_plan(a, shape=None, axes=None):
    if shape is not None or axes != (len(a.shape) - 1,):
        raise NotImplementedError("a plan for one axis transforms the last, whichever it is asked for")
    card.allocations += 1
    plan = Plan1d()
    plan._shape = a._contiguous().shape
    return plan


class CUDARuntimeError(RuntimeError):
    pass


def getDeviceProperties(device):
    card.use()
    return {"name": b"Stand-in", "major": 8, "minor": 7, "totalGlobalMem": 1 << 30}


def driverGetVersion():
    return 12060


def nvrtc_getVersion():
    return 12, 9


def cufft_getVersion():
    return 11401
