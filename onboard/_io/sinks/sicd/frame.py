"""A piece of a sheet as SICD sees it: a plane, and polynomials for the path and the pixels' spectra.

A point at q₀ has the pixels h(q − q₀)·exp(j2πk·(q − q₀)), where k is 2/λ times the unit line of sight at the
centre of its aperture (COA). So SICD's `Sgn` is −1. Vectors are ECEF, and k is in cycles a metre.

On the ground, k changes with the grazing angle, by much of the band within one point's response. That change
is taken out of the pixels along with the carrier, as it is in an image sampled in slant range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard.wire._sicd import SicdRadar, SurveyedLine, Vector

MOST_OVERSAMPLING, LEAST_OVERSAMPLING = 2.2, 1.1  # as SICD's checker wants them
_ORDERS = ((1, 2), (3, 6), (6, 8), (11, 10))  # along the track, and across it
_PATH_ORDERS = (2, 3, 5, 8, 12)
_FITTED_LINES = 80
_FAINT = 0.003  # the weight of made-up values, which only keep a polynomial tame where there is no pixel
_PLACE_TOLERANCE = 0.25  # of a pixel
_SPECTRUM_TOLERANCE = 0.2  # of the band: a spectrum that is off by less does not wrap round
_AMPLE = 0.3  # of a tolerance: a fit within it needs no higher order


class SheetPiece(NamedTuple):
    """Consecutive lines of one height, from line `first`. `path` is the antenna by time in nanoseconds."""

    first: int
    pixels: np.ndarray
    radar: SicdRadar
    surveyed_pixels: np.ndarray
    survey: Sequence[SurveyedLine]
    path: dict[int, Vector]

    def lines(self, start: int, stop: int) -> "SheetPiece":
        """Counted from its own first."""
        survey = [each for each in self.survey if start <= each.line - self.first <= stop - 1]
        return self._replace(first=self.first + start, pixels=self.pixels[start:stop], survey=survey)


class GridAxis(NamedTuple):
    """SICD's rows or its columns. The figures hold at the scene's centre point (SCP).

    Attributes:
        indices: Of the piece's lines or pixels that it takes, in its own order.
        carrier_poly: The k that is taken out of the pixels, by metres from the SCP on this axis.
        offset_poly: The centre of the spectrum that is left, by metres from the SCP on both axes.
    """

    unit: np.ndarray
    spacing_m: float
    indices: np.ndarray
    scp: int
    band_per_m: float
    width_m: float
    carrier_poly: np.ndarray
    offset_poly: np.ndarray

    @property
    def coordinates_m(self) -> np.ndarray:
        return (np.arange(len(self.indices)) - self.scp) * self.spacing_m

    @property
    def demodulation(self) -> np.ndarray:
        turns = polynomial.polyval(self.coordinates_m, polynomial.polyint(self.carrier_poly))
        return np.exp(-2j * np.pi * turns).astype(np.complex64)


class SicdFrame(NamedTuple):
    """Times are in seconds from `start_ns`.

    Attributes:
        transposed: Whether the rows are the sheet's pixels, as they are unless the squint is over 45°.
        straight: Whether the plane and the polynomial of the path hold, within their tolerances.
        roughness: The misfit of those of the aperture and the spectrum, which hold if it is under 1.
    """

    piece: SheetPiece
    scp_m: np.ndarray
    axes: tuple[GridAxis, ...]
    transposed: bool
    start_ns: int
    duration_s: float
    path_poly: np.ndarray
    coa_poly: np.ndarray
    straight: bool
    roughness: float

    def pixels(self) -> np.ndarray:
        """(rows, columns), without their carriers. NaN where nothing was seen."""
        rows, columns = self.axes
        source = self.piece.pixels.T if self.transposed else self.piece.pixels
        pixels = source.take(rows.indices, axis=0).take(columns.indices, axis=1)
        pixels *= rows.demodulation[:, None]
        pixels *= columns.demodulation
        return pixels


class _Track:
    """The antenna's path over some apertures."""

    def __init__(self, path: dict[int, Vector], from_ns: int, to_ns: int) -> None:
        self.start_ns, self.duration_s = from_ns // 1000 * 1000, (to_ns - from_ns + 1000) / 1e9
        times_ns = np.array(sorted(path))
        first, last = times_ns.searchsorted([from_ns, to_ns])
        times_ns = times_ns[max(first - 1, 0) : last + 1]
        self._t_s = (times_ns - self.start_ns) / 1e9
        self._position_m = np.array([path[t_ns] for t_ns in times_ns.tolist()])

    def sight(self, points_m: np.ndarray, t_s: np.ndarray) -> np.ndarray:
        """Unit vectors from the antenna."""
        los_m = points_m - np.stack([np.interp(t_s, self._t_s, axis) for axis in self._position_m.T], axis=-1)
        return los_m / np.linalg.norm(los_m, axis=-1, keepdims=True)

    def fit(self, span_s: np.ndarray, tolerance_m: float) -> tuple[np.ndarray, bool]:
        """The polynomial (order + 1, 3), which is tame over `span_s` too, and whether it holds."""
        t_s, origin_m = self._t_s, self._position_m[0]
        position_m = self._position_m - origin_m
        wide_s = np.linspace(min(span_s.min(), t_s[0]), max(span_s.max(), t_s[-1]), 64)
        beyond_s = wide_s[(wide_s < t_s[0]) | (wide_s > t_s[-1])]
        ends = np.where(beyond_s < t_s[0], 0, -1)
        beyond_m = position_m[ends] + np.outer(beyond_s - t_s[ends], position_m[-1] / np.ptp(t_s))
        weights = np.r_[np.ones(len(t_s)), np.full(len(beyond_s), _FAINT)]
        for order in np.minimum(_PATH_ORDERS, max(len(t_s) // 2, 1)):
            fits = [
                polynomial.Polynomial.fit(np.r_[t_s, beyond_s], axis, order, w=weights).convert().coef
                for axis in np.vstack([position_m, beyond_m]).T
            ]
            poly = np.column_stack([np.pad(each, (0, order + 1 - len(each))) for each in fits])
            error_m = np.linalg.norm(polynomial.polyval(t_s, poly).T - position_m, axis=1).max()
            if error_m < _AMPLE**2 * tolerance_m:
                break
        poly[0] += origin_m
        return poly, bool(error_m < tolerance_m)


def fit_frame(piece: SheetPiece) -> SicdFrame | None:
    """None if too little of it was seen to tell its geometry."""
    survey, radar, seen = piece.survey, piece.radar, np.isfinite(piece.pixels)
    if len(survey) < 2:
        return None
    lines = np.array([each.line for each in survey]) - piece.first
    pixels = piece.surveyed_pixels
    apertures_ns = np.array([each.apertures_ns for each in survey])
    lengths_ns = apertures_ns[..., 1] - apertures_ns[..., 0]
    valid = seen[np.ix_(lines.astype(int), np.minimum(pixels, seen.shape[1] - 1).astype(int))] & (
        lengths_ns > 0
    )
    if not valid.any():
        return None
    track = _Track(piece.path, int(apertures_ns[valid].min()), int(apertures_ns[valid].max()))
    apertures_s = (apertures_ns - track.start_ns) / 1e9
    valid &= lengths_ns >= 0.9 * (lengths_ns * valid).max(axis=0)  # the flight's ends cut some short
    first_m, step_m = np.array([(each.first_pixel_m, each.pixel_step_m) for each in survey]).swapaxes(0, 1)
    points_m = first_m[:, None] + pixels[:, None] * step_m[:, None]

    extents = [np.flatnonzero(seen.any(axis=1 - axis))[[0, -1]] for axis in (0, 1)]
    places = np.stack(np.meshgrid(lines, pixels, indexing="ij"), axis=-1)
    off_centre = np.square((places - np.mean(extents, axis=1)) / seen.shape).sum(axis=-1)
    centre = np.unravel_index(np.where(valid, off_centre, np.inf).argmin(), valid.shape)
    scp = np.minimum(places[centre], np.array(extents)[:, 1]).astype(int)
    scp_m, steps_m, misplaced_m = _fit_plane(places - scp, points_m)
    spacing_m = np.linalg.norm(steps_m, axis=1)
    units = steps_m / spacing_m[:, None]

    coa_s = apertures_s.mean(axis=-1)
    centres_per_m = 2 * radar.carrier_hz / SPEED_OF_LIGHT_MPS * track.sight(points_m, coa_s) @ units.T
    sights = track.sight(scp_m, np.linspace(apertures_s[centre][0], apertures_s[centre][1], 5))
    bands_per_m, widths_m = _response(radar, sights @ units.T)
    values = np.dstack([coa_s, centres_per_m])
    # The time's tolerance follows from the spectrum's, which the aperture sweeps once.
    tolerances = _SPECTRUM_TOLERANCE * np.r_[np.ptp(apertures_s[centre]), bands_per_m]
    values = _filled(values, valid, lines)
    polys, roughness = _fit_surfaces((places - scp) * spacing_m, values, valid, tolerances)
    if radar.steered:
        polys[0] = np.array([[coa_s[centre]]])
    tolerance_m = _PLACE_TOLERANCE * spacing_m.min()
    path_poly, straight = track.fit(values[..., 0], tolerance_m)

    # Rows run away from the radar, and rows × columns points up.
    down = int(np.abs(units @ sights[2]).argmax())
    order, signs = (down, 1 - down), np.ones(2, int)
    signs[down] = np.sign(units[down] @ sights[2])
    signs[1 - down] = np.sign(np.cross(signs[down] * units[down], units[1 - down]) @ scp_m)

    def turned(poly: np.ndarray) -> np.ndarray:
        flips = np.outer(*(sign ** np.arange(size) for sign, size in zip(signs, poly.shape, strict=True)))
        return (poly * flips).transpose(order)

    axes = []
    for axis in order:
        sign, (low, high) = signs[axis], extents[axis]
        stride = int(np.ceil(1 / (bands_per_m[axis] * spacing_m[axis] * MOST_OVERSAMPLING)))
        indices = np.arange(low + (scp[axis] - low) % stride, high + 1, stride)[::sign]
        if len(indices) < 2:
            return None
        offset_poly = sign * turned(polys[1 + axis])
        carrier_poly = offset_poly[: None if axis == down else 1, 0].copy()
        offset_poly[: len(carrier_poly), 0] = 0
        place = int(abs(scp[axis] - indices[0]) // stride)
        response = bands_per_m[axis], widths_m[axis], carrier_poly, offset_poly
        axes.append(GridAxis(sign * units[axis], stride * spacing_m[axis], indices, place, *response))
    timing = track.start_ns, track.duration_s, path_poly, turned(polys[0])
    straight &= misplaced_m < tolerance_m
    return SicdFrame(piece, scp_m, tuple(axes), bool(down), *timing, straight, roughness)


def _fit_plane(places: np.ndarray, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The point at place (0, 0), the square steps (2, 3) of a line and a pixel, and the largest error."""
    places, points_m = places.reshape(-1, 2), points_m.reshape(-1, 3)
    mean_place, mean_m = places.mean(axis=0), points_m.mean(axis=0)
    line_m, pixel_m = np.linalg.lstsq(places - mean_place, points_m - mean_m)[0]
    steps_m = np.array([line_m - (line_m @ pixel_m) / (pixel_m @ pixel_m) * pixel_m, pixel_m])
    origin_m = mean_m - mean_place @ steps_m
    return origin_m, steps_m, float(np.linalg.norm(origin_m + places @ steps_m - points_m, axis=1).max())


def _response(radar: SicdRadar, sights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The band and the width at −3 dB on each axis, from the line of sight (times, 2) over an aperture.

    A cut through a squinted point crosses both of its responses, whose main lobes are close to Gaussians.
    """
    per_hz = 2 / SPEED_OF_LIGHT_MPS
    edges_per_m = per_hz * (radar.carrier_hz + np.array([-0.5, 0.5]) * radar.bandwidth_hz)
    bands_per_m = np.ptp(edges_per_m[:, None, None] * sights, axis=(0, 1))
    radial = per_hz * radar.bandwidth_hz * sights[len(sights) // 2] / radar.range_broadening
    turning = per_hz * radar.carrier_hz * (sights[-1] - sights[0]) / radar.azimuth_broadening
    return bands_per_m, 1 / np.hypot(radial, turning)


def _filled(values: np.ndarray, valid: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """(lines, pixels, 3) with the nearest valid values elsewhere, and a time that runs on along the track."""
    columns, trend = np.flatnonzero(valid.any(axis=0)), np.zeros((len(lines), 1, 3))
    fullest = valid.sum(axis=0).argmax()
    if (here := valid[:, fullest]).sum() > 1:
        trend[:, 0, 0] = lines * np.polyfit(lines[here], values[here, fullest, 0], 1)[0]
    level, filled = values - trend, np.empty_like(values)
    for column, part in np.ndindex(*values.shape[1:]):
        nearest = columns[np.abs(columns - column).argmin()]
        here = valid[:, nearest]
        filled[:, column, part] = np.interp(lines, lines[here], level[here, nearest, part])
    return filled + trend


def _fit_surfaces(
    places_m: np.ndarray, values: np.ndarray, valid: np.ndarray, tolerances: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """A polynomial for each of the `values` (lines, pixels, n), and the worst misfit in tolerances."""
    columns = valid.any(axis=0)
    places_m, values, valid = places_m[:, columns], values[:, columns], valid[:, columns]
    scales_m = np.maximum(np.abs(places_m).max(axis=(0, 1)), 1e-3)
    x, y = np.moveaxis(places_m / scales_m, -1, 0)
    weights = np.where(valid, 1.0, _FAINT)[..., None]
    picked = np.unique(np.linspace(0, len(x) - 1, _FITTED_LINES).round().astype(int))
    polys, errors = [np.empty(0)] * len(tolerances), np.full(len(tolerances), np.inf)
    for orders in np.minimum(_ORDERS, np.array(valid.shape) * 2 // 3):
        terms = polynomial.polyvander2d(x, y, orders)
        system = (terms * weights)[picked].reshape(-1, terms.shape[-1])
        fits = np.linalg.lstsq(system, (values * weights)[picked].reshape(len(system), -1))[0]
        misfits = np.quantile(np.abs(terms @ fits - values)[valid] / tolerances, 0.98, axis=0)
        powers = np.outer(scales_m[0] ** np.arange(orders[0] + 1), scales_m[1] ** np.arange(orders[1] + 1))
        # A high order runs wild outside the frame, so it must earn its place.
        for n in np.flatnonzero(
            (errors > _AMPLE) & ((misfits < 0.8 * errors) | (misfits < 1) & (errors >= 1))
        ):
            polys[n], errors[n] = fits[:, n].reshape(powers.shape) / powers, misfits[n]
        if errors.max() <= _AMPLE:
            break
    return polys, float(errors.max())
