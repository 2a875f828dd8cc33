"""The limits on the work that a radar's description and the settings may ask of synthesis."""

import math
from collections.abc import Iterator

from onboard._kernels.focus import PLANES, PULSE, TILE, UPSAMPLE
from onboard._settings import Settings
from onboard._stages.imaging.findings import Finding, obstacle
from onboard._stages.imaging.passband import usual_rad
from onboard._stages.imaging.plan import LEAST_OBLIQUITY, ImagingGeometry, ImagingPlan, complex_plan
from onboard._stages.imaging.swath import GroundSwath
from onboard.pipeline import Sensor
from onboard.pipeline._blocks import BLOCK_NS

_GIB = 1 << 30
_LONGEST_BATCH_S = 0.5
_LONGEST_GATE_M = 300.0
_MOST_ECHO_BYTES, _MOST_IMAGE_BYTES = 8 * _GIB, 16 * _GIB
# A pixel this many times finer than the resolution shows nothing more, so it is only for small images.
_OVERSAMPLED = 16
_MOST_OVERSAMPLED_PER_S, _MOST_OVERSAMPLED_BYTES = 16_000_000, _GIB


def check_gate_spacing(sensor: Sensor) -> Iterator[Finding]:
    if sensor.gate_m > _LONGEST_GATE_M:
        reason = f"the gates are {sensor.gate_m:,.0f} m apart, over the limit of {_LONGEST_GATE_M:.0f} m"
        yield obstacle(reason, "check sample_rate_hz, which is in hertz", beyond_limit=True)


def round_ns(plan: ImagingPlan, s_per_rad: float) -> int:
    """Between rounds of synthesis. A long aperture has fewer, larger ones: its lines are late anyway."""
    return BLOCK_NS * min(max(int(plan.aperture_rad * s_per_rad * 1e9 / 32 / BLOCK_NS), 2), 8)


def batch_ns(plan: ImagingPlan, s_per_rad: float) -> int:
    """Between the rounds that sum looks. Factorisation gains the more, the more tiles are due together."""
    one_ns, wanted_s = round_ns(plan, s_per_rad), min(plan.aperture_rad * s_per_rad / 3, _LONGEST_BATCH_S)
    return one_ns * max(int(wanted_s * 1e9 / one_ns), 1) if plan.factorised else one_ns


def ring_slots(sensor: Sensor, plan: ImagingPlan, step_m: float) -> int:
    """How many pulses are held, if the aircraft flies `step_m` between two batches."""
    far_m = sensor.near_m + sensor.gates * sensor.gate_m
    span_rad = max(plan.look_back_rad, plan.look_rad * (plan.looks_at_once + 1) / 2)
    span_m = 1.15 * span_rad * far_m / LEAST_OBLIQUITY + 3 * step_m
    return math.ceil(span_m / (sensor.wavelength_m / 2 / usual_rad(sensor, plan.prf_rad))) + 16


def check_pixel(
    settings: Settings, geometry: ImagingGeometry, plan: ImagingPlan, swath: GroundSwath, speed_mps: float
) -> Iterator[Finding]:
    sensor, pixel_m = geometry.sensor, settings.pixel_m
    if pixel_m is None or pixel_m >= min(plan.resolution_m, sensor.resolution_m) / _OVERSAMPLED:
        return
    too_many = not sensor.spot and geometry.swath_m * speed_mps / pixel_m**2 > _MOST_OVERSAMPLED_PER_S
    if too_many or _image_bytes(geometry, plan, swath) > _MOST_OVERSAMPLED_BYTES:
        yield obstacle(
            f"a pixel under 1/{_OVERSAMPLED} of the resolution has a limit of "
            f"{_MOST_OVERSAMPLED_PER_S // 10**6} million pixels a second and "
            f"{_MOST_OVERSAMPLED_BYTES // _GIB} GiB at once, and {pixel_m:g} m needs more",
            f"leave out --pixel, or give about {plan.resolution_m / 2:.2g}",
            beyond_limit=True,
        )


def check_work(
    settings: Settings, geometry: ImagingGeometry, plan: ImagingPlan, swath: GroundSwath, speed_mps: float
) -> Iterator[Finding]:
    """The limits that a plan exceeds, with the one that is likeliest to be the user's slip first."""
    sensor = geometry.sensor
    yield from check_pixel(settings, geometry, plan, swath, speed_mps)
    step_m = speed_mps * batch_ns(plan, swath.nearest_m / speed_mps) * 1e-9
    size: float
    slots = ring_slots(sensor, plan, step_m)
    samples = 1 if plan.factorised else UPSAMPLE
    if plan.factorised and settings.keep_complex and not complex_plan(plan, geometry).factorised:
        samples += UPSAMPLE
    if (size := slots * sensor.gates * samples * 8) > _MOST_ECHO_BYTES:
        cure = "ask for a coarser --resolution or fewer --looks, or for fewer gates with --ranges"
        yield _too_large("echoes", size, _MOST_ECHO_BYTES, cure)
    if (size := _image_bytes(geometry, plan, swath) + 2 * slots * PULSE.itemsize) > _MOST_IMAGE_BYTES:
        cure = "ask for a coarser --pixel or --resolution, or fewer --looks"
        yield _too_large("unfinished image", size, _MOST_IMAGE_BYTES, cure)


def _image_bytes(geometry: ImagingGeometry, plan: ImagingPlan, swath: GroundSwath) -> float:
    """Of the tiles at work, and of the lines that wait for their far end."""
    sensor, tile_pixels = geometry.sensor, plan.tile_lines * plan.tile_pixels
    at_work_m = plan.aperture_rad * (swath.nearest_m + swath.furthest_m) / 2
    waiting_m = plan.aperture_rad * swath.furthest_m + abs(math.sin(geometry.yaw_rad)) * swath.width_m
    if sensor.spot:
        at_work_m = waiting_m = 1.2 * sensor.az_beamwidth_rad * swath.furthest_m
    state = 4 * PLANES * max(tile_pixels, 16) + TILE.itemsize
    per_m = at_work_m * state + waiting_m * (4 * tile_pixels + TILE.itemsize)
    return per_m * swath.width_m / plan.pixel_m**2 / tile_pixels


def _too_large(what: str, size: float, most: int, cure: str) -> Finding:
    reason = f"an aperture needs more than the limit of {most / _GIB:g} GiB of {what} at once"
    return obstacle(reason, f"it needs {size / _GIB:,.1f} GiB: {cure}", beyond_limit=True)
