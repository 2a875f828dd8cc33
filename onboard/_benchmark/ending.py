"""Whether the ending of a run follows the size of its image, or the length of its flight.

A racetrack passes over the same ground again and again, each time a few metres and a fraction of a degree
off. Its lines go straight to the files, and only the closing of those is timed.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onboard import wire
from onboard._benchmark.figures import PartResult, figure
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._io.sinks.files import Files

_FEW_PASSES, _MANY_PASSES = 6, 60  # of two minutes each
_PIXEL_M, _BATCH_LINES = 1.5, 50


def ending(setup: BenchmarkSetup) -> PartResult:
    """The ending of a racetrack of twelve minutes, and of one of two hours."""
    shape = setup.size(4000, 300), setup.size(1500, 200)
    few_s, many_s = (_closing_s(setup.echoes, passes, shape) for passes in (_FEW_PASSES, _MANY_PASSES))
    return PartResult(
        [
            figure(f"the ending after {_FEW_PASSES} passes", "s", few_s, "lower"),
            figure(f"the ending after {_MANY_PASSES} passes", "s", many_s, "lower"),
        ]
    )


def _closing_s(parent: Path, passes: int, shape: tuple[int, int]) -> float:
    with tempfile.TemporaryDirectory(dir=parent) as name:
        files = Files(Path(name))
        for product in _racetrack(passes, shape):
            files.write(product)
        began_s = time.perf_counter()
        files.close({})
        return time.perf_counter() - began_s


def _racetrack(passes: int, shape: tuple[int, int]) -> Iterator[wire.Grid | wire.Image]:
    rng, (lines, pixels) = np.random.default_rng(0), shape
    speckle = rng.exponential(0.03, shape).astype(np.float32)
    for strip in range(passes):
        heading_rad = math.radians(rng.normal(30, 0.3))
        east_m, north_m = rng.normal((500_000, 5_500_000), 4).tolist()
        sin_m, cos_m = _PIXEL_M * math.sin(heading_rad), _PIXEL_M * math.cos(heading_rad)
        transform = cos_m, sin_m, east_m, -sin_m, cos_m, north_m
        yield wire.Grid(
            t_ns=1, strip=strip, crs="EPSG:32637", ground_height_m=0, transform=transform, pixels=pixels
        )
        for line in range(0, lines, _BATCH_LINES):
            array = speckle[line : line + _BATCH_LINES]
            yield wire.Image(
                t_ns=1,
                strip=strip,
                channel="HH",
                line=line,
                lines=len(array),
                pixels=pixels,
                flags=[],
                array=array,
            )
