"""Autofocus of the Ku radar: by contrast after the flight, by map drift during it, and without harm."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from onboard._offline.stripmap.estimate import Method
from onboard._qualification.echoes import REAL_GPS, PrefilteredFlight, draw_cuts, median, refocuser
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.score import PointResponse, rms
from onboard._qualification.trial import FlightTrials, ScenarioTable
from onboard._settings import Settings
from onboard._stages.autofocus import Autofocus
from onboard._stages.autofocus.looks import LookTiming, seconds
from onboard.pipeline._builtin import Context

_FINE = Settings(resolution_m=1, looks=1, pixel_m=0.375)
_METHODS: tuple[Method, ...] = ("contrast", "map-drift")


def scenario(kind: str, duration_s: float, seed: int) -> ScenarioTable:
    """Moderate turbulence and a real GPS, with a reflector every 75 m at each of three ranges."""
    along_m = np.arange(100, 50 * duration_s - 99, 75.0)
    return {
        "seed": seed,
        "duration_s": duration_s,
        "flight": {"turbulence": "moderate"},
        "scene": {"kind": kind, "traffic_per_km": 1.5 * (kind == "landscape")},
        "navigation": REAL_GPS,
        "reflectors": [{"along_m": along_m, "across_m": [1300, 2100, 2900], "rcs_m2": 300, "clear_m": 16}],
    }


def _over_land(trials: FlightTrials) -> PrefilteredFlight:
    duration_s = 10 if trials.quick else 24
    return PrefilteredFlight.fly(trials, "autofocus", scenario("landscape", duration_s, seed=0))


@row(
    "contrast",
    "Autofocus by contrast",
    paper="0.05 m/s² (Vavriv 2006)",
    order=121,
    group="autofocus",
    simulated=False,
)
def contrast(trials: FlightTrials) -> RowOutcome:
    """The Ku radar flies over the landscape in moderate turbulence. As in the paper, the navigation is
    made to know nothing of the accelerations across the track: it gives a straight line. Each estimate is
    held against the true mean over the three looks that it was made from, for every such aperture in
    the flight."""
    return accelerations(trials.once(_over_land))


def accelerations(echoes: PrefilteredFlight) -> RowOutcome:
    times_s, true = echoes.times_s[::4], echoes.true_path
    velocity_mps, start_m = np.polyfit(times_s, true(times_s), 1)
    heading = velocity_mps / np.linalg.norm(velocity_mps)
    line = CubicSpline(times_s, start_m + np.outer((true(times_s) - start_m) @ heading, heading))
    with refocuser(echoes.along(line).blocks) as straight:
        estimate = straight.estimate("contrast")
    half_s = 3 * LookTiming.of(estimate.leg.sensor, estimate.leg.speed_mps).hop_s
    middles_s = np.arange(times_s[0] + half_s, times_s[-1] - half_s, 0.05)
    ends_s, axes = (middles_s - half_s, middles_s + half_s), estimate.leg.poses[0].pose.axes[1:]
    true_mps2 = axes @ (true(ends_s[1], 1) - true(ends_s[0], 1)).T / (2 * half_s)
    ours_mps2 = np.zeros_like(true_mps2)
    if correction := estimate.correction:
        ours_mps2 = axes @ (correction.at(ends_s[1])[1] - correction.at(ends_s[0])[1]).T / (2 * half_s)
    names = ("horizontal", "vertical")

    def plot(canvas: Any) -> None:
        panels = canvas.subplots(2, sharex=True)
        for panel, name, truly, ours in zip(panels, names, true_mps2, ours_mps2, strict=True):
            panel.plot(middles_s, truly, "k", linewidth=1, label="true")
            panel.plot(middles_s, ours, linewidth=1, label="from the echoes")
            panel.set(ylabel=f"{name}, m/s²")
        panels[1].set(xlabel="time, s")
        canvas.legend(handles=panels[0].lines, loc="outside right upper")

    figures = [
        RowFigure(f"{name} acceleration's error, RMS", rms(errors_mps2), "m/s²", at_most=0.05)
        for name, errors_mps2 in zip(names, ours_mps2 - true_mps2, strict=True)
    ]
    themselves = RowFigure("the accelerations themselves, RMS", rms(true_mps2), "m/s²", at_least=0.1)
    return RowOutcome([*figures, themselves], plot)


def streamed(echoes: PrefilteredFlight) -> tuple[PrefilteredFlight, float, dict[str, Any]]:
    """What the live stage makes of the echoes, the longest that it held a pulse, and its figures."""
    stage, blocks, longest_s = Autofocus(Context()), [], 0.0
    for block in echoes.blocks:
        for released in stage.process(block):
            blocks.append(released)
            longest_s = max(longest_s, float(seconds(block)[-1] - seconds(released)[-1]))
    return PrefilteredFlight([*blocks, *stage.finish()], echoes.truth), longest_s, stage.gauges()


def _points(echoes: PrefilteredFlight) -> list[PointResponse]:
    with refocuser(echoes.blocks) as stored:
        picture, _ = stored.image("contrast", _FINE)
    return echoes.points(picture, echoes.truth.first_crossings(margin_s=1), reach_m=8)


@row("autofocus-live", "Autofocus in flight", order=122, group="autofocus", quick=False, simulated=False)
def live(trials: FlightTrials) -> RowOutcome:
    """The same flight, with the realistic GPS, is imaged at 1 m with one look: without autofocus, through
    the live stage, and along the true path. The figures are medians over reflectors at three ranges, too
    few for the stage to act on without the land's own texture. For the CPU time, the whole chain with
    autofocus at 1 m then takes a flight at 100 m/s, which is 20 kHz; two cores give it 2 s of CPU a
    second, and one stage can use 1 s."""
    outcome = sharpness(trials.once(_over_land))
    fast = scenario("landscape", 8, seed=1) | {"flight": {"turbulence": "moderate", "speed_mps": 100}}
    summary = trials.fly("autofocus-pace", fast, Settings(resolution_m=1, looks=1, autofocus=True)).summary
    loads = [stage["cpu_s"] / summary["data_s"] for stage in summary["stages"].values()]
    cpu_times = [
        RowFigure("CPU a second at 20 kHz, all stages", sum(loads), "s", at_most=2),
        RowFigure("CPU a second at 20 kHz, the busiest stage", max(loads), "s", at_most=1),
    ]
    return RowOutcome(outcome.figures + cpu_times, outcome.plot)


def sharpness(echoes: PrefilteredFlight) -> RowOutcome:
    focused, latency_s, _ = streamed(echoes)
    runs = {"without": echoes, "with autofocus": focused, "true path": echoes.along(echoes.true_path)}
    points = {name: _points(each) for name, each in runs.items()}
    _, ours_m, perfect_m = (median(each, lambda p: p.along.width) for each in points.values())
    plain_db, ours_db, _ = (median(each, lambda p: p.along.pslr_db) for each in points.values())

    def plot(canvas: Any) -> None:
        cuts, ratios = canvas.subplots(1, 2)
        for name, each in points.items():
            draw_cuts(cuts, each, name)
            ratios.ecdf([p.along.pslr_db for p in each], linewidth=1)
        cuts.set(ylabel="median response, dB")
        ratios.set(xlabel="PSLR, dB", ylabel="share of the reflectors")
        canvas.legend(loc="outside right upper")

    wider = 100 * (ours_m / perfect_m - 1)
    figures = [
        RowFigure("resolution over that of perfect navigation", wider, "%", at_most=15),
        RowFigure("PSLR", ours_db, "dB", at_most=-20),
        RowFigure("PSLR gained", plain_db - ours_db, "dB", at_least=3),
        RowFigure("added latency, longest", latency_s, "s", at_most=2),
    ]
    return RowOutcome(figures, plot)


@row("autofocus-harm", "Strip-map autofocus does no harm", order=124, group="autofocus", simulated=False)
def harmless(trials: FlightTrials) -> RowOutcome:
    """Contrast, map drift and the live stage each get three flights: the landscape along its true path,
    and water and a featureless field with the realistic GPS. Where one changes the path at all, the
    reflectors are imaged at 1 m before and after, and the worst change counts."""
    land, duration_s = trials.once(_over_land), 5 if trials.quick else 12
    scenes = {"focused": land.along(land.true_path)}
    for seed, (name, kind) in enumerate((("water", "water"), ("field", "uniform")), start=2):
        scenes[name] = PrefilteredFlight.fly(trials, f"autofocus-{name}", scenario(kind, duration_s, seed))
    return harm(scenes)


def harm(scenes: dict[str, PrefilteredFlight]) -> RowOutcome:
    claims, changes = 0, {}
    for name, echoes in scenes.items():
        focused, _, figures = streamed(echoes)
        claims += figures["corrected_share"] > 0
        changes[f"{name}\nlive"] = _change(echoes, focused)
        with refocuser(echoes.blocks) as stored:
            for method in _METHODS:
                correction = stored.estimate(method).correction
                claims += correction is not None
                changes[f"{name}\n{method}"] = _change(echoes, echoes.corrected(correction))
    widths, shifts = np.array(list(changes.values())).T

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.plot(list(changes), widths / 2, "o", label="resolution, of 2%")
        panel.plot(list(changes), shifts / 0.5, "x", label="position, of half a pixel")
        panel.axhline(1, color="k", linewidth=1)
        panel.set(ylabel="change, as a share of its limit")
        panel.legend()

    limits = [
        RowFigure("change of resolution, worst", widths.max(), "%", at_most=2),
        RowFigure("change of position, worst", shifts.max(), "pixels", at_most=0.5),
        RowFigure("runs that claim an error", claims, at_most=0),
    ]
    return RowOutcome(limits, plot)


def _change(before: PrefilteredFlight, after: PrefilteredFlight) -> tuple[float, float]:
    """The worst change of a reflector's width, in percent, and of its place, in pixels."""
    pairs = zip(before.blocks, after.blocks, strict=True)
    if all(np.array_equal(np.asarray(a.position_m), np.asarray(b.position_m)) for a, b in pairs):
        return 0.0, 0.0
    earlier = {each.truth.id: each for each in _points(before)}
    points = [(earlier[each.truth.id], each) for each in _points(after) if each.truth.id in earlier]
    width = max(abs(b.along.width / a.along.width - 1) for a, b in points)
    shift_m = max(float(np.linalg.norm(b.offset_m - a.offset_m)) for a, b in points)
    return 100 * width, shift_m / (_FINE.resolution_m / 2)
