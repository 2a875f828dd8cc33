"""Raw blocks made in float64 from the protocol's definitions, by numerical integration."""

from functools import cache

import numpy as np
import scipy.signal

from onboard import wire
from onboard._settings import Settings
from onboard._stages.compress import Compress
from onboard.pipeline import RawBlock
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context

RATE_HZ, SAMPLES, DELAY_S, LIGHT_MPS = 100e6, 1536, 14e-6, 299_792_458.0
GATE_M = LIGHT_MPS / 2 / RATE_HZ
CHIPS = tuple((2.0 * scipy.signal.max_len_seq(8)[0] - 1).tolist())
KU, CHIRP = wire.BinaryPhase(CHIPS, 50e6), wire.Lfm(80e6, 5e-6, "up")
EVERY_SHIFT = np.arange(255)
FLYING = object()  # compression asks only whether there is a pose
BINS = 3072
FREQUENCY = np.fft.fftfreq(BINS)


@cache
def spectra(waveform):
    """(shifts, BINS): the integral of w(t)·exp(−j2πft), with t in samples."""
    if isinstance(waveform, wire.Replica):
        return np.fft.fft(np.frombuffer(waveform.samples, "<c8").astype(complex), BINS)[None]
    if isinstance(waveform, wire.Compressed):
        band = waveform.bandwidth_hz / RATE_HZ
        return (np.abs(FREQUENCY) <= band / 2)[None] / band
    if isinstance(waveform, wire.Lfm):
        step, span = 1 / 16, waveform.duration_s * RATE_HZ
        t = np.arange(step / 2, span, step)
        rate = waveform.bandwidth_hz / RATE_HZ / span * (1 if waveform.slope == "up" else -1)
        fine = np.fft.fft(np.exp(1j * np.pi * rate * (t - span / 2) ** 2), 16 * BINS)
        return (
            fine[None, np.round(FREQUENCY * BINS).astype(int)] * step * np.exp(-1j * np.pi * FREQUENCY * step)
        )
    chips, step = np.array(waveform.chips), RATE_HZ / waveform.chip_rate_hz
    rows = np.array([np.roll(chips, -shift) for shift in range(len(chips))])
    centres = (np.arange(len(chips)) + 0.5) * step
    return rows @ np.exp(-2j * np.pi * np.outer(centres, FREQUENCY)) * step * np.sinc(FREQUENCY * step)


def points(waveform, gates, amplitudes=1.0, shifts=(0,), late=0.0):
    """(pulses, SAMPLES): echoes whose leading edges are at `gates`, in windows that open `late`."""
    gates = np.atleast_1d(gates)
    scene = np.exp(-2j * np.pi * np.outer(FREQUENCY, gates)) @ np.broadcast_to(amplitudes, gates.shape)
    return _received(waveform, scene * np.exp(2j * np.pi * np.outer(late, FREQUENCY)), shifts)


def ground(waveform, rng, shifts, power=None):
    """Fixed scatterers of mean `power` at every sample from 500 before the window to its end."""
    amplitudes = noise(rng, SAMPLES + 500) * np.sqrt(1.0 if power is None else power)
    scene = np.fft.fft(amplitudes, BINS) * np.exp(2j * np.pi * 500 * FREQUENCY)
    return _received(waveform, scene, shifts)


def _received(waveform, scene, shifts):
    table = spectra(waveform)
    return np.fft.ifft(table[np.asarray(shifts) % len(table)] * scene)[:, :SAMPLES]


def noise(rng, *shape):
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]


def block(waveform, z, *, shifts=0, late=0.0, attenuation_db=0.0, number=0, counts=False, radar=(), **more):
    """A `RawBlock` of the complex pulses `z`."""
    iq = np.stack([z.real, z.imag], -1)
    rows = len(more.get("weight", z))
    fields = {
        "channel": "HH",
        "primary": True,
        "first": number * rows,
        "t_ns": number * BLOCK_NS + np.arange(rows) * (BLOCK_NS // rows),
        "sent_ns": np.zeros(rows, np.int64),
        "weight": np.ones(rows, np.float32),
        "pose": None,
        "position_m": None,
        "epoch_ns": 0,
        "samples": z.shape[1],
        "batches": [(iq.round().astype(np.int16) if counts else iq.astype(np.float32))[None]],
        "delay_s": np.zeros(rows) + DELAY_S + np.asarray(late) / RATE_HZ,
        "attenuation_db": (np.zeros(rows) + attenuation_db).astype(np.float32),
        "shift": (np.zeros(rows) + shifts).astype(np.int32),
    }
    beam = {"az_beamwidth_deg": 1, "el_beamwidth_deg": 40, "el_boresight_deg": 42, "look": "right"}
    described = wire.Radar(
        t_ns=0, carrier_hz=13.8e9, sample_rate_hz=RATE_HZ, waveform=waveform, **beam, **dict(radar)
    )
    return RawBlock(radar=described, **fields | more)


def stage(**settings):
    return Compress(Context(Settings(**settings)))


def compress(raw, **settings):
    (echoes,) = stage(**settings).process(raw)
    return echoes


def decibels(error, signal):
    return 10 * np.log10(np.mean(np.abs(error) ** 2) / np.mean(np.abs(signal) ** 2) + 1e-30)


def measure(row, fine=64):
    """Of the one point in a row: gate, peak, width and area in gates, PSLR and ISLR (±800 m) in dB."""
    curve = scipy.signal.resample(np.pad(row.astype(complex), (0, 64)), fine * (len(row) + 64))
    power = np.abs(curve) ** 2
    top = int(power.argmax())
    width = (power > power[top] / 2).sum() / fine
    distance = np.abs(np.arange(len(power)) - top) / fine
    sidelobes = power[(distance > 1.5 * width) & (distance < 800 / GATE_M)]
    return {
        "gate": top / fine,
        "peak": curve[top],
        "width": width,
        "area": power.sum() / fine / power[top],
        "pslr_db": 10 * np.log10(sidelobes.max() / power[top]),
        "islr_db": 10 * np.log10(sidelobes.sum() / power[distance <= 1.5 * width].sum()),
    }
