"""The scenario `drone` through the whole pipeline, as a drone's own computer would take it."""

from onboard._benchmark.figures import PartResult, figure
from onboard._benchmark.growth import memory_plot
from onboard._benchmark.playback import Workload
from onboard._benchmark.workloads import FINE_FLAGS, BenchmarkSetup

_DRONE = Workload("drone", {"duration_s": 30})


def drone(setup: BenchmarkSetup) -> PartResult:
    """An FMCW radar on a multicopter with an ordinary GPS: one look at 0.3 m, with autofocus."""
    name = "drone at 0.3 m, with autofocus"
    run = setup.fly(setup.messages(_DRONE), [*FINE_FLAGS, "--autofocus"], sample_memory=True)
    summary, stages = run.summary, run.summary["stages"]
    made_m, share = stages["synthesis"].get("resolution_m", 0), stages["autofocus"]["corrected_share"]
    as_asked = summary["lines"] and abs(made_m / 0.3 - 1) < 0.02 and (share > 0.5 or setup.quick)
    figures = [
        figure(name, "× real time", [run.real_time_factor] if as_asked else [], "higher", 2),
        figure("CPU time a second, all processes", "s", summary["cpu_s"] / summary["data_s"], "lower"),
        *(
            figure(f"{stage}: CPU time a second", "s", totals["cpu_s"] / summary["data_s"], "lower")
            for stage, totals in stages.items()
        ),
        figure("peak memory, drone", "MB", run.peak_mb, "lower", 1000),
    ]
    problem = (
        f"the processor made {summary['lines']} lines at {made_m:g} m, and corrected {share:.0%} of the path"
    )
    return PartResult(figures, memory_plot({name: run}), None if as_asked else problem)
