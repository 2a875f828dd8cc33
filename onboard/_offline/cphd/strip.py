"""A CPHD whose SRP moves with the beam, as the blocks that the chain would have made of its pulses.

The beam's centre passes through each vector's SRP. Its pitch, its boresight and its widths come from the
file's antenna where it has one, and are otherwise guessed.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace
from scipy import fft

from onboard._errors import OnboardError
from onboard._geometry.beam import elevation_axes
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_geodetic
from onboard._geometry.pose import Pose, pose_at
from onboard._offline.cphd.reader import CphdChannel
from onboard._offline.spotlight.polar import even_size, taylor_taper
from onboard._stages.autofocus.resample import phasor
from onboard.pipeline import CompressedBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS

_OVERSAMPLING = 1.2
_MOST_GATES = 1 << 17
_CHANNELS = ("HH", "HV", "VH", "VV")


class CphdStrip:
    def __init__(self, channel: CphdChannel, weighting: bool, alert: Callable[[str], None]) -> None:
        self._channel, count = channel, len(channel.wavenumbers)
        self._velocity_mps = np.gradient(channel.antenna_m, (channel.t_ns - channel.t_ns[0]) / 1e9, axis=0)
        if np.isfinite(channel.pvps["TxVel"]).all() and channel.pvps["TxVel"].any():
            self._velocity_mps = channel.pvps["TxVel"].astype(float)
        self._size, self._bins = even_size(_OVERSAMPLING * count), np.arange(count) - count // 2
        self._taper = taylor_taper(count) if weighting and not channel.tapered else np.ones(count)
        self._step_ns = float(np.median(np.diff(channel.t_ns)))
        self._has_frame = channel.has("TxACX") and np.isfinite(channel.pvps["TxACX"]).all()
        self._sensor = self._describe(alert)

    def _describe(self, alert: Callable[[str], None]) -> Sensor:
        channel, middle = self._channel, len(self._channel.t_ns) // 2
        wavenumbers, los_m = channel.wavenumbers, channel.srp_m[middle] - channel.antenna_m[middle]
        side = 1 if np.cross(self._velocity_mps[middle], channel.antenna_m[middle]) @ los_m > 0 else -1
        pose, step = self._pose(middle, side), np.ptp(wavenumbers) / (len(wavenumbers) - 1)
        gate_m, near_m = 2 * np.pi / (step * self._size), max(float(channel.window_m.min()), 0.0)
        wavelength_m = 4 * np.pi / wavenumbers[len(wavenumbers) // 2]
        if (gates := math.ceil((channel.window_m.max() - near_m) / gate_m) + 1) > _MOST_GATES:
            raise OnboardError(
                f"the echoes span over {_MOST_GATES:,} gates; take a part with --from and --to"
            )
        boresight_rad = self._pointing(middle, pose)[2]
        if (widths_rad := channel.beamwidths_rad()) is None:
            alert("the file has no antenna pattern, so the beam is taken to fill half of the PRF")
            below_m = pose.height_m - pose.ground_height_m
            swath_rad = float(np.ptp(np.arccos(below_m / np.maximum(channel.window_m[middle], below_m))))
            az_rad = min(wavelength_m / 4 / (max(pose.speed_mps, 1.0) * self._step_ns / 1e9), 0.5)
            widths_rad = az_rad, min(3 * swath_rad + 0.01, 1.2)
        elif (self._along(middle, pose) if self._has_frame else widths_rad[1] < widths_rad[0] / 2) == 1:
            widths_rad = widths_rad[::-1]
        # A taper that the file has had is taken to be like our own.
        weights = taylor_taper(len(wavenumbers)) if channel.tapered else self._taper
        offsets = np.linspace(0, 1, 65)  # in cells of the unweighted band
        lobe = np.cos(2 * np.pi * np.outer(offsets, self._bins / len(weights))) @ weights / weights.sum()
        width_cells = 2 * np.interp(-math.sqrt(0.5), -lobe, offsets)
        return Sensor(
            epoch_ns=int(channel.t_ns[0]),
            wavelength_m=float(wavelength_m),
            side=side,
            az_beamwidth_rad=float(widths_rad[0]),
            el_beamwidth_rad=float(widths_rad[1]),
            el_boresight_rad=boresight_rad,
            squint_rad=None,
            spot=None,
            near_m=near_m,
            gate_m=float(gate_m),
            gates=gates,
            bandwidth_hz=float(step * len(wavenumbers) * SPEED_OF_LIGHT_MPS / (4 * np.pi)),
            resolution_m=float(width_cells * gate_m * self._size / len(weights)),
            range_area_m=float(gate_m * self._size * np.sum(weights**2) / weights.sum() ** 2),
            gain=None,
        )

    def _pose(self, index: int, side: int) -> Pose:
        channel = self._channel
        state = int(channel.t_ns[index]), channel.antenna_m[index], self._velocity_mps[index]
        return pose_at(*state, side, float(to_geodetic(channel.srp_m[index])[2]))

    def _frame(self, index: int) -> np.ndarray:
        return np.array([self._channel.pvps[key][index] for key in ("TxACX", "TxACY")], float)

    def _along(self, index: int, pose: Pose) -> int:
        """Which of the antenna's x and y lies along the track."""
        return int(np.abs(self._frame(index) @ pose.axes[0]).argmax())

    def _pointing(self, index: int, pose: Pose) -> tuple[float, float, float]:
        """The pitch, the yaw, and the boresight's angle from nadir."""
        boresight = los_m = self._channel.srp_m[index] - pose.position_m
        pitch_rad = 0.0
        if self._has_frame and not self._channel.pvps["TxEB"][index].any():
            frame = self._frame(index)
            axis, boresight = pose.axes @ frame[self._along(index, pose)], np.cross(*frame)
            pitch_rad = math.atan(axis[2] / math.copysign(math.hypot(*axis[:2]), axis[0]))
        x_m, y_m, z_m = pose.axes @ los_m
        lean = np.clip(z_m * math.tan(pitch_rad) / max(math.hypot(x_m, y_m), 1.0), -1, 1)
        yaw_rad = math.atan2(x_m, y_m) + math.asin(lean)
        down, outward = elevation_axes(pose, pitch_rad, yaw_rad, 0.0)
        return pitch_rad, yaw_rad, math.atan2(boresight @ outward, boresight @ down)

    def blocks(self) -> Iterator[CompressedBlock]:
        channel, sensor, t_ns = self._channel, self._sensor, self._channel.t_ns
        breaks = np.diff(t_ns) > 4 * self._step_ns
        edges = np.flatnonzero(np.r_[True, (np.diff(t_ns // BLOCK_NS) > 0) | breaks, True])
        skipped = np.r_[0, np.cumsum(breaks)]  # a number left out tells the next stage of a break
        for start, stop in pairwise(edges.tolist()):
            part, pose = slice(start, stop), self._pose((start + stop) // 2, sensor.side)
            pitch_rad, yaw_rad, boresight_rad = self._pointing((start + stop) // 2, pose)
            data, whole_gates = self._profiles(part)
            block = CompressedBlock(
                channel=channel.polarisation if channel.polarisation in _CHANNELS else _CHANNELS[0],
                primary=True,
                first=start + int(skipped[start]),
                t_ns=t_ns[part],
                sent_ns=np.zeros(stop - start, np.int64),
                weight=np.array(data.any(axis=1), np.float32),
                pose=replace(pose, roll_rad=boresight_rad - sensor.el_boresight_rad),
                position_m=channel.antenna_m[part],
                sensor=sensor,
                whole_gates=whole_gates,
                data=data[None],
            )
            yield block.steered(pitch_rad, yaw_rad)

    def _profiles(self, part: slice) -> tuple[np.ndarray, tuple[int, int]]:
        """(vectors, gates), and the gates that all of them saved."""
        sensor, count = self._sensor, part.stop - part.start
        spectra = np.zeros((count, self._size), np.complex64)
        spectra[:, self._bins] = self._channel.spectra(part, np.full(count, sensor.near_m)) * self._taper
        spectra *= phasor(np.array([-4 * np.pi / sensor.wavelength_m * sensor.near_m]))
        window = (self._channel.window_m[part] - sensor.near_m) / sensor.gate_m
        first, end = max(math.ceil(window[:, 0].max()), 0), math.floor(window[:, 1].min()) + 1
        end, data = max(min(end, first + self._size), first), np.zeros((count, sensor.gates), np.complex64)
        data[:, first:end] = fft.ifft(spectra, overwrite_x=True)[:, np.arange(first, end) % self._size]
        return data, (first, end)
