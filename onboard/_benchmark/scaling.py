"""How the Ku chain's speed grows with the cores, and the serial share that limits it.

The sender runs on the same cores. The serial share is the CPU time of the busiest stage over that of all
processes, with one thread a stage. A stage's Python runs on one core, so its reciprocal is about the most
that any number of cores can gain; threads in the kernels lift that a little.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from onboard._benchmark.figures import Curve, PartResult, Plot, figure
from onboard._benchmark.workloads import BUSY_KU, BenchmarkSetup


def scaling(setup: BenchmarkSetup) -> PartResult:
    """The Ku radar at 20 kHz on 1, 2, 4 and more cores."""
    if not hasattr(os, "sched_setaffinity"):
        return PartResult(problem="only Linux can limit a run to some of the cores")
    messages, cores = setup.messages(BUSY_KU), sorted(os.sched_getaffinity(0))
    counts = sorted({*(2**power for power in range(len(cores).bit_length())), len(cores)})
    figures = []
    for count in counts:
        with _limited_to(cores[:count]):
            factors = [setup.fly(messages).real_time_factor for _ in range(setup.size(3, 1))]
        figures.append(figure(f"on {count} of {len(cores)} cores", "× real time", factors, "higher"))
    curve = Curve("Ku, 20 kHz", [*counts], [each.value for each in figures])
    summary = replace(setup, threads=1).fly(messages).summary
    name, busiest = max(summary["stages"].items(), key=lambda stage: stage[1]["cpu_s"])
    figures.append(figure("serial share", "%", 100 * busiest["cpu_s"] / summary["cpu_s"], "lower"))
    return PartResult(figures, Plot("cores", "real-time factor", [curve]), facts={"the busiest stage": name})


@contextmanager
def _limited_to(cores: list[int]) -> Iterator[None]:
    """This thread, and the threads and processes that it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
