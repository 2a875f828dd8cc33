"""The comparison of Bezvesilniy 2010: one rough flight, with plain clutter lock and with the correction."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from onboard._geometry import beam
from onboard._kernels import Backend
from onboard._qualification.allowance import Allowance
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.rows.image_points import REFLECTOR, points
from onboard._qualification.score import rms
from onboard._qualification.trial import FlightTrials
from onboard._qualification.truth import BeamCrossing
from onboard._settings import Settings
from onboard.pipeline import PrefilteredBlock, Stage

_RESOLUTION_M, _HAMMING_WIDTH, _UPSAMPLE = 3.0, 1.3, 4
_SEARCH = 8, 4  # lines and gates to each side of where the beam truly crossed a reflector


class _PrefilteredCollector(Stage):
    beside = "prefilter"

    def __init__(self) -> None:
        self.blocks: list[PrefilteredBlock] = []

    def process(self, block: PrefilteredBlock) -> None:
        if block.rows and block.beam:
            self.blocks.append(block)


@dataclass(frozen=True)
class _ClutterLockImage:
    """An image with a line for each time and a pixel for each gate, and where its pixels are taken to be."""

    t_ns: np.ndarray
    ranges_m: np.ndarray
    power: np.ndarray
    pixels_m: np.ndarray

    def error_m(self, reflector: BeamCrossing, t_ns: int) -> float:
        near = np.searchsorted(self.t_ns, t_ns), np.searchsorted(self.ranges_m, reflector.range_m)
        window = tuple(slice(max(at - reach, 0), at + reach) for at, reach in zip(near, _SEARCH, strict=True))
        peak_m = self.pixels_m[window].reshape(-1, 3)[self.power[window].argmax()]
        return math.dist(peak_m, reflector.position_m)


def _clutter_lock_image(blocks: list[PrefilteredBlock]) -> _ClutterLockImage:
    """One look aimed at the centre of the estimated beam for each block, laid out as if flown steadily.

    Focus is as good as the processor's own. The layout is the best that a steady flight can give: each
    gate's true pixels, fitted by one velocity.
    """
    from scipy.signal import resample  # slow to import

    backproject, sensor = Backend().backproject.backproject, blocks[0].sensor
    t_ns = np.concatenate([block.t_ns for block in blocks])
    antenna_m = np.concatenate([np.asarray(block.position_m) for block in blocks])
    data = np.concatenate([block.data[0] for block in blocks])
    profiles = resample(data, _UPSAMPLE * sensor.gates, axis=1)
    half_m = _HAMMING_WIDTH * sensor.wavelength_m * sensor.ranges_m.mean() / (4 * _RESOLUTION_M)
    times_ns, lines, aims_m = [], [], []
    for block in blocks:
        assert block.pose is not None and block.beam is not None
        pixels_m = beam.locate(block.pose, block.beam.pitch_rad, block.beam.yaw_rad, sensor.ranges_m, None)
        share = (t_ns - block.pose.t_ns) * 1e-9 * block.pose.speed_mps / half_m
        look = np.abs(share) < 1
        weighted = profiles[look] * (0.54 + 0.46 * np.cos(np.pi * share[look, None]))
        sampling = sensor.near_m, sensor.gate_m / _UPSAMPLE, sensor.wavelength_m
        line = backproject(weighted, antenna_m[look], *sampling, pixels_m.reshape(-1, 16, 3))
        times_ns.append(block.pose.t_ns)
        lines.append(np.abs(line.ravel()) ** 2)
        aims_m.append(pixels_m)
    since_s = (np.array(times_ns) - times_ns[0]) * 1e-9
    since_s -= since_s.mean()
    velocity_mps = since_s @ np.mean(aims_m, axis=1) / (since_s @ since_s)
    steady_m = np.mean(aims_m, axis=0) + since_s[:, None, None] * velocity_mps
    return _ClutterLockImage(np.array(times_ns), sensor.ranges_m, np.array(lines), steady_m)


@row(
    "clutter-lock",
    "Plain clutter lock against the built-in correction",
    paper="clutter lock distorts the map (Bezvesilniy 2010)",
    order=145,
    quick=False,
)
def clutter_lock(trials: FlightTrials) -> RowOutcome:
    """A town and a grid of reflectors, in moderate turbulence, at 3 m with one look. The same pre-filtered
    echoes and the same estimated beam make two images. Plain clutter lock aims each line at the beam's
    centre, and lays the lines side by side along the steady flight that fits best. The processor aims at
    the pixels of a ground grid. Circles mark the reflectors' true places."""
    scenario = {
        "seed": 24,
        "duration_s": 12,
        "flight": {"turbulence": "moderate"},
        "scene": {"kind": "town"},
        "reflectors": [REFLECTOR | {"along_m": [100, 200, 300, 400, 500], "across_m": [2400, 2700, 3000]}],
    }
    collector = _PrefilteredCollector()
    flight = trials.fly("clutter-lock", scenario, Settings(looks=1, backend="cpu"), [collector])
    locked, reflectors = _clutter_lock_image(collector.blocks), flight.truth.first_crossings(margin_s=1)
    start_ns = flight.truth.facts["start_ns"]
    locked_m = rms([locked.error_m(each, start_ns + round(each.t_s * 1e9)) for each in reflectors])
    corrected_m = rms([each.error_m for each in points(flight, margin_s=1)])

    def plot(canvas: Any) -> None:
        far = np.s_[:, len(locked.ranges_m) // 2 :]
        origin = flight.truth.pose(0)
        along_m, across_m, _ = np.moveaxis((locked.pixels_m[far] - origin.position_m) @ origin.axes.T, -1, 0)
        marks_m = np.array([origin.axes @ (each.position_m - origin.position_m) for each in reflectors])
        images = {
            "plain clutter lock": locked.power[far],
            "built-in correction": flight.picture.at(locked.pixels_m[far]),
        }
        for panel, (title, power) in zip(canvas.subplots(1, 2, sharey=True), images.items(), strict=True):
            level = uniform_filter1d(np.nan_to_num(np.nanmedian(power, axis=0)), 200)
            shown_db = 10 * np.log10(power / level + 1e-9)
            panel.pcolormesh(across_m, along_m, shown_db, cmap="gray", vmin=-8, vmax=14, shading="gouraud")
            panel.plot(marks_m[:, 1], marks_m[:, 0], "o", color="orange", fillstyle="none")
            panel.set(title=title, xlabel="across the track, m", aspect="equal")
        canvas.axes[0].set(ylabel="along it, m")

    figures = [
        RowFigure("map error with plain clutter lock, RMS", locked_m, "m"),
        RowFigure(
            "with the built-in correction", corrected_m, "m", at_most=Allowance.of(flight.truth).map_m(0.5)
        ),
    ]
    return RowOutcome(figures, plot)
