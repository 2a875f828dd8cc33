"""How time and memory grow with the work, on looped flights.

The soak holds the median memory over the last three minutes against that over minutes 3 to 6.
"""

import math

import numpy as np

from onboard._benchmark import playback
from onboard._benchmark.figures import Curve, PartResult, Plot, figure
from onboard._benchmark.harness import ObservedRun
from onboard._benchmark.workloads import FAST_KU, HORN, KU, BenchmarkSetup

_SOAK_S = 1800
_FLAT_PERCENT = 5


def growth(setup: BenchmarkSetup) -> PartResult:
    """Ten times the gates, the looks and the flight's length."""
    # At 8 kHz, since the widest window leaves time for no more.
    duration_s, short = setup.size(8, 1), KU.changed({"duration_s": 1, "flight.speed_mps": 40})
    # Fewer scatterers than usual, or the simulator would take minutes over so wide a swath.
    sparse = {"scene.points_per_m2": 0.1, "scene.clutter_nulls": 1}
    wide = short.changed({"radar.gates": setup.size(10_240, 960)} | sparse)

    def fly(messages: list[playback.ScheduledMessage], times: int = 1, looks: int = 3) -> ObservedRun:
        looped = playback.looped(messages, times * duration_s)
        return setup.fly(looped, ["--looks", str(looks)], sample_memory=True)

    base, horn = fly(setup.messages(short)), setup.messages(HORN)
    pairs = {
        "gates": (base, fly(setup.messages(wide))),
        "looks": (fly(horn, 2, looks=4), fly(horn, 2, looks=40)),
        "length": (base, fly(setup.messages(short), 10)),
    }
    figures = []
    for name, (small, large) in pairs.items():
        ratios = {
            "CPU time": large.summary["cpu_s"] / small.summary["cpu_s"],
            "wall time": large.wall_s / small.wall_s,
            "peak memory": large.peak_mb / small.peak_mb,
        }
        figures += [figure(f"10 × the {name}: {what}", "×", ratio, "lower") for what, ratio in ratios.items()]
    runs = {"Ku": base, "horn, 4 looks": pairs["looks"][0]}
    runs |= {f"10 × the {name}": large for name, (_, large) in pairs.items()}
    return PartResult(figures, memory_plot(runs))


def soak(setup: BenchmarkSetup) -> PartResult:
    """Memory over 30 minutes of the Ku radar at 20 kHz."""
    duration_s = setup.size(_SOAK_S, 20)
    run = setup.fly(playback.looped(setup.messages(FAST_KU), duration_s), sample_memory=True)
    flown_s, megabytes = np.transpose(run.memory)

    def level_mb(start: float, stop: float) -> float:
        chosen = megabytes[(flown_s > start * duration_s) & (flown_s < stop * duration_s)]
        return float(np.median(chosen)) if len(chosen) else math.nan

    percent = 100 * (level_mb(0.89, 0.99) / level_mb(0.1, 0.2) - 1)
    figures = [
        figure("memory's growth over 30 minutes", "%", percent, "lower", _FLAT_PERCENT),
        figure("peak memory over 30 minutes", "MB", run.peak_mb, "lower", 1000),
        figure("pace over 30 minutes", "× real time", run.real_time_factor, "higher"),
    ]
    return PartResult(figures, memory_plot({"Ku, 20 kHz": run}))


def memory_plot(runs: dict[str, ObservedRun]) -> Plot:
    curves = [Curve(label, *map(list, zip(*run.memory, strict=True))) for label, run in runs.items()]
    return Plot("flight sent, s", "memory of all processes, MB", curves)
