"""A run's files against the truth of the flight that made them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onboard._errors import OnboardError
from onboard._geometry.earth import to_ecef, to_geodetic
from onboard._qualification.output import FinishedRun, Picture
from onboard._qualification.truth import BeamCrossing, Truth
from onboard.measure import Cut, impulse_response

_SEARCH_M = 20.0
_SAME_MOVER_M = 60.0
_SAME_PASS_S = 10.0
_CLEAR_OF_ENDS_S = 1.0


@dataclass(frozen=True)
class PointResponse:
    """A reflector as imaged. `offset_m` is from its true place, along and across the track.

    The cuts follow the lines of equal range and of equal Doppler, in metres on the ground;
    `slant` turns a length on the second into slant range.
    """

    truth: BeamCrossing
    offset_m: np.ndarray
    peak_power: float
    along: Cut
    across: Cut
    slant: float

    @property
    def error_m(self) -> float:
        return math.hypot(*self.offset_m)

    @property
    def slant_width_m(self) -> float:
        return self.across.width * self.slant


def point(
    picture: Picture, truth: Truth, reflector: BeamCrossing, reach_m: float | None = None
) -> PointResponse:
    """Measure the brightest point within 20 m of a reflector."""
    pose = truth.pose(reflector.t_s)
    x, y, z = pose.axes @ (reflector.position_m - pose.position_m)
    centre = picture.index(reflector.position_m)
    pixels = picture.index(reflector.position_m + pose.axes[:2]) - centre  # a metre along, and across
    outward = np.array([x * y / (y * y + z * z), 1.0])
    response = impulse_response(
        picture.power,
        centre.tolist(),
        spacing=picture.pixel_m,
        directions=(np.array([[y, -x], outward]) @ pixels).tolist(),
        reach=reach_m,
        search_pixels=_SEARCH_M / picture.pixel_m,
    )
    offset_m = np.linalg.solve(pixels.T, response.position - centre)
    slant = float(outward @ (x, y)) / math.hypot(*outward) / math.hypot(x, y, z)
    return PointResponse(reflector, offset_m, response.peak_power, response.cuts[0], response.cuts[1], slant)


def attitude_errors(output: FinishedRun, truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    """The times of the valid reports, and their errors in pitch and yaw, (2, reports), in degrees."""
    t_ns, angles_deg = output.attitude
    times_s = truth.seconds(t_ns)
    return times_s, angles_deg - [truth.at(key, times_s) for key in ("pitch_deg", "yaw_deg")]


@dataclass(frozen=True)
class MoverMatch:
    """A detection and the mover that it is of, if any, with its errors at its own time."""

    report: dict[str, Any]
    mover: BeamCrossing | None = None
    range_error_m: float = math.nan
    along_error_m: float = math.nan
    speed_error_mps: float = math.nan


def match_movers(output: FinishedRun, truth: Truth) -> list[MoverMatch]:
    """Pair each detection with the likeliest mover within 60 m."""
    return [match_report(report, truth) for report in output.reports]


def match_report(report: dict[str, Any], truth: Truth) -> MoverMatch:
    t_s = float(truth.seconds(report["t_ns"]))
    pose, matches = truth.pose(t_s), []
    for mover in truth.movers:
        if abs(mover.t_s - t_s) > _SAME_PASS_S:
            continue
        true_m = mover.position_m + mover.velocity_mps * (t_s - mover.t_s)
        found_m = to_ecef(report["lat_deg"], report["lon_deg"], to_geodetic(true_m)[2])
        if np.linalg.norm(found_m - true_m) < _SAME_MOVER_M:
            line_of_sight_m = true_m - pose.position_m
            range_m = float(np.linalg.norm(line_of_sight_m))
            errors = (
                float(np.linalg.norm(found_m - pose.position_m)) - range_m,
                float(pose.axes[0] @ (found_m - true_m)),
                report["radial_mps"] - float(mover.velocity_mps @ line_of_sight_m) / range_m,
            )
            matches.append(MoverMatch(report, mover, *errors))
    # Cars follow closely on a road, so range and speed, which are measured best, tell them apart.
    return min(
        matches,
        key=lambda m: math.hypot(m.range_error_m / 3, m.along_error_m / 10, m.speed_error_mps),
        default=MoverMatch(report),
    )


def rms(values: Any) -> float:
    """NaN if there are none."""
    return float(np.sqrt(np.mean(np.square(values)))) if np.size(values) else math.nan


def score(out: Path, truth_file: Path) -> list[tuple[str, str]]:
    """A few figures for people, as (what, value), leaving out those that the flight cannot give."""
    output, truth = FinishedRun(out), Truth.read(truth_file)
    return [*_of_reflectors(output, truth), *_of_attitude(output, truth), *_of_movers(output, truth)]


def _of_reflectors(output: FinishedRun, truth: Truth) -> list[tuple[str, str]]:
    points = []
    for reflector in truth.first_crossings(_CLEAR_OF_ENDS_S):
        try:
            if np.isfinite(output.picture.at(reflector.position_m)):
                points.append(point(output.picture, truth, reflector))
        except OnboardError:
            continue  # no image, or a point cut by its edge
    if not points:
        return []
    slant_m, along_m = np.median([(each.slant_width_m, each.along.width) for each in points], axis=0)
    return [
        ("map error", f"{rms([each.error_m for each in points]):.2f} m RMS over {len(points)} reflectors"),
        ("resolution", f"{slant_m:.2f} m in slant range, {along_m:.2f} m along track"),
    ]


def _of_attitude(output: FinishedRun, truth: Truth) -> list[tuple[str, str]]:
    times_s, (pitch, yaw) = attitude_errors(output, truth)
    if not len(times_s):
        return []
    rate_hz = len(times_s) / truth.duration_s
    return [("pitch, yaw error", f"{rms(pitch):.3f}°, {rms(yaw):.3f}° RMS, {rate_hz:.1f} reports a second")]


def _of_movers(output: FinishedRun, truth: Truth) -> list[tuple[str, str]]:
    matches = match_movers(output, truth)
    true = [match for match in matches if match.mover]
    found = {match.mover.id for match in matches if match.mover}
    fast = {each.id for each in truth.inside(truth.movers, _CLEAR_OF_ENDS_S) if abs(each.radial_mps) >= 1}
    stray = len({match.report["track"] for match in matches} - {match.report["track"] for match in true})
    figures = []
    if fast or stray:
        counts = f"{len(fast & found)} found of {len(fast)} over 1 m/s radial; {stray} unmatched tracks"
        figures.append(("movers", counts))
    if true:
        errors = np.abs([(m.range_error_m, m.along_error_m, m.speed_error_mps) for m in true])
        text = "{:.1f} m in range, {:.1f} m along track, {:.2f} m/s (medians)"
        figures.append(("mover error", text.format(*np.median(errors, axis=0))))
    return figures
