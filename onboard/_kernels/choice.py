"""Which back end runs the kernels."""

import ctypes
import logging
import sys
from functools import cache
from importlib.util import find_spec

from onboard._errors import OnboardError
from onboard._kernels import Backend

_EXTRAS = "install onboard[cuda12] or onboard[cuda13], whichever suits the driver that nvidia-smi shows"


def choose(wanted: str) -> tuple[Backend, str]:
    """The back end for "auto", "cpu" or "gpu", and why. A GPU is used only after its self-check."""
    if wanted == "cpu":
        return Backend("cpu"), "as asked"
    if not (problem := missing()):
        name, problem = _try_device()
        if not problem:
            return Backend("gpu"), f"{name} passed the self-check"
        if wanted == "auto" and name:
            logging.getLogger("onboard").warning("NOT USING THE GPU: %s", problem)
    if wanted == "gpu":
        raise OnboardError(f"cannot use a GPU: {problem}")
    return Backend("cpu"), problem


def missing() -> str | None:
    """What a GPU needs and is plainly not here, and how to get it. It is quick, and starts no CUDA."""
    if not _has_driver():
        also = "" if find_spec("cupy") else f", nor CuPy: get NVIDIA's driver, then {_EXTRAS}"
        return f"there is no NVIDIA driver{also or ': install it, or in a container pass --gpus all'}"
    return None if find_spec("cupy") else f"CuPy is not installed: {_EXTRAS}"


def device() -> str:
    """The name of the device that would be used. Raises `OnboardError` if there is none that works."""
    try:
        import cupy
    except Exception as error:
        raise OnboardError(f"CuPy does not load ({first_line(error)}): {_EXTRAS}") from None
    try:
        properties = cupy.cuda.runtime.getDeviceProperties(0)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if "InsufficientDriver" in str(error):
            raise OnboardError(
                f"the NVIDIA driver is too old for this CuPy: update it, or {_EXTRAS}"
            ) from None
        raise OnboardError(
            f"the driver finds no device ({first_line(error)}): check nvidia-smi and CUDA_VISIBLE_DEVICES"
        ) from None
    size = f"sm_{properties['major']}{properties['minor']}, {properties['totalGlobalMem'] / 2**30:.0f} GiB"
    return f"{properties['name'].decode()} ({size})"


def first_line(error: BaseException) -> str:
    lines = (line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line)))
    return next(lines, type(error).__name__)


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def _try_device() -> tuple[str, str]:
    """The device's name, if there is one, and what is wrong, if anything is."""
    try:
        name = device()
    except OnboardError as error:
        return "", str(error)
    from onboard._kernels.selfcheck import self_check

    for result in self_check():
        if result.fault:
            cure = "use --backend cpu, and report what `onboard doctor` prints"
            return name, f"{name} failed the self-check of {result.module} ({result.fault}): {cure}"
    return name, ""
