"""FMCW blocks made sample by sample in float64, from the protocol's definition."""

from dataclasses import dataclass, field

import numpy as np

from onboard import wire
from onboard._geometry.earth import enu_axes, to_ecef
from onboard._geometry.pose import pose_at
from onboard.pipeline import RawBlock
from onboard.pipeline._blocks import BLOCK_NS
from tests.stages.compress.echoes import LIGHT_MPS, stage

ORIGIN, ENU = to_ecef(45.0, 7.0, 0.0), enu_axes(45.0, 7.0)
_BEAM = {"az_beamwidth_deg": 40, "el_beamwidth_deg": 50, "el_boresight_deg": 60, "look": "right"}


@dataclass
class Flight:
    """North at `speed_mps`, over the origin at time 0. Points are (east, north, up)."""

    points: tuple = ((200.0, 30.0, 0.0),)
    amplitude: float = 100.0
    carrier_hz: float = 5.8e9
    bandwidth_hz: float = 300e6
    duration_s: float = 1e-3
    slope: str = "up"
    rate_hz: float = 1e6
    samples: int = 960
    delay_s: object = 30e-6
    sweeps_hz: float = 500.0
    sweeps: int = 50
    speed_mps: float = 0.0
    height_m: float = 60.0
    real: bool = False
    leaks: tuple = ()  # (amplitude, delay)
    lost: tuple = ()
    radar: dict = field(default_factory=dict)

    @property
    def t_s(self):
        return np.arange(self.sweeps) / self.sweeps_hz

    def enu_m(self, t_s):
        return np.stack([0 * t_s, self.speed_mps * t_s, self.height_m + 0 * t_s], -1)

    def beats(self):
        gamma = self.bandwidth_hz / self.duration_s * (1 if self.slope == "up" else -1)
        since_s = np.reshape(self.delay_s, (-1, 1)) + np.arange(self.samples) / self.rate_hz
        antenna, u = self.enu_m(self.t_s[:, None] + since_s), since_s - self.duration_s / 2
        delays = [2 * np.linalg.norm(antenna - point, axis=-1) / LIGHT_MPS for point in self.points]
        paths = [(self.amplitude, tau + self.radar.get("rx_delay_s", 0)) for tau in delays] + [*self.leaks]
        z = np.zeros((self.sweeps, self.samples), complex)
        for a, tau in paths:
            z += a * np.exp(-2j * np.pi * (self.carrier_hz * tau + gamma * u * tau - gamma * tau**2 / 2))
        return z.conj() if self.radar.get("conjugate") else z

    def blocks(self, z=None):
        z = self.beats() if z is None else z
        iq = np.stack([z.real, z.imag], -1)[..., : 1 if self.real else 2].astype(np.float32)
        radar = wire.Radar(
            t_ns=0,
            carrier_hz=self.carrier_hz,
            sample_rate_hz=self.rate_hz,
            waveform=wire.Fmcw(self.bandwidth_hz, self.duration_s, self.slope),
            **_BEAM | self.radar,
        )
        t_ns, weight = np.rint(self.t_s * 1e9).astype(np.int64), np.ones(self.sweeps, np.float32)
        weight[list(self.lost)] = 0
        for number in np.unique(t_ns // BLOCK_NS):
            rows = np.flatnonzero(t_ns // BLOCK_NS == number)
            position_m, kept = ORIGIN + self.enu_m(self.t_s[rows]) @ ENU, rows[weight[rows] > 0]
            pose = pose_at(int(t_ns[rows[0]]), position_m[0], self.speed_mps * ENU[1], 1, 0.0)
            yield RawBlock(
                channel="HH",
                primary=True,
                first=int(rows[0]),
                t_ns=t_ns[rows],
                sent_ns=np.zeros(len(rows), np.int64),
                weight=weight[rows],
                pose=pose if self.speed_mps else None,
                position_m=position_m if self.speed_mps else None,
                epoch_ns=0,
                radar=radar,
                samples=self.samples,
                batches=[iq[None, kept]] if len(kept) else [],
                delay_s=(np.zeros(self.sweeps) + self.delay_s)[rows],
                attenuation_db=np.zeros(len(rows), np.float32),
                shift=np.zeros(len(rows), np.int32),
            )

    def compressed(self, z=None, **settings):
        return through(stage(**settings), self.blocks(z))

    def errors(self, blocks):
        """For each sweep: the first point's echo at its true range, over what a pulse would give there."""
        sensor, data = blocks[0].sensor, rows_of(blocks)
        antenna = self.enu_m(self.t_s)
        if self.speed_mps:
            antenna = (np.concatenate([block.position_m for block in blocks]) - ORIGIN) @ ENU.T
        ranges_m = np.linalg.norm(antenna - self.points[0], axis=1)
        offsets = (ranges_m[:, None] - sensor.ranges_m) / sensor.gate_m
        found = (data * np.sinc(offsets)).sum(axis=1)
        return found / (self.amplitude * np.exp(-4j * np.pi * ranges_m / sensor.wavelength_m)) - 1


def through(compressor, blocks):
    return [each for block in blocks for each in compressor.process(block)] + list(compressor.finish())


def rows_of(blocks):
    return np.concatenate([block.data[0] for block in blocks])
