"""One polarisation's vectors on the disk as they grow, since the file's header must state what follows it.

A vector is a pulse's spectrum, in which a point adds exp(−j2πf·ΔTOA): `SGN` is −1. ΔTOA is the point's delay
less that of the stabilisation reference point (SRP), which is the spot, or the beam's centre at mid-swath.
"""

import math
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft

from onboard._geometry.beam import antenna_axis, locate
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_ecef
from onboard._geometry.terrain import Terrain
from onboard._offline.spotlight.polar import even_size
from onboard._stages.autofocus.resample import phasor
from onboard._stages.imaging.swath import GroundSwath, elevation_axes, far_m
from onboard.pipeline import PrefilteredBlock

_XYZ = ">f8", 3
PVP = np.dtype(
    [
        *[("TxTime", ">f8"), ("TxPos", *_XYZ), ("TxVel", *_XYZ)],
        *[("RcvTime", ">f8"), ("RcvPos", *_XYZ), ("RcvVel", *_XYZ), ("SRPPos", *_XYZ)],
        *[(name, ">f8") for name in ("aFDOP", "aFRR1", "aFRR2", "FX1", "FX2", "TOA1", "TOA2", "TDTropoSRP")],
        *[("SC0", ">f8"), ("SCSS", ">f8"), ("SIGNAL", ">i8")],
        *[("TxACX", *_XYZ), ("TxACY", *_XYZ), ("TxEB", ">f8", 2)],
        *[("RcvACX", *_XYZ), ("RcvACY", *_XYZ), ("RcvEB", ">f8", 2)],
    ]
)
_OVERSAMPLING, _MARGIN_GATES = 1.25, 8
_TAPERED_BAND = 1.25  # a tapered pulse reaches so far beyond the band that holds 99% of it
_WHOLE_WEIGHT, _PARTIAL_SIGNAL = 0.9, 2
_FOOTPRINT_S = 0.2


class Footprint(NamedTuple):
    """The antenna at one time, and the near and the far end (2, 3) of the beam's centre on the ground."""

    t_s: float
    position_m: np.ndarray
    velocity_mps: np.ndarray
    ends_m: np.ndarray


class ChannelSpool:
    """Its vectors share one grid of frequencies. Times are in seconds from `origin_ns`.

    Attributes:
        paths: Of its signal and its per-vector parameters (PVPs), both as the file will hold them.
        frequencies_hz: Of its samples, which span the whole rate of the gates.
        band_hz: The least and the greatest of those that hold the signal.
    """

    def __init__(
        self, name: str, folder: Path, block: PrefilteredBlock, origin_ns: int, tapered: bool
    ) -> None:
        self.polarisation, self.sensor = block.channel, block.sensor
        self.paths, self._origin_ns = (folder / f"{name}.signal", folder / f"{name}.pvp"), origin_ns
        sensor, self.vectors, self.lit = block.sensor, 0, False
        self._reach = sensor.gates / 2  # in gates, on each side of the SRP
        if sensor.spot and block.pose:
            gate = (math.dist(block.pose.position_m, to_ecef(*sensor.spot)) - sensor.near_m) / sensor.gate_m
            self._reach = min(max(gate - block.whole_gates[0], block.whole_gates[1] - gate), sensor.gates)
        self._reach += _MARGIN_GATES
        self._size = even_size(2 * _OVERSAMPLING * self._reach)
        self.step_hz = SPEED_OF_LIGHT_MPS / (2 * sensor.gate_m * self._size)
        half = math.ceil(sensor.bandwidth_hz * (_TAPERED_BAND if tapered else 1) / 2 / self.step_hz)
        self._bins = np.arange(1 - self._size // 2, self._size // 2)
        self.frequencies_hz = SPEED_OF_LIGHT_MPS / sensor.wavelength_m + self._bins * self.step_hz
        self.band_hz = self.frequencies_hz[np.abs(self._bins) <= half][[0, -1]]
        self.footprints: list[Footprint] = []
        self._recent: deque[np.ndarray] = deque(maxlen=256)  # pre-filtered pulses trail their block's pose

    @cached_property
    def pvps(self) -> np.ndarray:
        """Mapped from the disk. Ask for them only after the last `add`."""
        return np.memmap(self.paths[1], PVP, "r")

    def suits(self, block: PrefilteredBlock) -> bool:
        old, new, (first, end) = self.sensor, block.sensor, block.whole_gates
        keys = ("wavelength_m", "gate_m", "bandwidth_hz", "spot", "side")
        return all(getattr(old, key) == getattr(new, key) for key in keys) and end - first <= 2 * self._reach

    def add(self, block: PrefilteredBlock, swath: GroundSwath, terrain: Terrain | None) -> None:
        """For a block with a pose and a beam, whose samples are on the host."""
        self._note_pointing(block, swath, terrain)
        if not block.rows:
            return
        pvps = self._geometry(block)
        signal = self._signal(block, pvps)
        pvps["SIGNAL"] = np.where(block.weight < _WHOLE_WEIGHT, _PARTIAL_SIGNAL, 1) * signal.any(axis=1)
        for path, array in zip(self.paths, (signal.astype(">c8"), pvps), strict=True):
            with path.open("ab") as file:
                file.write(array.tobytes())
        self.vectors, self.lit = self.vectors + block.rows, self.lit or bool(pvps["SIGNAL"].any())

    def _note_pointing(self, block: PrefilteredBlock, swath: GroundSwath, terrain: Terrain | None) -> None:
        sensor, pose, beam = block.sensor, block.pose, block.beam
        assert pose is not None and beam is not None
        t_s = (pose.t_ns - self._origin_ns) / 1e9
        middle_m = np.clip([(sensor.near_m + far_m(sensor)) / 2], swath.nearest_m, swath.furthest_m)
        srp_m = locate(pose, beam.pitch_rad, beam.yaw_rad, middle_m, terrain)[0]
        axis = antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes
        boresight = elevation_axes(sensor, pose, beam)[0]
        self._recent.append(np.r_[t_s, pose.velocity_mps, srp_m - pose.position_m, axis, boresight])
        if not self.footprints or t_s - self.footprints[-1].t_s >= _FOOTPRINT_S:
            self.footprints.append(
                Footprint(t_s, pose.position_m, pose.velocity_mps, swath.points_m[[0, -1]])
            )

    def _geometry(self, block: PrefilteredBlock) -> np.ndarray:
        assert block.position_m is not None
        t_s, position_m = (block.t_ns - self._origin_ns) / 1e9, block.position_m
        known_s, *columns = np.transpose(self._recent)
        now = np.column_stack([np.interp(t_s, known_s, column) for column in columns])
        velocity_mps, los_m, axis, boresight = np.split(now, 4, axis=1)
        pvps = np.zeros(block.rows, PVP)
        pvps["SRPPos"] = to_ecef(*block.sensor.spot) if block.sensor.spot else position_m + los_m
        los_m = pvps["SRPPos"] - position_m
        delay_s = 2 * np.linalg.norm(los_m, axis=1) / SPEED_OF_LIGHT_MPS
        pvps["TxTime"], pvps["TxPos"] = t_s, position_m
        pvps["RcvTime"], pvps["RcvPos"] = t_s + delay_s, position_m + velocity_mps * delay_s[:, None]
        los_m -= velocity_mps * delay_s[:, None] / 2
        pvps["aFDOP"] = 2 / SPEED_OF_LIGHT_MPS * np.vecdot(_unit(los_m), velocity_mps)
        for side in ("Tx", "Rcv"):
            pvps[f"{side}Vel"] = velocity_mps
            pvps[f"{side}ACX"], pvps[f"{side}ACY"] = _unit(axis), _unit(np.cross(boresight, axis))
        pvps["SC0"], pvps["SCSS"] = self.frequencies_hz[0], self.step_hz
        pvps["FX1"], pvps["FX2"] = self.band_hz
        return pvps

    def _signal(self, block: PrefilteredBlock, pvps: np.ndarray) -> np.ndarray:
        """The spectra of the gates within reach of the SRP. It fills in their span of delays."""
        sensor = block.sensor
        ranges_m = np.linalg.norm([pvps["TxPos"], pvps["RcvPos"]] - pvps["SRPPos"], axis=2).mean(axis=0)
        centres = (ranges_m - sensor.near_m) / sensor.gate_m
        firsts = np.maximum(np.ceil(centres - self._reach), block.whole_gates[0]).astype(int)
        ends = np.minimum(np.floor(centres + self._reach), block.whole_gates[1]).astype(int)
        profiles = np.zeros((block.rows, self._size), np.complex64)
        for profile, pulse, first, end in zip(profiles, block.data[0], firsts, ends, strict=True):
            profile[: max(end - first, 0)] = pulse[first : max(end, first)]
        window = np.where(ends > firsts + 1, [firsts - centres, ends - 1 - centres], [[-1], [1]])
        pvps["TOA1"], pvps["TOA2"] = window * 2 * sensor.gate_m / SPEED_OF_LIGHT_MPS
        turns = (
            np.outer(centres - firsts, self._bins / self._size) + 2 / sensor.wavelength_m * ranges_m[:, None]
        )
        return fft.fft(profiles, overwrite_x=True)[:, self._bins] * phasor(2 * np.pi * turns)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
