"""Whether a radar can be imaged from one pose, with what plan, and what stands in the way."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._navigation.fix_screen import DRIFT_MPS
from onboard._settings import Settings
from onboard._stages.imaging import limits
from onboard._stages.imaging.findings import Finding, obstacle
from onboard._stages.imaging.passband import FEWEST_GATES, hz_per_rad
from onboard._stages.imaging.plan import FEWEST_PULSES, ImagingGeometry, ImagingPlan, make_plan
from onboard._stages.imaging.swath import (
    GroundSwath,
    check_horizon,
    check_lighting,
    far_m,
    find_swath,
    why_no_swath,
)
from onboard.pipeline import Beam, Sensor

_SWATH_MARGIN = 1.2
_LONG_LOOK_S = 60.0


class PulseRate(NamedTuple):
    """Of the pulses that reach synthesis: as an angle, λ/2 over their spacing."""

    rad: float
    filtered: bool


class Layout(NamedTuple):
    swath: GroundSwath
    geometry: ImagingGeometry
    plan: ImagingPlan


@dataclass
class Assessment:
    """With no `layout` nothing can be imaged, and `findings` has the one reason."""

    findings: list[Finding] = field(default_factory=list)
    layout: Layout | None = None


def assess(
    sensor: Sensor,
    rate: PulseRate,
    pose: Pose,
    beam: Beam,
    settings: Settings,
    terrain: Terrain | None,
    reference_m: float | None = None,
) -> Assessment:
    """The findings that come with a layout hold as long as its plan does. `check_view` has the others."""
    if found := next(check_sensor(sensor), None):
        return Assessment([found])
    swath = find_swath(sensor, pose, beam, terrain)
    if found := next((each for each in check_view(sensor, pose, beam, swath, terrain) if each.fatal), None):
        return Assessment([found])
    assert swath is not None
    if found := next(_check_antenna(sensor), None):
        return Assessment([found])
    if found := next(_check_spacing(sensor, rate, pose, swath), None):
        return Assessment([found])
    width_m = _SWATH_MARGIN * swath.width_m
    geometry = ImagingGeometry(sensor, *rate, beam.yaw_rad, swath.nearest_m, width_m, reference_m)
    findings = list(_check_sampling(sensor, rate, pose))
    plan = make_plan(settings, geometry, findings.append)
    speed_mps = float(np.linalg.norm(pose.velocity_mps))
    if found := next(limits.check_work(settings, geometry, plan, swath, speed_mps), None):
        return Assessment([found])
    look_s = plan.look_rad * swath.nearest_m / speed_mps
    if look_s > _LONG_LOOK_S and speed_mps > DRIFT_MPS:  # a slower one may be just setting off
        cure = f"it takes {look_s:,.0f} s: check delay_s, or ask for a coarser --resolution"
        findings.append(
            Finding("a look takes over a minute of straight flight, and no line comes sooner", cure)
        )
    return Assessment(findings, Layout(swath, geometry, plan))


def check_sensor(sensor: Sensor) -> Iterator[Finding]:
    """What no pose or setting can mend."""
    yield from limits.check_gate_spacing(sensor)
    if sensor.gates < FEWEST_GATES:
        yield obstacle(
            f"a pulse has fewer than {FEWEST_GATES} whole gates",
            f"it has {max(sensor.gates, 0)} samples beyond the waveform's length: send more",
        )
    if sensor.bandwidth_hz * sensor.wavelength_m > 4 * SPEED_OF_LIGHT_MPS:
        yield obstacle(
            "the band is several times wider than the carrier", "check carrier_hz, which is in hertz"
        )


def check_view(
    sensor: Sensor, pose: Pose, beam: Beam, swath: GroundSwath | None, terrain: Terrain | None
) -> Iterator[Finding]:
    """What changes as the aircraft climbs and banks. `swath` is `find_swath`'s."""
    if swath is None:
        yield why_no_swath(sensor, pose, beam, terrain)
    else:
        yield from check_horizon(sensor, swath)
        yield from check_lighting(sensor, pose, beam, swath)


def check_terrain(
    terrain: Terrain, settings: Settings, lat_deg: np.ndarray, lon_deg: np.ndarray
) -> Iterator[Finding]:
    """For some places on the ground that is imaged."""
    if terrain.datum and not settings.geoid_offset_m:
        yield Finding(
            f"the DEM's heights are {terrain.datum}, but are taken as above the WGS-84 ellipsoid",
            "give the geoid's height there with --geoid-offset",
        )
    if np.isnan(terrain.height_m(lat_deg, lon_deg, np.nan)).any():
        yield Finding(
            "the DEM does not cover all of the swath", "level ground stands in where it has no height"
        )


def check_length(layout: Layout, speed_mps: float, flown_s: float) -> Iterator[Finding]:
    """For the longest unbroken stretch of a flight."""
    plan, s_per_rad = layout.plan, layout.swath.nearest_m / speed_mps
    look_s, aperture_s = plan.look_rad * s_per_rad, plan.aperture_rad * s_per_rad
    if flown_s < 0.4 * look_s:  # a tapered look has most of its weight in its middle
        yield too_short(look_s, flown_s)
    elif flown_s < aperture_s:
        yield Finding(
            "the flight is shorter than an aperture, so the image has fewer looks or is coarser than asked",
            f"an aperture takes {aperture_s:.2g} s and the flight {flown_s:.2g} s: fly for longer",
        )


def too_short(look_s: float, flown_s: float) -> Finding:
    return obstacle(
        "no unbroken stretch of echoes is long enough to image",
        f"a look takes {look_s:.2g} s and the longest lasts {flown_s:.2g} s: fly for longer without a break, "
        "or ask for a coarser --resolution",
    )


def _check_antenna(sensor: Sensor) -> Iterator[Finding]:
    length_m = sensor.wavelength_m / sensor.az_beamwidth_rad
    if length_m > 8 * sensor.az_beamwidth_rad * far_m(sensor):
        yield obstacle(
            "so narrow a beam needs an antenna far longer than its own footprint",
            f"{length_m:,.0f} m, in fact: check carrier_hz, and that az_beamwidth_deg is in degrees",
        )


def _check_spacing(sensor: Sensor, rate: PulseRate, pose: Pose, swath: GroundSwath) -> Iterator[Finding]:
    """A look must hold a few pulses before their Doppler has run through the PRF."""
    spacing_m = sensor.wavelength_m / 2 / rate.rad
    if not rate.filtered and FEWEST_PULSES * spacing_m > rate.rad * swath.nearest_m:
        prf_hz = rate.rad * hz_per_rad(sensor, pose.velocity_mps)
        yield obstacle(
            "the PRF is too low for any aperture at this speed and range",
            f"each channel has {prf_hz:.3g} pulses a second, {spacing_m:.3g} m apart: raise the PRF, "
            "or check the pulses' times",
        )


def _check_sampling(sensor: Sensor, rate: PulseRate, pose: Pose) -> Iterator[Finding]:
    if rate.rad < (beam_rad := 2 * np.sin(sensor.az_beamwidth_rad / 2)):
        hz = hz_per_rad(sensor, pose.velocity_mps)
        yield Finding(
            "the PRF is below the beam's Doppler band, so bright ground has ghosts along the track",
            f"it is {rate.rad * hz:,.0f} Hz and the band {beam_rad * hz:,.0f} Hz: raise it or fly slower, "
            "and check carrier_hz and az_beamwidth_deg",
        )
