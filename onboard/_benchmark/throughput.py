"""How fast the whole pipeline goes when the sender waits for it.

The real-time factor is the flight's length over the time from sending its first pulse to the processor's
exit. A stage's waits are wall time and belong to its process, so stages in one worker share theirs. The
baseline is the chain's bare transforms in scipy.fft: complex64, in place, on one thread, timed after each
run.
"""

import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from onboard._benchmark import playback
from onboard._benchmark.figures import BenchmarkFigure, Better, PartResult, figure
from onboard._benchmark.growth import memory_plot
from onboard._benchmark.harness import ObservedRun
from onboard._benchmark.playback import Workload
from onboard._benchmark.workloads import BUSY_KU, FINE, HORN, TWO_RECEIVERS, X_BAND, BenchmarkSetup

_STAGE_TIMES: dict[str, tuple[str, Better | None]] = {
    "cpu_s": ("CPU time", "lower"),
    "wait_input_s": ("waiting for input", None),
    "wait_output_s": ("waiting for output", None),
}
_BATCH = 64  # pulses in one call of the baseline, which keeps them in the cache


def chain(setup: BenchmarkSetup) -> PartResult:
    """The Ku radar at 20 kHz through all stages, beside its bare FFTs."""
    messages = setup.messages(BUSY_KU)
    sampled = setup.fly(messages, sample_memory=True)  # and the kernels' cache is warm after it
    runs, baselines_us = [], []
    for _ in range(setup.size(3, 1)):
        runs.append(setup.fly(messages))
        baselines_us.append(_bare_ffts_us(runs[-1].summary))
    cpu_us = [run.cpu_per_pulse_us for run in runs]
    endings_s = [run.wall_s - run.summary["wall_s"] for run in runs]
    figures = [
        figure("Ku, 20 kHz, all stages", "× real time", [run.real_time_factor for run in runs], "higher", 4),
        figure("writing the files and exiting", "s", endings_s, "lower"),
        figure("CPU time, all processes", "µs a pulse", cpu_us, "lower"),
        figure("the bare FFTs in scipy.fft", "µs a pulse", baselines_us),
        figure("CPU time over the bare FFTs", "×", np.divide(cpu_us, baselines_us).tolist(), "lower", 1.25),
        figure("peak memory, Ku", "MB", sampled.peak_mb, "lower", 1000),
        figure("start to ready, warm", "s", [run.ready_s for run in runs], "lower", 3),
        *_stage_figures(runs),
    ]
    return PartResult(figures, memory_plot({"Ku, 20 kHz": sampled}))


def _stage_figures(runs: list[ObservedRun]) -> list[BenchmarkFigure]:
    """What the stages do not account for is that of the sockets, links and files."""
    figures, rest_us = [], np.array([run.cpu_per_pulse_us for run in runs])
    for stage in runs[0].summary["stages"]:
        for key, (words, better) in _STAGE_TIMES.items():
            samples = [run.per_pulse_us(run.summary["stages"][stage][key]) for run in runs]
            figures.append(figure(f"{stage}: {words}", "µs a pulse", samples, better))
            if key == "cpu_s":
                rest_us -= samples
    return [*figures, figure("sockets, links and files: CPU time", "µs a pulse", rest_us.tolist(), "lower")]


def _bare_ffts_us(summary: dict[str, Any]) -> float:
    """For each pulse: two transforms to compress it, and its share of the Doppler spectra that were made."""
    compress, mti = summary["stages"]["compress"], summary["stages"]["mti"]
    pulses = np.zeros((_BATCH, compress["fft_points"]), np.complex64)
    frame = np.zeros((max(mti["spectrum_points"], 1), compress["gates"]), np.complex64)
    batch_s = _cpu_s(lambda: scipy.fft.ifft(scipy.fft.fft(pulses, overwrite_x=True), overwrite_x=True), 200)
    frame_s = _cpu_s(lambda: scipy.fft.fft(frame, axis=0, overwrite_x=True), 20)
    return 1e6 * (batch_s / _BATCH + frame_s * mti["spectra"] / summary["pulses_received"])


def _cpu_s(work: Callable[[], Any], calls: int) -> float:
    return float(np.median(timeit.repeat(work, timer=time.process_time, repeat=calls, number=1)))


def horn(setup: BenchmarkSetup) -> PartResult:
    """The Ku radar with its 8° horn at 10 kHz: 45 looks at 3 m."""
    return _imaging(setup, "Ku horn, 45 looks", HORN, duration_s=20, resolution_m=3, looks=45, target=2)


def x_band(setup: BenchmarkSetup) -> PartResult:
    """The X-band radar, with 2048 gates: 35 looks at 2 m."""
    return _imaging(setup, "X band, 35 looks", X_BAND, duration_s=40, resolution_m=2, looks=35, target=1)


def fine(setup: BenchmarkSetup) -> PartResult:
    """An X-band radar of 600 MHz, with 7,472 gates: one look at 0.3 m."""
    return _imaging(setup, "X band at 0.3 m", FINE, duration_s=8, resolution_m=0.3, looks=1, target=1)


def receivers(setup: BenchmarkSetup) -> PartResult:
    """The Ku radar with two receivers at 10 kHz, over a town in the wind."""
    name, messages = "Ku, two receivers, 10 kHz", setup.messages(TWO_RECEIVERS)
    sampled = setup.fly(messages, sample_memory=True)
    runs = [setup.fly(messages) for _ in range(setup.size(3, 1))]
    figures = [
        figure(name, "× real time", [run.real_time_factor for run in runs], "higher", 1),
        figure("peak memory, two receivers", "MB", sampled.peak_mb, "lower", 1000),
        figure("CPU time, all processes", "µs a pulse", [run.cpu_per_pulse_us for run in runs], "lower"),
        *_stage_figures(runs),
    ]
    return PartResult(figures, memory_plot({name: sampled}))


def _imaging(
    setup: BenchmarkSetup,
    name: str,
    workload: Workload,
    duration_s: float,
    resolution_m: float,
    looks: int,
    target: float,
) -> PartResult:
    """`duration_s` is over twice the longest aperture, so that the start counts for little.

    The run counts only if the processor made the looks and the resolution that were asked.
    """
    messages = playback.looped(setup.messages(workload), setup.size(duration_s, 2))
    run = setup.fly(messages, ["--resolution", str(resolution_m), "--looks", str(looks)], sample_memory=True)
    stages = run.summary["stages"]
    made = stages["synthesis"].get("looks"), stages["synthesis"].get("resolution_m", 0)
    as_asked = run.summary["lines"] and made[0] == looks and abs(made[1] / resolution_m - 1) < 0.02
    figures = [
        figure(name, "× real time", [run.real_time_factor] if as_asked else [], "higher", target),
        figure("CPU time, all processes", "µs a pulse", run.cpu_per_pulse_us, "lower"),
        *(
            figure(f"{stage}: CPU time", "µs a pulse", run.per_pulse_us(totals["cpu_s"]), "lower")
            for stage, totals in stages.items()
        ),
        figure("peak memory", "MB", run.peak_mb, "lower"),
    ]
    problem = f"the processor made {run.summary['lines']} lines of {made[0]} looks at {made[1]:g} m"
    return PartResult(figures, memory_plot({name: run}), None if as_asked else problem)
