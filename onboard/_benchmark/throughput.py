"""How fast the whole pipeline goes when the sender waits for it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from onboard._benchmark import tape
from onboard._benchmark.figures import Figure, Findings, figure
from onboard._benchmark.growth import memory_plot
from onboard._benchmark.harness import Run
from onboard._benchmark.tape import Scenario
from onboard._benchmark.workloads import BUSY_KU, HORN, X_BAND, Setup

_STAGE_TIMES = {
    "cpu_s": "CPU time",
    "wait_input_s": "waiting for input",
    "wait_output_s": "waiting for output",
}
_BATCH = 64  # pulses in one call of the yardstick, which keeps them in the cache


def chain(setup: Setup) -> Findings:
    """The Ku radar at 20 kHz through all five stages, beside its bare FFTs."""
    records = setup.tape(BUSY_KU)
    weighed = setup.fly(records, weigh=True)  # and the kernels' cache is warm after it
    runs, yardsticks_us = [], []
    for _ in range(setup.size(3, 1)):
        runs.append(setup.fly(records))
        yardsticks_us.append(_bare_ffts_us(runs[-1].summary))
    cpu_us = [run.per_pulse_us(run.summary["cpu_s"]) for run in runs]
    figures = [
        figure("Ku, 20 kHz, all stages", "× real time", [run.times_real_time for run in runs], "higher", 4),
        figure(
            "writing the files and exiting",
            "s",
            [run.wall_s - run.summary["wall_s"] for run in runs],
            "lower",
        ),
        figure("CPU time, all processes", "µs a pulse", cpu_us, "lower"),
        figure("the bare FFTs in scipy.fft", "µs a pulse", yardsticks_us),
        figure("CPU time over the bare FFTs", "×", np.divide(cpu_us, yardsticks_us).tolist(), "lower", 1.5),
        figure("peak memory, Ku", "MB", weighed.peak_mb, "lower", 1000),
        figure("start to ready, warm", "s", [run.ready_s for run in runs], "lower", 3),
        *_stage_figures(runs),
    ]
    return Findings(figures, memory_plot({"Ku, 20 kHz": weighed}))


def _stage_figures(runs: list[Run]) -> list[Figure]:
    figures = []
    for stage in runs[0].summary["stages"]:
        for key, words in _STAGE_TIMES.items():
            samples = [run.per_pulse_us(run.summary["stages"][stage][key]) for run in runs]
            figures.append(
                figure(f"{stage}: {words}", "µs a pulse", samples, "lower" if key == "cpu_s" else None)
            )
    rest_us = [
        run.per_pulse_us(
            run.summary["cpu_s"] - sum(stage["cpu_s"] for stage in run.summary["stages"].values())
        )
        for run in runs
    ]
    return [*figures, figure("sockets, links and files: CPU time", "µs a pulse", rest_us, "lower")]


def _bare_ffts_us(summary: dict[str, Any]) -> float:
    """For each pulse: two transforms to compress it, and its share of the Doppler spectra that were made."""
    compress, mti = summary["stages"]["compress"], summary["stages"]["mti"]
    pulses = np.zeros((_BATCH, compress["fft_points"]), np.complex64)
    frame = np.zeros((max(mti["spectrum_points"], 1), compress["gates"]), np.complex64)
    batch_s = _cpu_s(lambda: scipy.fft.ifft(scipy.fft.fft(pulses, overwrite_x=True), overwrite_x=True), 200)
    frame_s = _cpu_s(lambda: scipy.fft.fft(frame, axis=0, overwrite_x=True), 20)
    return 1e6 * (batch_s / _BATCH + frame_s * mti["spectra"] / summary["pulses_received"])


def _cpu_s(work: Callable[[], Any], calls: int) -> float:
    times_s = [time.process_time()]
    for _ in range(calls):
        work()
        times_s.append(time.process_time())
    return float(np.median(np.diff(times_s)))


def horn(setup: Setup) -> Findings:
    """The Ku radar with its 8° horn at 10 kHz: 45 looks at 3 m."""
    return _many_looks(setup, "Ku horn, 45 looks", HORN, duration_s=20, resolution_m=3, looks=45, target=2)


def x_band(setup: Setup) -> Findings:
    """The X-band radar, with 2048 gates: 35 looks at 2 m."""
    return _many_looks(setup, "X band, 35 looks", X_BAND, duration_s=40, resolution_m=2, looks=35, target=1)


def _many_looks(
    setup: Setup,
    name: str,
    scenario: Scenario,
    duration_s: float,
    resolution_m: float,
    looks: int,
    target: float,
) -> Findings:
    """`duration_s` is over twice the longest aperture, so that the start counts for little."""
    records = tape.looped(setup.tape(scenario), setup.size(duration_s, 2))
    run = setup.fly(records, ["--resolution", str(resolution_m), "--looks", str(looks)], weigh=True)
    stages = run.summary["stages"]
    made = stages["synthesis"].get("looks"), stages["synthesis"].get("resolution_m", 0)
    as_asked = run.summary["lines"] and made[0] == looks and abs(made[1] / resolution_m - 1) < 0.02
    figures = [
        figure(name, "× real time", [run.times_real_time] if as_asked else [], "higher", target),
        figure("CPU time, all processes", "µs a pulse", run.per_pulse_us(run.summary["cpu_s"]), "lower"),
        *(
            figure(f"{stage}: CPU time", "µs a pulse", run.per_pulse_us(totals["cpu_s"]), "lower")
            for stage, totals in stages.items()
        ),
        figure("peak memory", "MB", run.peak_mb, "lower"),
    ]
    problem = f"the processor made {run.summary['lines']} lines of {made[0]} looks at {made[1]:g} m"
    return Findings(figures, memory_plot({name: run}), None if as_asked else problem)
