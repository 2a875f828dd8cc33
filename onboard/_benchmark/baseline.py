"""What the two comparisons with fastsar, the baseline, share.

Both sides run on the CPU in one process, with the same threads. "Steady" is the time of a repeated image.
"""

import os
import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from onboard import OnboardError
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._kernels.choice import first_line
from onboard._machine import cores

ABSENT = "fastsar is not installed, so there is nothing to compare with: pip install '.[bench]' in a clone"
_ENOUGH_S = 2.0  # of repeating
Former = Callable[[], np.ndarray]  # forms one image


class ImagingTime(NamedTuple):
    """`set_up_s` is what the first image cost beyond a later one: imports, compiling and plans."""

    image: np.ndarray
    set_up_s: float
    steady_s: list[float]


def threads(setup: BenchmarkSetup) -> int:
    return setup.threads or cores()


def installed() -> bool:
    return find_spec("fastsar") is not None


def timed(prepare: Callable[[], Former], repeats: int) -> ImagingTime:
    times_s = [time.perf_counter()]
    form = prepare()
    for _ in range(1 + repeats):
        image = form()
        times_s.append(time.perf_counter())
        if times_s[-1] - times_s[1] > _ENOUGH_S:
            break
    first_s, *steady_s = np.diff(times_s).tolist()
    return ImagingTime(image, max(first_s - float(np.median(steady_s)), 0.0), steady_s)


def timed_fastsar(setup: BenchmarkSetup, prepare: Callable[[Any], Former], repeats: int) -> ImagingTime:
    """`prepare` is given the package, set to use the threads that we do. Its import counts as set-up."""
    os.environ["OMP_NUM_THREADS"], os.environ["JAX_PLATFORMS"] = str(threads(setup)), "cpu"
    try:
        return timed(lambda: prepare(import_module("fastsar")), repeats)
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        raise OnboardError(f"fastsar failed: {first_line(error)}") from None
