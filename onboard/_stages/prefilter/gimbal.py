"""Steadies a wide beam in roll, as a gimbal would.

A wide beam's aperture lasts for seconds, in which a multicopter rocks by degrees. The elevation pattern then
modulates each point's echo, and gives it paired sidelobes at about −27 dB. So each gate is scaled to what it
would have held at the mean roll of the last few seconds, and the pose is given that roll.
"""

import math
from collections import deque

import numpy as np
from msgspec.structs import replace

from onboard._geometry import beam as rays
from onboard._kernels.focus import FURTHEST_OFF_BORESIGHT
from onboard._kernels.memory import MemoryKernels
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
from onboard.pipeline import CompressedBlock
from onboard.wire._messages import SECOND_NS

_MEMORY_NS = 5 * SECOND_NS
_MOST_BEAMS = 0.12  # that the steadied roll may lag the true one


class RollGimbal:
    """For the blocks of any channels, in order."""

    def __init__(self, memory: MemoryKernels) -> None:
        self._memory = memory
        self._rolls: deque[tuple[int, float]] = deque()

    def steadied(self, block: CompressedBlock) -> CompressedBlock:
        """The block itself, unless `orientation` steers it and its beam is wide and fixed."""
        sensor, pose, beam = block.sensor, block.pose, block.beam
        if not (pose and pose.antenna_rad and beam) or sensor.az_beamwidth_rad < WIDE_BEAM_RAD or sensor.spot:
            return block
        self._rolls.append((pose.t_ns, pose.roll_rad))
        while not 0 <= pose.t_ns - self._rolls[0][0] < _MEMORY_NS:
            self._rolls.popleft()
        mean_rad = sum(roll_rad for _, roll_rad in self._rolls) / len(self._rolls)
        most_rad = _MOST_BEAMS * sensor.el_beamwidth_rad
        lag_rad = min(max(mean_rad - pose.roll_rad, -most_rad), most_rad)
        ranges_m = sensor.ranges_m
        below_m = rays.level_vertical_ranges_m(pose, ranges_m, pose.ground_height_m) / math.cos(
            beam.pitch_rad
        )
        off_rad = np.arccos(np.clip(below_m / ranges_m, -1, 1)) - sensor.el_boresight_rad - pose.roll_rad
        lit_sine = FURTHEST_OFF_BORESIGHT * sensor.el_beamwidth_rad / rays.PATTERN_SCALE
        true, steady = (
            rays.two_way_amplitude(np.sin(each).clip(-lit_sine, lit_sine), sensor.el_beamwidth_rad)
            for each in (off_rad, off_rad - lag_rad)
        )
        data = self._memory.to_host(block.data) * (steady / true).astype(np.float32)
        return block.replace(
            data=self._memory.to_device(data), pose=replace(pose, roll_rad=pose.roll_rad + lag_rad)
        )
