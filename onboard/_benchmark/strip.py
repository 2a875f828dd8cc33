"""A finished strip, from the same pre-filtered echoes on the same grid.

fastsar has no phase codes, attitude or pre-filter, so it is given ours for nothing. It makes one
complex image along the whole beam's middle, which a transform along the track then splits into looks.
It gets the whole flight at once and does not normalise to σ⁰. Our synthesis stage does, and is fed block
by block.

The two sides' speckle differs, so the errors stated are those of reflectors: their place and their
width. fastsar's best single time, of the ways that are sharp enough, is held against ours.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyproj
import scipy.fft
import scipy.ndimage
from msgspec.structs import replace

from onboard import OnboardError, Settings, outputs, wire
from onboard._benchmark import baseline, playback
from onboard._benchmark.figures import BenchmarkFigure, Better, PartResult, figure
from onboard._benchmark.playback import Workload
from onboard._benchmark.workloads import FINE, KU, BenchmarkSetup
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_ecef
from onboard._qualification.truth import Truth
from onboard._stages.synthesis import Synthesis
from onboard.measure import impulse_response
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._builtin import Context

_REFLECTORS = "[{at_s = %s, swath = [0.15, 0.5, 0.85], rcs_m2 = 1000, clear_m = 16}]"
_KU = KU.changed({"duration_s": 8, "reflectors": _REFLECTORS % [1.5, 4, 6.5], "scene.points_per_m2": 0.25})
_FINE = FINE.changed({"duration_s": 4, "reflectors": _REFLECTORS % [2], "scene.points_per_m2": 0.02})
_HAMMING_WIDTH = 1.3  # of the response at −3 dB, times the band
_BLOCK_LINES, _PATCH = 64, (128, 256)
_WIDEST = 1.15  # a strip counts only if its resolution is within this factor of that asked


@dataclass(frozen=True)
class _StripInput:
    """The echoes and our grid. In this frame pixel (i, j) lies at (i, j, 0) times `pixel_m`."""

    settings: Settings
    sensor: Sensor
    pulses: np.ndarray
    antenna_m: np.ndarray
    shape: tuple[int, ...]
    pixel_m: float
    reflectors: np.ndarray  # (n, 2): line and pixel

    @property
    def look_per_m(self) -> float:
        """One look's band, in cycles per metre along the track."""
        return _HAMMING_WIDTH / self.settings.resolution_m

    @property
    def finer(self) -> int:
        """Lines of the complex image for each of the grid, so that it holds all the looks' band."""
        return math.ceil(self.look_per_m * (self.settings.looks + 1) / 2 * self.pixel_m)

    @property
    def half_aperture_rad(self) -> float:
        return self.look_per_m * (self.settings.looks + 1) / 4 * self.sensor.wavelength_m / 2


def strip(setup: BenchmarkSetup) -> PartResult:
    """A finished multi-look strip, against the best of fastsar's four ways."""
    return _contest(setup, "a multi-look strip", _KU, Settings(), list(_ALGORITHMS), target=4)


def fine_strip(setup: BenchmarkSetup) -> PartResult:
    """The same for one look at 0.3 m, without fastsar's two back-projections, which take minutes."""
    ways = ["range-Doppler", "omega-k"]
    return _contest(setup, "a strip at 0.3 m", _FINE, Settings(resolution_m=0.3, looks=1), ways, target=1)


def _contest(
    setup: BenchmarkSetup, name: str, workload: Workload, settings: Settings, ways: list[str], target: float
) -> PartResult:
    path, repeats = setup.file(workload), setup.size(5, 1)
    settings = replace(settings, threads=baseline.threads(setup))
    messages = (each.frames() for each in playback.read(path))
    blocks = list(outputs(messages, "prefilter", Settings(backend="cpu")))
    products: list[wire.Message] = []
    ours = baseline.timed(lambda: partial(_synthesise, settings, blocks, products), repeats)
    grid = next(each for each in products if isinstance(each, wire.Grid))
    scene = _scene(settings, blocks, grid, ours.image.shape, Truth.read(path.with_suffix(".json")))
    figures: list[BenchmarkFigure] = []

    def add_figures(name: str, timing: baseline.ImagingTime) -> list[float]:
        """Its times, or none if the strip is not as sharp as asked."""
        off_m, width_m = _score(timing.image, scene)
        better: Better | None = "lower" if name == "onboard" else None
        figures.append(figure(f"{name}: steady", "s", timing.steady_s, better))
        figures.append(figure(f"{name}: set-up", "s", timing.set_up_s))
        figures.append(figure(f"{name}: reflectors' error of place, RMS", "m", off_m))
        figures.append(figure(f"{name}: their width along track", "m", width_m))
        return timing.steady_s if width_m <= _WIDEST * settings.resolution_m else []

    ours_s = add_figures("onboard", ours)
    if not baseline.installed():
        return PartResult(figures, problem=baseline.ABSENT)
    theirs_s = []
    with scipy.fft.set_workers(baseline.threads(setup)):
        for way in ways:
            timing = baseline.timed_fastsar(setup, partial(_ALGORITHMS[way], scene), repeats)
            theirs_s += add_figures(f"fastsar {way}", timing)
    ratios = [min(theirs_s, default=math.nan) / each for each in ours_s]
    return PartResult([figure(f"{name}, over fastsar's best", "×", ratios, "higher", target), *figures])


def _synthesise(
    settings: Settings, blocks: list[PrefilteredBlock], products: list[wire.Message]
) -> np.ndarray:
    stage = Synthesis(Context(settings))
    products[:] = [*(product for block in blocks for product in stage.process(block)), *stage.finish()]
    lines = [each for each in products if isinstance(each, wire.Image)]
    if not lines:
        raise OnboardError("synthesis made no lines")
    image = np.full((lines[-1].line + lines[-1].lines, lines[0].pixels), np.nan, np.float32)
    for each in lines:
        image[each.line : each.line + each.lines] = each.array
    return image


def _scene(
    settings: Settings, blocks: list[PrefilteredBlock], grid: wire.Grid, shape: tuple[int, ...], truth: Truth
) -> _StripInput:
    a, b, c, d, e, f = grid.transform
    middle = np.array(shape) / 2
    line, pixel = (middle + 0.5 + [[0, 0], [1, 0], [0, 1]]).T
    to_degrees = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True)
    lon_deg, lat_deg = to_degrees.transform(a * pixel + b * line + c, d * pixel + e * line + f)
    centre_m, *neighbours_m = to_ecef(lat_deg, lon_deg, np.full(3, grid.ground_height_m))
    steps_m = np.array(neighbours_m) - centre_m
    pixel_m = float(np.linalg.norm(steps_m[0]))
    axes = np.array([*steps_m, np.cross(*steps_m) / pixel_m]) / pixel_m

    def local_m(points_m: Any) -> np.ndarray:
        return (np.array(points_m) - centre_m) @ axes.T + [*(middle * pixel_m), 0]

    full = [block for block in blocks if block.rows and block.position_m is not None]
    antenna_m = local_m(np.concatenate([np.asarray(block.position_m) for block in full]))
    reflectors = local_m([each.position_m for each in truth.reflectors])[:, :2] / pixel_m
    pulses = np.concatenate([block.data[0] for block in full])
    return _StripInput(settings, full[0].sensor, pulses, antenna_m, shape, pixel_m, reflectors)


def _score(image: np.ndarray, scene: _StripInput) -> tuple[float, float]:
    """The reflectors' RMS error of place, and their mean width along the track."""
    try:
        found = [impulse_response(image, near, spacing=scene.pixel_m) for near in scene.reflectors]
    except OnboardError:
        return math.nan, math.nan
    errors = np.array([each.position for each in found]) - scene.reflectors
    off_m = scene.pixel_m * math.sqrt(np.mean(np.sum(errors**2, axis=1)))
    return off_m, float(np.mean([each.cuts[0].width for each in found]))


def _looks(image: np.ndarray, step_m: float, scene: _StripInput) -> np.ndarray:
    """The summed power of half-overlapped Hamming looks of an image whose lines are `step_m` apart."""
    lines = scipy.fft.next_fast_len(len(image))
    spectrum, power = scipy.fft.fft(image, lines, axis=0), np.zeros(image.shape, np.float32)
    for look in np.arange(scene.settings.looks) - (scene.settings.looks - 1) / 2:
        share = scipy.fft.fftfreq(lines, step_m) / scene.look_per_m - look / 2
        taper = ((0.54 + 0.46 * np.cos(2 * np.pi * share)) * (np.abs(share) < 0.5)).astype(np.float32)
        made = scipy.fft.ifft(spectrum * taper[:, None], axis=0, overwrite_x=True)
        power += np.abs(made[: len(image)]) ** 2
    return power


def _history(scene: _StripInput) -> dict[str, Any]:
    """The pulses as fastsar's phase history."""
    sensor, size = scene.sensor, scipy.fft.next_fast_len(round(1.15 * scene.sensor.gates) + 64)
    carrier_hz, rate_hz = SPEED_OF_LIGHT_MPS / sensor.wavelength_m, SPEED_OF_LIGHT_MPS / 2 / sensor.gate_m
    scale = np.complex64(np.exp(4j * np.pi * sensor.near_m / sensor.wavelength_m) / size)
    return {
        "S": scipy.fft.fftshift(scipy.fft.fft(scene.pulses, size), axes=1) * scale,
        "fmin": carrier_hz - size // 2 * rate_hz / size,
        "df": rate_hz / size,
        "ref": np.full(len(scene.pulses), sensor.near_m),
        "band": (carrier_hz - sensor.bandwidth_hz / 2, carrier_hz + sensor.bandwidth_hz / 2),
    }


def _exact(scene: _StripInput, fastsar: Any) -> baseline.Former:
    """A former for each block of lines, from the pulses that its looks need, with plans made beforehand."""
    sensor, step_m, pixels = scene.sensor, scene.pixel_m / scene.finer, scene.shape[1]
    history, lines = _history(scene), scene.finer * scene.shape[0]
    reach_m = _BLOCK_LINES * step_m / 2 + scene.half_aperture_rad * sensor.ranges_m[-1]
    formers = []
    for first in range(0, lines, _BLOCK_LINES):
        centre_m = (first + _BLOCK_LINES / 2) * step_m, pixels / 2 * scene.pixel_m, 0.0
        chosen = np.argsort(np.abs(scene.antenna_m[:, 0] - centre_m[0]))
        count = max(np.count_nonzero(np.abs(scene.antenna_m[:, 0] - centre_m[0]) < reach_m), 2)
        chosen = np.sort(chosen[:count])
        band = history["fmin"], history["df"], history["S"].shape[1]
        former = fastsar.ExactFormer(
            *(scene.antenna_m[chosen], *band, _BLOCK_LINES, pixels, step_m, scene.pixel_m),
            **{"backend": "cpu", "window": False, "interp": "linear", "upsample": 3},
            ref=history["ref"][chosen],
            center=centre_m,
        )
        formers.append((former, chosen))

    def form() -> np.ndarray:
        spectra = _history(scene)["S"]
        image = np.concatenate([former(spectra[chosen]) for former, chosen in formers])[:lines]
        return _looks(image, step_m, scene)[:: scene.finer]

    return form


def _factorised(scene: _StripInput, fastsar: Any) -> baseline.Former:
    step_m, lines = scene.pixel_m / scene.finer, scene.finer * scene.shape[0]

    def beam(pulses: Any, points_m: np.ndarray) -> np.ndarray:
        lines_of_sight_m = points_m - scene.antenna_m[pulses][:, None]
        return lines_of_sight_m[..., 0] / np.linalg.norm(lines_of_sight_m, axis=-1) / scene.half_aperture_rad

    def form() -> np.ndarray:
        grid = np.zeros(3), lines, scene.shape[1], step_m, scene.pixel_m
        image = fastsar.patches.form_mosaic(_history(scene), scene.antenna_m, *grid, patch=_PATCH, beam=beam)
        return _looks(image, step_m, scene)[:: scene.finer]

    return form


def _straight_track(algorithm: str, scene: _StripInput, fastsar: Any) -> baseline.Former:
    """Its image is in slant range, so the looks' power is then interpolated linearly onto the grid."""
    sensor, (count, gates) = scene.sensor, scene.pulses.shape
    start_m, step_m = scene.antenna_m[0], (scene.antenna_m[-1] - scene.antenna_m[0]) / (count - 1)
    spacing_m, rate_hz = float(np.linalg.norm(step_m)), SPEED_OF_LIGHT_MPS / 2 / sensor.gate_m
    # Time is counted in pulses. The antenna's length only scales a window that is left open.
    radar = fastsar.stripmap.StripParams(
        **{"fc": SPEED_OF_LIGHT_MPS / sensor.wavelength_m, "B": rate_hz, "Tp": 0.0, "fs": rate_hz},
        **{"prf": 1.0, "v": spacing_m, "r0": sensor.ranges_m.mean(), "La": spacing_m, "squint": 0.0},
        **{"na": count, "nr": gates, "t0": 2 * sensor.near_m / SPEED_OF_LIGHT_MPS, "eta0": 0.0},
    )
    lines, pixels = np.mgrid[: scene.shape[0], : scene.shape[1]]
    lines_of_sight_m = np.stack([lines, pixels, 0 * lines], axis=-1) * scene.pixel_m - start_m
    pulses = lines_of_sight_m @ step_m / spacing_m**2
    ranges_m = np.linalg.norm(lines_of_sight_m - pulses[..., None] * step_m, axis=-1)
    places = np.array([pulses, (ranges_m - sensor.near_m) / sensor.gate_m])

    def form() -> np.ndarray:
        image = fastsar.stripmap.focus_stripmap(scene.pulses, radar, algorithm, compressed=True, taps=4)[0]
        return scipy.ndimage.map_coordinates(_looks(image, spacing_m, scene), places, order=1)

    return form


_ALGORITHMS: dict[str, Callable[[_StripInput, Any], baseline.Former]] = {
    "exact": _exact,
    "factorised": _factorised,
    "range-Doppler": partial(_straight_track, "rda"),
    "omega-k": partial(_straight_track, "omegak"),
}
