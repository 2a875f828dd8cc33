"""Mao's 2-D autofocus, on the simulator's spotlight radar and on AFRL's Gotcha echoes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline

from onboard import OnboardError, Settings, outputs
from onboard._geometry.earth import to_ecef
from onboard._kernels.backproject.cpu import backproject
from onboard._offline.spotlight import gotcha
from onboard._offline.spotlight.aperture import SpotlightAperture, gather
from onboard._offline.spotlight.autofocus import autofocus, autofocus_1d, unfocused
from onboard._offline.spotlight.polar import PhaseHistory, PolarFormat
from onboard._qualification.row import NotRun, RowFigure, RowOutcome, row
from onboard._qualification.trial import FlightTrials, Messages, ScenarioTable
from onboard.measure import ImpulseResponse, contrast, entropy, impulse_response

# Of all 352 pulses of pass 1, HH, 0° to 3°, by a float64 back-projection with no window: the contrast and
# entropy within ±50 m, and three points' x, y, widths in x and y, and level.
_GOTCHA_CONTRAST, _GOTCHA_ENTROPY = 33.18, 9.102
_GOTCHA_POINTS = np.array(
    [
        [-15.60, 21.60, 0.311, 0.379, 0],
        [-27.80, 38.82, 0.311, 0.381, -5.6],
        [14.06, -16.24, 0.302, 0.392, -11.4],
    ]
)
_GOTCHA_AXIS_M = np.linspace(-50, 50, 501)


@dataclass(frozen=True)
class _SpotlightFlight:
    """A flight's phase history as navigated, and in its scene frame the true track and the reflectors."""

    history: PhaseHistory
    track_m: np.ndarray
    reflectors_m: np.ndarray

    def along(self, track_m: np.ndarray) -> PhaseHistory:
        """The same echoes, taken to be from another track."""
        farther_m = np.linalg.norm(track_m, axis=1) - np.linalg.norm(self.history.antenna_m, axis=1)
        return replace(self.history.without(farther_m), antenna_m=track_m)

    def excess_m(self, history: PhaseHistory, point_m: np.ndarray) -> np.ndarray:
        """A point's true range from each pulse, less the range to which `history` is referred."""
        return np.linalg.norm(self.track_m - point_m, axis=1) - np.linalg.norm(history.antenna_m, axis=1)

    def responses(
        self, history: PhaseHistory, polar: PolarFormat, image: np.ndarray
    ) -> list[ImpulseResponse | None]:
        """Each reflector's, sought where the track's error has put it. None if it has no peak."""
        excess_m = np.array([self.excess_m(history, point_m) for point_m in self.reflectors_m])
        seen_m, _ = PolarFormat(history).split(excess_m)
        out: list[ImpulseResponse | None] = []
        for near in seen_m / polar.spacing_m + np.array(polar.shape) / 2:
            try:
                out.append(impulse_response(image, near, spacing=polar.spacing_m.tolist(), search_pixels=30))
            except OnboardError:
                out.append(None)
        return out


def fly_spotlight(trials: FlightTrials, name: str, changes: ScenarioTable) -> _SpotlightFlight:
    def take(messages: Messages) -> SpotlightAperture:
        return gather(list(outputs(messages, "prefilter", Settings(weighting=False))), None)

    scenario = {"base": "spotlight", "navigation": {"perfect": False}} | changes
    aperture, truth = trials.listen(name, scenario, take)
    track_m = CubicSpline(truth.times_s, aperture.scene_m(truth.positions_m))
    places = [(each["lat_deg"], each["lon_deg"], each["height_m"]) for each in truth.facts["reflectors"]]
    points_m = [aperture.scene_m(to_ecef(*place)) for place in places]
    return _SpotlightFlight(aperture.history, track_m(truth.seconds(aperture.t_ns)), np.array(points_m))


def _town(trials: FlightTrials) -> _SpotlightFlight:
    return fly_spotlight(trials, "spotlight", {})


def _widths_m(responses: list[ImpulseResponse | None]) -> np.ndarray:
    """(points, 2): in ground range and across it."""
    return np.array([[cut.width for cut in each.cuts] if each else [math.inf] * 2 for each in responses])


def _peaks_db(responses: list[ImpulseResponse | None]) -> np.ndarray:
    return np.array([10 * math.log10(each.peak_power) if each else -math.inf for each in responses])


def _show(panel: Any, image: np.ndarray, title: str, top: float) -> None:
    level_db = 10 * np.log10(np.abs(image) ** 2 / top + 1e-9)
    panel.imshow(level_db, cmap="gray", vmin=-45, vmax=0, origin="lower", aspect="auto")
    panel.set(title=title, xticks=[], yticks=[])


@row(
    "spotlight",
    "2-D autofocus",
    paper="0.12 m × 0.07 m from 8 km (Mao)",
    order=125,
    quick=False,
    simulated=False,
)
def spotlight(trials: FlightTrials) -> RowOutcome:
    """The simulator's `spotlight` scenario, unweighted: nine reflectors in a town, light turbulence and a
    GPS whose velocity errs by 0.2 m/s. It is imaged from the GPS track and, as in the paper, from a straight
    line flown at a steady speed. Widths at −3 dB are held against those from the true track. The 1-D
    method is the same MD-PGA with one phase for all range frequencies."""
    return paper_case(trials.once(_town))


def paper_case(flight: _SpotlightFlight) -> RowOutcome:
    true = flight.along(flight.track_m)
    plain = unfocused(true)
    ideal = flight.responses(true, plain.polar, plain.before)
    slant = plain.polar.cosines.mean()
    ground_m, across_m = np.median(_widths_m(ideal), axis=0)
    figures = [
        RowFigure("slant resolution, true track", ground_m * slant, "m", at_most=0.12),
        RowFigure("cross-range resolution, true track", across_m, "m", at_most=0.07),
    ]
    pulses = np.arange(len(flight.track_m))
    line = flight.along(np.vander(pulses, 2) @ np.polyfit(pulses, flight.track_m, 1))
    for name, history in (("GPS track", flight.history), ("straight line", line)):
        focused = autofocus(history)
        after = flight.responses(history, focused.polar, focused.after)
        growth = 100 * (np.max(_widths_m(after) / _widths_m(ideal), axis=0) - 1)
        lost_db = np.max(_peaks_db(ideal) - _peaks_db(after))
        figures += [
            RowFigure(f"{name}: range width over the true track's, worst", growth[0], "%", at_most=15),
            RowFigure(f"{name}: cross-range width over it, worst", growth[1], "%", at_most=15),
            RowFigure(f"{name}: peak lost, worst", lost_db, "dB", at_most=2),
        ]
    flat = autofocus_1d(line)
    failed = flight.responses(line, focused.polar, flat)
    # What moves an echo in range after the polar format is the error less its tangent's slope (Mao, eq. 20).
    every = PolarFormat(line)
    error_m = every.split(flight.excess_m(line, np.zeros(3)))[1]
    migration_m = error_m - every.slopes * np.gradient(error_m, every.slopes)
    cells = np.ptp(migration_m) / (every.cell_m[0] * slant)
    wider = 100 * (np.median(np.max(_widths_m(failed) / _widths_m(ideal), axis=1)) - 1)
    lost_db = np.median(_peaks_db(ideal) - _peaks_db(failed))
    figures += [
        RowFigure("straight line: migration", cells, "cells", at_least=3),
        RowFigure("1-D autofocus: width over the true track's, median", wider, "%", at_least=15),
        RowFigure("1-D autofocus: peak lost, median", lost_db, "dB", at_least=3),
    ]
    middle = after[len(after) // 2]
    i, j = np.round(middle.position if middle else np.array(flat.shape) / 2).astype(int)
    images = {"straight line": focused.before, "1-D autofocus": flat, "2-D autofocus": focused.after}
    chips = {title: image[i - 30 : i + 30, j - 60 : j + 60].copy() for title, image in images.items()}

    def plot(canvas: Any) -> None:
        for panel, (title, chip) in zip(canvas.subplots(1, 3), chips.items(), strict=True):
            _show(panel, chip, title, np.abs(chips["2-D autofocus"]).max() ** 2)

    return RowOutcome(figures, plot)


@row(
    "spotlight-harm", "2-D autofocus does no harm", order=126, group="spotlight", quick=False, simulated=False
)
def spotlight_harm(trials: FlightTrials) -> RowOutcome:
    """The town from its true track, and water and a featureless field that fill the beam and 256 gates,
    from the GPS track. The method must report nothing, and its image is compared with the one before:
    by the reflectors' widths and places in the town, and pixel by pixel elsewhere."""
    town = trials.once(_town)
    histories = {}
    for kind in ("water", "fields"):
        changes = {
            # It fills the beam: a smaller patch would have edges to focus on.
            "scene": {"kind": kind, "size_m": 320, "points_per_m2": 150, "clutter_nulls": 1},
            "radar": {"gates": 256, "waveform": {"duration_s": 1e-7}},
            "reflectors": [],
        }
        histories[kind] = fly_spotlight(trials, f"spotlight-{kind}", changes).history
    return harm(town, histories)


def harm(town: _SpotlightFlight, plain: dict[str, PhaseHistory]) -> RowOutcome:
    true = town.along(town.track_m)
    results = {name: autofocus(history) for name, history in ({"town": true} | plain).items()}
    focused = results["town"]
    before, after = (town.responses(true, focused.polar, image) for image in (focused.before, focused.after))
    moved = [
        math.dist(a.position, b.position) if a and b else math.inf for a, b in zip(before, after, strict=True)
    ]
    changed = [
        np.linalg.norm(each.after - each.before) / np.linalg.norm(each.before) for each in results.values()
    ]
    widened = np.abs(_widths_m(after) / _widths_m(before) - 1).max()
    claims = sum(each.found for each in results.values())
    figures = [
        RowFigure("scenes in which it found an error", claims, at_most=0),
        RowFigure("change of width, worst", 100 * widened, "%", at_most=2),
        RowFigure("change of place, worst", max(moved), "pixels", at_most=0.5),
        RowFigure("change of the complex image, RMS, worst", 100 * float(np.max(changed)), "%", at_most=2),
    ]
    views = {
        name: np.sqrt(ndimage.uniform_filter(np.abs(each.after) ** 2, 6)[::6, ::6].clip(0))
        for name, each in results.items()
    }

    def plot(canvas: Any) -> None:
        for panel, (name, view) in zip(canvas.subplots(1, len(views)), views.items(), strict=True):
            _show(panel, view, name, view.max() ** 2)

    return RowOutcome(figures, plot)


def _gotcha(trials: FlightTrials) -> PhaseHistory:
    files = gotcha.find(trials.options.gotcha) if trials.options.gotcha else []
    if len(files) != 3:
        raise NotRun(
            "it needs --gotcha DIR, with three files; docs/replay-a-flight.md says where to get them"
        )
    return gotcha.read(files)


def on_reference_grid(polar: PolarFormat, image: np.ndarray) -> np.ndarray:
    """Rows run along y and columns along x."""
    axis_m, shape = _GOTCHA_AXIS_M, (len(_GOTCHA_AXIS_M),) * 2
    return polar.sample(image, lambda i, j: np.stack(np.meshgrid(axis_m[j], axis_m[i]), -1), shape)


def _backprojected(history: PhaseHistory) -> np.ndarray:
    k, size = history.wavenumbers, 16 * 1024
    sample_m, middle = 2 * np.pi / (size * (k[1] - k[0])), len(k) // 2
    spectra = np.roll(np.pad(history.samples, [(0, 0), (0, size - len(k))]), -middle, axis=1)
    ranges_m = np.linalg.norm(history.antenna_m, axis=1)
    profiles = fft.fftshift(fft.ifft(spectra), axes=1) * np.exp(-1j * k[middle] * ranges_m)[:, None]
    pixels_m = np.stack(np.broadcast_arrays(*np.meshgrid(_GOTCHA_AXIS_M, _GOTCHA_AXIS_M), 0), axis=-1)
    near_m = ranges_m - size // 2 * sample_m
    return backproject(profiles, history.antenna_m, near_m, sample_m, 4 * np.pi / k[middle], pixels_m)


@row("gotcha", "Real spotlight echoes", order=151, simulated=False)
def gotcha_images(trials: FlightTrials) -> RowOutcome:
    """Three degrees of AFRL's Gotcha data set, imaged with no window by the polar format and by the
    back-projection kernel. The reference is a plain float64 back-projection: its contrast and entropy
    within ±50 m, and three points' places, widths and levels."""
    return gotcha_case(trials.once(_gotcha))


def gotcha_case(history: PhaseHistory) -> RowOutcome:
    plain = unfocused(history)
    images = {
        "polar format": on_reference_grid(plain.polar, plain.before),
        "back-projection": _backprojected(history),
    }
    pixel_m, figures = _GOTCHA_AXIS_M[1] - _GOTCHA_AXIS_M[0], []
    for name, image in images.items():
        nears = (_GOTCHA_POINTS[:, 1::-1] - _GOTCHA_AXIS_M[0]) / pixel_m
        points = [impulse_response(image, near, spacing=pixel_m, search_pixels=2) for near in nears]
        off_m = np.linalg.norm([point.position for point in points] - nears, axis=1) * pixel_m
        widths = _widths_m([*points])[:, ::-1] / _GOTCHA_POINTS[:, 2:4]
        excess = 100 * (contrast(image) / _GOTCHA_CONTRAST - 1)
        level_errors_db = np.abs(_peaks_db([*points]) - _peaks_db([points[0]]) - _GOTCHA_POINTS[:, 4])
        entropy_excess = entropy(image) - _GOTCHA_ENTROPY
        figures += [
            RowFigure(f"{name}: contrast over the reference's", excess, "%", -2, 2),
            RowFigure(f"{name}: entropy less the reference's", entropy_excess, "", -0.02, 0.02),
            RowFigure(f"{name}: a point's place, worst", off_m.max(), "m", at_most=0.02),
            RowFigure(f"{name}: its widths, worst", 100 * np.abs(widths - 1).max(), "%", at_most=2),
            RowFigure(f"{name}: its level, worst", level_errors_db.max(), "dB", at_most=0.2),
        ]

    def plot(canvas: Any) -> None:
        for panel, (name, image) in zip(canvas.subplots(1, 2), images.items(), strict=True):
            _show(panel, image, name, np.abs(image).max() ** 2 / 3)

    return RowOutcome(figures, plot)


def spoiled(history: PhaseHistory, rng: np.random.Generator) -> tuple[PhaseHistory, np.ndarray]:
    """With a smooth random range error of three cells, no linear part and under π a pulse; and that error."""
    count, k = len(history.samples), history.wavenumbers
    pulses = np.arange(count)
    while True:
        noise = ndimage.gaussian_filter1d(rng.normal(size=3 * count), count * rng.uniform(0.04, 0.2))
        error_m = noise[count:-count] - np.polyval(np.polyfit(pulses, noise[count:-count], 1), pulses)
        error_m *= 3 * 2 * np.pi / np.ptp(k) / np.ptp(error_m)
        if np.abs(np.diff(error_m)).max() * k[-1] < np.pi:
            return history.without(-error_m), error_m


@row("gotcha-autofocus", "2-D autofocus of real echoes", order=152, group="gotcha", simulated=False)
def gotcha_autofocus(trials: FlightTrials) -> RowOutcome:
    """The Gotcha track is spoiled ten times (three in the quick run) by a smooth random error of three range
    cells from peak to peak, with no linear part and under π radians a pulse. The figure is the share of
    the lost contrast that comes back. The unspoiled echoes must be left alone."""
    return recovery(trials.once(_gotcha), trials.options.seed, 3 if trials.quick else 10)


def recovery(history: PhaseHistory, seed: int, count: int) -> RowOutcome:
    clean, rng = autofocus(history), np.random.default_rng(seed)
    best, shares, errors = contrast(on_reference_grid(clean.polar, clean.before)), [], []
    for _ in range(count):
        bad, error_m = spoiled(history, rng)
        focused = autofocus(bad)
        before = contrast(on_reference_grid(focused.polar, focused.before))
        after = contrast(on_reference_grid(focused.polar, focused.after))
        shares.append(100 * (after - before) / (best - before))
        errors.append((error_m, focused.error_m))

    def plot(canvas: Any) -> None:
        upper, lower = canvas.subplots(2, sharex=True)
        for true_m, found_m in errors:
            upper.plot(true_m, linewidth=1)
            lower.plot(1e3 * (found_m - true_m), linewidth=1)
        upper.set(ylabel="error put in, m")
        lower.set(xlabel="pulse", ylabel="estimate less it, mm")

    figures = [
        RowFigure("lost contrast regained, worst", np.min(shares), "%", at_least=90),
        RowFigure("errors found in the unspoiled echoes", int(clean.found), at_most=0),
    ]
    return RowOutcome(figures, plot)
