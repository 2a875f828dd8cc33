"""Resolutions that an ordinary GPS cannot give by itself, flown with it and with live autofocus."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._qualification.allowance import Allowance
from onboard._qualification.echoes import REAL_GPS, draw_cuts
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.rows.image_points import REFLECTOR, points
from onboard._qualification.score import PointResponse, rms
from onboard._qualification.trial import FlightTrials
from onboard._qualification.truth import Truth
from onboard._settings import Settings


def _flown(trials: FlightTrials, base: str, seed: int, settings: Settings) -> RowOutcome:
    scenario = {
        "base": base,
        "seed": seed,
        "duration_s": 20,
        "flight": {"turbulence": "light"},
        "scene": {"kind": "landscape"},
        "navigation": REAL_GPS,
        "reflectors": [REFLECTOR | {"at_s": [5, 7.5, 10, 12.5, 15], "swath": [0.1, 0.5, 0.9]}],
    }
    plain, ours = trials.fly_each(f"{base}-gps", scenario, [settings, replace(settings, autofocus=True)])
    return focus_and_place(points(plain), points(ours), settings.resolution_m, ours.truth)


def focus_and_place(
    before: list[PointResponse], after: list[PointResponse], asked_m: float, truth: Truth
) -> RowOutcome:
    """Of the same reflectors, without autofocus and with it."""
    allowance, cases = Allowance.of(truth), {"without": before, "with autofocus": after}
    plain_m, widths_m = (np.array([each.along.width for each in case]) for case in cases.values())
    plain_error_m, error_m = (rms([each.error_m for each in case]) for case in cases.values())

    def plot(canvas: Any) -> None:
        cuts, widths = canvas.subplots(1, 2)
        widths.axhspan(0.9 * asked_m, 1.1 * asked_m, color="0.9")
        for (name, case), each_m in zip(cases.items(), (plain_m, widths_m), strict=True):
            draw_cuts(cuts, case, name)
            widths.plot([each.truth.t_s for each in case], each_m, "o")
        cuts.set(ylabel="median response, dB")
        widths.set(xlabel="time in the beam's centre, s", ylabel="width along the track, m")
        cuts.legend()

    worst_m = widths_m[np.abs(widths_m - asked_m).argmax()]
    figures = [
        RowFigure("along the track", worst_m, "m", at_least=0.9 * asked_m, at_most=1.1 * asked_m),
        RowFigure("the same without autofocus", plain_m.max(), "m"),
        RowFigure("map error, RMS", error_m, "m", at_most=allowance.map_m()),
        RowFigure("what autofocus adds to it", error_m - plain_error_m, "m", at_most=allowance.along_m(0)),
    ]
    return RowOutcome(figures, plot)


@row("ku-gps", "Ku at 1 m with an ordinary GPS", order=141, quick=False, simulated=False)
def ku(trials: FlightTrials) -> RowOutcome:
    """The Ku radar flies for 20 s over the landscape and its traffic in light turbulence, with the realistic
    GPS and altimeter, and is imaged at 1 m with one look, with live autofocus and without. The width is
    that of fifteen reflectors' that is furthest from what was asked. The map's limit is
    1.5·√(2σp² + (R·σv/v)² + (σh·cot θ)²), and autofocus may add no more to the map's error than the
    fixes' own noise along the track, 1.5·√(σp² + (R·σv/v)²)."""
    return _flown(trials, "ku", 30, Settings(resolution_m=1, looks=1, pixel_m=0.375))


@row("horn-gps", "The horn's 45 looks with an ordinary GPS", order=142, quick=False, simulated=False)
def horn(trials: FlightTrials) -> RowOutcome:
    """As for Ku at 1 m, with the 8° horn at 3 m and 45 looks, which must coincide for up to 8 s."""
    return _flown(trials, "ku-horn", 31, Settings(resolution_m=3, looks=45, pixel_m=1.25))


@row("x-band-gps", "X band at 2 m with an ordinary GPS", order=143, quick=False, simulated=False)
def x_band(trials: FlightTrials) -> RowOutcome:
    """As for Ku at 1 m, with the X-band radar at 2 m and 15 looks, and velocities good to 0.05 m/s."""
    return _flown(trials, "x-band", 32, Settings(resolution_m=2, looks=15, pixel_m=0.8))
