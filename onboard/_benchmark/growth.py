"""How time and memory grow with the work."""

import math

import numpy as np

from onboard._benchmark import tape
from onboard._benchmark.figures import Curve, Findings, Plot, figure
from onboard._benchmark.harness import Run
from onboard._benchmark.workloads import FAST_KU, HORN, KU, Setup

_SOAK_S = 1800
_FLAT_PERCENT = 5


def growth(setup: Setup) -> Findings:
    """Ten times the gates, the looks and the flight's length."""
    # At 8 kHz, since the widest window leaves time for no more.
    duration_s, short = setup.size(8, 1), KU.but({"duration_s": 1, "flight.speed_mps": 40})
    # Fewer scatterers than usual, or the simulator would take minutes over so wide a swath.
    sparse = {"scene.points_per_m2": 0.1, "scene.clutter_nulls": 1}
    wide = short.but({"radar.gates": setup.size(10_240, 960)} | sparse)

    def fly(records: list[tape.Record], times: int = 1, looks: int = 3) -> Run:
        return setup.fly(tape.looped(records, times * duration_s), ["--looks", str(looks)], weigh=True)

    base, horn = fly(setup.tape(short)), setup.tape(HORN)
    pairs = {
        "gates": (base, fly(setup.tape(wide))),
        "looks": (fly(horn, 2, looks=4), fly(horn, 2, looks=40)),
        "length": (base, fly(setup.tape(short), 10)),
    }
    figures = []
    for name, (small, large) in pairs.items():
        figures += [
            figure(
                f"10 × the {name}: CPU time", "×", large.summary["cpu_s"] / small.summary["cpu_s"], "lower"
            ),
            figure(f"10 × the {name}: wall time", "×", large.wall_s / small.wall_s, "lower"),
            figure(f"10 × the {name}: peak memory", "×", large.peak_mb / small.peak_mb, "lower"),
        ]
    runs = {"Ku": base, "horn, 4 looks": pairs["looks"][0]}
    return Findings(
        figures, memory_plot(runs | {f"10 × the {name}": pair[1] for name, pair in pairs.items()})
    )


def soak(setup: Setup) -> Findings:
    """Memory over 30 minutes of the Ku radar at 20 kHz."""
    duration_s = setup.size(_SOAK_S, 20)
    run = setup.fly(tape.looped(setup.tape(FAST_KU), duration_s), weigh=True)
    flown_s, megabytes = np.transpose(run.memory)

    def level_mb(start: float, stop: float) -> float:
        chosen = megabytes[(flown_s > start * duration_s) & (flown_s < stop * duration_s)]
        return float(np.median(chosen)) if len(chosen) else math.nan

    percent = 100 * (level_mb(0.89, 0.99) / level_mb(0.1, 0.2) - 1)
    figures = [
        figure("memory's growth over 30 minutes", "%", percent, "lower", _FLAT_PERCENT),
        figure("peak memory over 30 minutes", "MB", run.peak_mb, "lower", 1000),
        figure("pace over 30 minutes", "× real time", run.times_real_time, "higher"),
    ]
    return Findings(figures, memory_plot({"Ku, 20 kHz": run}))


def memory_plot(runs: dict[str, Run]) -> Plot:
    curves = [Curve(label, *map(list, zip(*run.memory, strict=True))) for label, run in runs.items()]
    return Plot("flight sent, s", "memory of all processes, MB", curves)
