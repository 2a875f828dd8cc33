"""Cuts the stream of blocks into coherent processing intervals (CPIs), each with its geometry and taper.

A CPI has 1024 pulses, or as few as 64 where it would last too long or the beam passes too quickly. Its
Blackman taper also removes the clutter's Doppler and Doppler rate at mid-swath. Lost and blanked pulses count
as zeros, and `leakage` allows for the sidelobes that they cause.

Angles off the beam's centre are counted in lobes: one lobe reaches from the centre to the first null.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard._geometry import beam as rays
from onboard._geometry.pose import Pose
from onboard.pipeline import Beam, CompressedBlock, Sensor

LENGTHS = (1024, 512, 256, 128, 64)
_LONGEST_S = 0.21  # a car that brakes gently stays within a few bins for this long
_HELD_S = 0.4
_CPIS_PER_LOBE = 7  # enough to tell the main lobe's shape from a sidelobe's
_KNOTS = 17
_BLACKMAN_SIDELOBE = 10 ** (-58 / 10)
_BLACKMAN_HALF_WIDTH = 3  # bins
_LEAST_PRESENT = 0.5


@dataclass(frozen=True)
class CpiGeometry:
    """The antenna at a CPI's middle pulse. Vectors are ECEF."""

    t_ns: int
    sent_ns: int
    position_m: np.ndarray
    velocity_mps: np.ndarray
    axis: np.ndarray  # the antenna's long axis
    pose: Pose
    beam: Beam
    prf_hz: float
    coasted_s: float  # since the beam was last measured; infinite if it never was

    def elevation_axis(self, sensor: Sensor) -> np.ndarray:
        """The direction in which the look angle grows, at the boresight."""
        pitch_rad, yaw_rad = self.beam.pitch_rad, self.beam.yaw_rad
        return rays.elevation_axes(self.pose, pitch_rad, yaw_rad, sensor.el_boresight_rad)[1]


@dataclass(frozen=True)
class Cpi:
    """One CPI. The lines of sight, `los`, and `lobes_hz` are given at the ranges `knots_m`."""

    geometry: CpiGeometry
    parts: list[tuple[CompressedBlock, slice]]  # its pulses
    taper: np.ndarray  # complex64: a steady point keeps its power, and `reference_hz` goes to bin 0
    rotation: np.ndarray  # the same without its window
    reference_hz: float
    leakage: float  # the highest sidelobe that this taper leaves of the clutter
    noise_bins: float  # the taper's equivalent noise bandwidth
    span: tuple[int, int]
    hop_s: float
    last_ns: int
    knots_m: np.ndarray
    los: np.ndarray  # (knots, 3) unit vectors along the beam's centre, in the track frame
    lobes_hz: np.ndarray  # the Doppler of the clutter across one lobe

    @property
    def bin_hz(self) -> float:
        return self.geometry.prf_hz / len(self.taper)

    def advanced_tapers(self, advances_s: np.ndarray) -> np.ndarray:
        """A taper for each receiver, whose window comes so much earlier, as far as the CPI has room."""
        length = len(self.taper)
        advances = (advances_s - (advances_s.max() + advances_s.min()) / 2) * self.geometry.prf_hz
        advances = np.clip(advances, -length / 8, length / 8)
        width = length - np.ptp(advances)
        angles = 2 * np.pi * np.clip((np.arange(length) - length / 2 + advances[:, None]) / width, -0.5, 0.5)
        windows = (0.42 + 0.5 * np.cos(angles) + 0.08 * np.cos(2 * angles)) / (0.42 * width)
        return self.rotation * windows.astype(np.float32)


def lobe_sine(sensor: Sensor) -> float:
    return sensor.az_beamwidth_rad / rays.PATTERN_SCALE


def is_ambiguous(beam: Beam) -> bool:
    """Whether the ground's Doppler is being followed, but may be a whole number of PRFs out."""
    return not beam.measured and beam.observed_hz is not None


def cpi_length(sensor: Sensor, speed_mps: float, interval_s: float) -> tuple[int, int]:
    """The pulses in a CPI, and those from one CPI to the next.

    It is the longest that the beam's passage, the clutter's Doppler rate and a mover's own manoeuvres allow.
    CPIs overlap by half where they would otherwise sample the passage too thinly.
    """
    near_m = max(sensor.near_m, 0.1 * sensor.gates * sensor.gate_m)
    step_m, hop_m = speed_mps * interval_s, near_m * lobe_sine(sensor) / _CPIS_PER_LOBE
    longest_m = 2 * min(hop_m, math.sqrt(sensor.wavelength_m * near_m / 2))
    length = next(
        (n for n in LENGTHS if n * step_m <= longest_m and n * interval_s <= _LONGEST_S), LENGTHS[-1]
    )
    return length, length if length * step_m <= hop_m else length // 2


class CpiBuffer:
    """Holds the blocks, uncopied, that the next CPI needs. They must all have a pose and a beam.

    Attributes:
        obstacle: Why the last `add` discarded pulses, if it did, and the cure.
    """

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.obstacle: tuple[str, str] | None = None
        self._blocks: list[CompressedBlock] = []
        self._used = 0  # pulses of the first block
        self._measured_ns: int | None = None
        self._knots_m = sensor.near_m + sensor.gate_m * np.linspace(0, sensor.gates - 1, _KNOTS)
        self._knots_m = np.maximum(self._knots_m, sensor.gate_m)

    def clear(self) -> None:
        self._blocks, self._used = [], 0

    def add(self, block: CompressedBlock) -> Iterator[Cpi]:
        assert block.pose and block.beam
        self.obstacle = None
        if block.beam.measured or is_ambiguous(block.beam):
            self._measured_ns = block.pose.t_ns
        if self._blocks and block.first != self._blocks[-1].first + self._blocks[-1].rows:
            self.clear()
        self._blocks.append(block)
        while (rows := sum(held.rows for held in self._blocks) - self._used) >= 2:
            held_s = int(block.t_ns[-1] - self._blocks[0].t_ns[self._used]) / 1e9
            length, hop = cpi_length(self._sensor, block.pose.speed_mps, held_s / (rows - 1))
            # CPIs start at multiples of the hop, so that they do not depend on the first pulse.
            if early := -(self._blocks[0].first + self._used) % hop:
                self._drop(min(early, rows))
            elif rows >= length:
                if cpi := self._cpi(length, hop):
                    yield cpi
                else:
                    self.obstacle = (
                        "over half of the pulses are missing",
                        "find why they are lost or left out",
                    )
                self._drop(hop)
            elif held_s > _HELD_S:
                self.obstacle = f"the PRF is under {LENGTHS[-1] / _HELD_S:.0f} Hz", "raise the PRF"
                self._drop(self._blocks[0].rows - self._used)
            else:
                return

    def _drop(self, rows: int) -> None:
        self._used += rows
        while self._blocks and self._used >= self._blocks[0].rows:
            self._used -= self._blocks.pop(0).rows

    def _parts(self, length: int) -> list[tuple[CompressedBlock, slice]]:
        parts, start = [], self._used
        for block in self._blocks:
            if rows := min(block.rows - start, length):
                parts.append((block, slice(start, start + rows)))
            start, length = 0, length - rows
        return parts

    def _cpi(self, length: int, hop: int) -> Cpi | None:
        """None if too few of its pulses are there."""
        parts = self._parts(length)
        t_ns = np.concatenate([block.t_ns[rows] for block, rows in parts])
        weight = np.concatenate([block.weight[rows] for block, rows in parts])
        present = float(weight @ blackman(length))
        if not present >= _LEAST_PRESENT or t_ns[-1] <= t_ns[0]:
            return None
        geometry = self._geometry(parts, length, (length - 1) * 1e9 / int(t_ns[-1] - t_ns[0]))
        los, lobes_hz = self._footprint(geometry)

        # Follow the clutter at mid-swath, so that the aircraft's motion smears no spectral line.
        to_hz, middle = 2 / self._sensor.wavelength_m, los[_KNOTS // 2] @ geometry.pose.axes
        first, last = parts[0][0].pose, parts[-1][0].pose
        assert first and last
        acceleration_mps2 = (last.velocity_mps - first.velocity_mps) * (1e9 / max(last.t_ns - first.t_ns, 1))
        closing_mps, range_m = float(middle @ geometry.velocity_mps), self._knots_m[_KNOTS // 2]
        turning_mps2 = (geometry.velocity_mps @ geometry.velocity_mps - closing_mps**2) / range_m
        rate_hz_s = to_hz * float(middle @ acceleration_mps2 - turning_mps2)
        t_s = (t_ns - geometry.t_ns) * 1e-9
        rotation = phasors(-t_s * (to_hz * closing_mps + rate_hz_s / 2 * t_s)) / present

        spread_hz = to_hz * np.ptp(los @ (geometry.pose.axes @ geometry.velocity_mps)) / 2 + lobes_hz[-1]
        leakage, noise_bins = _taper_figures(weight, t_s, spread_hz)
        return Cpi(
            geometry=geometry,
            parts=parts,
            taper=rotation * blackman(length),
            rotation=rotation,
            reference_hz=to_hz * closing_mps,
            leakage=leakage,
            noise_bins=noise_bins,
            span=(max(b.whole_gates[0] for b, _ in parts), min(b.whole_gates[1] for b, _ in parts)),
            hop_s=hop / geometry.prf_hz,
            last_ns=int(t_ns[-1]),
            knots_m=self._knots_m,
            los=los,
            lobes_hz=lobes_hz,
        )

    def _geometry(self, parts: list[tuple[Any, slice]], length: int, prf_hz: float) -> CpiGeometry:
        shares = np.array([rows.stop - rows.start for _, rows in parts]) / length
        states = [(*b.pose.velocity_mps.tolist(), b.beam.pitch_rad, b.beam.yaw_rad) for b, _ in parts]
        mean = shares @ np.array(states)
        block, rows = self._parts(length // 2 + 1)[-1]
        assert block.pose and block.beam and block.position_m is not None
        t_ns = int(block.t_ns[rows.stop - 1])
        return CpiGeometry(
            t_ns=t_ns,
            sent_ns=int(block.sent_ns[rows.stop - 1]),
            position_m=block.position_m[rows.stop - 1].copy(),
            velocity_mps=mean[:3],
            axis=rays.antenna_axis(mean[3], mean[4]) @ block.pose.axes,
            pose=block.pose,
            beam=replace(block.beam, pitch_rad=float(mean[3]), yaw_rad=float(mean[4])),
            prf_hz=prf_hz,
            coasted_s=math.inf if self._measured_ns is None else max(t_ns - self._measured_ns, 0) / 1e9,
        )

    def _footprint(self, geometry: CpiGeometry) -> tuple[np.ndarray, np.ndarray]:
        """Over level ground, which is near enough for tracking from one CPI to the next."""
        pose, beam = geometry.pose, geometry.beam
        drops_m = rays.level_vertical_ranges_m(pose, self._knots_m, pose.ground_height_m)
        los = rays.footprint_m(beam.pitch_rad, beam.yaw_rad, self._knots_m, drops_m) / self._knots_m[:, None]
        # Ground at one range lies on a circle, which crosses a squinted beam obliquely.
        x, y, _ = rays.antenna_axis(beam.pitch_rad, beam.yaw_rad)
        slant = los[:, 1] / np.maximum(x * los[:, 1] - y * los[:, 0], 1e-6)
        lobe_hz = 2 / self._sensor.wavelength_m * max(pose.speed_mps, 1e-3) * lobe_sine(self._sensor)
        return los, lobe_hz * np.minimum(np.maximum(slant, 0.3), 3)


@cache
def blackman(length: int) -> np.ndarray:
    """Blackman's window, centred on pulse `length` / 2, with a sum of 1."""
    window = np.blackman(length + 1)[:-1]
    return (window / window.sum()).astype(np.float32)


def phasors(turns: np.ndarray) -> np.ndarray:
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(turns.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


def _taper_figures(weight: np.ndarray, t_s: np.ndarray, spread_hz: float) -> tuple[float, float]:
    """The highest sidelobe of a line `spread_hz` off the reference, and the noise bandwidth in bins.

    Lost pulses and a step in the PRF both raise the sidelobes.
    """
    length = len(weight)
    window = blackman(length) * weight
    noise_bins = length * float(window @ window) / float(window.sum()) ** 2
    steps_s = t_s[1:] - t_s[:-1]
    # Intervals that differ so little put no pulse a hundredth of a turn out.
    if weight.min() == 1 and (steps_s.max() - steps_s.min()) * length / 8 * spread_hz < 0.01:
        return _BLACKMAN_SIDELOBE, noise_bins
    late_s = t_s - np.linspace(t_s[0], t_s[-1], length)
    power = np.abs(np.fft.fft(window * phasors(spread_hz * late_s), 2 * length)) ** 2
    power = np.roll(power, -int(power.argmax()))
    edge = 2 * _BLACKMAN_HALF_WIDTH + 1
    return max(float(power[edge : 1 - edge].max() / power[0]), _BLACKMAN_SIDELOBE), noise_bins
