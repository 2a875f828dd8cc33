"""Small, cheap flights of a narrow and a wide beam."""

import json

import simulator
from onboard import Settings, wire
from onboard._io.recording import Recorder
from onboard._offline.refocus.run import PrefilterChain
from onboard._qualification.echoes import PrefilteredFlight
from onboard._qualification.truth import Truth
from onboard._stages.autofocus.looks import is_usable

_BOTH = {
    "radar.pulses_per_m": 30,
    "radar.peak_power_w": 1000,
    "radar.format": "cf32",
    "flight.turbulence": "moderate",
    "scene.kind": "landscape",
    "scene.points_per_m2": 0.3,
    "scene.clutter_nulls": 1,
}
NARROW = _BOTH | {
    "duration_s": 7,
    "radar.waveform": {"kind": "lfm", "bandwidth_hz": 50e6, "duration_s": 1e-6},
    "radar.sample_rate_hz": 60e6,
    "radar.gates": 600,
    "navigation.velocity_sigma_mps": 0.04,
    "reflectors": [
        {"along_m": [110, 175, 240], "across_m": [1300, 2100, 2900], "rcs_m2": 300, "clear_m": 16}
    ],
}
WIDE = _BOTH | {
    "duration_s": 10,
    "radar.waveform": {"kind": "lfm", "bandwidth_hz": 100e6, "duration_s": 1e-6},
    "radar.wavelength_m": 0.03,
    "radar.gates": 384,
    "radar.az_beamwidth_deg": 10,
    "radar.el_boresight_deg": 48,
    "radar.gain_db": 20,
    "flight.height_m": 800,
    "navigation.velocity_sigma_mps": 0.1,
    "reflectors": [{"along_m": [180, 310], "across_m": [550, 1050], "rcs_m2": 100, "clear_m": 20}],
}


class Flown:
    """A flight's messages and truth, all its pre-filtered `blocks`, and the usable ones as `echoes`."""

    def __init__(self, scenario, base=None):
        flight = simulator.Flight(simulator.load(base or {}, scenario))
        self._frames = [[bytes(frame) for frame in message.frames()] for message in flight]
        self.truth = Truth(json.loads(json.dumps(flight.truth())))
        self.blocks = list(PrefilterChain(Settings()).blocks(self.messages))
        self.echoes = PrefilteredFlight(list(filter(is_usable, self.blocks)), self.truth)

    @property
    def messages(self):
        return [wire.decode(frames) for frames in self._frames]

    def record(self, path):
        recorder = Recorder(path, "raw", Settings())
        recorder.lossless = True
        for frames in self._frames:
            recorder.write_frames(frames)
        recorder.close()
        return path
