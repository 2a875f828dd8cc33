"""The plain float64 sum over points that the fast path must match, and helpers to read a flight."""

import functools

import numpy as np
from pyproj import Transformer

from simulator import Flight, load
from simulator._numerics.kernels import TILE
from simulator._platform.trajectory import TrueTrajectory
from simulator._scene.scatterers import ScattererTiles

_TO_ECEF = Transformer.from_pipeline("+proj=cart +ellps=WGS84")
C = 299_792_458.0
CLEAN = {"radar.noise": False, "radar.format": "cf32", "navigation.perfect": True}


# A radar that costs little: 64 gates about 3 km, and a short code.
SMALL = {
    "duration_s": 1,
    "radar.gates": 64,
    "radar.near_range_m": 2950,
    "radar.prf_hz": 1000,
    "radar.waveform.chips": 31,
    "scene.kind": "empty",
}

# A flight log that passes midnight, at 50 m/s to the north.
_ROWS = [f"23:59:{50 + s},{49.9 + 0.0004496 * s:.7f},36.3000000,2150.5,2.0,-1.5,355.0" for s in range(10)]
_ROWS += [f"00:00:0{s},{49.904496 + 0.0004496 * s:.7f},36.3000000,2150.5,2.0,-1.5,355.0" for s in range(10)]
LOG = "\n".join(["time,lat_deg,lon_deg,height_m,pitch_deg,roll_deg,heading_deg", *_ROWS, ""])


class FlownOnce(Flight):
    """Keeps its messages, so that several checks share one pass."""

    @functools.cached_property
    def messages(self):
        return list(super().__iter__())

    def __iter__(self):
        return iter(self.messages)


def fly(overrides, base=None):
    return FlownOnce(load(base or {}, overrides))


def topic(messages, name):
    return [header for kind, header, _ in messages if kind == name]


def pulses(flight):
    """Per-pulse header values, and the samples as complex (pulses, samples)."""
    batches = [(header, array) for kind, header, array in flight if kind == "pulses"]
    keys = {"pulse_t_ns": 0, "delay_s": 0, "shift": 0, "channel": "HH", "attenuation_db": 0.0}
    out = {
        key: np.concatenate([np.broadcast_to(h.get(key, default), len(a)) for h, a in batches])
        for key, default in keys.items()
    }
    data = np.concatenate([array for _, array in batches])
    return out, data if np.iscomplexobj(data) else data.astype(np.float32).view(np.complex64)[..., 0]


def compressed(flight):
    """Times, ranges, and the matched filter's output (pulses, gates): 1 for an echo of amplitude 1."""
    radar, (info, data) = topic(flight, "radar")[0], pulses(flight)
    rate_hz, size = radar["sample_rate_hz"], 2 * data.shape[1]
    frequency_hz = np.fft.fftfreq(size, 1 / rate_hz)
    shifts, which = np.unique(info["shift"], return_inverse=True)
    codes = np.array([spectrum(radar, frequency_hz, shift) * rate_hz for shift in shifts])
    filters = codes.conj() / np.mean(np.abs(codes) ** 2, 1, keepdims=True)
    out = np.fft.ifft(np.fft.fft(data, size) * filters[which])
    gates = flight.scenario.radar.gates
    ranges_m = (info["delay_s"][0] + np.arange(gates) / rate_hz) * C / 2
    return (info["pulse_t_ns"] - flight._world.start_ns) / 1e9, ranges_m, out[:, :gates]


def ecef(place):
    """Of a dict with lat_deg, lon_deg and height_m, by PROJ."""
    return np.stack(_TO_ECEF.transform(place["lon_deg"], place["lat_deg"], place["height_m"]), -1)


def scatterers(flight, second=0, wind=False):
    """ECEF positions and complex √RCS of all the clutter near the beam in one second, and its own Doppler."""
    world = flight._world
    tiles, trajectory = (
        ScattererTiles(world),
        TrueTrajectory(world.aircraft, second),
    )
    tiles.select_tiles(trajectory)
    for time_s in np.linspace(0, 1, 81):
        tiles.lit(trajectory.position(time_s), *trajectory.beam(time_s))
    made = tiles._slots >= 0
    rows = tiles.pool[tiles._slots[made]].reshape(made.sum(), -1, TILE).astype(float)
    position = rows[:, :3].transpose(0, 2, 1) + tiles.centres_m[made, None]
    root = (rows[:, 3] * np.exp(2j * np.pi * rows[:, 4])).ravel()
    columns = position.reshape(-1, 3), root, *[rows[:, -1].ravel()] * wind
    return [column[root != 0] for column in columns]


def spectrum(radar, frequency_hz, shift):
    """The Fourier transform of w(t), by brute force from the `radar` message."""
    waveform = radar["waveform"]
    if waveform["kind"] == "lfm":
        span_s, count = waveform["duration_s"], 8 * round(waveform["duration_s"] * radar["sample_rate_hz"])
        t = (np.arange(count) + 0.5) * span_s / count
        sign = 1 if waveform["slope"] == "up" else -1
        w = np.exp(sign * 1j * np.pi * waveform["bandwidth_hz"] / span_s * (t - span_s / 2) ** 2)
        return _transform(w, span_s / count, frequency_hz)
    chip_s, w = 1 / waveform["chip_rate_hz"], np.roll(waveform["chips"], -shift)
    return _transform(w, chip_s, frequency_hz) * np.sinc(frequency_hz * chip_s)


def _transform(w, step_s, frequency_hz):
    turn = np.exp(-2j * np.pi * frequency_hz * step_s)
    return np.polyval(w[::-1], turn) * np.exp(-1j * np.pi * frequency_hz * step_s) * step_s


def plain_echo(flight, time_s, delay_s, shift, position_m, root_m, last_null=np.inf, receiver=(0, 0, 0, 0)):
    """One pulse as the wire protocol defines it: each point at its exact range, by the radar equation.

    `receiver` is its place, gain, phase and delay, as the truth lists them.
    """
    forward_m, gain_db, phase_deg, late_s = receiver
    radar, model = flight._world.radar.description(), flight._world.radar
    pose = flight._world.aircraft.pose(np.array([time_s]))
    los, axis, boresight = position_m - pose.position_m[0], pose.axis[0], pose.boresight[0]
    range_m = (np.linalg.norm(los, axis=1) + np.linalg.norm(los - forward_m * axis, axis=1)) / 2
    los, root_m = (
        los - forward_m / 2 * axis,
        root_m * 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)),
    )
    wavelength_m, rate_hz = C / radar["carrier_hz"], radar["sample_rate_hz"]
    azimuth = 0.886 * (los @ axis) / range_m / np.radians(radar["az_beamwidth_deg"])
    elevation = np.arctan2(los @ np.cross(axis, boresight), los @ boresight)
    pattern = np.sinc(azimuth) * np.sinc(0.886 * np.sin(elevation) / np.radians(radar["el_beamwidth_deg"]))
    budget = radar["calibration"]
    power_w = budget["peak_power_w"] * 10 ** ((2 * budget["gain_db"] - budget["loss_db"]) / 10) * pattern**4
    power_w *= wavelength_m**2 / (4 * np.pi) ** 3 / range_m**4
    amplitude = (
        budget["counts_per_sqrt_w"] * np.sqrt(power_w) * root_m * np.exp(-4j * np.pi * range_m / wavelength_m)
    )
    at = (2 * range_m / C + late_s - delay_s) * rate_hz
    kept = (np.abs(azimuth) < last_null) & (at > -model.lead - 100) & (at < model.samples + 100)
    kept &= los @ np.cross(axis, pose.up[0]) * flight._world.map.side > 0  # the side looked at
    amplitude, at = amplitude[kept], at[kept]

    # Σ a·exp(−j2πν·at), exactly: a Taylor series in each point's offset from its nearest sample.
    size = 4 * model.size
    cycles, whole = np.fft.fftfreq(size), np.round(at).astype(int)
    total, factor = np.zeros(size, complex), np.ones(size, complex)
    for order in range(1, 13):
        real, imag = (np.bincount(whole % size, part, size) for part in (amplitude.real, amplitude.imag))
        total += factor * np.fft.fft(real + 1j * imag)
        amplitude, factor = amplitude * (at - whole), factor * -2j * np.pi * cycles / order
    return np.fft.ifft(total * spectrum(radar, cycles * rate_hz, shift) * rate_hz)[: model.samples]


def clutter_error_db(flight, count=4, last_null=np.inf):
    """The fast path's error against the plain sum, over pulses spread through the first second."""
    info, data = pulses(flight)
    position, root = scatterers(flight)
    error = power = 0.0
    for k in np.random.default_rng(0).choice(len(data), count, replace=False):
        time_s = (info["pulse_t_ns"][k] - flight._world.start_ns) / 1e9
        plain = plain_echo(flight, time_s, info["delay_s"][k], info["shift"][k], position, root, last_null)
        error, power = error + np.sum(np.abs(data[k] - plain) ** 2), power + np.sum(np.abs(plain) ** 2)
    return 10 * np.log10(error / power)
