"""What the image makes of corner reflectors: their widths, their sidelobes and their places."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from onboard._errors import OnboardError
from onboard._qualification.allowance import Allowance
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.score import PointResponse, point, rms
from onboard._qualification.trial import FlightTrials, ProcessedFlight
from onboard._settings import Settings
from onboard.measure import Cut

REFLECTOR = {"rcs_m2": 2000, "clear_m": 12}
_RANGE_REACH_M, _ALONG_REACH_M, _STEP_M = 800.0, 30.0, 0.25


def points(flight: ProcessedFlight, margin_s: float = 0) -> list[PointResponse]:
    return [point(flight.picture, flight.truth, each) for each in flight.truth.first_crossings(margin_s)]


def width_limit_m(flight: ProcessedFlight) -> float:
    """Without autofocus, for as many looks as the beam gave."""
    looks = flight.summary["stages"]["synthesis"]["looks"]
    return Allowance.of(flight.truth).width_m(flight.settings.resolution_m, looks)


def _steady_flights(trials: FlightTrials) -> dict[float, ProcessedFlight]:
    """By the resolution asked."""
    asked_m = (1, 3, 6) if trials.quick else (1, 2, 3, 4, 5, 6)
    scenario = {"duration_s": 2.4, "reflectors": [REFLECTOR | {"at_s": 1.2, "swath": [0.05, 0.5, 0.95]}]}
    settings = [Settings(resolution_m=each, pixel_m=min(each / 3, 1)) for each in asked_m]
    return dict(zip(asked_m, trials.fly_each("resolution", scenario, settings), strict=True))


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-9))


@row("slant-resolution", "Slant resolution", paper="3 m (Vavriv 2006)", order=10, group="resolution")
def slant_resolution(trials: FlightTrials) -> RowOutcome:
    """Reflectors near, in the middle of and far in the swath, in calm air, with the default filter. Each
    one's width in image.tif at −3 dB, across the track, is turned into slant range."""
    found = points(trials.once(_steady_flights)[3])

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        for each in found:
            label = f"at {each.truth.range_m:.0f} m: {each.slant_width_m:.2f} m"
            panel.plot(each.across.offsets * each.slant, _decibels(each.across.power), label=label)
        panel.axhline(-3, color="0.6", linewidth=1)
        panel.set(xlabel="slant range from the peak, m", ylabel="dB", xlim=(-6, 6), ylim=(-20, 1))
        panel.legend()

    return RowOutcome([RowFigure("widest", max(each.slant_width_m for each in found), "m", at_most=3)], plot)


@row(
    "along-resolution",
    "Along-track resolution",
    paper="1 to 6 m, as asked (Vavriv 2006)",
    order=20,
    group="resolution",
)
def along_resolution(trials: FlightTrials) -> RowOutcome:
    """The same echoes, processed for each whole resolution from 1 to 6 m (the quick run takes 1, 3 and
    6), with the default three looks or as many as the beam gives. Each figure is the width at −3 dB, of
    the three reflectors', that is furthest from what was asked."""
    flights = trials.once(_steady_flights)
    widths_m = {asked: [each.along.width for each in points(flight)] for asked, flight in flights.items()}

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.axhspan(-10, 10, color="0.9")
        errors = [100 * (np.divide(widths, asked) - 1) for asked, widths in widths_m.items()]
        panel.plot(list(widths_m), errors, "o-", label=["near", "middle", "far"])
        panel.set(xlabel="resolution asked, m", ylabel="width over that asked, %")
        panel.legend()

    figures = []
    for asked, widths in widths_m.items():
        worst_m = widths[np.abs(np.subtract(widths, asked)).argmax()]
        figures.append(
            RowFigure(
                f"asked {asked} m", worst_m, "m", at_least=0.9 * asked, at_most=width_limit_m(flights[asked])
            )
        )
    return RowOutcome(figures, plot)


@row("sidelobes", "PSLR and ISLR", paper="−30 and −27 dB (Vavriv 2006)", order=30)
def sidelobes(trials: FlightTrials) -> RowOutcome:
    """One reflector in the middle of a swath of 1,100 gates, with receiver noise but no ground, whose
    speckle would bury the sidelobes. Cuts through image.tif, at 3 m with three looks, reach ±800 m in
    slant range and ±30 m along the track. The limits in range need the long compression filter
    (--range-filter long); the default filter's figures stand beside them."""
    scenario = {
        "duration_s": 2.4,
        "radar": {"gates": 1100},
        "scene": {"kind": "empty"},
        "reflectors": [{"at_s": 1.2, "swath": 0.5, "rcs_m2": 20_000}],
    }
    settings = [Settings(pixel_m=0.5, range_filter="long"), Settings(pixel_m=0.5)]
    (long, along), (short, _) = map(_long_cuts, trials.fly_each("sidelobes", scenario, settings))

    def plot(canvas: Any) -> None:
        left, right = canvas.subplots(1, 2, sharey=True, width_ratios=(2, 1))
        for cut, label in ((short, "default filter"), (long, "long filter")):
            left.plot(cut.offsets, _decibels(cut.power), linewidth=0.6, label=label)
        right.plot(along.offsets, _decibels(along.power), "C1", linewidth=1)
        left.set(xlabel="slant range from the peak, m", ylabel="dB", ylim=(-70, 2))
        right.set(xlabel="along the track, m")
        left.legend()

    figures = [
        RowFigure("PSLR in range, long filter", long.pslr_db, "dB", at_most=-35),
        RowFigure("ISLR in range, long filter", long.islr_db, "dB", at_most=-27),
        RowFigure("PSLR along the track", along.pslr_db, "dB", at_most=-35),
        RowFigure("ISLR along the track", along.islr_db, "dB", at_most=-27),
        RowFigure("PSLR in range, default filter", short.pslr_db, "dB"),
        RowFigure("ISLR in range, default filter", short.islr_db, "dB"),
    ]
    return RowOutcome(figures, plot)


def _long_cuts(flight: ProcessedFlight) -> tuple[Cut, Cut]:
    """Through the only reflector: in slant range, and along the track."""
    (found,), picture = points(flight), flight.picture
    pose, peak_m = flight.truth.pose(found.truth.t_s), found.truth.position_m
    _, aside_m, below_m = pose.axes @ (peak_m - pose.position_m)
    peak_m = peak_m + found.offset_m @ pose.axes[:2]

    def cut(steps_m: np.ndarray, axis: np.ndarray, reach_m: float) -> Cut:
        index = picture.index(peak_m + np.outer(steps_m, axis))
        power = map_coordinates(picture.power, index.T, order=1, cval=math.nan)
        if np.isnan(power).any():
            raise OnboardError(f"the image does not reach {reach_m:g} m to each side of the reflector")
        return _sampled_cut(power)

    ranges_m = math.hypot(aside_m, below_m) + np.arange(-_RANGE_REACH_M, _RANGE_REACH_M, _STEP_M)
    return (
        cut(np.sqrt(ranges_m**2 - below_m**2) - aside_m, pose.axes[1], _RANGE_REACH_M),
        cut(np.arange(-_ALONG_REACH_M, _ALONG_REACH_M, _STEP_M), pose.axes[0], _ALONG_REACH_M),
    )


def _sampled_cut(power: np.ndarray) -> Cut:
    """From samples `_STEP_M` apart as they are: Fourier interpolation would ring like the sidelobes."""
    peak = int(power.argmax())
    power, offsets_m = power / power[peak], (np.arange(len(power)) - peak) * _STEP_M
    before, after = (
        ((np.diff(side) > 0) & (side[:-1] < 0.5)).argmax() for side in (power[peak::-1], power[peak:])
    )
    main = np.zeros(len(power), bool)
    main[peak - before : peak + after + 1] = True
    pslr_db, islr_db = _decibels(np.array([power[~main].max(), power[~main].sum() / power[main].sum()]))
    return Cut(float(np.count_nonzero(power > 0.5) * _STEP_M), pslr_db, islr_db, offsets_m, power)


def rough_flight(trials: FlightTrials) -> ProcessedFlight:
    """A grid of reflectors on uniform ground, in moderate turbulence, with the default settings."""
    duration_s = 6 if trials.quick else 12
    # Fixed on the ground: placed under a beam that swings back, two could fall on one spot.
    grid = {"along_m": np.arange(0, 50 * duration_s + 1, 75), "across_m": np.linspace(1100, 3050, 5)}
    scenario = {
        "seed": 20,
        "duration_s": duration_s,
        "flight": {"turbulence": "moderate", "heading_deg": 57},
        "reflectors": [REFLECTOR | grid],
    }
    return trials.fly("rough", scenario)


@row("map-error", "A reflector grid's map error", order=100, group="rough")
def map_error(trials: FlightTrials) -> RowOutcome:
    """Five reflectors across the swath, every 75 m along it, in moderate turbulence, with the default
    settings. Each one's peak in image.tif is held against its true place, through the file's own
    georeferencing. All count that the beam first crosses over a second from the flight's ends. Nothing is
    fitted, and a reflector that is missing fails the row."""
    flight = trials.once(rough_flight)
    offsets_m = np.array([each.offset_m for each in points(flight, margin_s=1)])
    errors_m, limit_m = np.hypot(*offsets_m.T), Allowance.of(flight.truth).map_m(0.5)

    def plot(canvas: Any) -> None:
        panel, turn = canvas.subplots(), np.linspace(0, 2 * np.pi, 100)
        panel.fill(limit_m * np.cos(turn), limit_m * np.sin(turn), color="0.9", label=f"{limit_m} m")
        panel.plot(offsets_m[:, 1], offsets_m[:, 0], "o", label="reflectors")
        panel.set(xlabel="error across the track, m", ylabel="along it, m")
        panel.axis("equal")
        panel.legend()

    figures = [
        RowFigure(f"RMS of {len(errors_m)} reflectors", rms(errors_m), "m", at_most=limit_m),
        RowFigure("worst", errors_m.max(), "m"),
    ]
    return RowOutcome(figures, plot)
