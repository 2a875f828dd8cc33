"""A user's stages, for the tests to give with --stage."""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import signal

from onboard import pipeline, wire


class Copy(pipeline.Stage):
    after = "compress"

    def process(self, block):
        yield block.replace(data=block.data.copy())


class Pass(pipeline.Stage):
    """It passes on the shared memory that it was lent."""

    after = "compress"

    def __init__(self, starting_s: float = 0):
        time.sleep(starting_s)

    def process(self, block):
        yield block


class Level(wire.Product, kw_only=True):
    topic = "level"
    of: str
    array: object = None


class Meter(pipeline.Stage):
    beside, topics = "intake", (Level,)

    def process(self, block):
        if not self.counters["blocks"]:
            print(f"the meter has a {type(block).__name__}")
        self.counters["blocks"] += 1
        self.alert("the meter is not calibrated", "ignore it")
        yield Level(t_ns=block.t_ns[0], of=type(block).__name__, array=np.abs(block.data[0]).mean(axis=0))

    def gauges(self):
        return {"looks": np.int64(self.settings.looks), "unknown": float("nan")}


class MatchedFilter(pipeline.Stage):
    replaces = "compress"

    def process(self, block):
        chirp, rate_hz = block.radar.waveform, block.radar.sample_rate_hz
        t_s = np.arange(round(chirp.duration_s * rate_hz)) / rate_hz - chirp.duration_s / 2
        pulse = np.exp(1j * np.pi * chirp.bandwidth_hz / chirp.duration_s * t_s**2)
        data = signal.fftconvolve(block.data, pulse.conj()[None, None, ::-1] / len(pulse), "valid", axes=-1)
        yield block.compressed(data, bandwidth_hz=chirp.bandwidth_hz)


class LevelFlight(pipeline.Stage):
    replaces = "attitude"

    def process(self, block):
        yield block.steered(0, 0)


class NoMovers(pipeline.Stage):
    replaces = "mti"

    def process(self, block):
        yield wire.Detections(t_ns=block.t_ns[0], targets=[])


class NoPrefilter(pipeline.Stage):
    replaces = "prefilter"

    def process(self, block):
        yield block.unfiltered()


class Faulty(pipeline.Stage):
    """It misbehaves while a file of the fault's name lies in its folder."""

    after = "compress"

    def __init__(self, folder: Path):
        self.folder = folder
        if self._is_asked("refuse"):
            raise ValueError("no such filter")

    def process(self, block):
        self.counters["blocks"] += 1
        if self._is_asked("slow"):
            time.sleep(0.05)  # twice as long as the block lasts
        if self._is_asked("crash") or self._is_asked("crash_once", once=True):
            raise ZeroDivisionError("as the test asked")
        if self._is_asked("spin", once=True):
            while True:
                pass
        yield block

    def _is_asked(self, fault, once=False):
        asked = (self.folder / fault).exists()
        if asked and once:
            (self.folder / fault).unlink()
        return asked


class Chatty(pipeline.Stage):
    beside = "compress"

    def process(self, block):
        for stream in (sys.stdout, sys.stderr):
            print(f"{'.' * 99}\n" * 400, end="", file=stream)
        return ()
