"""Pitch and yaw from simulated echoes, and the squint from real ones."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp

from onboard import Processor, Settings, wire
from onboard._geometry.earth import to_ecef
from onboard._io.sources import open_source
from onboard._qualification.row import NotRun, RowFigure, RowOutcome, row
from onboard._qualification.score import attitude_errors, rms
from onboard._qualification.trial import FlightTrials

COARSE = Settings(resolution_m=6, looks=1)  # the cheapest image, for rows that do not look at it
_MOUNTS_DEG = ((15, 25), (-15, -25), (0, 0), (15, -25), (-15, 25))


@row("attitude", "Pitch and yaw", paper="0.1° at 20 Hz (Vavriv 2006)", order=40)
def attitude(trials: FlightTrials) -> RowOutcome:
    """Flights in moderate turbulence over the landscape of fields, woods, roads, water and traffic,
    each over new ground: level, and with ±15° of pitch and ±25° of yaw in all four ways (the quick run
    flies two of those). No squint is told to the processor. Every valid line of attitude.csv is held
    against the truth at its time, from the first pulse on."""
    duration_s, errors = 6 if trials.quick else 10, {}
    for number, (pitch_deg, yaw_deg) in enumerate(_MOUNTS_DEG[: 2 if trials.quick else None]):
        scenario = {
            "seed": number,
            "duration_s": duration_s,
            "flight": {"pitch_deg": pitch_deg, "yaw_deg": yaw_deg, "turbulence": "moderate"},
            "scene": {"kind": "landscape", "traffic_per_km": 3},
        }
        flight = trials.fly(f"attitude-{number}", scenario, COARSE)
        errors[f"{pitch_deg}°, {yaw_deg}°"] = attitude_errors(flight, flight.truth)

    def plot(canvas: Any) -> None:
        panels = canvas.subplots(2, sharex=True)
        for axis, (panel, name) in enumerate(zip(panels, ("pitch", "yaw"), strict=True)):
            panel.axhspan(-0.05, 0.05, color="0.9")
            for label, (times_s, errors_deg) in errors.items():
                panel.plot(times_s, errors_deg[axis], linewidth=1, label=label)
            panel.set(ylabel=f"{name} error, °")
        panels[1].set(xlabel="time, s")
        canvas.legend(handles=panels[0].lines, title="pitch, yaw", loc="outside right upper")

    worst_deg = np.max([[rms(axis) for axis in errors_deg] for _, errors_deg in errors.values()], axis=0)
    rate_hz = min(len(times_s) for times_s, _ in errors.values()) / duration_s
    pooled_deg = [rms(axis) for axis in np.hstack([errors_deg for _, errors_deg in errors.values()])]
    figures = [
        RowFigure("the worse angle's error, RMS, all flights", np.max(pooled_deg), "°", at_most=0.05),
        RowFigure("pitch error, RMS, worst flight", worst_deg[0], "°", at_most=0.05),
        RowFigure("yaw error, RMS, worst flight", worst_deg[1], "°", at_most=0.05),
        RowFigure("valid reports, worst flight", rate_hz, "Hz", at_least=19.5, at_most=20.5),
    ]
    return RowOutcome(figures, plot)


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
