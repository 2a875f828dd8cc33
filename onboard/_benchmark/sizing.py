"""Whether a user's own radar runs on this machine, with their own settings.

The flight is sent up to three times. The first, lossless, gives the memory and the lines' data times.
The second, with nothing watching, gives the real-time factor and the CPU time. If the processor is fast
enough, the third is sent live, for the latency.

A line's latency counts from the beam's centre crossing it, and has three parts. The aperture's is the data
time from then to the line's last pulse. The fixes' is from that pulse to the arrival of a fix that is no
older. No processor could do without those two, and the rest is this one's.
"""

import math
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard._benchmark import excerpt, harness
from onboard._benchmark.figures import BenchmarkFigure, PartResult, figure
from onboard._benchmark.growth import memory_plot
from onboard._benchmark.harness import ObservedRun
from onboard._benchmark.playback import ScheduledMessage
from onboard._benchmark.processor import ProcessorJob
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._io.recording.entries import Entry
from onboard._machine import cores

_SENDING_S = 20.0  # of wall time, after which a lossless run is ended unless the user gave the span
_QUICK_S = 2.0


@dataclass(frozen=True)
class SizingLimits:
    """The user's targets. `latency_s` is for the 99th percentile, from a line's last pulse."""

    real_time_factor: float | None = None
    cores: float | None = None
    memory_mb: float | None = None
    latency_s: float | None = None


def sizing(
    setup: BenchmarkSetup,
    entries: Generator[Entry],
    duration_s: float | None,
    job: ProcessorJob,
    limits: SizingLimits,
) -> PartResult:
    """`duration_s` is how much of `entries` to fly, or None for what a quick answer allows."""
    duration_s = duration_s or setup.size(None, _QUICK_S)
    messages = excerpt.held(entries, duration_s, setup.echoes / "excerpt.frames")
    sending_s = math.inf if duration_s else _SENDING_S
    watched = harness.fly(_until(messages, sending_s), [], None, True, consume=True, program=job.program)
    messages = [each for each in messages if each.due_s <= watched.flown_s and each.topic != b"end"]
    messages.append(excerpt.ending(watched.flown_s, watched.batches[-1][0]))
    # Watching a run costs little beside a slow one's own work.
    timed = watched if watched.wall_s > sending_s else harness.fly(messages, [], program=job.program)
    summary, flown_s = timed.summary, max(watched.flown_s, 1e-9)
    factor = flown_s / max(summary["wall_s"], 1e-9)
    live = harness.fly(messages, [], 1, program=job.program) if factor >= 1 and summary["lines"] else None
    loads = {name: totals.get("cpu_s", 0.0) / flown_s for name, totals in summary["stages"].items()}
    lost = live.summary["lost_by_cause"].get("overload", 0) if live else math.nan
    figures = [
        figure("real-time factor", "×", factor, "higher", limits.real_time_factor),
        figure("cores needed", "", summary["cpu_s"] / flown_s, "lower", limits.cores),
        *(figure(f"{name}: cores", "", load, "lower") for name, load in loads.items()),
        figure("peak memory", "MB", watched.peak_mb, "lower", limits.memory_mb),
        *_latencies(messages, live or watched, live is not None, job, limits),
        figure("pulses dropped, live", "", lost, "lower", 0 if live and limits.real_time_factor else None),
        figure("flight measured", "s", flown_s),
    ]
    facts = {
        "verdict": _verdict(factor, lost, summary["cpu_s"] / flown_s),
        "limiting stage": max(loads, key=loads.__getitem__),
    }
    if 2 * _longest_aperture_s(watched) > flown_s:
        facts["caution"] = "the flight is under two apertures long, so a longer one costs more; raise --to"
    facts |= {f"alert {number}": text for number, text in enumerate(summary["notes"], 1)}
    problem = None
    if not summary["lines"]:
        del facts["verdict"]
        problem = f"{flown_s:.3g} s of this flight made no image, so its figures leave out the synthesis"
    return PartResult(figures, memory_plot({"lossless": watched}), problem, facts)


def _until(messages: list[ScheduledMessage], sending_s: float) -> Iterator[ScheduledMessage]:
    deadline_s = time.monotonic() + sending_s
    for message in messages:
        yield message
        if message.last_pulse_ns and time.monotonic() > deadline_s:
            yield excerpt.ending(message.due_s, message.last_pulse_ns)
            return


def _verdict(factor: float, lost: float, needed: float) -> str:
    here = f"and needs {needed:.2f} cores, of the {cores()} here"
    if factor < 1:
        return f"not real time: it runs at {factor:.2f} times real time, {here}"
    if lost:
        return f"not real time: it averages {factor:.2f} times real time, but live it dropped {lost:,} pulses"
    return f"real time: it runs at {factor:.2f} times real time, {here}"


def _lines(run: ObservedRun) -> list[tuple[float, dict[str, Any]]]:
    """When each batch of lines came, and its header. The end of a flight flushes some out early."""
    last_ns = run.batches[-1][0] - 10**8
    images = [(each.seen_s, each.header) for each in run.products if each.topic == b"image"]
    return [(seen_s, header) for seen_s, header in images if header["t_ns"] < last_ns]


def _aperture_s(header: dict[str, Any]) -> float:
    return max(header["t_ns"] - (header.get("beam_t_ns") or header["t_ns"]), 0) / 1e9


def _longest_aperture_s(run: ObservedRun) -> float:
    """All of it, of which half follows the beam's centre. Infinite if none was completed."""
    return 2 * max((_aperture_s(header) for _, header in _lines(run)), default=math.inf)


def fix_waits_s(messages: list[ScheduledMessage], t_ns: list[int], offset_s: float) -> np.ndarray:
    """How long after each pulse a fix at least as new is sent. Processed pulses carry their own path."""
    pulses = [(each.last_pulse_ns, each.due_s) for each in messages if each.topic == b"pulses"]
    offset_ns = round(offset_s * 1e9)
    fixes = [(each.header["t_ns"] - offset_ns, each.due_s) for each in messages if each.topic == b"gps"]
    if not (pulses and fixes):
        return np.zeros(len(t_ns))

    def due_s(pairs: list[tuple[Any, float]]) -> np.ndarray:
        times_ns, dues_s = map(np.array, zip(*pairs, strict=True))
        return dues_s[np.minimum(np.searchsorted(times_ns, t_ns), len(pairs) - 1)]

    return np.maximum(due_s(fixes) - due_s(pulses), 0)


def _latencies(
    messages: list[ScheduledMessage], run: ObservedRun, is_live: bool, job: ProcessorJob, limits: SizingLimits
) -> Iterator[BenchmarkFigure]:
    """A run that is not live gives only the parts that no processor could do without."""
    lines = _lines(run)
    t_ns = [header["t_ns"] for _, header in lines]
    aperture_s = np.array([_aperture_s(header) for _, header in lines])
    fixes_s = fix_waits_s(messages, t_ns, job.settings.time_offset_s)
    delays_s = np.array([seen_s for seen_s, _ in lines]) - run.sent_s(t_ns) if is_live else np.nan * fixes_s
    limit_ms = None if limits.latency_s is None else 1e3 * limits.latency_s
    for name, values_s, percent, target_ms in (
        ("from the beam's centre: median", aperture_s + delays_s, 50, None),
        ("forced by the aperture: median", aperture_s, 50, None),
        ("forced by the fixes: median", fixes_s, 50, None),
        ("added by the processor: median", delays_s - fixes_s, 50, None),
        ("added by the processor: p99", delays_s - fixes_s, 99, None),
        ("from a line's last pulse: p99", delays_s, 99, limit_ms),
    ):
        value_s = np.percentile(values_s, percent, method="higher") if lines else math.nan
        yield figure(f"latency {name}", "ms", 1e3 * value_s, "lower", target_ms)
