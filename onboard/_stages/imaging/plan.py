"""Chooses the looks, the pixel, the tiles and whether to factorise, from the settings and the radar.

Resolution is the width at −3 dB across the line of sight. Looks overlap by half, so N of them count as about
0.9 N. All of them together span at most 1.5 beamwidths, and their centres at most one. Where the beam cannot
give what is asked, the plan has the nearest that it can, and keeps the resolution before the looks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from onboard._geometry.beam import PATTERN_SCALE, two_way_amplitude
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._kernels.focus import UPSAMPLE, UPSAMPLE_TAPS, BackprojectionParameters
from onboard._settings import Settings
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.passband import WIDE_BEAM_RAD, response
from onboard.pipeline import Sensor

LEAST_OBLIQUITY = 0.75  # a look is lengthened, for squint or swing, by no more than the inverse of this
FEWEST_PULSES = 4  # in a look
_WIDEST_APERTURE, _WIDEST_LOOK_SPREAD = 1.5, 1.0  # in beamwidths
_COARSEST = 0.35  # of the beam's footprint: beyond this the beam itself narrows the response
_SLIGHT_BEAM_SHARE = 0.06  # with less, even a fast swing changes the width by only a few percent
_LOOK_BACK_RAD = math.radians(0.5)
_MOST_PIXELS = 32_768
_SPARSEST = 2.0  # the pixel over the resolution, beyond which a point can fall between pixels
_PATTERN_ENTRIES = 512
_MOST_LOOKS_AT_ONCE = (
    6  # their pulses are all held, and the half-look that two such runs share is summed twice
)
# The fewest virtual pulses in a look, and the fewest real ones for which merging pays. A complex image's
# number keeps it within −40 dB of the sum over the real ones.
_POWER_PULSES, _COMPLEX_PULSES = (20.0, 70), (192.0, 384)


@dataclass(frozen=True)
class ImagingPlan:
    """Angles are sines, as seen from a pixel: a stretch of the path over the range."""

    resolution_m: float
    looks: int
    pixel_m: float
    look_rad: float
    tile_lines: int
    tile_pixels: int
    prf_rad: float  # the rate of the pulses that are summed, as an angle: λ/2 over their spacing
    parameters: BackprojectionParameters
    pattern: np.ndarray
    beam_share: float = 0.0  # of a lone look's squared width, where the beam's taper makes much of it

    @property
    def complex(self) -> bool:
        return bool(self.parameters.is_complex)

    @property
    def factorised(self) -> bool:
        return self.parameters.fewest_pulses > 0

    @property
    def looks_at_once(self) -> int:
        """A tile waits until so many of its looks have their pulses, or all that are left."""
        return math.ceil(self.looks / math.ceil(self.looks / _MOST_LOOKS_AT_ONCE))

    @property
    def aperture_rad(self) -> float:
        return self.look_rad * (self.looks + 1) / 2

    @property
    def look_back_rad(self) -> float:
        """How much of a pixel's aperture may have passed before that aperture is placed.

        A short one is placed when the beam's centre crosses the pixel. A long one is placed earlier,
        by geometry, so that its pulses need not all be kept.
        """
        return min(self.aperture_rad / 2, max(self.look_rad / 2, _LOOK_BACK_RAD))

    @property
    def lead_rad(self) -> float:
        """How far ahead of the beam's centre a pixel is when its aperture is placed."""
        return self.aperture_rad / 2 - self.look_back_rad


@dataclass(frozen=True)
class ImagingGeometry:
    """The pulses that reach synthesis, and the swath that they cover."""

    sensor: Sensor
    prf_rad: float
    filtered: bool
    yaw_rad: float
    nearest_m: float  # the range of the first ground
    swath_m: float  # on the ground
    reference_m: float | None = None  # scales an uncalibrated image; `nearest_m` if None

    @property
    def skew(self) -> float:
        """How far the footprint may lean along the track for each metre across it, with room to swing."""
        return math.sin(min(abs(self.yaw_rad) + math.radians(10), math.pi / 2))


def window_width(settings: Settings) -> float:
    """The width at −3 dB of the response of a look's window, times its band."""
    return 1.303 if settings.weighting else 0.886


def make_plan(settings: Settings, geometry: ImagingGeometry, note: Callable[[Finding], None]) -> ImagingPlan:
    """`note` is told of whatever falls short of the settings."""
    sensor, window = geometry.sensor, (0.54, 0.46) if settings.weighting else (1.0, 0.0)
    look_rad, resolution_m, looks = _fit_looks(settings, geometry, window)
    if looks != settings.looks or abs(resolution_m / settings.resolution_m - 1) > 0.01:
        cause = f"this radar cannot give {settings.resolution_m:g} m with {_looks(settings.looks)}"
        note(Finding(cause, f"making {resolution_m:.3g} m with {_looks(looks)}"))
    pixel_m = settings.pixel_m or float(f"{resolution_m / 2:.3g}")
    if geometry.swath_m / pixel_m > _MOST_PIXELS:
        pixel_m = float(f"{1.01 * geometry.swath_m / _MOST_PIXELS:.3g}")
        note(Finding(f"a line holds at most {_MOST_PIXELS} pixels", f"making a pixel of {pixel_m:g} m"))
    elif pixel_m > _SPARSEST * max(resolution_m, settings.resolution_m):
        cause = f"a pixel of {pixel_m:g} m is far coarser than the resolution, so points between are missed"
        note(Finding(cause, "leave out --pixel, or ask for a --resolution that matches it"))

    # A tile's pixels share one aperture, so it must be small beside the beam, however that is turned.
    most_rad = math.radians(3 if sensor.az_beamwidth_rad >= WIDE_BEAM_RAD else 1)
    skew, beam_m = geometry.skew, min(sensor.az_beamwidth_rad, most_rad) * geometry.nearest_m
    tile_lines = _power_of_two(min(0.2 * beam_m, 50) / pixel_m, 8)
    tile_pixels = _power_of_two(min(0.3 * beam_m / skew, 100) / pixel_m, 32)

    reach = min(2.5 * sensor.az_beamwidth_rad, 1.0)
    sine = np.linspace(0, reach, _PATTERN_ENTRIES)
    pattern = _amplitude(sine, geometry) ** 2
    pattern[-2:] = 0
    # Without calibration, a gain that keeps the image's numbers near those of the echoes.
    reference_m = geometry.reference_m or geometry.nearest_m
    gain = (sensor.gain or reference_m**3) * sensor.range_area_m * sensor.wavelength_m / 2
    parameters = BackprojectionParameters(
        near_m=float(sensor.near_m),
        samples_per_m=UPSAMPLE / sensor.gate_m,
        turns_per_m=2 / sensor.wavelength_m,
        window_mean=window[0],
        window_swing=window[1],
        is_complex=0.0,
        fewest_pulses=_fewest_pulses(look_rad, geometry, *_POWER_PULSES),
        band_edge=_band_edge(sensor),
        squint_tangent=math.tan(geometry.yaw_rad),
        pattern_per_sine=(_PATTERN_ENTRIES - 1) / reach,
        elevation_scale=PATTERN_SCALE / sensor.el_beamwidth_rad,
        gain=gain,
    )
    shape = tile_lines, tile_pixels
    unlit_m = window_width(settings) * sensor.wavelength_m / (2 * look_rad)
    beam_share = 1 - (unlit_m / resolution_m) ** 2
    return ImagingPlan(
        resolution_m,
        looks,
        pixel_m,
        look_rad,
        *shape,
        geometry.prf_rad,
        parameters,
        pattern.astype(np.float32),
        beam_share if looks == 1 and beam_share > _SLIGHT_BEAM_SHARE and not sensor.spot else 0.0,
    )


def complex_plan(plan: ImagingPlan, geometry: ImagingGeometry) -> ImagingPlan:
    """One look on the same grid, from the same pulses.

    Where the aperture steps from tile to tile, so does a point's phase. Power does not show that, but
    the complex image could not be interpolated. So these tiles are small beside a look, which
    makes it cost several times as much as three looks of power. A look without weighting is not
    factorised, since merging would soften its sharp ends.
    """
    step = math.inf if geometry.sensor.spot else plan.look_rad * geometry.nearest_m / 25 / plan.pixel_m
    fewest = (
        _fewest_pulses(plan.look_rad, geometry, *_COMPLEX_PULSES) if plan.parameters.window_swing else 0.0
    )
    return replace(
        plan,
        looks=1,
        beam_share=0.0,
        parameters=plan.parameters._replace(is_complex=1.0, fewest_pulses=fewest),
        tile_lines=_power_of_two(step, plan.tile_lines),
        tile_pixels=_power_of_two(step / geometry.skew, plan.tile_pixels),
    )


def _fewest_pulses(look_rad: float, geometry: ImagingGeometry, virtual: float, real: int) -> float:
    """`virtual` if a look at mid-swath has more than so many `real` pulses, and otherwise 0."""
    sensor = geometry.sensor
    range_m = (
        geometry.nearest_m + min(float(sensor.ranges_m[-1]), geometry.nearest_m + geometry.swath_m)
    ) / 2
    return virtual if look_rad * range_m * geometry.prf_rad > real * sensor.wavelength_m / 2 else 0.0


def _band_edge(sensor: Sensor) -> float:
    """In cycles for each gate, as far as a short filter can interpolate."""
    return min(sensor.bandwidth_hz * sensor.gate_m / SPEED_OF_LIGHT_MPS, 0.46)


def _looks(count: int) -> str:
    return "1 look" if count == 1 else f"{count} looks"


def _power_of_two(limit: float, most: int) -> int:
    return 1 << max(int(min(limit, most)).bit_length() - 1, 0)


def _amplitude(sine: np.ndarray, geometry: ImagingGeometry) -> np.ndarray:
    """What the antenna and the pre-filter leave of an echo from off the beam's centre."""
    amplitude = two_way_amplitude(sine, geometry.sensor.az_beamwidth_rad)
    return amplitude * response(sine / geometry.prf_rad) if geometry.filtered else amplitude


def _fit_looks(
    settings: Settings, geometry: ImagingGeometry, window: tuple[float, float]
) -> tuple[float, float, int]:
    """A look's angle, its resolution, and the number of looks."""
    sensor, share = geometry.sensor, np.linspace(-0.5, 0.5, 65)[:-1] + 1 / 128
    cycles = np.linspace(0, 2, 101)
    waves = np.cos(2 * np.pi * np.outer(cycles, share))

    def width_m(look_rad: float) -> float:
        taper = window[0] + window[1] * np.cos(2 * np.pi * share)
        power = (waves @ (taper * (1 if sensor.spot else _amplitude(share * look_rad, geometry)))) ** 2
        falling = np.minimum.accumulate(power / power[0])
        return float(np.interp(-0.5, -falling, cycles)) * sensor.wavelength_m / look_rad

    widest_rad = (
        0.5 if sensor.spot else min(_WIDEST_APERTURE * sensor.az_beamwidth_rad, geometry.prf_rad, 1.0)
    )
    narrowest_rad = min(
        FEWEST_PULSES * sensor.wavelength_m / 2 / geometry.prf_rad / geometry.nearest_m, widest_rad
    )
    footprint_m = sensor.az_beamwidth_rad * max(geometry.nearest_m, float(sensor.ranges_m[-1]) / 2)
    wanted_m = min(settings.resolution_m, _COARSEST * footprint_m)
    look_rad = sensor.wavelength_m / 2 / wanted_m
    for _ in range(8):  # the beam's own taper widens the response, the more the longer the look
        look_rad = min(max(look_rad, narrowest_rad), widest_rad)
        resolution_m = width_m(look_rad)
        fitted_rad, look_rad = look_rad, look_rad * resolution_m / wanted_m
    spread_rad = widest_rad if sensor.spot else _WIDEST_LOOK_SPREAD * sensor.az_beamwidth_rad
    most = min(int(2 * widest_rad / fitted_rad + 1e-6) - 1, int(2 * spread_rad / fitted_rad) + 1)
    return fitted_rad, resolution_m, max(min(settings.looks, most), 1)


def upsampling_taps(sensor: Sensor) -> np.ndarray:
    """Least-squares taps (UPSAMPLE_TAPS, UPSAMPLE) that also undo the droop of linear interpolation."""
    frequency = np.linspace(-0.5, 0.5, 201)
    weight = np.where(np.abs(frequency) <= _band_edge(sensor), 1.0, 0.03)[:, None]
    waves = np.exp(2j * np.pi * np.outer(frequency, np.arange(UPSAMPLE_TAPS) + 1 - UPSAMPLE_TAPS // 2))
    wanted = np.exp(2j * np.pi * np.outer(frequency, np.arange(UPSAMPLE) / UPSAMPLE))
    wanted /= np.sinc(frequency / UPSAMPLE)[:, None] ** 2
    return np.linalg.lstsq(weight * waves, weight * wanted)[0].real
