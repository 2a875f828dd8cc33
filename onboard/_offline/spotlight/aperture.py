"""From a flight's compressed pulses to the phase history of one place on the ground.

Each pulse is referred to its range from the scene's centre. One aperture is held, in memory. It ends at a
gap, a change of the radar or its spot, too wide a turn of the line of sight, or the limit of its size.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile

import numpy as np
from scipy import fft

from onboard._errors import OnboardError
from onboard._geometry.beam import antenna_axis
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, enu_axes, to_ecef, to_geodetic
from onboard._geometry.terrain import Terrain
from onboard._offline.refocus.job import Region, region_centre_m
from onboard._offline.spotlight.polar import PhaseHistory, even_size
from onboard._stages.autofocus.looks import is_usable
from onboard._stages.autofocus.resample import phasor
from onboard.pipeline import PrefilteredBlock, Sensor
from onboard.pipeline._alerts import log

MOST_GATES = 4096
MOST_SAMPLES = 2**26
WIDEST_TURN_RAD = math.radians(40)
LONGEST_GAP_S = 1.0
_RANGE_MARGIN = 1.15  # resampling fades the ends of the unambiguous range
_BAND_MARGIN = 1.25  # a weighted pulse reaches beyond the band that holds 99% of it


@dataclass(frozen=True)
class SpotlightAperture:
    """A phase history whose scene frame is east, north and up at `centre_m`, in ECEF."""

    history: PhaseHistory
    centre_m: np.ndarray
    t_ns: np.ndarray
    channel: str
    steered: bool  # whether the beam stayed on the centre
    tapered: bool = True  # whether the band has had whatever weighting it is to have

    def scene_m(self, points_m: np.ndarray) -> np.ndarray:
        """ECEF points (..., 3) in the scene frame."""
        return _in_scene(points_m, self.centre_m)


def gather(
    blocks: Iterable[PrefilteredBlock],
    region: Region | None,
    terrain: Terrain | None = None,
    alert: Callable[[str], None] = log.warning,
) -> SpotlightAperture:
    """The aperture about the beam's spot, or else about `region`."""
    usable = filter(is_usable, blocks)
    if (first := next(usable, None)) is None:
        raise OnboardError("no pulse has a position; give GPS, and an altimeter or --ground-height")
    blocks = chain([first], usable)
    if first.sensor.spot is not None:
        centre_m, gates = to_ecef(*first.sensor.spot), first.sensor.gates
    elif region is not None:
        first, centre_m = _first_to_illuminate(blocks, region, terrain)
        blocks = chain([first], takewhile(lambda block: _illuminates(block, centre_m), blocks))
        gates = math.ceil(1.5 * region[2] / first.sensor.gate_m) + 64
    else:
        raise OnboardError("the 2d method needs a beam steered to a spot; for a strip, give --region")

    sensor, gates = first.sensor, min(gates, MOST_GATES)
    size = even_size(_RANGE_MARGIN * gates)
    offsets = 2 * np.pi * fft.fftfreq(size, sensor.gate_m)
    edge = _BAND_MARGIN * 2 * np.pi * sensor.bandwidth_hz / SPEED_OF_LIGHT_MPS
    bins = np.array([i for i in np.argsort(offsets) if abs(offsets[i]) <= edge])
    carrier_wavenumber = 4 * np.pi / sensor.wavelength_m
    wavenumbers = carrier_wavenumber + offsets[bins]
    t_ns, antenna_m, samples = [], [], []
    for block in _unbroken(blocks, centre_m, MOST_SAMPLES // len(bins), alert):
        assert block.position_m is not None
        ranges_m = np.linalg.norm(block.position_m - centre_m, axis=1)
        profiles, start_m = _crop(block, ranges_m, gates)
        turn_rad = np.outer(ranges_m - start_m, offsets[bins]) + carrier_wavenumber * ranges_m[:, None]
        samples.append(fft.fft(profiles, size)[:, bins] * phasor(turn_rad))
        t_ns.append(block.t_ns)
        antenna_m.append(block.position_m)
    if not any(part.any() for part in samples):
        raise _no_echo("the spot" if sensor.spot else "--region")

    times_ns, pulses = fill_gaps(np.concatenate(t_ns))
    filled = np.zeros((len(times_ns), len(bins)), np.complex64)
    filled[pulses] = np.concatenate(samples)
    scene_m = filled_path_m(np.concatenate(antenna_m), pulses, centre_m)
    width_m = float(np.linalg.norm(scene_m, axis=1).mean()) * sensor.az_beamwidth_rad
    history = PhaseHistory(filled, wavenumbers, scene_m, width_m if sensor.spot else math.inf)
    return SpotlightAperture(history, centre_m, times_ns, first.channel, sensor.spot is not None)


def filled_path_m(antenna_m: np.ndarray, pulses: np.ndarray, centre_m: np.ndarray) -> np.ndarray:
    """In the scene frame, from the ECEF positions of the pulses that `fill_gaps` has placed."""
    scene_m = _in_scene(antenna_m, centre_m)
    return np.column_stack([np.interp(np.arange(pulses[-1] + 1), pulses, axis) for axis in scene_m.T])


def _in_scene(points_m: np.ndarray, centre_m: np.ndarray) -> np.ndarray:
    return (points_m - centre_m) @ enu_axes(*to_geodetic(centre_m)[:2]).T


def _first_to_illuminate(
    blocks: Iterable[PrefilteredBlock], region: Region, terrain: Terrain | None
) -> tuple[PrefilteredBlock, np.ndarray]:
    """That block and the region's centre. The ground and the radar may differ from the flight's start."""
    for block in blocks:
        assert block.pose is not None
        if _illuminates(block, centre_m := region_centre_m(region, block.pose, terrain)):
            return block, centre_m
    raise _no_echo("--region")


def _illuminates(block: PrefilteredBlock, point_m: np.ndarray) -> bool:
    assert block.pose is not None and block.beam is not None
    sensor, los_m = block.sensor, block.pose.axes @ (point_m - block.pose.position_m)
    range_m = float(np.linalg.norm(los_m))
    off_rad = abs(los_m @ antenna_axis(block.beam.pitch_rad, block.beam.yaw_rad)) / range_m
    in_window = los_m[1] > 0 and 0 < range_m - sensor.near_m < sensor.gates * sensor.gate_m
    return bool(in_window and off_rad < sensor.az_beamwidth_rad / 2)


def _no_echo(place: str) -> OnboardError:
    return OnboardError(f"no echo comes from {place}; it must lie in the beam and in the receive window")


def _unbroken(
    blocks: Iterable[PrefilteredBlock], centre_m: np.ndarray, most_pulses: int, alert: Callable[[str], None]
) -> Iterator[PrefilteredBlock]:
    """The blocks, for as long as they can make one aperture. If they end early, an alert says why."""
    first: PrefilteredBlock | None = None
    pulses = last_ns = 0
    for block in blocks:
        first, last_ns = first or block, last_ns or int(block.t_ns[0])
        assert first.position_m is not None and block.position_m is not None
        a, b = (position_m[0] - centre_m for position_m in (first.position_m, block.position_m))
        turn_rad = math.atan2(math.hypot(*np.cross(a, b)), a @ b)
        reasons = {
            "the radar's settings or its spot change": _radar_mode(block.sensor) != _radar_mode(first.sensor),
            "the pulses break off": not 0 <= block.t_ns[0] - last_ns < LONGEST_GAP_S * 1e9,
            "the line of sight has turned by 40°": turn_rad > WIDEST_TURN_RAD,
            "the aperture reaches the limit of its size": pulses + block.rows > most_pulses,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            alert(f"only the first {(last_ns - first.t_ns[0]) * 1e-9:.1f} s are used: then {reason}")
            return
        pulses, last_ns = pulses + block.rows, int(block.t_ns[-1])
        yield block


def _radar_mode(sensor: Sensor) -> tuple[object, ...]:
    return sensor.spot, sensor.wavelength_m, sensor.gate_m, sensor.bandwidth_hz


def _crop(block: PrefilteredBlock, ranges_m: np.ndarray, gates: int) -> tuple[np.ndarray, np.ndarray]:
    """So many gates about a range in each pulse, with zeros beyond the window, and the range of the first."""
    sensor = block.sensor
    starts = np.rint((ranges_m - sensor.near_m) / sensor.gate_m).astype(int) - gates // 2
    profiles = np.zeros((block.rows, gates), np.complex64)
    for profile, pulse, start in zip(profiles, block.data[0], starts, strict=True):
        part = pulse[max(start, 0) : max(start + gates, 0)]
        profile[max(-start, 0) :][: len(part)] = part
    return profiles, sensor.near_m + starts * sensor.gate_m


def fill_gaps(t_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times with the gaps filled in, and the place among them of each time given."""
    steps_ns = np.diff(t_ns)
    typical_ns = np.median(steps_ns) if len(steps_ns) else 1
    pulses = np.cumsum(np.r_[0, np.maximum(np.rint(steps_ns / typical_ns), 1)]).astype(int)
    return t_ns[0] + np.interp(np.arange(pulses[-1] + 1), pulses, t_ns - t_ns[0]).astype(np.int64), pulses
