"""Moving targets: the slowest, their speeds and places, and false ones."""

import math
from typing import Any

import numpy as np

from onboard._qualification.allowance import Allowance
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.rows.attitude import COARSE
from onboard._qualification.score import MoverMatch, match_movers, rms
from onboard._qualification.trial import FlightTrials, ProcessedFlight
from onboard._qualification.truth import BeamCrossing

_SLOWEST_MPS = 0.54
_CLEAR_OF_ENDS_S = 1.5  # so that a mover's whole passage lies within the flight


def _places(trials: FlightTrials, duration_s: float, count: int, margin: float) -> list[dict[str, float]]:
    """Places for movers of 10 m²: evenly over the swath, at random times."""
    rng = np.random.default_rng([trials.options.seed, count])
    times_s = rng.uniform(_CLEAR_OF_ENDS_S, duration_s - _CLEAR_OF_ENDS_S, count)
    shares = np.linspace(margin, 1 - margin, count)
    return [{"at_s": t_s, "swath": share, "rcs_m2": 10} for t_s, share in zip(times_s, shares, strict=True)]


def _found(flight: ProcessedFlight, matches: list[MoverMatch]) -> tuple[list[BeamCrossing], np.ndarray]:
    """Each mover, and whether it was reported."""
    movers = list({mover.id: mover for mover in flight.truth.movers}.values())
    reported = {match.mover.id for match in matches if match.mover}
    return movers, np.array([mover.id in reported for mover in movers])


def _share_found(found: np.ndarray) -> RowFigure:
    return RowFigure(f"found, of {len(found)}", 100 * found.mean(), "%", at_least=90)


def _extra_tracks(matches: list[MoverMatch]) -> RowFigure:
    """Every track but the first of each mover is a twin or false."""
    tracks = {(match.mover.id if match.mover else None, match.report["track"]) for match in matches}
    movers = {mover for mover, _ in tracks} - {None}
    return RowFigure("twins and false tracks", len(tracks) - len(movers), at_most=0)


@row("slowest-mover", "Slowest mover", paper="0.54 m/s (Vavriv 2006)", order=50)
def slowest_mover(trials: FlightTrials) -> RowOutcome:
    """Targets of 10 m² approach and recede at 0.54 m/s along the line of sight, all over the swath, on
    uniform ground in calm air. One is found if a detection lies within 60 m of its true place and gives
    its speed to 0.2 m/s."""
    duration_s, count = (6, 40) if trials.quick else (10, 80)
    places = _places(trials, duration_s, count, 0.03)
    movers = [place | {"radial_mps": _SLOWEST_MPS * (-1) ** number} for number, place in enumerate(places)]
    flight = trials.fly("slowest-mover", {"duration_s": duration_s, "movers": movers}, COARSE)
    matches = match_movers(flight, flight.truth)
    truths, found = _found(flight, [match for match in matches if abs(match.speed_error_mps) < 0.2])

    def plot(canvas: Any) -> None:
        panel, (times_s, ranges_m) = canvas.subplots(), np.transpose([(m.t_s, m.range_m) for m in truths])
        panel.plot(ranges_m[found], times_s[found], "o", label="found")
        panel.plot(ranges_m[~found], times_s[~found], "rx", label="missed")
        panel.set(xlabel="slant range, m", ylabel="time in the beam's centre, s")
        canvas.legend(loc="outside right upper")

    return RowOutcome([_share_found(found), _extra_tracks(matches)], plot)


@row("mover-speed", "Movers' speeds", paper="±100 m/s, to 0.2 (Vavriv 2006)", order=60)
def mover_speed(trials: FlightTrials) -> RowOutcome:
    """At 20 kHz in one polarisation, targets of 10 m² have radial speeds evenly spaced from −100 to
    100 m/s, shuffled over the swath. Each detection is held against the truth at its own time."""
    duration_s, count = (4, 30) if trials.quick else (6, 50)
    speeds_mps = np.random.default_rng(trials.options.seed).permutation(np.linspace(-100, 100, count))
    places = _places(trials, duration_s, count, 0.1)
    movers = [place | {"radial_mps": speed_mps} for place, speed_mps in zip(places, speeds_mps, strict=True)]
    scenario = {"seed": 1, "duration_s": duration_s, "radar": {"prf_hz": 20_000}, "movers": movers}
    flight = trials.fly("mover-speed", scenario, COARSE)
    matches = match_movers(flight, flight.truth)
    true = [(match.mover.radial_mps, match.speed_error_mps) for match in matches if match.mover]
    radial_mps, errors_mps = np.reshape(true, (-1, 2)).T

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.axhspan(-0.1, 0.1, color="0.9")
        panel.plot(radial_mps, errors_mps, "o")
        panel.set(xlabel="radial speed, m/s", ylabel="error, m/s")

    error = RowFigure(
        "speed error, RMS", rms(errors_mps), "m/s", at_most=Allowance.of(flight.truth).speed_mps(0.1)
    )
    return RowOutcome([error, _share_found(_found(flight, matches)[1]), _extra_tracks(matches)], plot)


@row("mover-position", "Movers' positions", paper="3 m in slant range, 10 m along (Vavriv 2006)", order=70)
def mover_position(trials: FlightTrials) -> RowOutcome:
    """In moderate turbulence, targets of 10 m² drive over uniform ground at 5 to 25 m/s, on headings at
    least 20° off the aircraft's line. Each detection is held against where the target truly was at the
    detection's own time."""
    duration_s, count = (6, 30) if trials.quick else (10, 60)
    rng = np.random.default_rng([trials.options.seed, 2])
    movers = [
        place | {"speed_mps": rng.uniform(5, 25), "heading_deg": rng.choice([-1, 1]) * rng.uniform(20, 160)}
        for place in _places(trials, duration_s, count, 0.05)
    ]
    scenario = {"seed": 2, "duration_s": duration_s, "flight": {"turbulence": "moderate"}, "movers": movers}
    flight = trials.fly("mover-position", scenario, COARSE)
    matches = match_movers(flight, flight.truth)
    true = [(match.along_error_m, match.range_error_m) for match in matches if match.mover]
    along_m, slant_m = np.reshape(true, (-1, 2)).T

    def plot(canvas: Any) -> None:
        panel = canvas.subplots()
        panel.fill_between([-5, 5], -1.5, 1.5, color="0.9")
        panel.plot(along_m, slant_m, "o")
        panel.set(xlabel="error along track, m", ylabel="error in slant range, m")

    allowance = Allowance.of(flight.truth)
    figures = [
        RowFigure("slant range error, RMS", rms(slant_m), "m", at_most=allowance.range_m(1.5)),
        RowFigure("along-track error, RMS", rms(along_m), "m", at_most=allowance.along_m(5)),
        _share_found(_found(flight, matches)[1]),
        _extra_tracks(matches),
    ]
    return RowOutcome(figures, plot)


@row("false-tracks", "False tracks over a town", order=90)
def false_tracks(trials: FlightTrials) -> RowOutcome:
    """Two minutes (in the quick run, 15 s) in light turbulence over an endless town with no traffic, whose
    walls are up to 20 dB brighter than the ground. Every track is false. So that a blind detector cannot
    pass, spectra must have been searched throughout."""
    scenario = {
        "seed": 3,
        "duration_s": 15 if trials.quick else 120,
        "flight": {"turbulence": "light"},
        "scene": {"kind": "town"},
    }
    flight = trials.fly("false-tracks", scenario, COARSE)
    reports, mti = flight.reports, flight.summary["stages"]["mti"]
    searched = (mti["spectra"] - mti["spectra_jammed"]) * mti["spectrum_points"] / max(mti["in"], 1)

    def plot(canvas: Any) -> None:
        panel, times_s = canvas.subplots(), np.sort(flight.truth.seconds([each["t_ns"] for each in reports]))
        ends_s = np.array([0, flight.truth.duration_s])
        panel.plot(ends_s, ends_s / 60, "k--", label="one a minute")
        counts = [*range(len(reports) + 1), len(reports)]
        panel.step([0, *times_s, ends_s[1]], counts, where="post", label="false detections")
        panel.set(xlabel="time, s", ylabel="so far")
        panel.legend()

    rate = len({report["track"] for report in reports}) * 60 / flight.truth.duration_s
    figures = [
        RowFigure("false tracks", rate, "a minute", at_most=math.nextafter(1, 0)),
        RowFigure("pulses searched", min(100 * searched, 100), "%", at_least=95),
    ]
    return RowOutcome(figures, plot)
