"""What the image makes of uniform ground: its level, its bands and its speckle."""

import math
from typing import Any

import numpy as np

from onboard._geometry import beam
from onboard._qualification.allowance import Allowance
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.rows.image_points import REFLECTOR, points, rough_flight, width_limit_m
from onboard._qualification.score import rms
from onboard._qualification.trial import FlightTrials, ProcessedFlight
from onboard._settings import Settings
from onboard.measure import equivalent_looks

_STEP_M, _CLEAR_M = 1.5, 40.0
_SHARES = np.linspace(0.02, 0.98, 1200)  # of the swath
_PATCH_STEPS, _PATCHES_ACROSS = 10, 6


def _ground(flight: ProcessedFlight, from_s: float, to_s: float) -> np.ndarray:
    """The power (steps, shares) where a beam fixed at the mount's angles would pass; NaN near reflectors."""
    truth, route = flight.truth, flight.truth.scenario["flight"]
    angles_rad = math.radians(route["pitch_deg"]), math.radians(route["yaw_deg"])
    times_s, ranges_m = np.arange(from_s, to_s, _STEP_M / route["speed_mps"]), truth.ranges_m(_SHARES)
    pixels_m = np.array([beam.locate(truth.pose(t_s), *angles_rad, ranges_m, None) for t_s in times_s])
    power = flight.picture.at(pixels_m)
    for reflector in truth.reflectors:
        power[np.linalg.norm(pixels_m - reflector.position_m, axis=-1) < _CLEAR_M] = np.nan
    return power


def _excess_db(flight: ProcessedFlight, power: Any) -> Any:
    return 10 * np.log10(power) - flight.truth.facts["sigma0_db"]


def _show(panel: Any, flight: ProcessedFlight, power: np.ndarray, reach_db: float) -> None:
    extent = (0, len(power) * _STEP_M, *flight.truth.ranges_m(_SHARES[[0, -1]]))
    shown = _excess_db(flight, power.T)
    panel.imshow(shown, "gray", vmin=-reach_db, vmax=reach_db, extent=extent, origin="lower", aspect="auto")
    panel.set(xlabel="along the track, m", ylabel="range, m")


@row("banding", "Banding under a swinging beam", order=110)
def banding(trials: FlightTrials) -> RowOutcome:
    """The 1° beam yaws by ±2° every 10 s over uniform ground, so that at far range it stops and runs
    backward. The image, at 3 m with one look, is averaged in patches 15 m long and a sixth of the swath
    wide, over a whole swing (the quick run takes the half that holds the backward run). The figure is
    their spread, with their own speckle, about 0.25 dB, left in."""
    from_s, to_s = (2.5, 7.5) if trials.quick else (1.0, 11.0)
    scenario = {"seed": 21, "duration_s": to_s + 1.5, "flight": {"wobble": {"yaw_deg": [2, 10]}}}
    flight = trials.fly("banding", scenario, Settings(looks=1))
    power = _ground(flight, from_s, to_s)
    whole = power[: len(power) // _PATCH_STEPS * _PATCH_STEPS]
    patches = whole.reshape(-1, _PATCH_STEPS, _PATCHES_ACROSS, len(_SHARES) // _PATCHES_ACROSS)
    levels_db = _excess_db(flight, np.nanmean(patches, axis=(1, 3)))

    def plot(canvas: Any) -> None:
        left, right = canvas.subplots(1, 2)
        _show(left, flight, power, 8)
        right.axhspan(-0.5, 0.5, color="0.9")
        right.plot((np.arange(len(levels_db)) + 0.5) * _PATCH_STEPS * _STEP_M, levels_db, linewidth=1)
        right.set(xlabel="along the track, m", ylabel="each sixth over σ⁰, dB")

    figures = [
        RowFigure("spread of the patches, RMS", levels_db.std(), "dB", at_most=0.5),
        RowFigure("their mean over σ⁰", levels_db.mean(), "dB", at_least=-1, at_most=1),
        RowFigure("ground with no pixel", 100 * np.isnan(power).mean(), "%", at_most=0.1),
    ]
    return RowOutcome(figures, plot)


@row("sigma0", "σ⁰", order=120, group="rough")
def sigma0(trials: FlightTrials) -> RowOutcome:
    """The mean of image.tif, away from the reflectors, in each eighth of the swath, against the ground's
    true −15 dB. It is the flight of the map error, in moderate turbulence. Nothing is fitted: the scale
    comes from the radar's stated calibration alone."""
    flight = trials.once(rough_flight)
    power = _ground(flight, 1.5, flight.truth.duration_s - 1.5)
    eighths_db = _excess_db(flight, np.nanmean(power.reshape(len(power), 8, -1), axis=(0, 2)))

    def plot(canvas: Any) -> None:
        left, right = canvas.subplots(1, 2)
        _show(left, flight, power, 6)
        right.axhspan(-0.5, 0.5, color="0.9")
        right.plot(flight.truth.ranges_m(_SHARES.reshape(8, -1).mean(1)), eighths_db, "o-")
        right.set(xlabel="range, m", ylabel="image over σ⁰, dB")

    worst_db = eighths_db[np.abs(eighths_db).argmax()]
    whole_db = _excess_db(flight, np.nanmean(power))
    figures = [
        RowFigure("error, whole swath", whole_db, "dB", at_least=-0.5, at_most=0.5),
        RowFigure("error, worst eighth", worst_db, "dB", at_least=-0.5, at_most=0.5),
        RowFigure("ground measured", 100 * np.isfinite(power).mean(), "%", at_least=75),
    ]
    return RowOutcome(figures, plot)


def looks_in_theory(looks: int) -> float:
    """The equivalent number of equally bright looks under Hamming windows that overlap by half."""
    window = np.hamming(2001)
    shared = float(window[1000:] @ window[:1001] / (window @ window)) ** 2
    return looks / (1 + 2 * shared * (1 - 1 / looks))


def _many_looks(flight: ProcessedFlight, power: np.ndarray) -> list[RowFigure]:
    looks = flight.settings.looks
    theory, widest_m = looks_in_theory(looks), max(each.along.width for each in points(flight))
    low, high = round(0.85 * theory, 2), round(1.15 * theory, 2)
    return [
        RowFigure(f"equivalent looks of {looks}", equivalent_looks(power), at_least=low, at_most=high),
        RowFigure(f"resolution with {looks} looks", widest_m, "m", at_most=width_limit_m(flight)),
    ]


def _show_speckle(panel: Any, flight: ProcessedFlight, power: np.ndarray) -> None:
    from scipy.stats import gamma  # slow to import

    levels, looks = np.linspace(0, 3, 121), looks_in_theory(flight.settings.looks)
    seen = power[np.isfinite(power)]
    panel.hist(seen / seen.mean(), levels, density=True, color="0.7", label="image")
    panel.plot(levels, gamma.pdf(levels, looks, scale=1 / looks), "k", label=f"theory: {looks:.1f} looks")
    panel.set(xlabel="power over its mean", title=f"{flight.settings.looks} looks", yticks=[])
    panel.legend()


@row("horn", "The 8° horn", paper="3 and 45 looks at 3 m (Vavriv 2006)", order=130, quick=False)
def horn(trials: FlightTrials) -> RowOutcome:
    """The Ku radar with its 8° horn of 21 dB, in calm air, at 3 m. The equivalent number of looks is the
    squared mean over the variance, across the whole swath, where the flight gave every look. Theory is
    for Hamming windows that overlap by half; the simulator's evenly spread scatterers make speckle about a
    tenth smoother than that. Reflectors near and far show that the looks coincide."""
    scenario = {
        "seed": 22,
        "duration_s": 9.4,
        "radar": {"az_beamwidth_deg": 8, "gain_db": 21},
        "scene": {"clutter_nulls": 1, "points_per_m2": 2},
        "reflectors": [REFLECTOR | {"at_s": 4.7, "swath": [0.1, 0.9]}],
    }
    flights = trials.fly_each("horn", scenario, [Settings(looks=looks, pixel_m=1.25) for looks in (3, 45)])
    powers = [_ground(flight, 4.2, 5.2) for flight in flights]

    def plot(canvas: Any) -> None:
        for panel, flight, power in zip(canvas.subplots(1, 2), flights, powers, strict=True):
            _show_speckle(panel, flight, power)

    return RowOutcome([each for figures in map(_many_looks, flights, powers) for each in figures], plot)


@row("x-band", "X band, 2048 gates", paper="15 looks at 2 m (Bezvesilniy 2016)", order=140, quick=False)
def x_band(trials: FlightTrials) -> RowOutcome:
    """The X-band radar with its 10° beam, at its highest speed and lowest pulse rate, 80 m/s and 3 kHz,
    yawed by 25°. The Doppler centroid then lies beyond half the pulse rate over most of the swath, and
    no squint is told to the processor. Had it taken the wrong multiple of the pulse rate, the reflectors
    would be smeared and kilometres from their places. Looks are measured as for the horn."""
    scenario = {
        "base": "x-band",
        "seed": 23,
        "duration_s": 7.0,
        "radar": {"prf_hz": 3000},
        "flight": {"speed_mps": 80, "yaw_deg": 25, "turbulence": "calm"},
        "scene": {"kind": "uniform", "traffic_per_km": 0},
        "reflectors": [REFLECTOR | {"at_s": 3.5, "swath": [0.1, 0.5, 0.9]}],
    }
    flight = trials.fly("x-band", scenario, Settings(resolution_m=2, looks=15, pixel_m=0.8))
    power, truth = _ground(flight, 3.1, 3.9), flight.truth
    pose, radar = truth.pose(3.5), truth.scenario["radar"]
    lines_of_sight_m = (truth.footprint_m(3.5, _SHARES) - pose.position_m) @ pose.axes.T
    centroids = beam.centroids_hz(pose, lines_of_sight_m, radar["wavelength_m"]) / radar["prf_hz"]

    def plot(canvas: Any) -> None:
        left, right = canvas.subplots(1, 2)
        left.axhspan(0, 0.5, color="0.9", label="unambiguous")
        left.plot(truth.ranges_m(_SHARES), centroids, label="true centroid")
        left.set(xlabel="range, m", ylabel="Doppler over the pulse rate")
        left.legend()
        _show_speckle(right, flight, power)

    error_m = rms([each.error_m for each in points(flight)])
    map_error = RowFigure("map error, RMS", error_m, "m", at_most=Allowance.of(truth).map_m(0.5))
    return RowOutcome([*_many_looks(flight, power), map_error], plot)
