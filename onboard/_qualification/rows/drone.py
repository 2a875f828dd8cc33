"""An FMCW radar on a multicopter, which leans and wanders: the scenario `drone`, imaged at 0.3 m."""

import math
from typing import Any

import numpy as np

from onboard._qualification.echoes import draw_cuts
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.score import PointResponse, point, rms
from onboard._qualification.trial import FlightTrials, ProcessedFlight, ScenarioTable
from onboard._settings import Settings

_FINE = Settings(resolution_m=0.3, looks=1, pixel_m=0.1)
_CLEAR_M, _REACH_M = 6.0, 4.0
_REFLECTOR = {"rcs_m2": 100, "clear_m": _CLEAR_M}
_OTHERS: dict[str, ScenarioTable] = {
    "left, down, complex": {
        "radar": {"look": "left", "format": "ci16", "sample_rate_hz": 5e5, "waveform": {"slope": "down"}},
    },
    "yawed by 20°": {"flight": {"yaw_deg": 20, "heading_deg": 250}, "radar": {"mount_deg": [4, 6, 0]}},
    "at 50 m/s": {
        "duration_s": 3,
        "flight": {"airframe": "fixed_wing", "speed_mps": 50, "height_m": 300, "turbulence": "light"},
        "radar": {
            "sample_rate_hz": 6e6,
            "prf_hz": 1400,
            "az_beamwidth_deg": 15,
            "gain_db": 16,
            "noise_counts": 2,
        }
        | {"waveform": {"duration_s": 7e-4}},
    },
}


def _scenario(duration_s: float, kind: str, perfect: bool) -> ScenarioTable:
    return {
        "base": "drone",
        "duration_s": duration_s,
        "scene": {"kind": kind},
        "navigation": {"perfect": perfect, "roll": False},
        "reflectors": [_REFLECTOR | {"at_s": duration_s / 2, "swath": [0.15, 0.5, 0.85]}],
    }


def _points(flight: ProcessedFlight) -> list[PointResponse]:
    return [point(flight.picture, flight.truth, each, _REACH_M) for each in flight.truth.first_crossings()]


def _width_figure(points: list[PointResponse], name: str, at_most: float) -> RowFigure:
    widths_m = np.array([each.along.width for each in points])
    return RowFigure(name, widths_m[np.abs(widths_m - 0.3).argmax()], "m", at_least=0.27, at_most=at_most)


def _focus(points: list[PointResponse], case: str = "") -> list[RowFigure]:
    """Each figure is the worst reflector's."""
    return [
        _width_figure(points, f"{case}along the track", 0.33),
        RowFigure(f"{case}in slant range", max(each.slant_width_m for each in points), "m", at_most=0.75),
        RowFigure(
            f"{case}PSLR along the track", max(each.along.pslr_db for each in points), "dB", at_most=-30
        ),
        RowFigure(f"{case}PSLR in range", max(each.across.pslr_db for each in points), "dB", at_most=-30),
        RowFigure(f"{case}map error", max(each.error_m for each in points), "m", at_most=0.1),
    ]


def _cuts_plot(cases: dict[str, list[PointResponse]]) -> Any:
    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        for name, points in cases.items():
            draw_cuts(panel, points, name)
        panel.set(ylabel="median response, dB")
        panel.legend()

    return plot


@row("drone", "FMCW on a multicopter", order=130, simulated=False)
def drone(trials: FlightTrials) -> RowOutcome:
    """The scenario drone, with real samples, leakage and exact navigation, flies over uniform ground and
    three reflectors, and is imaged at 0.3 m with one look. Widths, sidelobes and places are the worst
    reflector's. The ground's level is its mean beside each, over 6 m along the track by 15 m across
    it, and the worst of the three counts."""
    return calibrated_focus(trials.fly("drone", _scenario(6 if trials.quick else 12, "uniform", True), _FINE))


def calibrated_focus(flight: ProcessedFlight) -> RowOutcome:
    points, truth, errors_db = _points(flight), flight.truth, []
    steps_m = np.mgrid[-3:3:0.1, _CLEAR_M + 2 : _CLEAR_M + 17 : 0.1].reshape(2, -1).T
    for each in points:
        ground_m = each.truth.position_m + steps_m @ truth.pose(each.truth.t_s).axes[:2]
        errors_db.append(10 * math.log10(flight.picture.at(ground_m).mean()) - truth.facts["sigma0_db"])
    level = RowFigure("σ⁰'s error", float(np.abs(errors_db).max()), "dB", at_most=1)
    return RowOutcome([*_focus(points), level], _cuts_plot({"drone": points}))


@row("fmcw", "Other FMCW radars and flights", order=131, quick=False, simulated=False)
def others(trials: FlightTrials) -> RowOutcome:
    """As for the multicopter, without the ground: looking left with complex samples of a falling sweep;
    with the nose 20° off the track and the antenna turned on the airframe; and on an aeroplane, 300 m up."""
    cases = {}
    for number, (name, changes) in enumerate(_OTHERS.items()):
        scenario = _scenario(changes.get("duration_s", 8), "empty", True) | changes | {"seed": number}
        cases[name] = _points(trials.fly(f"fmcw-{number}", scenario, _FINE))
    figures = [figure for name, points in cases.items() for figure in _focus(points, f"{name}: ")]
    return RowOutcome(figures, _cuts_plot(cases))


@row("drone-gps", "A multicopter with an ordinary GPS", order=132, quick=False, simulated=False)
def with_gps(trials: FlightTrials) -> RowOutcome:
    """The same radar flies for 24 s over the town with an autopilot's errors: 1.5 m, 0.05 m/s, 0.5° of tilt
    and 1° of heading. It is imaged at 0.3 m with one look, with and without live autofocus. Widths and
    sidelobes are the worst of nine reflectors'. The map's limit is 1.5 times the RMS that the GPS's own
    errors of position and velocity make at the far edge."""
    scenario = _scenario(24, "town", False)
    # Fixed on the ground: placed under a beam that swings, two could be taken for each other.
    scenario["reflectors"] = [_REFLECTOR | {"along_m": [42, 72, 102], "across_m": [75, 150, 210]}]
    focused = Settings(resolution_m=0.3, looks=1, pixel_m=0.1, autofocus=True)
    plain, ours = trials.fly_each("drone-gps", scenario, [_FINE, focused])
    before, after, truth = _points(plain), _points(ours), ours.truth
    errors, far_m = truth.scenario["navigation"], float(truth.ranges_m(1))
    drift_m = far_m * errors["velocity_sigma_mps"] / truth.scenario["flight"]["speed_mps"]
    limit_m = round(1.5 * math.sqrt(2 * errors["position_sigma_m"] ** 2 + drift_m**2), 1)
    figures = [
        _width_figure(after, "along the track", 0.35),
        RowFigure("PSLR along the track", max(each.along.pslr_db for each in after), "dB", at_most=-18),
        RowFigure("map error, RMS", rms([each.error_m for each in after]), "m", at_most=limit_m),
        RowFigure("along the track without autofocus", max(each.along.width for each in before), "m"),
        RowFigure("map error without autofocus, RMS", rms([each.error_m for each in before]), "m"),
    ]
    return RowOutcome(figures, _cuts_plot({"without": before, "with autofocus": after}))
