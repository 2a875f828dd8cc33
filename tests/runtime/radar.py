"""A small front-end, written from docs/protocol.md alone: it uses nothing of the processor.

It flies north over speckle, past a reflector and a mover every 100 m. The echoes repeat with them,
so a flight of any length costs nothing more.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

import msgpack
import numpy as np
import pyproj
import rasterio

LIGHT, CARRIER, RATE, BAND, LENGTH = 299_792_458, 10e9, 60e6, 50e6, 1e-6
PRF, SAMPLES, DELAY, BEAMWIDTH = 2000, 192, 9.4e-6, 3
SPEED, HEIGHT, GROUND, ACROSS, SPACING = 50, 1000, 200, 1200, 100
LAT, LON, MOVER_MPS = 45, 7.5, 8
NORTH_M, EAST_M = 111_135.3, 78_849.3  # in a degree, on the ground
START_NS = 1_780_000_000 * 10**9
_PERIOD = PRF * SPACING // SPEED


@dataclass(frozen=True)
class Message:
    due_s: float
    topic: str
    keys: dict
    array: np.ndarray | None = None

    def but(self, **keys):
        return replace(self, keys=self.keys | keys)

    def without(self, *names):
        return replace(self, keys={key: value for key, value in self.keys.items() if key not in names})

    def later(self, by_ns):
        """As a clock that is so far ahead would stamp it."""
        times = {"pulse_t_ns": [t + by_ns for t in self.keys["pulse_t_ns"]]} if self.pulses else {}
        return self.but(t_ns=self.keys["t_ns"] + by_ns, **times)

    @property
    def pulses(self):
        return len(self.keys.get("pulse_t_ns", ()))

    def frames(self):
        arrays = [] if self.array is None else [self.array.tobytes()]
        return [self.topic.encode(), msgpack.packb(self.keys), *arrays]


def _chirp(t, slope):
    sign = 1 if slope == "up" else -1
    return np.exp(sign * 1j * np.pi * BAND / LENGTH * (t - LENGTH / 2) ** 2) * (t >= 0) * (t < LENGTH)


@cache
def echoes(slope):
    """One period, (pulses, samples, 2) int16. A reflector and a mover are abeam at its middle."""
    random, wavelength = np.random.default_rng(1), LIGHT / CARRIER

    def pattern(sine):
        return np.sinc(0.886 * sine / np.radians(BEAMWIDTH)) ** 2

    def point(across_m, amplitude):
        distance = np.sqrt((SPEED * time_s) ** 2 + across_m**2 + HEIGHT**2)
        pulse = _chirp(DELAY + np.arange(SAMPLES) / RATE - 2 * distance / LIGHT, slope)
        phase = np.exp(-4j * np.pi * distance / wavelength)
        return amplitude * pulse * pattern(SPEED * time_s / distance) * phase

    time_s = (np.arange(_PERIOD)[:, None] - _PERIOD / 2) / PRF
    echo = point(ACROSS, 150) + point(ACROSS + 120 + MOVER_MPS * time_s, 30)
    speckle = random.normal(size=(_PERIOD, SAMPLES, 2)).view(complex)[..., 0]
    speckle *= pattern(np.fft.fftfreq(_PERIOD, 1 / PRF) * wavelength / (2 * SPEED))[:, None]
    speckle = np.fft.ifft2(speckle * np.fft.fft(_chirp(np.arange(SAMPLES) / RATE, slope)))
    echo += 60 * speckle / speckle.std()
    return random.normal(np.stack([echo.real, echo.imag], axis=-1), 5).round().astype("<i2")


def stamp(time_s):
    return START_NS + round(time_s * 1e9)


def pulses(first, count, slope="up"):
    numbers = np.arange(first, first + count)
    times = (START_NS + numbers * (10**9 // PRF)).tolist()
    keys = {"t_ns": times[0], "first": first, "pulse_t_ns": times, "samples": SAMPLES, "format": "ci16"}
    return Message(numbers[-1] / PRF, "pulses", keys | {"delay_s": DELAY}, echoes(slope)[numbers % _PERIOD])


def fix(time_s, lag_s=0.1):
    latitude = LAT + SPEED * time_s / (NORTH_M + np.radians(HEIGHT))
    keys = {"lat_deg": float(latitude), "lon_deg": LON, "height_m": GROUND + HEIGHT}
    keys |= {"vel_enu_mps": [0, SPEED, 0], "position_sigma_m": 0.001, "velocity_sigma_mps": 0.001}
    return Message(time_s + lag_s, "gps", {"t_ns": stamp(time_s)} | keys)


def flight(until_s=4, from_s=0, batch=50, lossless=True, gps_hz=10, slope="up", lead_s=1):
    """The messages in sending order. The counters start at 0, and the sensors `lead_s` before the pulses."""
    radar = {"carrier_hz": CARRIER, "sample_rate_hz": RATE, "look": "right", "lossless": lossless}
    radar |= {"az_beamwidth_deg": BEAMWIDTH, "el_beamwidth_deg": 30, "el_boresight_deg": 50}
    radar["waveform"] = {"kind": "lfm", "bandwidth_hz": BAND, "duration_s": LENGTH, "slope": slope}
    start, stop = round(from_s * PRF), round(until_s * PRF)
    seconds = np.arange(from_s - lead_s, until_s).tolist()
    messages = [Message(t, "radar", {"t_ns": stamp(t)} | radar) for t in seconds]
    for t in np.arange(from_s - lead_s, until_s + 1.5 / gps_hz, 1 / gps_hz).tolist():
        messages += [fix(t), Message(t, "altimeter", {"t_ns": stamp(t), "height_m": HEIGHT})]
    for first in range(start, stop, batch):
        messages.append(pulses(first, min(batch, stop - first), slope).but(first=first - start))
    messages.sort(key=lambda message: message.due_s)
    end = Message(messages[-1].due_s, "end", {"t_ns": stamp(until_s), "pulses_sent": stop - start})
    return numbered([*messages, end])


def numbered(messages):
    counts, result = Counter(), []
    for message in messages:
        result.append(message.but(v=1, seq=counts[message.topic]))
        counts[message.topic] += 1
    return result


def changed(messages, topic, change):
    """With `change` applied to each message of a topic. Where it returns None, the message is left out."""
    return [kept for each in messages if (kept := change(each) if each.topic == topic else each)]


def image(folder):
    with rasterio.open(folder / "image.tif") as file:
        return file.read(1)


def miss_m(folder, abeam_s):
    """How far from its true place the image shows the reflector that is abeam at an odd second."""
    with rasterio.open(folder / "image.tif") as file:
        power, transform, crs = np.nan_to_num(file.read(1)), file.transform, file.crs
    place = LON + ACROSS / EAST_M, LAT + SPEED * abeam_s / NORTH_M
    true_x, true_y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    lines, pixels = np.indices(power.shape) + 0.5
    x = transform.a * pixels + transform.b * lines + transform.c
    y = transform.d * pixels + transform.e * lines + transform.f
    distance_m = np.hypot(x - true_x, y - true_y)
    near = distance_m < 40
    if not near.any() or power[near].max() <= 30 * np.median(power[power > 0]):
        return np.inf
    return distance_m[near][power[near].argmax()]
