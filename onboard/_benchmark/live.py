"""What a consumer sees when the sender never waits: latency, and the highest pulse rate.

Latency runs from sending the message that held the pulse at a product's `t_ns` to receiving the product. A
detection counts from its target's own `t_ns`, when the beam crossed it. With under 100 products, p99 is the
maximum. The sustained rate is found by sending a looped flight faster than it was flown: a trial holds if no
pulse is lost, the sender keeps to its schedule, and the lines' latency does not grow.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from onboard._benchmark import playback
from onboard._benchmark.figures import Curve, PartResult, Plot, figure
from onboard._benchmark.harness import ObservedRun, ReceivedProduct
from onboard._benchmark.workloads import BUSY_KU, FAST_KU, BenchmarkSetup

_FAST, _SLOW, _CROSSING = "detections", "detections below 6 m/s", "lines, from the beam's centre"
_TARGETS_MS = {"lines": 300, _CROSSING: None, "attitude": 200, _FAST: 1000, _SLOW: 2500}
_SLOW_MPS = 6.0
_SETTLING_S = 1.0  # of flight, in which the filters are designed and the first pages are touched
_TRIAL_S = 4.0
_SLIP_S = 0.1  # how much further behind a trial may end than it was at first
_FIRST_STEP, _PRECISION, _MOST_TRIALS = 1.2, 1.05, 8


def latency(setup: BenchmarkSetup) -> PartResult:
    """Live at 20 kHz, with GPS 100 ms late."""
    run = setup.fly(setup.messages(BUSY_KU), real_time_factor=1)
    lost = run.summary["pulses_lost"]
    figures, curves, start_ms = [figure("pulses lost, live at 20 kHz", "", lost, "lower", 0)], [], []
    found = latencies(run)
    for name, target_ms in _TARGETS_MS.items():
        times_s, delays_s = found[name]
        settled_ms = 1e3 * delays_s[times_s >= _SETTLING_S]
        for words, percent, target in (("median", 50, None), ("p99", 99, target_ms), ("maximum", 100, None)):
            figures.append(
                figure(f"{name}: {words}", "ms", _percentile(settled_ms, percent), "lower", target)
            )
        figures.append(figure(f"{name}: count", "", len(settled_ms)))
        curves.append(Curve(name, times_s.tolist(), (1e3 * delays_s).tolist()))
        if name in ("lines", "attitude"):
            start_ms += (1e3 * delays_s[times_s < _SETTLING_S]).tolist()
    worst_ms = max(start_ms, default=math.nan)
    figures.append(figure("lines and attitude of the first second: maximum", "ms", worst_ms, "lower"))
    return PartResult(figures, Plot("time of the pulse, s", "latency, ms", curves, joined=False))


def autofocus(setup: BenchmarkSetup) -> PartResult:
    """Live at 20 kHz and 1 m, with and without the autofocus stage."""
    messages, flags = setup.messages(BUSY_KU), ["--resolution", "1", "--looks", "1"]
    runs = {
        "without": setup.fly(messages, flags, real_time_factor=1),
        "with autofocus": setup.fly(messages, [*flags, "--autofocus"], real_time_factor=1),
    }
    lines = {name: latencies(run)["lines"] for name, run in runs.items()}
    plain_s, ours_s = (delays_s for _, delays_s in lines.values())
    added_ms = 1e3 * (ours_s.max() - np.median(plain_s)) if len(plain_s) and len(ours_s) else math.nan
    summary = runs["with autofocus"].summary
    figures = [
        figure("pulses lost with autofocus, live at 20 kHz", "", summary["pulses_lost"], "lower", 0),
        figure("latency that autofocus adds to a line, at most", "ms", added_ms, "lower", 2000),
        figure("CPU time a second, all processes", "s", summary["cpu_s"] / summary["data_s"], "lower"),
    ]
    curves = [Curve(name, at_s.tolist(), (1e3 * by_s).tolist()) for name, (at_s, by_s) in lines.items()]
    return PartResult(figures, Plot("time of the pulse, s", "latency of lines, ms", curves, joined=False))


def latencies(run: ObservedRun) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each kind of product: when its pulse was sent, from the first, and how much later it came.

    What came after the last pulse is left out: the end of a flight flushes products out early.
    """
    events = defaultdict(list)
    for product in run.products:
        if product.seen_s <= run.batches[-1][1]:
            for name, t_ns in _described(product):
                events[name].append((t_ns, product.seen_s))
    found = {}
    for name in _TARGETS_MS:
        sent_s = run.sent_s([t_ns for t_ns, _ in events[name]])
        seen_s = np.array([seen_s for _, seen_s in events[name]])
        found[name] = sent_s - run.batches[0][1], seen_s - sent_s
    return found


def _described(product: ReceivedProduct) -> Iterator[tuple[str, int]]:
    header = product.header
    if product.topic == b"attitude":
        yield "attitude", header["t_ns"]
    elif product.topic == b"image":
        yield from [("lines", header["t_ns"])] * header["lines"]
        if "beam_t_ns" in header:
            yield from [(_CROSSING, header["beam_t_ns"])] * header["lines"]
    else:
        for target in header["targets"]:
            yield _SLOW if abs(target["radial_mps"]) < _SLOW_MPS else _FAST, target["t_ns"]


def prompt_p99_ms(setup: BenchmarkSetup, rate_khz: float) -> dict[str, float]:
    """Of lines and of attitude after the first second, live at a pulse rate, with prompt fixes at 100 Hz."""
    messages = setup.messages(FAST_KU)
    factor = 1e3 * rate_khz / playback.pulse_rate_hz(messages)
    flight = playback.looped(messages, factor * setup.size(10, 2), prompt=True)
    found = latencies(setup.fly(flight, real_time_factor=factor))
    settled_s = {name: found[name][1][found[name][0] >= _SETTLING_S] for name in ("lines", "attitude")}
    return {name: 1e3 * _percentile(delays_s, 99) for name, delays_s in settled_s.items()}


def _percentile(values: np.ndarray, percent: float) -> float:
    return float(np.percentile(values, percent, method="higher")) if len(values) else math.nan


def rate(setup: BenchmarkSetup) -> PartResult:
    """The highest pulse rate that a live sender can keep up without loss or a growing backlog."""
    messages, curves = setup.messages(FAST_KU), []
    rate_khz, trial_s = playback.pulse_rate_hz(messages) / 1e3, setup.size(_TRIAL_S, 0.5)

    def sustains(factor: float) -> bool:
        run = setup.fly(playback.looped(messages, factor * trial_s), real_time_factor=factor)
        times_s, delays_s = latencies(run)["lines"]
        early = delays_s[(times_s > 0.15 * trial_s) & (times_s < 0.4 * trial_s)]
        late = delays_s[(times_s > 0.7 * trial_s) & (times_s < trial_s)]
        steady = len(early) > 0 and len(late) > 0 and np.median(late) - np.median(early) < _SLIP_S
        held = bool(steady and not run.summary["pulses_lost"] and run.late_s < _SLIP_S)
        label = f"{factor * rate_khz:.1f} kHz: {'held' if held else 'failed'}"
        curves.append(Curve(label, times_s.tolist(), (1e3 * delays_s).tolist()))
        return held

    lossless = setup.fly(playback.looped(messages, setup.size(8, 2))).summary
    factor = highest(sustains, 0.9 * lossless["data_s"] / lossless["wall_s"], setup.size(_MOST_TRIALS, 1))
    figures = [figure("highest sustained pulse rate, live", "kHz", factor * rate_khz, "higher")]
    return PartResult(figures, Plot("time since the first pulse, s", "latency of lines, ms", curves))


def highest(holds: Callable[[float], bool], guess: float, trials: int) -> float:
    """The highest value that was seen to hold, or NaN. It widens its steps until it can bisect."""
    low, high, value, step = 0.0, math.inf, guess, _FIRST_STEP
    for _ in range(trials):
        low, high = (value, high) if holds(value) else (low, value)
        if low and high <= _PRECISION * low:
            break
        if low and high < math.inf:
            value = math.sqrt(low * high)
        else:
            value, step = low * step if low else high / step, step**1.5
    return low or math.nan
