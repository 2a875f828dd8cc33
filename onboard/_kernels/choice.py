"""Which back end runs the kernels."""

import ctypes
import logging
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from onboard._errors import OnboardError
from onboard._kernels import Backend

_EXTRAS = (
    "in onboard's clone, pip install '.[cuda12]', or '.[cuda13]' if nvidia-smi shows CUDA 13 and the card is"
    " sm_75 (Turing) or later"
)
_OLDEST_FOR_NVRTC_13 = (7, 5)
_CACHE_ROOM_BYTES = 4 << 20  # more than all the kernels take


def choose(wanted: str) -> tuple[Backend, str]:
    """The back end for "auto", "cpu" or "gpu", and why. A GPU is used only after its self-check."""
    if wanted == "cpu":
        return Backend("cpu"), "as asked"
    if not (problem := missing()):
        try:
            return Backend("gpu"), f"{_checked_device()} passed the self-check"
        except OnboardError as error:
            problem = str(error)
        if wanted == "auto":  # the user has a driver and CuPy, and so expects a GPU
            logging.getLogger("onboard").warning("NOT USING THE GPU: %s", problem)
    if wanted == "gpu":
        raise OnboardError(f"cannot use a GPU: {problem}")
    return Backend("cpu"), problem


def missing() -> str | None:
    """What a GPU needs and is plainly not here, and how to get it. It is quick, and starts no CUDA."""
    has_cupy = find_spec("cupy") is not None
    if _has_driver():
        return None if has_cupy else f"CuPy is not installed: {_EXTRAS}"
    if has_cupy:
        return "there is no NVIDIA driver: install it, or in a container pass --gpus all"
    return f"there is no NVIDIA driver, nor CuPy: get NVIDIA's driver, then {_EXTRAS}"


def avoid_unwritable_cache() -> None:
    """Before CuPy loads, have it keep its kernels in memory if their folder is full or read-only.

    It compiles again for a damaged file, but fails if it cannot make the folder or store a kernel.
    """
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))  # noqa: PTH111
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(_CACHE_ROOM_BYTES))
    except OSError:
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)  # a folder that exists


def device() -> str:
    """The name of the device that would be used. Raises `OnboardError` if there is none."""
    avoid_unwritable_cache()
    try:
        import cupy
    except Exception as error:
        raise OnboardError(f"CuPy does not load ({first_line(error)}): {_EXTRAS}") from None
    try:
        properties = cupy.cuda.runtime.getDeviceProperties(0)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if "InsufficientDriver" in str(error):
            problem = f"the NVIDIA driver is too old for this CuPy: update it, or {_EXTRAS}"
        else:
            problem = (
                f"there is no device ({first_line(error)}): check nvidia-smi, CUDA_VISIBLE_DEVICES, that"
                " /dev/nvidia-uvm exists, and on a Jetson that this user is in the group video"
            )
        raise OnboardError(problem) from None
    size = f"sm_{properties['major']}{properties['minor']}, {properties['totalGlobalMem'] / 2**30:.0f} GiB"
    return f"{properties['name'].decode()} ({size})"


def libraries() -> str:
    """The versions of what the kernels need of CUDA. Raises `OnboardError` if one does not load."""
    import cupy

    library = "NVRTC"
    try:
        nvrtc = "{}.{}".format(*cupy.cuda.nvrtc.getVersion())
        library = "cuFFT"
        cufft = cupy.cuda.cufft.getVersion()
    except Exception as error:
        raise OnboardError(f"{library} does not load ({first_line(error)}): {_EXTRAS}") from None
    major, minor = divmod(cupy.cuda.runtime.driverGetVersion() // 10, 100)
    return f"CuPy {cupy.__version__}, NVRTC {nvrtc}, cuFFT {cufft}, driver for CUDA {major}.{minor}"


def check_compiler() -> None:
    """Raises `OnboardError` if NVRTC is too new for the device. Call `device` and `libraries` first."""
    import cupy

    properties, (release, _) = cupy.cuda.runtime.getDeviceProperties(0), cupy.cuda.nvrtc.getVersion()
    if release >= 13 and (properties["major"], properties["minor"]) < _OLDEST_FOR_NVRTC_13:
        raise OnboardError(
            f"NVRTC {release} cannot compile for sm_{properties['major']}{properties['minor']}: pip uninstall"
            " cupy-cuda13x nvidia-cuda-nvrtc, and in onboard's clone, pip install '.[cuda12]'"
        )


def first_line(error: BaseException) -> str:
    lines = (line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line)))
    return next(lines, type(error).__name__)


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _checked_device() -> str:
    from onboard._kernels.selfcheck import self_check

    name = device()
    libraries()
    check_compiler()
    for result in self_check():
        if result.fault:
            cure = "use --backend cpu, and report what `onboard doctor` prints"
            raise OnboardError(f"{name} failed the self-check of {result.operation} ({result.fault}): {cure}")
    return name
