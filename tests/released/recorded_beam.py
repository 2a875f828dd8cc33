"""Stands in for the attitude stage, whose estimates are free to improve from release to release."""

from pathlib import Path

from onboard import pipeline
from onboard._io.sources import open_source


class RecordedBeam(pipeline.Stage):
    """Steers each block as release 0.1.0 did."""

    replaces = "attitude"

    def __init__(self):
        super().__init__()
        stored = open_source(Path(__file__).with_name("0.1.0") / "prefiltered.mcap")
        self._blocks = [each for each in stored if isinstance(each, pipeline.PrefilteredBlock)]

    def process(self, block):
        beam = min(self._blocks, key=lambda each: abs(each.pose.t_ns - block.pose.t_ns)).beam
        yield block.steered(beam.pitch_rad, beam.yaw_rad)
