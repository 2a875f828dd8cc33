"""Mao's knowledge-aided 2-D autofocus: the error is estimated in one dimension and removed in two.

1. Coarse alignment. The drift of the range profiles gives the migration, and from it the range error (eq.
   20). Map drift over subapertures of 8 to 32 pulses refines it.
2. MD-PGA. Map drift over ever longer subapertures, then phase gradient autofocus (PGA), estimate the 1-D
   phase error φ(X). The 2-D error is (Y/Y₀)·φ(X·Y₀/Y) (eq. 21), which holds migration and range defocus too.
3. Sub-scenes are focused again, each by itself, and blended. That removes the space-variant error.

Every step is kept only if it lowers the image's entropy. The scene must hold points or edges, and the error
must change by under π radians a pulse. A constant or linear error only moves the image, and is not seen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from onboard._offline.cluster import Workers
from onboard._offline.refocus.job import Progress, silent, with_progress
from onboard._offline.spotlight import phase
from onboard._offline.spotlight.polar import PhaseHistory, PolarFormat, even_size, to_image, to_spectrum
from onboard._stages.autofocus.resample import phasor

_SUBAPERTURE_PULSES = (8, 16, 16, 32)
_COARSE_FREQUENCIES = 512
_FINE_ITERATIONS = 4
_BRIGHTEST_ROWS = 512
_SUBSCENE_PIXELS = 320
_SPECKLE_CONTRAST = 1.05  # under this a sub-scene holds nothing to focus on
_SETTLED_RAD = 0.3  # RMS
_LEAST_GAIN = 0.03  # of entropy: about 3% of the area that a point covers
_DETAIL_PIXELS = 16

Estimator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SpotlightImages:
    """Complex images in `polar`'s axes, and the excess range that was taken out of each pulse.

    `found` is false when no error stood out; `after` is then `before`.
    """

    polar: PolarFormat
    places: np.ndarray  # of `polar`'s pulses among all, since a narrow scene is imaged from fewer
    before: np.ndarray
    after: np.ndarray
    error_m: np.ndarray
    found: bool
    subscenes: int = 0  # how many needed a correction of their own

    def per_pulse(self, error_m: np.ndarray) -> np.ndarray:
        """An error of `polar`'s pulses, at all the pulses."""
        return np.interp(np.arange(len(self.error_m)), self.places, error_m)


def unfocused(history: PhaseHistory) -> SpotlightImages:
    """The image as the navigation has it."""
    narrow, places = history.narrowed()
    polar = PolarFormat(narrow)
    image = polar.image(narrow)
    return SpotlightImages(polar, places, image, image, np.zeros(len(history.samples)), False)


def autofocus(
    history: PhaseHistory, workers: Workers | None = None, progress: Progress = silent
) -> SpotlightImages:
    """Focus the whole scene, and then each sub-scene."""
    progress("forming the image", 0, 1)
    plain = unfocused(history)
    polar, error_m = plain.polar, _coarse(history, plain, progress)
    narrow = history.without(error_m).narrowed()[0]
    after, fine_m = polar.image(narrow) if error_m.any() else plain.before, np.zeros(len(polar.slopes))
    for done in range(_FINE_ITERATIONS):
        progress("fine autofocus", done, _FINE_ITERATIONS)
        step_m = _refine(polar, _brightest_ranges(after), _alignment_and_md_pga if done == 0 else _md_pga)[1]
        if step_m.any():
            fine_m += step_m
            after = polar.image(narrow.without(fine_m))
        if np.std(step_m) * history.wavenumbers[-1] < _SETTLED_RAD:
            break
    progress("fine autofocus", _FINE_ITERATIONS, _FINE_ITERATIONS)
    whole = plain
    if _is_sharper(after, plain.before):
        whole = replace(plain, after=after, error_m=error_m + plain.per_pulse(fine_m), found=True)
    after, subscenes = _mosaic(polar, whole.after, workers or Workers(), progress)
    return replace(whole, after=after, found=whole.found or subscenes > 0, subscenes=subscenes)


def autofocus_patch(whole: SpotlightImages, centre_m: np.ndarray, size_m: float) -> SpotlightImages:
    """Focus a square about a scene position by itself, as a mover needs. Only it is valid afterwards."""
    polar = whole.polar
    middle = polar.places(centre_m).round().astype(int)
    reach = size_m * np.abs(polar.axes[0]).sum() / polar.spacing_m + 16
    sizes = np.minimum([even_size(max(pixels, 64)) for pixels in reach], polar.shape)
    where = np.ix_(
        *((m - n // 2 + np.arange(n)) % limit for m, n, limit in zip(middle, sizes, polar.shape, strict=True))
    )
    spectrum, error_m = to_spectrum(whole.after[where]), np.zeros(len(polar.slopes))
    for estimators in (_alignment_and_md_pga, _md_pga):
        spectrum, step_m = _refine(polar, spectrum, estimators)
        error_m += step_m
    if not _is_sharper(to_image(spectrum), whole.after[where]):
        return whole
    after = whole.after.copy()
    after[where] = to_image(spectrum)
    return replace(whole, after=after, error_m=whole.error_m + whole.per_pulse(error_m), found=True)


def autofocus_1d(history: PhaseHistory) -> np.ndarray:
    """The image by MD-PGA with the same phase at every range frequency, for comparison."""
    plain = unfocused(history)
    polar, strip, error_m = plain.polar, _brightest_ranges(plain.before), np.zeros(len(plain.places))
    for _ in range(_FINE_ITERATIONS):
        strip, step_m = _refine(polar, strip, _md_pga, _flat_correction)
        error_m += step_m
    return to_image(to_spectrum(plain.before) * _flat_correction(polar, error_m, polar.shape))


def _flat_correction(polar: PolarFormat, error_m: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    slopes = polar.frequencies(shape)[1] / polar.centre_ky
    return phasor(polar.centre_ky * np.interp(slopes, polar.slopes, error_m / polar.cosines))


def _is_sharper(after: np.ndarray, before: np.ndarray) -> bool:
    # One free phase a column sharpens even pure speckle, by about one part in the number of rows.
    gain = phase.entropy(before) - phase.entropy(after) - 2 / len(before)
    if not gain > _LEAST_GAIN:
        return False
    # A large false error can gather featureless ground toward the middle, which sharpens no detail.
    broad = phase.broad_entropy(before, _DETAIL_PIXELS) - phase.broad_entropy(after, _DETAIL_PIXELS)
    return gain - broad > _LEAST_GAIN / 2


def _coarse(history: PhaseHistory, plain: SpotlightImages, progress: Progress) -> np.ndarray:
    """The bulk of a large error. It comes out of the pulses, since resampling aliases a steep one.

    Only the alignment uses the whole band. Map drift is quicker on its middle, and minds migration less.
    """
    middle = history.middle_band(_COARSE_FREQUENCIES)
    every, polar = PolarFormat(history), PolarFormat(middle.narrowed()[0])

    def entropy_of(candidate: PhaseHistory) -> float:
        return phase.entropy(to_image(polar.spectrum(candidate.narrowed()[0])))

    def drifted(error_m: np.ndarray) -> tuple[float, np.ndarray]:
        corrected = middle.without(error_m)
        best = entropy_of(corrected)
        for length in (length for length in _SUBAPERTURE_PULSES if 4 * length <= len(error_m)):
            step_rad = phase.map_drift(fft.ifft(corrected.samples, axis=1).T, length)
            trial_m = every.split(error_m - step_rad / history.wavenumbers.mean())[1]
            trial = middle.without(trial_m)
            if (score := entropy_of(trial)) < best:
                error_m, corrected, best = trial_m, trial, score
        return best, error_m

    align = _alignment(plain.polar, plain.polar.shape)
    # The alignment can overshoot at an end by more than map drift sees, so a start from zero is tried too.
    starts_m = plain.error_m, every.split(plain.per_pulse(align(to_spectrum(plain.before))))[1]
    results = map(drifted, with_progress(starts_m, len(starts_m), "coarse alignment", progress))
    return min(results, key=lambda result: result[0])[1]


def _brightest_ranges(image: np.ndarray) -> np.ndarray:
    """The spectrum of the stretch of ranges that holds the most in bright points."""
    if len(image) < 1.5 * _BRIGHTEST_ROWS:
        return to_spectrum(image)
    peaks = np.abs(image).max(axis=1)
    first = int(np.convolve(peaks, np.ones(_BRIGHTEST_ROWS), "valid").argmax())
    return to_spectrum(image[first : first + _BRIGHTEST_ROWS])


def _mosaic(
    polar: PolarFormat, image: np.ndarray, workers: Workers, progress: Progress
) -> tuple[np.ndarray, int]:
    """The image with what is left of the error taken out of each sub-scene, and how many had any."""
    if max(polar.shape) < 1.5 * _SUBSCENE_PIXELS:
        return image, 0
    tiles = list(polar.tiles(np.full(2, _SUBSCENE_PIXELS), 32))
    out, improved = image.copy(), 0
    chips = workers.map(partial(_focus_subscene, polar), (image[tile.where] for tile in tiles))
    for tile, chip in zip(tiles, with_progress(chips, len(tiles), "sub-scenes", progress), strict=True):
        if chip is not None:
            out[tile.where] += (chip - image[tile.where]) * tile.weights
            improved += 1
    return out, improved


def _focus_subscene(polar: PolarFormat, chip: np.ndarray) -> np.ndarray | None:
    power = np.abs(chip) ** 2
    if power.std() < _SPECKLE_CONTRAST * power.mean():
        return None
    estimators = partial(_md_pga, subapertures=(12, 6), widths=(24,))
    sharper = to_image(_refine(polar, to_spectrum(chip), estimators)[0])
    return sharper if _is_sharper(sharper, chip) else None


def _refine(
    polar: PolarFormat,
    spectrum: np.ndarray,
    estimators: Callable[[PolarFormat, tuple[int, ...]], Iterator[Estimator]],
    correction: Callable[[PolarFormat, np.ndarray, tuple[int, ...]], np.ndarray] = PolarFormat.correction,
) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum with every estimate removed that sharpens it, and their sum."""
    error_m = np.zeros(len(polar.slopes))
    best = phase.entropy(to_image(spectrum))
    for estimate in estimators(polar, spectrum.shape):
        step_m = polar.split(estimate(spectrum))[1]
        trial = spectrum * correction(polar, step_m, spectrum.shape)
        if (score := phase.entropy(to_image(trial))) < best:
            error_m, spectrum, best = error_m + step_m, trial, score
    return spectrum, error_m


def _aperture(polar: PolarFormat, shape: tuple[int, ...]) -> tuple[slice, np.ndarray]:
    """The columns of a spectrum that the aperture fills at the middle frequency, and their slopes."""
    slopes = polar.frequencies(shape)[1] / polar.centre_ky
    columns = slice(*np.searchsorted(slopes, polar.slopes[[0, -1]]))
    return columns, slopes[columns]


def _as_range(
    polar: PolarFormat, measure: Callable[[np.ndarray], np.ndarray], metres: float, spectrum: np.ndarray
) -> np.ndarray:
    """Each pulse's excess range, from a measure of the profiles whose unit is `metres` of ξ."""
    columns, slopes = _aperture(polar, spectrum.shape)
    xi_m = metres * measure(to_image(spectrum[:, columns], axes=(0,)))
    return make_interp_spline(slopes, xi_m, k=1)(polar.slopes) * polar.cosines


def _alignment(polar: PolarFormat, shape: tuple[int, ...]) -> Estimator:
    slopes = _aperture(polar, shape)[1]
    return partial(_as_range, polar, partial(phase.migration, slopes=slopes), polar.spacing_m[0])


def _alignment_and_md_pga(polar: PolarFormat, shape: tuple[int, ...]) -> Iterator[Estimator]:
    yield _alignment(polar, shape)
    yield from _md_pga(polar, shape)


def _md_pga(
    polar: PolarFormat,
    shape: tuple[int, ...],
    subapertures: tuple[int, ...] = (48, 24, 12, 6),
    widths: tuple[int, ...] = (64, 24),
) -> Iterator[Estimator]:
    """Map drift over ever longer subapertures, then PGA in ever narrower windows."""
    count = len(_aperture(polar, shape)[1])
    measures = [partial(phase.map_drift, length=count // n) for n in subapertures if count // n >= 6]
    measures += [partial(phase.phase_gradient, width=width) for width in widths if width < 2 * count]
    for measure in measures:
        yield partial(_as_range, polar, measure, -1 / polar.centre_ky)
