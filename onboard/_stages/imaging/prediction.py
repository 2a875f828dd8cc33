"""What synthesis will say of a flight, before any of it is processed."""

import math

import numpy as np

from onboard import wire
from onboard._geometry import beam as rays
from onboard._geometry.earth import to_ecef
from onboard._geometry.pose import Pose
from onboard._geometry.terrain import Terrain
from onboard._settings import Settings
from onboard._stages.imaging import assessment
from onboard._stages.imaging.assessment import PulseRate
from onboard._stages.imaging.blur import check_navigation
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.passband import START_RATIO, hz_per_rad, output_rate_hz
from onboard.pipeline import Beam, Sensor
from onboard.pipeline._blocks import describe_sensor
from onboard.wire._messages import waveform_samples

_MOST_RAD = 1.3  # of pitch or yaw, as in the attitude stage


def expected_sensor(radar: wire.Radar, samples: int, delay_s: float, settings: Settings) -> Sensor:
    """What compression will make of raw pulses. The gates are exact, and the range response is nominal."""
    waveform, rate_hz = radar.waveform, radar.sample_rate_hz
    span = math.floor(waveform_samples(radar) + 1e-6) + (not isinstance(waveform, wire.Replica))
    band_hz = min(getattr(waveform, "bandwidth_hz", getattr(waveform, "chip_rate_hz", rate_hz)), rate_hz)
    width_gates = (1.24 if settings.weighting else 0.886) * rate_hz / band_hz
    rx_delay_s = radar.rx_delay_s or 0.0 if settings.rx_delay_s is None else settings.rx_delay_s
    return describe_sensor(
        radar, 0, delay_s - rx_delay_s, samples - span + 1, band_hz, width_gates, width_gates
    )


def predict(
    sensor: Sensor,
    prf_hz: float | None,
    pose: Pose | None,
    settings: Settings,
    terrain: Terrain | None = None,
    beam: Beam | None = None,
    duration_s: float | None = None,
    passband_hz: float = math.inf,
) -> list[Finding]:
    """The one reason why nothing will be imaged, or else all that will lessen the image.

    Args:
        prf_hz: Of one channel. If None, it is taken to be high enough.
        pose: In flight. If None, only what needs no pose is checked.
        beam: By default it points where the radar says.
        duration_s: Of the longest unbroken stretch of pulses.
        passband_hz: Of pulses that have been through the pre-filter already.
    """
    if found := next(assessment.check_sensor(sensor), None):
        return [found]
    if pose is None or settings.has_area:  # what an area gets depends on the whole path
        return []
    rate_hz = 2 * passband_hz if math.isfinite(passband_hz) else output_rate_hz(sensor, pose.velocity_mps)
    filtered = True
    least_hz = START_RATIO * rate_hz
    if prf_hz and math.isinf(passband_hz) and (factor := settings.decimation):
        rate_hz, least_hz = prf_hz / factor, 0.0 if factor > 1 else math.inf
    if prf_hz and math.isinf(passband_hz) and prf_hz < least_hz:
        rate_hz, filtered = prf_hz, False
    rate, beam = (
        PulseRate(rate_hz / hz_per_rad(sensor, pose.velocity_mps), filtered),
        beam or _nominal(sensor, pose),
    )
    assessed = assessment.assess(sensor, rate, pose, beam, settings, terrain)
    if (layout := assessed.layout) is None:
        return assessed.findings
    findings = [*assessed.findings, *assessment.check_view(sensor, pose, beam, layout.swath, terrain)]
    if not settings.autofocus:
        findings += check_navigation(pose, layout.swath, layout.plan)
    if duration_s is not None:
        findings += assessment.check_length(layout, math.hypot(*pose.velocity_mps), duration_s)
    return [each for each in findings if each.fatal] or findings


def _nominal(sensor: Sensor, pose: Pose) -> Beam:
    """Toward the spot, or with the smallest pitch and yaw that give mid-swath the stated squint."""
    pitch_rad = yaw_rad = 0.0
    if sensor.spot:
        ahead_m, outward_m, _ = pose.axes @ (to_ecef(*sensor.spot) - pose.position_m)
        yaw_rad = math.atan2(ahead_m, outward_m)
    elif squint_rad := sensor.squint_rad:
        middle_m = sensor.ranges_m[[sensor.gates // 2]]
        drop_m = rays.level_vertical_ranges_m(pose, middle_m, pose.ground_height_m)
        look_rad = math.acos(min(max(drop_m[0] / middle_m[0], -1), 1))
        angles, direction = np.zeros(2), np.array([math.cos(look_rad), math.sin(look_rad)])
        for _ in range(20):
            sine = rays.footprint_m(angles[0], angles[1], middle_m, drop_m)[0, 0] / middle_m[0]
            angles = np.clip(angles + direction * (math.sin(squint_rad) - sine), -_MOST_RAD, _MOST_RAD)
        pitch_rad, yaw_rad = angles.tolist()
    return Beam(pitch_rad=pitch_rad, yaw_rad=yaw_rad, measured=False, centroid_hz=np.empty(0, np.float32))
