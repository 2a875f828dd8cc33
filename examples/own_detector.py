"""A detector of your own, beside the chain. It publishes the strongest echo outside the ground's Doppler.

onboard demo --stage examples/own_detector.py:PeakDetector,threshold_db=18 --record runs/peaks.mcap
"""

import numpy as np

from onboard import pipeline, wire


class Peak(wire.Product, kw_only=True):
    topic = "peak"
    range_m: float
    doppler_hz: float  # less the ground's, and positive when approaching
    snr_db: float


class PeakDetector(pipeline.Stage):
    beside = "doppler"
    topics = (Peak,)

    def __init__(self, threshold_db: float = 20.0, clutter_hz: float = 200.0) -> None:
        self.threshold_db, self.clutter_hz = threshold_db, clutter_hz

    def process(self, block: pipeline.DopplerBlock):
        _, doppler, ranges = block.axes
        power = np.abs(block.data[0]) ** 2  # (Doppler bins, gates)
        centroid_hz = block.beam.centroid_hz if block.beam else np.zeros(len(ranges.values))
        offset_hz = doppler.values[:, None] - centroid_hz
        # Each gate's median gives its floor: the median of noise power is ln 2 of its mean.
        floor = np.maximum(np.median(power, axis=0) / np.log(2), 1e-30)
        snr = np.where(np.abs(offset_hz) > self.clutter_hz, power / floor, 0)
        row, gate = np.unravel_index(snr.argmax(), snr.shape)
        if snr[row, gate] > 10 ** (self.threshold_db / 10):
            yield Peak(
                t_ns=block.t_ns[block.rows // 2],
                range_m=ranges.values[gate],
                doppler_hz=offset_hz[row, gate],
                snr_db=10 * np.log10(snr[row, gate]),
            )
