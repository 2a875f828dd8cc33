"""This release beside another, as ratios, since machines differ by more than releases do.

The two take turns on the same flights. The targets are those over the first release, commit 5894bfb. Latency
is taken at half of the pulse rate that the other release sustains. A first start has an empty numba cache.
"""

import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar
from unittest.mock import patch

from onboard._benchmark import live, playback
from onboard._benchmark.figures import BenchmarkFigure, Better, PartResult, figure
from onboard._benchmark.workloads import BUSY_KU, FAST_KU, FINE, FINE_FLAGS, BenchmarkSetup

Result = TypeVar("Result")


def release(setup: BenchmarkSetup) -> PartResult:
    """Speed, latency and the first start, over those of the release that --against names."""
    if setup.against is None:
        return PartResult(problem="there is nothing to compare with: give --against PROGRAM")
    other = replace(setup, program=(str(setup.against),))

    def in_turns(measure: Callable[[BenchmarkSetup], Result], times: int) -> list[tuple[Result, Result]]:
        return [(measure(setup), measure(other)) for _ in range(setup.size(times, 1))]

    figures = _ratio("Ku, 20 kHz", "× real time", in_turns(_ku, 7), "higher", 1.5)
    figures += _ratio("X band at 0.3 m", "× real time", in_turns(_fine, 2), "higher", 3)
    rate_khz = live.rate(other).figures[0].value / 2
    figures.append(figure("the pulse rate for latency", "kHz", rate_khz))
    latencies_ms = in_turns(partial(live.prompt_p99_ms, rate_khz=rate_khz), 3) if rate_khz > 0 else []
    for name in ("lines", "attitude"):
        pairs = [(ours[name], theirs[name]) for ours, theirs in latencies_ms]
        figures += _ratio(f"{name}: p99", "ms", pairs, "lower", 0.75)
    if not setup.quick:
        figures += _ratio("the first start", "s", in_turns(_first_start_s, 1), "lower", 1)
    return PartResult(figures, facts={"the other release": str(setup.against)})


def _ratio(
    name: str, unit: str, pairs: list[tuple[float, float]], better: Better, target: float
) -> list[BenchmarkFigure]:
    return [
        figure(f"{name}, this release", unit, [ours for ours, _ in pairs], better),
        figure(f"{name}, the other", unit, [theirs for _, theirs in pairs]),
        figure(f"{name}, over the other's", "×", [ours / theirs for ours, theirs in pairs], better, target),
    ]


def _ku(setup: BenchmarkSetup) -> float:
    return setup.fly(setup.messages(BUSY_KU)).real_time_factor


def _fine(setup: BenchmarkSetup) -> float:
    return setup.fly(playback.looped(setup.messages(FINE), setup.size(8, 2)), FINE_FLAGS).real_time_factor


def _first_start_s(setup: BenchmarkSetup) -> float:
    messages = playback.looped(setup.messages(FAST_KU), 0.5)
    with (
        tempfile.TemporaryDirectory(prefix="onboard-") as cache,
        patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
    ):
        return setup.fly(messages).ready_s
