"""Plain back-projection of one spotlight collection, by our kernel and by fastsar.

Both sides' times include the range transforms. Each runs at several interpolations, and its fastest with an
error of −50 dB or better counts. The error is that of a few pixels against the float64 sum over every pulse
and frequency. fastsar's factorised former is shown too, but is no part of the target. A processor with
AVX-512 runs the contest a second time, in a process where both sides are compiled for AVX2 alone.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import scipy.fft

from onboard import OnboardError
from onboard._benchmark import baseline
from onboard._benchmark.figures import BenchmarkFigure, Better, PartResult, figure
from onboard._benchmark.kernels import error_db, noise
from onboard._benchmark.workloads import BenchmarkSetup
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._kernels import Backend
from onboard._kernels.cpu.simd import LANES, WIDE
from onboard._runtime.processes import python

_MOST_ERROR_DB = -50
_CARRIER_HZ, _BAND_HZ, _RANGE_M, _GRAZING_RAD = 9.6e9, 300e6, 10_000.0, 0.6
_PIXEL_M = 0.4
_CHECKED_PIXELS = 48
# Each side runs at every setting that could be its fastest within the error.
_OUR_UPSAMPLING = (4, 8)
_THEIR_SETTINGS = (("linear", 4), ("linear", 8), ("cubic", 2), ("cubic", 4))
_AVX2_ALONE = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2",
    "FFBP_CPU_FLAGS": "-O3 -march=haswell",  # fastsar's
}


@dataclass(frozen=True)
class _SpotlightCollection:
    """The phase history of speckle, (pulses, frequencies), referred to the origin. The image is as large."""

    history: np.ndarray
    antenna_m: np.ndarray
    frequencies_hz: np.ndarray

    @property
    def size(self) -> int:
        return len(self.history)

    def pixels_m(self, lines: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        return np.stack([lines - self.size / 2, pixels - self.size / 2, 0 * lines], axis=-1) * _PIXEL_M


def backprojection(setup: BenchmarkSetup) -> PartResult:
    """1024 pulses onto 1024 × 1024 pixels, against fastsar's exact former."""
    result = _contest(setup)
    if result.problem or WIDE == LANES or setup.quick:
        return result
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | _AVX2_ALONE | {"NUMBA_CACHE_DIR": cache}
        run = subprocess.run(
            python(__name__, str(setup.threads)), env=variables, capture_output=True, text=True
        )
    if run.returncode:
        raise OnboardError(
            f"the contest failed with AVX2 alone: {run.stderr.strip().rpartition(os.linesep)[2]}"
        )
    narrow = msgspec.json.decode(run.stdout.splitlines()[-1], type=BenchmarkFigure)
    headline, *rest = result.figures
    return PartResult(
        [headline, msgspec.structs.replace(narrow, name=f"{narrow.name}, with AVX2 alone"), *rest]
    )


def _contest(setup: BenchmarkSetup) -> PartResult:
    rng, repeats = np.random.default_rng(0), setup.size(3, 1)
    collection = _collect(rng, setup.size(1024, 128))
    lines, pixels = rng.integers(collection.size, size=(2, _CHECKED_PIXELS))
    wanted = _exact(collection, collection.pixels_m(lines, pixels))
    figures: list[BenchmarkFigure] = []

    def add_figures(name: str, timing: baseline.ImagingTime) -> list[float]:
        """Its rates, or none if its error is too large."""
        rates = [1e-6 * collection.size**3 / each for each in timing.steady_s]
        found_db = error_db(timing.image[lines, pixels], wanted)
        better: Better | None = "higher" if "onboard" in name else None
        figures.append(figure(f"{name}: steady", "M pixel-pulses/s", rates, better))
        figures.append(figure(f"{name}: set-up", "s", timing.set_up_s))
        figures.append(figure(f"{name}: error", "dB", found_db, "lower"))
        return rates if found_db <= _MOST_ERROR_DB else []

    ours, theirs = [], []
    for times in _OUR_UPSAMPLING:
        timing = baseline.timed(partial(_ours, setup, collection, times), repeats)
        ours.append(add_figures(f"onboard, linear at {times}×", timing))
    if not baseline.installed():
        return PartResult(figures, problem=baseline.ABSENT)
    for kind, times in _THEIR_SETTINGS:
        timing = baseline.timed_fastsar(setup, partial(_exact_former, collection, kind, times), repeats)
        theirs.append(add_figures(f"fastsar exact, {kind} at {times}×", timing))
    timing = baseline.timed_fastsar(setup, partial(_factorised_former, collection), repeats)
    add_figures("fastsar factorised", timing)
    best, their_best = (max(side, key=lambda rates: max(rates, default=0)) for side in (ours, theirs))
    ratios = [rate / max(their_best) for rate in best] if their_best else []
    headline = figure("back-projection at −50 dB, over fastsar's exact", "×", ratios, "higher", 1.5)
    return PartResult([headline, *figures])


def _collect(rng: np.random.Generator, size: int) -> _SpotlightCollection:
    """Both axes have a Hamming taper, and the aperture resolves as finely as the band does."""
    turn_rad = np.linspace(-0.5, 0.5, size) * _BAND_HZ / _CARRIER_HZ
    ground_m, height_m = _RANGE_M * np.cos(_GRAZING_RAD), _RANGE_M * np.sin(_GRAZING_RAD)
    east_m, north_m = ground_m * np.sin(turn_rad), -ground_m * np.cos(turn_rad)
    antenna_m = np.stack([east_m, north_m, np.full(size, height_m)], axis=1)
    taper = np.hamming(size).astype(np.float32)
    frequencies_hz = _CARRIER_HZ + (np.arange(size) - size // 2) * _BAND_HZ / size
    return _SpotlightCollection(noise(rng, size, size) * np.outer(taper, taper), antenna_m, frequencies_hz)


def _exact(collection: _SpotlightCollection, pixels_m: np.ndarray) -> np.ndarray:
    """The float64 sum over every pulse and frequency, with no interpolation."""
    antenna_m, wavenumbers = collection.antenna_m, 4 * np.pi / SPEED_OF_LIGHT_MPS * collection.frequencies_hz
    beyond_m = np.linalg.norm(pixels_m[:, None] - antenna_m, axis=2) - np.linalg.norm(antenna_m, axis=1)
    sums = [np.sum(collection.history * np.exp(1j * np.outer(each, wavenumbers))) for each in beyond_m]
    return np.array(sums)


def _ours(setup: BenchmarkSetup, collection: _SpotlightCollection, upsampling: int) -> baseline.Former:
    """It starts from the phase history, as fastsar does, so the range transforms are counted."""
    backproject, threads = Backend("cpu").backproject.backproject, baseline.threads(setup)
    size, half, samples = collection.size, collection.size // 2, upsampling * collection.size
    pixels_m = collection.pixels_m(*np.mgrid[:size, :size])
    centre_m = np.linalg.norm(collection.antenna_m, axis=1)
    sample_m, wavelength_m = SPEED_OF_LIGHT_MPS / 2 / _BAND_HZ / upsampling, SPEED_OF_LIGHT_MPS / _CARRIER_HZ
    # The kernel takes phases of whole ranges. Alternate signs put the scene's centre mid-profile.
    phasors = np.exp(-4j * np.pi / wavelength_m * centre_m).astype(np.complex64)[:, None]
    bins = np.arange(size) - half
    # As in synthesis, the spectrum is lifted by as much as linear interpolation will droop it.
    shape = ((-1.0) ** bins / np.sinc(bins / samples) ** 2).astype(np.float32)

    def form() -> np.ndarray:
        history, padded = collection.history * shape * phasors, np.zeros((size, samples), np.complex64)
        padded[:, :half], padded[:, -half:] = history[:, half:], history[:, :half]
        profiles = scipy.fft.ifft(padded, norm="forward", overwrite_x=True, workers=threads)
        near_m = centre_m - samples // 2 * sample_m
        return backproject(profiles, collection.antenna_m, near_m, sample_m, wavelength_m, pixels_m, threads)

    return form


def _geometry(collection: _SpotlightCollection) -> tuple[object, ...]:
    band = collection.frequencies_hz[0], _BAND_HZ / collection.size, collection.size
    return collection.antenna_m, *band, collection.size, collection.size, _PIXEL_M, _PIXEL_M


def _exact_former(
    collection: _SpotlightCollection, kind: str, upsampling: int, fastsar: Any
) -> baseline.Former:
    """Linear interpolation gets the same lift of the spectrum as ours, at no charge."""
    former = fastsar.ExactFormer(
        *_geometry(collection), backend="cpu", window=False, interp=kind, upsample=upsampling
    )
    bins = np.arange(collection.size) - collection.size // 2
    droop = np.sinc(bins / (upsampling * collection.size)) ** 2 if kind == "linear" else 1
    return partial(former, (collection.history / droop).astype(np.complex64))


def _factorised_former(collection: _SpotlightCollection, fastsar: Any) -> baseline.Former:
    former = fastsar.ImageFormer(
        *_geometry(collection), backend="cpu", window=False, target_db=_MOST_ERROR_DB
    )
    return partial(former, collection.history)


if __name__ == "__main__":
    contest = _contest(BenchmarkSetup(Path(), Backend("cpu"), int(sys.argv[1])))
    print(msgspec.json.encode(contest.figures[0]).decode())
