"""Small simulated flights through compression, attitude and GMTI, with their truth."""

import math
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np
import rasterio

import simulator
from onboard import wire
from onboard._qualification.score import match_movers
from onboard._qualification.truth import Truth
from onboard._settings import Settings
from onboard.pipeline import CompressedBlock, Sensor, build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from onboard.wire._topics import INPUTS

SENSOR = Sensor(
    epoch_ns=0, wavelength_m=0.02174, side=1, az_beamwidth_rad=math.radians(1),
    el_beamwidth_rad=math.radians(40), el_boresight_rad=math.radians(42), squint_rad=None, spot=None,
    near_m=2200.0, gate_m=1.5, gates=1024, bandwidth_hz=80e6, resolution_m=2.7, range_area_m=3.0, gain=None,
)  # fmt: skip
# The Ku radar's swath in a quarter of its gates, each 6 m, at 4 kHz.
SMALL = {
    "radar.sample_rate_hz": 25e6,
    "radar.waveform.chip_rate_hz": 12.5e6,
    "radar.waveform.chips": 127,
    "radar.gates": 256,
    "radar.prf_hz": 4000,
    "radar.attenuation_db": "auto",
    "scene.points_per_m2": 0.06,
    "navigation.perfect": True,
    "navigation.roll": True,
}


def compressed(changes, **settings):
    """The blocks of `SMALL` with some changes, and the truth."""
    flight = simulator.Flight(simulator.load({}, SMALL | changes))
    group = _group(["intake", "compress"], settings)
    outputs = group.run(wire.decode(message.frames(), INPUTS) for message in flight)
    blocks = [output for _, output in outputs if isinstance(output, CompressedBlock)]
    return blocks, Truth(flight.truth())


def fly(changes, stages=("attitude", "mti"), **settings):
    return process(*compressed(changes, **settings), stages, **settings)


def process(blocks, truth, stages=("attitude", "mti"), **settings):
    group, outputs = _group(stages, settings), []
    for block in blocks:
        outputs += [(output, int(block.t_ns[-1])) for _, output in group.process(block)]
    outputs += [(output, int(blocks[-1].t_ns[-1])) for _, output in group.finish()]
    return Run(truth, outputs, group.stages["attitude"], group.stages.get("mti"))


def _group(names, settings):
    return StageGroup(build_graph(Settings(**settings)), names, Context(Settings(**settings)))


@dataclass
class Run:
    """`outputs` pairs each output with the time of the last pulse that had gone in."""

    truth: Truth
    outputs: list
    attitude: object
    mti: object

    def all(self, kind):
        return [output for output, _ in self.outputs if isinstance(output, kind)]

    def attitudes(self, start_s=-np.inf, stop_s=np.inf):
        return [each for each in self.all(wire.Attitude) if start_s <= self.truth.seconds(each.t_ns) < stop_s]

    def errors_deg(self, start_s=-np.inf, stop_s=np.inf):
        """(valid reports, 2)"""
        valid = [each for each in self.attitudes(start_s, stop_s) if each.valid]
        times_s = self.truth.seconds([each.t_ns for each in valid])
        true_deg = np.transpose([self.truth.at(key, times_s) for key in ("pitch_deg", "yaw_deg")])
        return np.reshape([(each.pitch_deg, each.yaw_deg) for each in valid], (-1, 2)) - true_deg

    @cached_property
    def reports(self):
        return [
            msgspec.structs.asdict(target) for each in self.all(wire.Detections) for target in each.targets
        ]

    @cached_property
    def matches(self):
        return match_movers(self, self.truth)


def hillside(path):
    """A DEM that rises by 1 in 10 to the east of the default flight's track, where it is 150 m high."""
    step_deg, size = 0.0005, 240
    east_m = (np.arange(size) + 0.5 - size / 2) * step_deg * 71_850
    profile = {"driver": "GTiff", "width": size, "height": size, "count": 1, "dtype": "float32", "crs": 4326}
    transform = rasterio.Affine(
        step_deg, 0, 36.3 - step_deg * size / 2, 0, -step_deg, 49.9 + step_deg * size / 2
    )
    with rasterio.open(path, "w", transform=transform, **profile) as file:
        file.write(np.tile(150 + 0.1 * east_m, (size, 1)).astype(np.float32), 1)
    return str(path)
