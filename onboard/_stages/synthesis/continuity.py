"""Whether a block carries on from the one before it, and at what rate the pulses come."""

import math

from onboard._navigation.fix_screen import DRIFT_MPS
from onboard._stages.imaging.assessment import PulseRate
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.passband import MOST_RISE, WIDE_BEAM_RAD, filtered_rad, hz_per_rad, usual_rad
from onboard.pipeline import PrefilteredBlock
from onboard.wire._messages import SECOND_NS

LONGEST_GAP_NS = 2 * SECOND_NS  # within a strip
_LONGEST_JUMP_M = 30.0  # of the path, as when GPS comes back
_LEAST_ONWARD = 0.5  # the cosine between the tracks before and after a hover
_ROUNDED_HZ = 10.0  # the pre-filter's rate is a whole number, which under this says little of the spacing
_FASTEST_SWING_RAD_PER_S = math.radians(20)

NO_POSE = Finding("the aircraft stops flying, or its position is lost")
NEW_RADAR = Finding("the radar's settings or its range window change", "hold them steady for longer")
_PAUSE = Finding("the pulses break off for over 2 s")
_PATH_JUMP = Finding(f"the path jumps by over {_LONGEST_JUMP_M:.0f} m", "check the navigation")
_NEW_WAY = Finding("the platform sets off in a new direction")
_NEW_RATE = Finding("the PRF or the speed changes sharply")
_BEAM_LEAP = Finding("the estimate of the beam's direction leaps")


def pulse_rate(block: PrefilteredBlock, lone_hz: float | None = None) -> PulseRate | None:
    """None if this block cannot tell. `lone_hz` is the PRF, if it holds only one pulse."""
    if block.pose is None:
        return None
    if 2 * block.passband_hz < _ROUNDED_HZ:
        return PulseRate(filtered_rad(block.sensor), True)
    hz = hz_per_rad(block.sensor, block.pose.velocity_mps)
    if math.isfinite(block.passband_hz):
        return PulseRate(2 * block.passband_hz / hz, True)
    if block.rows > 1:
        return PulseRate(1e9 * (block.rows - 1) / float(block.t_ns[-1] - block.t_ns[0]) / hz, False)
    return PulseRate(lone_hz / hz, False) if lone_hz else None


def has_paused(last: PrefilteredBlock, block: PrefilteredBlock) -> bool:
    """Whether the pulses broke off between them for longer than a strip can bridge."""
    paused = last.pose and block.pose and block.pose.t_ns - last.pose.t_ns >= LONGEST_GAP_NS
    return bool(paused) and not may_hover(last)


def may_hover(last: PrefilteredBlock) -> bool:
    """Whether the platform was so slow that a strip can wait for it, and go on from where it stopped."""
    return last.pose is not None and last.pose.speed_mps <= DRIFT_MPS


def find_break(
    last: PrefilteredBlock, block: PrefilteredBlock, rate: PulseRate | None, prf_rad: float
) -> Finding | None:
    """Why a block does not carry on with the same radar, rate, path and beam. None if it does."""
    pose, before, beam, old_beam = block.pose, last.pose, block.beam, last.beam
    if pose is None or before is None or beam is None or old_beam is None:
        return NO_POSE
    if block.sensor is not last.sensor and block.sensor != last.sensor:
        return NEW_RADAR
    dt_s = (pose.t_ns - before.t_ns) * 1e-9
    if dt_s > 0 and may_hover(last):
        if pose.axes[0] @ before.axes[0] < _LEAST_ONWARD:
            return _NEW_WAY
        coasted_m = before.position_m
    elif abs(dt_s) >= LONGEST_GAP_NS * 1e-9:
        return _PAUSE
    else:
        coasted_m = before.position_m + before.velocity_mps * dt_s
    if not math.dist(pose.position_m.tolist(), coasted_m.tolist()) < _LONGEST_JUMP_M:
        return _PATH_JUMP
    if rate and not prf_rad / 2 < rate.rad < MOST_RISE * usual_rad(block.sensor, prf_rad):
        return _NEW_RATE
    # An estimate leaps, as no antenna can, when the beam is found again after a wrong guess. That
    # guess has used up pixels that the real beam has yet to light, so they need a new strip.
    if pose.antenna_rad and before.antenna_rad and block.sensor.az_beamwidth_rad >= WIDE_BEAM_RAD:
        return None  # it is no estimate
    new_hz, old_hz = beam.centroid_hz, old_beam.centroid_hz
    leap_hz = max(abs(new_hz.item(0) - old_hz.item(0)), abs(new_hz.item(-1) - old_hz.item(-1)))
    swing_rad = block.sensor.az_beamwidth_rad / 2 + _FASTEST_SWING_RAD_PER_S * abs(dt_s)
    return None if leap_hz < swing_rad * hz_per_rad(block.sensor, pose.velocity_mps) else _BEAM_LEAP


class LonePulses:
    """Measures a PRF so low that no block holds two pulses."""

    def __init__(self) -> None:
        self._times_ns: dict[str, list[int]] = {}

    def prf_hz(self, block: PrefilteredBlock) -> float | None:
        """Take the next block. None unless its channel's last three had one pulse each."""
        if block.rows != 1 or math.isfinite(block.passband_hz):
            self._times_ns.pop(block.channel, None)
            return None
        times_ns = [*self._times_ns.get(block.channel, ())[-2:], int(block.t_ns[0])]
        self._times_ns[block.channel] = times_ns
        if len(times_ns) < 3:
            return None
        return 1e9 / max(min(times_ns[1] - times_ns[0], times_ns[2] - times_ns[1]), 1)
