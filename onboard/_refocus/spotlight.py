"""Mao's knowledge-aided 2-D autofocus: the error is estimated in one dimension and removed in two."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from onboard._errors import OnboardError
from onboard._refocus import phase
from onboard._refocus.polar import History, Polar, even_size, to_image, to_spectrum
from onboard._stages.autofocus.resample import phasor

_PULSES_IN_A_PIECE = (8, 16, 16, 32)
_SUBSCENE_PIXELS = 320
_SETTLED_RAD = 0.3  # RMS
_LEAST_GAIN = 0.03  # of entropy: about 3% of the area that a point covers

Estimator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Focused:
    """Complex images in `polar`'s axes, and the excess range that was taken out of each pulse.

    `found` is false when no error stood out; `after` is then `before`.
    """

    polar: Polar
    before: np.ndarray
    after: np.ndarray
    error_m: np.ndarray
    found: bool
    subscenes: int = 0  # how many needed a correction of their own


def autofocus(history: History, advance: Callable[[], None] = lambda: None) -> Focused:
    """Focus the whole scene, and then each sub-scene. `advance` is called three times."""
    polar = Polar(history)
    before = polar.image(history)
    error_m = _coarse(polar, history)
    advance()
    after = polar.image(history.without(error_m)) if error_m.any() else before
    for _ in range(3):
        step_m = _refine(polar, to_spectrum(after), _md_pga)[1]
        if step_m.any():
            error_m = error_m + step_m
            after = polar.image(history.without(error_m))
        if np.std(step_m) * history.wavenumbers[-1] < _SETTLED_RAD:
            break
    advance()
    found = _is_sharper(after, before)
    improved = []

    def treat(spectrum: np.ndarray, _: np.ndarray) -> np.ndarray:
        sharper = _refine(polar, spectrum, _md_pga)[0]
        improved.append(_is_sharper(to_image(sharper), to_image(spectrum)))
        return sharper if improved[-1] else spectrum

    if found and max(polar.shape) > 1.5 * _SUBSCENE_PIXELS:
        after = polar.mosaic(after, np.full(2, _SUBSCENE_PIXELS), 32, treat)
    advance()
    return Focused(polar, before, after if found else before, error_m * found, found, sum(improved))


def autofocus_patch(whole: Focused, centre_m: np.ndarray, size_m: float) -> Focused:
    """Focus a square about a scene position by itself, as a mover needs. Only it is valid afterwards."""
    polar = whole.polar
    middle = polar.places(centre_m).round().astype(int)
    if np.any(middle < 0) or np.any(middle >= polar.shape):
        raise OnboardError("--region lies outside the scene; give a point within it")
    reach = size_m * np.abs(polar.axes[0]).sum() / polar.spacing_m + 16
    sizes = np.minimum([even_size(max(pixels, 64)) for pixels in reach], polar.shape)
    where = np.ix_(
        *((m - n // 2 + np.arange(n)) % limit for m, n, limit in zip(middle, sizes, polar.shape, strict=True))
    )
    spectrum, error_m = to_spectrum(whole.after[where]), np.zeros_like(whole.error_m)
    for estimators in (_alignment, _md_pga, _md_pga):
        spectrum, step_m = _refine(polar, spectrum, estimators)
        error_m += step_m
    if not _is_sharper(to_image(spectrum), whole.after[where]):
        return whole
    after = whole.after.copy()
    after[where] = to_image(spectrum)
    return Focused(polar, whole.before, after, whole.error_m + error_m, True, whole.subscenes)


def autofocus_1d(history: History) -> np.ndarray:
    """The image by MD-PGA with the same phase at every range frequency, for comparison."""
    polar = Polar(history)
    spectrum = to_spectrum(polar.image(history))
    for _ in range(3):
        spectrum = _refine(polar, spectrum, _md_pga, flat=True)[0]
    return to_image(spectrum)


def _is_sharper(after: np.ndarray, before: np.ndarray) -> bool:
    # One free phase a column sharpens even pure speckle, by about one part in the number of rows.
    return phase.entropy(before) - phase.entropy(after) > _LEAST_GAIN + 2 / len(before)


def _coarse(polar: Polar, history: History) -> np.ndarray:
    """The bulk of a large error. It comes out of the pulses, since resampling aliases a steep one."""
    error_m = np.zeros(len(polar.slopes))
    spectrum = polar.spectrum(history)
    best = phase.entropy(to_image(spectrum))
    for length in (0, *_PULSES_IN_A_PIECE, 0):
        if length == 0:
            step_m = next(_alignment(polar, spectrum.shape))(spectrum)
        elif 4 * length <= len(error_m):
            profiles = fft.ifft(history.without(error_m).samples, axis=1).T
            step_m = -phase.map_drift(profiles, length) / history.wavenumbers.mean()
        else:
            continue
        trial_m = polar.split(error_m + step_m)[1]
        trial = polar.spectrum(history.without(trial_m))
        if (score := phase.entropy(to_image(trial))) < best:
            error_m, spectrum, best = trial_m, trial, score
    return error_m


def _refine(
    polar: Polar,
    spectrum: np.ndarray,
    estimators: Callable[[Polar, tuple[int, ...]], Iterator[Estimator]],
    flat: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum with every estimate removed that sharpens it, and their sum."""
    error_m = np.zeros(len(polar.slopes))
    best = phase.entropy(to_image(spectrum))
    for estimate in estimators(polar, spectrum.shape):
        step_m = polar.split(estimate(spectrum))[1]
        if flat:
            slopes = polar.frequencies(spectrum.shape)[1] / polar.centre_ky
            factor = phasor(polar.centre_ky * np.interp(slopes, polar.slopes, step_m / polar.cosines))
        else:
            factor = polar.correction(step_m, spectrum.shape)
        trial = spectrum * factor
        if (score := phase.entropy(to_image(trial))) < best:
            error_m, spectrum, best = error_m + step_m, trial, score
    return spectrum, error_m


def _aperture(polar: Polar, shape: tuple[int, ...]) -> tuple[slice, np.ndarray]:
    """The columns of a spectrum that the aperture fills at the middle frequency, and their slopes."""
    slopes = polar.frequencies(shape)[1] / polar.centre_ky
    columns = slice(*np.searchsorted(slopes, polar.slopes[[0, -1]]))
    return columns, slopes[columns]


def _as_range(
    polar: Polar, measure: Callable[[np.ndarray], np.ndarray], metres: float, spectrum: np.ndarray
) -> np.ndarray:
    """Each pulse's excess range, from a measure of the profiles whose unit is `metres` of ξ."""
    from scipy.interpolate import make_interp_spline

    columns, slopes = _aperture(polar, spectrum.shape)
    xi_m = metres * measure(to_image(spectrum[:, columns], axes=(0,)))
    return make_interp_spline(slopes, xi_m, k=1)(polar.slopes) * polar.cosines


def _alignment(polar: Polar, shape: tuple[int, ...]) -> Iterator[Estimator]:
    slopes = _aperture(polar, shape)[1]
    yield partial(_as_range, polar, partial(phase.migration, slopes=slopes), polar.spacing_m[0])


def _md_pga(polar: Polar, shape: tuple[int, ...]) -> Iterator[Estimator]:
    """Map drift over ever longer pieces of the aperture, then PGA in ever narrower windows."""
    count = len(_aperture(polar, shape)[1])
    measures = [partial(phase.map_drift, length=count // n) for n in (48, 24, 12, 6) if count // n >= 6]
    measures += [partial(phase.phase_gradient, width=width) for width in (64, 24) if width < 2 * count]
    for measure in measures:
        yield partial(_as_range, polar, measure, -1 / polar.centre_ky)
