"""Cuts the stream of blocks into frames, the pulses of one spectrum each, and says how each was seen.

Angles off the beam's centre are counted in lobes: one lobe reaches from the centre to the first null.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from onboard._geometry import beam as rays
from onboard._geometry.pose import Pose
from onboard.pipeline import Beam, CompressedBlock, Sensor

LENGTHS = (1024, 512, 256, 128, 64)
_LONGEST_S = 0.21  # a car that brakes gently stays within a few bins for this long
_HELD_S = 0.4
_FRAMES_A_LOBE = 7  # enough to tell the main lobe's shape from a sidelobe's
_KNOTS = 17
_BLACKMAN_SIDELOBE = 10 ** (-58 / 10)
_BLACKMAN_HALF_WIDTH = 3  # bins
_LEAST_PRESENT = 0.5


@dataclass(frozen=True)
class View:
    """The antenna at a frame's middle pulse. Vectors are ECEF."""

    t_ns: int
    sent_ns: int
    position_m: np.ndarray
    velocity_mps: np.ndarray
    axis: np.ndarray  # the antenna's long axis
    pose: Pose
    beam: Beam
    prf_hz: float
    coasted_s: float  # since the beam was last measured; infinite if it never was


@dataclass(frozen=True)
class Frame:
    """One spectrum's input. `sights` and `lobes_hz` are given at the ranges `knots_m`."""

    view: View
    parts: list[tuple[CompressedBlock, slice]]  # its pulses
    pieces: list[Any]  # their samples
    taper: np.ndarray  # complex64: a steady point keeps its power, and `reference_hz` goes to bin 0
    reference_hz: float
    leakage: float  # the highest sidelobe that this taper leaves of the clutter
    noise_bins: float  # the taper's equivalent noise bandwidth
    span: tuple[int, int]
    hop_s: float
    last_ns: int
    knots_m: np.ndarray
    sights: np.ndarray  # (knots, 3) unit vectors along the beam's centre, in the track frame
    lobes_hz: np.ndarray  # the Doppler of fixed ground across one lobe

    @property
    def bin_hz(self) -> float:
        return self.view.prf_hz / len(self.taper)


def lobe_sine(sensor: Sensor) -> float:
    return sensor.az_beamwidth_rad / rays.PATTERN_SCALE


def lengths(sensor: Sensor, speed_mps: float, interval_s: float) -> tuple[int, int]:
    """A spectrum's pulses, and those from one spectrum to the next.

    It is the longest that the beam's passage, the ground's Doppler rate and a mover's own manoeuvres
    allow. Spectra overlap by half where they would otherwise sample the passage too thinly.
    """
    near_m = max(sensor.near_m, 0.1 * sensor.gates * sensor.gate_m)
    step_m, hop_m = speed_mps * interval_s, near_m * lobe_sine(sensor) / _FRAMES_A_LOBE
    longest_m = 2 * min(hop_m, math.sqrt(sensor.wavelength_m * near_m / 2))
    points = next(
        (n for n in LENGTHS if n * step_m <= longest_m and n * interval_s <= _LONGEST_S), LENGTHS[-1]
    )
    return points, points if points * step_m <= hop_m else points // 2


class CpiBuffer:
    """Holds the blocks, uncopied, that the next spectrum needs. They must all have a pose and a beam."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._blocks: list[CompressedBlock] = []
        self._used = 0  # rows of the first block
        self._measured_ns: int | None = None
        self._knots_m = sensor.near_m + sensor.gate_m * np.linspace(0, sensor.gates - 1, _KNOTS)
        self._knots_m = np.maximum(self._knots_m, sensor.gate_m)

    def clear(self) -> None:
        self._blocks, self._used = [], 0

    def add(self, block: CompressedBlock) -> Iterator[Frame]:
        assert block.pose and block.beam
        if block.beam.measured:
            self._measured_ns = block.pose.t_ns
        if self._blocks and block.first != self._blocks[-1].first + self._blocks[-1].rows:
            self.clear()
        self._blocks.append(block)
        while (rows := sum(held.rows for held in self._blocks) - self._used) >= 2:
            held_s = int(block.t_ns[-1] - self._blocks[0].t_ns[self._used]) / 1e9
            points, hop = lengths(self._sensor, block.pose.speed_mps, held_s / (rows - 1))
            if early := -(self._blocks[0].first + self._used) % hop:  # wherever framing began
                self._drop(min(early, rows))
            elif rows >= points:
                if frame := self._frame(points, hop):
                    yield frame
                self._drop(hop)
            elif held_s > _HELD_S:
                self._drop(self._blocks[0].rows - self._used)
            else:
                return

    def _drop(self, rows: int) -> None:
        self._used += rows
        while self._blocks and self._used >= self._blocks[0].rows:
            self._used -= self._blocks.pop(0).rows

    def _cuts(self, points: int) -> list[tuple[CompressedBlock, slice]]:
        cuts, start = [], self._used
        for block in self._blocks:
            if rows := min(block.rows - start, points):
                cuts.append((block, slice(start, start + rows)))
            start, points = 0, points - rows
        return cuts

    def _frame(self, points: int, hop: int) -> Frame | None:
        """None if too few of its pulses are there."""
        cuts = self._cuts(points)
        t_ns = np.concatenate([block.t_ns[rows] for block, rows in cuts])
        weight = np.concatenate([block.weight[rows] for block, rows in cuts])
        present = float(weight @ blackman(points))
        if not present >= _LEAST_PRESENT or t_ns[-1] <= t_ns[0]:
            return None
        view, acceleration_mps2 = self._view(cuts, points, (points - 1) * 1e9 / int(t_ns[-1] - t_ns[0]))
        sights, lobes_hz = self._footprint(view)

        # Follow the ground at mid-swath, so that turbulence and the flight itself smear no line.
        to_hz, sight = 2 / self._sensor.wavelength_m, sights[_KNOTS // 2] @ view.pose.axes
        closing_mps = float(sight @ view.velocity_mps)
        turning_mps2 = (view.velocity_mps @ view.velocity_mps - closing_mps**2) / self._knots_m[_KNOTS // 2]
        rate_hz_s = to_hz * float(sight @ acceleration_mps2 - turning_mps2)
        t_s = (t_ns - view.t_ns) * 1e-9
        taper = _phasors(-t_s * (to_hz * closing_mps + rate_hz_s / 2 * t_s)) * (blackman(points) / present)

        spread_hz = to_hz * np.ptp(sights @ (view.pose.axes @ view.velocity_mps)) / 2 + lobes_hz[-1]
        leakage, noise_bins = _blemishes(weight, t_s, spread_hz)
        return Frame(
            view=view,
            parts=cuts,
            pieces=[block.data[0, rows] for block, rows in cuts],
            taper=taper,
            reference_hz=to_hz * closing_mps,
            leakage=leakage,
            noise_bins=noise_bins,
            span=(max(b.whole_gates[0] for b, _ in cuts), min(b.whole_gates[1] for b, _ in cuts)),
            hop_s=hop / view.prf_hz,
            last_ns=int(t_ns[-1]),
            knots_m=self._knots_m,
            sights=sights,
            lobes_hz=lobes_hz,
        )

    def _view(self, cuts: list[tuple[Any, slice]], points: int, prf_hz: float) -> tuple[View, np.ndarray]:
        """Also returns the antenna's acceleration."""
        shares = np.array([rows.stop - rows.start for _, rows in cuts]) / points
        states = [(*b.pose.velocity_mps.tolist(), b.beam.pitch_rad, b.beam.yaw_rad) for b, _ in cuts]
        mean = shares @ np.array(states)
        first, last = cuts[0][0].pose, cuts[-1][0].pose
        acceleration_mps2 = (last.velocity_mps - first.velocity_mps) * (1e9 / max(last.t_ns - first.t_ns, 1))
        block, rows = self._cuts(points // 2 + 1)[-1]
        assert block.pose and block.beam and block.position_m is not None
        t_ns = int(block.t_ns[rows.stop - 1])
        view = View(
            t_ns=t_ns,
            sent_ns=int(block.sent_ns[rows.stop - 1]),
            position_m=block.position_m[rows.stop - 1].copy(),
            velocity_mps=mean[:3],
            axis=rays.antenna_axis(mean[3], mean[4]) @ block.pose.axes,
            pose=block.pose,
            beam=Beam(
                pitch_rad=float(mean[3]),
                yaw_rad=float(mean[4]),
                measured=block.beam.measured,
                centroid_hz=block.beam.centroid_hz,
                observed_hz=block.beam.observed_hz,
            ),
            prf_hz=prf_hz,
            coasted_s=math.inf if self._measured_ns is None else max(t_ns - self._measured_ns, 0) / 1e9,
        )
        return view, acceleration_mps2

    def _footprint(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """Over level ground, which is near enough for following a line from one spectrum to the next."""
        pose, beam = view.pose, view.beam
        drops_m = rays.level_drops_m(pose, self._knots_m, pose.ground_height_m)
        sights = (
            rays.footprint_m(beam.pitch_rad, beam.yaw_rad, self._knots_m, drops_m) / self._knots_m[:, None]
        )
        # Ground at one range lies on a circle, which crosses a squinted beam obliquely.
        x, y, _ = rays.antenna_axis(beam.pitch_rad, beam.yaw_rad)
        slant = sights[:, 1] / np.maximum(x * sights[:, 1] - y * sights[:, 0], 1e-6)
        lobe_hz = 2 / self._sensor.wavelength_m * max(pose.speed_mps, 1e-3) * lobe_sine(self._sensor)
        return sights, lobe_hz * np.minimum(np.maximum(slant, 0.3), 3)


@cache
def blackman(points: int) -> np.ndarray:
    """Blackman's, centred on row `points` / 2, with a sum of 1."""
    window = np.blackman(points + 1)[:-1]
    return (window / window.sum()).astype(np.float32)


def _phasors(turns: np.ndarray) -> np.ndarray:
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    phasors = np.empty(len(turns), np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def _blemishes(weight: np.ndarray, t_s: np.ndarray, spread_hz: float) -> tuple[float, float]:
    """The highest sidelobe of a line `spread_hz` off the reference, and the noise bandwidth in bins.

    Lost pulses and a step in the PRF both raise the sidelobes.
    """
    points = len(weight)
    window = blackman(points) * weight
    noise_bins = points * float(window @ window) / float(window.sum()) ** 2
    steps_s = t_s[1:] - t_s[:-1]
    # Intervals that differ so little put no pulse a hundredth of a turn out.
    if weight.min() == 1 and (steps_s.max() - steps_s.min()) * points / 8 * spread_hz < 0.01:
        return _BLACKMAN_SIDELOBE, noise_bins
    late_s = t_s - np.linspace(t_s[0], t_s[-1], points)
    power = np.abs(np.fft.fft(window * _phasors(spread_hz * late_s), 2 * points)) ** 2
    power = np.roll(power, -int(power.argmax()))
    edge = 2 * _BLACKMAN_HALF_WIDTH + 1
    return max(float(power[edge : 1 - edge].max() / power[0]), _BLACKMAN_SIDELOBE), noise_bins
