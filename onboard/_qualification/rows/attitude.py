"""Pitch and yaw from simulated echoes, and the squint from real ones."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp

from onboard import Processor, Settings, wire
from onboard._geometry.earth import to_ecef
from onboard._io.sources import open_source
from onboard._qualification.allowance import Allowance
from onboard._qualification.attitude_flights import FLIGHTS
from onboard._qualification.row import NotRun, RowFigure, RowOutcome, row
from onboard._qualification.score import rms
from onboard._qualification.trial import FlightTrials, Messages, ScenarioTable

COARSE = Settings(resolution_m=6, looks=1)  # the cheapest image, for rows that do not look at it
_HORN: ScenarioTable = {
    "radar": {"az_beamwidth_deg": 8, "gain_db": 21, "prf_hz": 4000},
    "flight": {"pitch_deg": 3, "yaw_deg": -6, "turbulence": "moderate"},
    "scene": {"kind": "landscape", "points_per_m2": 0.05, "clutter_nulls": 1},
    "duration_s": 10,
}
_WIDE_BEAMS: dict[str, ScenarioTable] = {
    "8° horn": _HORN,
    "40° beam on a drone": {
        "base": "drone",
        "navigation": {"orientation": False},
        "scene": {"kind": "landscape", "points_per_m2": 1},
        "reflectors": [],
        "duration_s": 10,
    },
    "8° horn with a roll sensor": _HORN | {"navigation": {"roll": True}, "duration_s": 20},
    "4° beam": _HORN | {"radar": _HORN["radar"] | {"az_beamwidth_deg": 4, "gain_db": 24}, "duration_s": 20},
}


@dataclass(frozen=True)
class _ValidReports:
    """Those of one flight. `errors_deg` are in pitch and yaw, (2, reports)."""

    times_s: np.ndarray
    errors_deg: np.ndarray
    sigmas_deg: np.ndarray
    allowance: Allowance

    @property
    def worse_deg(self) -> np.ndarray:
        return np.abs(self.errors_deg).max(axis=0)


def _fly(trials: FlightTrials, name: str, scenario: ScenarioTable) -> _ValidReports:
    def valid_reports(messages: Messages) -> list[wire.Attitude]:
        with Processor(replace(COARSE, dem=scenario["scene"].get("dem"))) as processor:
            products = (product for frames in messages for product in processor.feed(frames))
            return [each for each in products if isinstance(each, wire.Attitude) and each.valid]

    reports, truth = trials.listen(name, scenario, valid_reports)
    times_s = truth.seconds([each.t_ns for each in reports])
    errors_deg = [
        np.array([getattr(each, key) for each in reports]) - truth.at(key, times_s)
        for key in ("pitch_deg", "yaw_deg")
    ]
    sigmas_deg = np.array([each.sigma_deg for each in reports])
    return _ValidReports(times_s, np.array(errors_deg), sigmas_deg, Allowance.of(truth))


@row("attitude", "Pitch and yaw", paper="0.1° at 20 Hz (Vavriv 2006)", order=40)
def attitude(trials: FlightTrials) -> RowOutcome:
    """Flights in turbulence, each over new ground, with the pitch and yaw that their titles give. Nine cross
    the simulator's landscape of fields, woods, roads, water and traffic, four of them with other trees or
    another antenna pattern. With --scenes, --dems and --flight-logs, six more cross a real SAR image or an
    aerial photograph, on real terrain whose DEM the processor has, along real aircraft's logs. The quick run
    flies half of them. Neither the squint nor the pattern is told to the processor. Every valid report is
    held against the truth at its time, from the first pulse on, and a flight's figure is the RMS error of
    its worse angle."""
    options, flown, rates_hz = trials.options, {}, []
    trials.folder.mkdir(parents=True, exist_ok=True)
    for number, flight in enumerate(FLIGHTS):
        if flight.has_data(options) and (flight.quick or not trials.quick):
            scenario = flight.scenario(options, trials.folder)
            flown[flight.title] = _fly(trials, f"attitude-{number}", scenario)
            rates_hz.append(len(flown[flight.title].times_s) / scenario["duration_s"])

    def worse_rms(errors_deg: np.ndarray) -> float:
        return float(np.max([rms(axis) for axis in errors_deg]))

    pooled_deg = np.hstack([each.errors_deg for each in flown.values()])
    limit_deg = round(rms([each.allowance.angle_deg(0.05) for each in flown.values()]), 3)
    real = sum(flight.title in flown for flight in FLIGHTS if flight.picture)
    figures = [
        RowFigure("the worse angle's error, RMS, all flights", worse_rms(pooled_deg), "°", at_most=limit_deg),
        *(
            RowFigure(title, worse_rms(each.errors_deg), "°", at_most=each.allowance.angle_deg(0.1))
            for title, each in flown.items()
        ),
        RowFigure("flights over real ground", real),
        RowFigure("valid reports, worst flight", min(rates_hz), "Hz", at_least=19.5, at_most=20.5),
        *_honesty(flown.values()),
    ]
    return RowOutcome(figures, partial(_plot, flown))


@row("wide-attitude", "Pitch and yaw with a wide beam", order=41, quick=False)
def wide_attitude(trials: FlightTrials) -> RowOutcome:
    """A wide beam's Doppler says little about its direction, and the reports must admit that. The Ku radar
    with wider antennas and the drone's FMCW radar cross the landscape, and no orientation is sent. Realistic
    navigation has a roll sensor only where the title says so."""
    flown = {
        title: _fly(trials, f"wide-attitude-{number}", scenario | {"seed": number})
        for number, (title, scenario) in enumerate(_WIDE_BEAMS.items())
    }
    figures = []
    for title, each in flown.items():
        rate_hz = len(each.times_s) / _WIDE_BEAMS[title]["duration_s"]
        figures.append(RowFigure(f"{title}, valid reports", rate_hz, "Hz"))
        figures.append(
            RowFigure(f"{title}, their worst error", each.worse_deg.max(initial=0), "°", at_most=1.5)
        )
    return RowOutcome(figures + _honesty(flown.values()), partial(_plot, flown))


def _honesty(flown: Collection[_ValidReports]) -> list[RowFigure]:
    worse_deg = np.concatenate([each.worse_deg for each in flown])
    sigmas_deg = np.concatenate([each.sigmas_deg for each in flown])
    within = 100 * np.count_nonzero(worse_deg < 2 * sigmas_deg) / max(len(worse_deg), 1)
    return [
        RowFigure("reports with both angles within twice sigma_deg", within, "%", at_least=90),
        RowFigure("the worse error over sigma_deg, RMS", rms(worse_deg / sigmas_deg), at_least=0.5),
    ]


def _plot(flown: dict[str, _ValidReports], canvas: Any) -> None:
    panels = canvas.subplots(2, sharex=True)
    for axis, (panel, name) in enumerate(zip(panels, ("pitch", "yaw"), strict=True)):
        panel.axhspan(-0.1, 0.1, color="0.9")
        for number, (title, each) in enumerate(flown.items()):
            panel.plot(each.times_s, each.errors_deg[axis], "-:"[number // 10], linewidth=1, label=title)
        panel.set(ylabel=f"{name} error, °")
    panels[1].set(xlabel="time, s")
    canvas.legend(handles=panels[0].lines, fontsize="x-small", loc="outside right upper")


@row("alos", "Squint from real echoes", order=150, simulated=False)
def alos(trials: FlightTrials) -> RowOutcome:
    """Raw ALOS PALSAR echoes of the Amazon forest (JAXA, repacked by JPL) go through the processor with
    the satellite's real orbit. The reference is the squint at mid-swath of the antenna's elevation plane,
    from the attitude quaternions in the same file, which the processor never sees. The swath is too
    narrow to tell pitch from yaw, so no report may claim them."""
    path = trials.options.alos
    if path is None:
        raise NotRun("it needs --alos FILE; docs/replay-a-flight.md says where to get it")
    with Processor() as processor:
        products = [product for message in open_source(path) for product in processor.feed(message)]  # type: ignore[arg-type]
        products += processor.finish()
    reports = [product for product in products if isinstance(product, wire.Attitude)]
    measured = [report for report in reports if report.squint_deg is not None]
    ours_deg = np.array([report.squint_deg for report in measured], float)
    recorded_deg = _recorded_squints_deg(path, measured)

    def plot(canvas: Any) -> None:
        times_s, panel = [(report.t_ns - reports[0].t_ns) * 1e-9 for report in measured], canvas.subplots()
        panel.fill_between(times_s, recorded_deg - 0.02, recorded_deg + 0.02, color="0.9", label="±0.02°")
        panel.plot(times_s, recorded_deg, "k", label="recorded attitude")
        panel.plot(times_s, ours_deg, "o-", label="from the echoes")
        panel.set(xlabel="time, s", ylabel="squint, °")
        panel.legend()

    worst_deg = np.abs(ours_deg - recorded_deg).max() if measured else math.nan
    figures = [
        RowFigure("squint less the recorded one, worst", worst_deg, "°", at_most=0.02),
        RowFigure("reports that give a squint", 100 * len(measured) / max(len(reports), 1), "%", at_least=90),
        RowFigure("reports that claim pitch and yaw", sum(report.valid for report in reports), at_most=0),
    ]
    return RowOutcome(figures, plot)


def _recorded_squints_deg(path: Path, reports: list[wire.Attitude]) -> np.ndarray:
    """The angle ahead of zero Doppler at which the antenna's x-z plane meets the middle of the footprint."""
    import h5py

    with h5py.File(path) as file:
        telemetry = file["science/LSAR/RRSD/lowRateTelemetry"]
        orbit = CubicHermiteSpline(
            *(telemetry[f"orbit/{key}"][:] for key in ("time", "position", "velocity"))
        )
        scalar_last = np.roll(telemetry["attitude/quaternions"][:], -1, axis=1)
        turns = Slerp(telemetry["attitude/time"][:], Rotation.from_quat(scalar_last))
    sines = []
    for report in reports:
        assert report.platform is not None
        time_s = report.t_ns % 86_400_000_000_000 * 1e-9
        lat_deg, lon_deg = np.mean(report.platform.footprint, axis=0)
        look_m = to_ecef(lat_deg, lon_deg, 0.0) - orbit(time_s)
        long_axis, velocity = turns(time_s).apply([0, 1, 0]), orbit(time_s, 1)
        look_m -= long_axis * (look_m @ long_axis)
        sines.append(look_m @ velocity / math.hypot(*look_m) / math.hypot(*velocity))
    return np.degrees(np.arcsin(sines))
