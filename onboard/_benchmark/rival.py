"""What the two contests with fastsar share. Both sides run on the CPU, with the same threads."""

import os
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from onboard import OnboardError
from onboard._benchmark.workloads import Setup
from onboard._kernels.choice import first_line
from onboard._machine import cores

ABSENT = "fastsar is not installed, so there is nothing to compare with: pip install '.[bench]' in a clone"
_ENOUGH_S = 2.0  # of repeating


class Timing(NamedTuple):
    """`set_up_s` is what the first image cost beyond a later one: imports, compiling and plans."""

    image: np.ndarray
    set_up_s: float
    steady_s: list[float]


def threads(setup: Setup) -> int:
    return setup.threads or cores()


def installed() -> bool:
    return find_spec("fastsar") is not None


def fastsar(setup: Setup) -> Any:
    """The package, set to use the threads that we do."""
    os.environ["OMP_NUM_THREADS"], os.environ["JAX_PLATFORMS"] = str(threads(setup)), "cpu"
    import fastsar

    return fastsar


def timed(prepare: Callable[[], Callable[[], np.ndarray]], repeats: int) -> Timing:
    """`prepare` gives a function that forms the image."""
    times_s = [time.perf_counter()]
    form = prepare()
    for _ in range(1 + repeats):
        image = form()
        times_s.append(time.perf_counter())
        if times_s[-1] - times_s[1] > _ENOUGH_S:
            break
    first_s, *steady_s = np.diff(times_s).tolist()
    return Timing(image, max(first_s - float(np.median(steady_s)), 0.0), steady_s)


def timed_rival(prepare: Callable[[], Callable[[], np.ndarray]], repeats: int) -> Timing:
    try:
        return timed(prepare, repeats)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise OnboardError(f"fastsar failed: {first_line(error)}") from None
