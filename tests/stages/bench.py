"""What a test bench injects, in closed form: points, leakage, tones and noise under a straight, level flight.

It follows the protocol's definitions, and shares no code with the processor's geometry or the simulator.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.fft
import scipy.signal
from pyproj import Transformer

import onboard
from onboard import wire
from onboard.pipeline import CompressedBlock, build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup

C = 299_792_458.0
START_NS, GROUND_M, BATCH = 1_780_000_000 * 10**9, 120.0, 40
TO_ECEF = Transformer.from_crs(4979, 4978)
LINK = wire.Calibration(peak_power_w=1, gain_db=0, loss_db=0, counts_per_sqrt_w=1e12)
WAVEFORMS = "chirp", "sampled chirp", "code", "shifted code"  # a sampled chirp aliases
CHIPS = tuple((2.0 * scipy.signal.max_len_seq(6)[0] - 1).tolist())


@dataclass(frozen=True)
class Point:
    at_s: float  # when the beam's centre crosses it
    gate: float  # its range then
    counts: float  # its amplitude then
    outward_mps: float = 0.0


@dataclass(frozen=True)
class Bench:
    points: tuple[Point, ...] = ()
    duration_s: float = 2.0
    prf_hz: float = 500.0
    speed_mps: float = 50.0
    height_m: float = 600.0
    heading_deg: float = 30.0
    look: str = "right"
    carrier_hz: float = 10e9
    beamwidth_deg: float = 3.0
    yaw_deg: float = 0.0
    states_squint: bool = True
    rate_hz: float = 60e6
    samples: int = 256
    pulse_samples: int = 126
    waveform: str = "chirp"
    near_m: float = 750.0
    noise_counts: float = 10.0  # of I and of Q
    ground_counts: float = 0.0  # the RMS of each gate's echo
    ground_until_s: float = math.inf
    leak_counts: float = 0.0  # the transmitter's own pulse, at range 0
    tones: tuple[tuple[float, float], ...] = ()  # hertz and counts
    tones_from_s: float = 0.0
    offset_counts: complex = 0j
    full_scale_counts: float = 32_767
    format: str = "ci16"
    seed: int = 0
    settings: onboard.Settings = field(default_factory=lambda: onboard.Settings(ground_height_m=GROUND_M))

    @property
    def wavelength_m(self):
        return C / self.carrier_hz

    @property
    def gates(self):
        return self.samples - self.pulse_samples

    def range_m(self, gate):
        return self.near_m + gate * C / (2 * self.rate_hz)

    @cached_property
    def times_s(self):
        return np.arange(round(self.duration_s * self.prf_hz)) / self.prf_hz

    @cached_property
    def axes(self):
        """Forward, toward the side looked at, and up, in ECEF."""
        east, north, up = local_axes(52, 5)
        sin, cos = math.sin(math.radians(self.heading_deg)), math.cos(math.radians(self.heading_deg))
        side = 1 if self.look == "right" else -1
        return np.array([sin * east + cos * north, side * (cos * east - sin * north), up])

    def antenna_m(self, t_s):
        start_m = np.array(TO_ECEF.transform(52, 5, GROUND_M + self.height_m))
        return start_m + np.multiply.outer(t_s, self.speed_mps * self.axes[0])

    def place_m(self, point):
        out_m, yaw = math.sqrt(self.range_m(point.gate) ** 2 - self.height_m**2), math.radians(self.yaw_deg)
        step_m = np.array([out_m * math.sin(yaw), out_m * math.cos(yaw), -self.height_m]) @ self.axes
        lat_deg, lon_deg, _ = TO_ECEF.transform(*(self.antenna_m(point.at_s) + step_m), direction="INVERSE")
        return np.array(TO_ECEF.transform(lat_deg, lon_deg, GROUND_M))

    def rcs_m2(self, point):
        """By the radar equation, which `counts` already obeys but for the azimuth pattern."""
        range_m = self.range_m(point.gate)
        off_rad = math.acos(self.height_m / range_m) - math.radians(50)
        pattern = np.sinc(0.886 * math.sin(off_rad) / math.radians(60)) ** 4
        received_w = (point.counts / LINK.counts_per_sqrt_w) ** 2
        return received_w * (4 * math.pi) ** 3 * range_m**4 / (self.wavelength_m**2 * pattern)

    @cached_property
    def radar(self):
        waveform = wire.BinaryPhase(CHIPS, self.rate_hz * len(CHIPS) / self.pulse_samples)
        if "chirp" in self.waveform:
            waveform = wire.Lfm(0.8 * self.rate_hz, self.pulse_samples / self.rate_hz, "up")
        sine = math.sqrt(max(1 - (self.height_m / self.range_m(self.gates // 2)) ** 2, 0))
        squint_deg = math.degrees(math.asin(sine * math.sin(math.radians(self.yaw_deg))))
        return wire.Radar(
            t_ns=START_NS, carrier_hz=self.carrier_hz, sample_rate_hz=self.rate_hz, look=self.look,
            az_beamwidth_deg=self.beamwidth_deg, el_beamwidth_deg=60, el_boresight_deg=50, waveform=waveform,
            squint_deg=squint_deg if self.states_squint else None, calibration=LINK,
            full_scale_counts=self.full_scale_counts,
        )  # fmt: skip

    @cached_property
    def shifts(self):
        count = len(CHIPS) if self.waveform == "shifted code" else 1
        return np.random.default_rng(self.seed).integers(count, size=len(self.times_s))

    def _chirp(self, t):
        """At times in samples."""
        span = self.pulse_samples
        return np.exp(0.8j * np.pi / span * (t - span / 2) ** 2) * ((t >= 0) & (t < span))

    def _spectra(self, cycles):
        """Of each pulse as sent."""
        if "chirp" in self.waveform:
            t = np.arange(1 / 16, self.pulse_samples, 1 / 8)
            fine = scipy.fft.fft(self._chirp(t), 8 * len(cycles))[np.rint(cycles * len(cycles)).astype(int)]
            return fine * np.exp(-2j * np.pi * cycles * t[0]) / 8
        chip = self.pulse_samples / len(CHIPS)
        codes = np.array([np.roll(CHIPS, -shift) for shift in range(len(CHIPS))])
        phases = np.exp(-2j * np.pi * np.outer((np.arange(len(CHIPS)) + 0.5) * chip, cycles))
        return (codes @ phases * chip * np.sinc(cycles * chip))[self.shifts]

    def _paths(self):
        """For each point and the leak: its delay in samples and its complex amplitude, in each pulse."""
        yaw, t_s = math.radians(self.yaw_deg), self.times_s
        long_axis = np.array([math.cos(yaw), -math.sin(yaw), 0]) @ self.axes
        for point in self.points:
            moved_m = np.outer(t_s - point.at_s, point.outward_mps * self.axes[1])
            sight_m = self.place_m(point) + moved_m - self.antenna_m(t_s)
            ranges_m = np.linalg.norm(sight_m, axis=1)
            pattern = (
                np.sinc(0.886 * (sight_m @ long_axis) / ranges_m / math.radians(self.beamwidth_deg)) ** 2
            )
            amplitudes = point.counts * pattern * np.exp(-4j * np.pi * ranges_m / self.wavelength_m)
            yield (ranges_m - self.near_m) * 2 * self.rate_hz / C, amplitudes
        if self.leak_counts:
            yield np.full(len(t_s), -self.near_m * 2 * self.rate_hz / C), np.full(len(t_s), self.leak_counts)

    def _ground(self, rng, bins):
        """(pulses, bins): in each gate beyond the nadir, speckle with the beam's Doppler spectrum."""
        sines = np.sqrt(
            np.maximum(1 - (self.height_m / np.maximum(self.range_m(np.arange(bins)), 1)) ** 2, 0)
        )
        forward_hz, yaw, count = (
            2 * self.speed_mps / self.wavelength_m,
            math.radians(self.yaw_deg),
            len(self.times_s),
        )
        off = scipy.fft.fftfreq(count, 1 / self.prf_hz) / (forward_hz * math.cos(yaw))
        pattern = np.sinc(0.886 * off / math.radians(self.beamwidth_deg))[:, None] ** 2
        speckle = (
            scipy.fft.ifft(gaussian(rng, count, bins) * pattern, axis=0)
            * count
            / np.sqrt(2 * (pattern**2).sum())
        )
        speckle *= np.exp(2j * np.pi * np.outer(self.times_s, forward_hz * sines * math.sin(yaw)))
        lit = np.outer(self.times_s < self.ground_until_s, (sines > 0) & (np.arange(bins) < self.gates))
        return self.ground_counts * speckle * lit

    def echoes(self):
        """(pulses, samples), complex."""
        rng, n = np.random.default_rng(self.seed), np.arange(self.samples)
        cycles = scipy.fft.fftfreq(scipy.fft.next_fast_len(self.samples + 2 * self.pulse_samples))
        z = self.offset_counts + self.noise_counts * gaussian(rng, len(self.times_s), self.samples)
        scene = np.zeros((len(z), len(cycles)), complex)
        if self.ground_counts:
            scene += scipy.fft.fft(self._ground(rng, len(cycles)))
        for delays, amplitudes in self._paths():
            if self.waveform == "sampled chirp":
                z += amplitudes[:, None] * self._chirp(n - delays[:, None])
            else:
                inside = (delays > -self.pulse_samples) & (delays < self.samples)
                scene += (inside * amplitudes)[:, None] * phasors(-np.outer(delays, cycles))
        z += scipy.fft.ifft(scene * self._spectra(cycles))[:, : self.samples]
        for hz, counts in self.tones:
            on = counts * (self.times_s >= self.tones_from_s)
            z += np.outer(
                on * np.exp(2j * np.pi * hz * self.times_s), np.exp(2j * np.pi * hz / self.rate_hz * n)
            )
        return z

    def messages(self):
        z, limit = self.echoes(), self.full_scale_counts
        iq = np.stack([z.real, z.imag], -1).clip(-limit, limit)
        iq = iq.round().astype("<i2") if self.format == "ci16" else iq.astype("<f4")
        times_ns = (START_NS + np.rint(self.times_s * 1e9).astype(np.int64)).tolist()
        fixes = []
        for seq, tenth in enumerate(range(-10, math.ceil(10 * self.duration_s) + 10)):
            lat_deg, lon_deg, height_m = TO_ECEF.transform(*self.antenna_m(tenth / 10), direction="INVERSE")
            velocity = tuple((local_axes(lat_deg, lon_deg) @ self.axes[0] * self.speed_mps).tolist())
            place = {"lat_deg": lat_deg, "lon_deg": lon_deg, "height_m": height_m}
            fixes.append(wire.Gps(seq=seq, t_ns=START_NS + tenth * 10**8, vel_enu_mps=velocity, **place))
        pulses = [
            wire.Pulses(
                seq=first // BATCH, t_ns=times_ns[first], first=first, samples=self.samples,
                pulse_t_ns=times_ns[first : first + BATCH], format=self.format,
                delay_s=2 * self.near_m / C, shift=self.shifts[first : first + BATCH].tolist(),
                array=iq[first : first + BATCH],
            )
            for first in range(0, len(iq), BATCH)
        ]  # fmt: skip
        return sorted([self.radar, *fixes, *pulses], key=lambda message: message.t_ns)

    def run(self, messages=None):
        with onboard.Processor(self.settings) as processor:
            products = [
                product for message in messages or self.messages() for product in processor.feed(message)
            ]
            products += processor.finish()
        return Outcome(self, products, processor.summary)

    def compressed(self):
        """(pulses, gates), the pulses' weights, and the figures of compression."""
        group = StageGroup(build_graph(self.settings), ["intake", "compress"], Context(self.settings))
        blocks = [each for _, each in group.run(iter(self.messages())) if isinstance(each, CompressedBlock)]
        data, weights = (
            np.concatenate([each.data[0] for each in blocks]),
            np.concatenate([each.weight for each in blocks]),
        )
        return data, weights, group.stages["compress"].statistics().gauges

    def but(self, **changes):
        return replace(self, **changes)


@dataclass
class Outcome:
    bench: Bench
    products: list
    summary: dict

    def all(self, kind):
        return [product for product in self.products if isinstance(product, kind)]

    @property
    def movers(self):
        return [target for each in self.all(wire.Detections) for target in each.targets]

    def alerts(self, source):
        return [alert["cause"] for alert in self.summary["alerts"] if alert["source"] == source]

    def error(self, point):
        """Metres along and across the track, and decibels of RCS, from the pixels around a point."""
        bench, found = self.bench, []
        lat_deg, lon_deg, _ = TO_ECEF.transform(*bench.place_m(point), direction="INVERSE")
        sine = math.sqrt(1 - (bench.height_m / bench.range_m(point.gate)) ** 2)
        cell_m = (
            (1.5 if "chirp" in bench.waveform else bench.pulse_samples / len(CHIPS)) * C / (2 * bench.rate_hz)
        )
        reach_m = 2 * np.array([self.summary["stages"]["synthesis"]["resolution_m"], cell_m / sine])
        reach_m += abs(math.tan(math.radians(bench.yaw_deg))) * reach_m[::-1]
        for grid in {grid.strip: grid for grid in self.all(wire.Grid)}.values():
            (a, b, c, d, e, f), to_map = grid.transform, Transformer.from_crs(4326, grid.crs)
            x, y = to_map.transform(lat_deg, lon_deg)
            pixel, line = np.linalg.solve([[a, b], [d, e]], [x - c, y - f]) - 0.5
            for image in self.all(wire.Image):
                if image.strip == grid.strip:
                    lines, pixels = np.indices(image.array.shape)
                    along_m, across_m = (
                        (image.line + lines - line) * math.hypot(b, e),
                        (pixels - pixel) * math.hypot(a, d),
                    )
                    near = (abs(along_m) < reach_m[0]) & (abs(across_m) < reach_m[1])
                    found.append([along_m[near], across_m[near], image.array[near] * abs(a * e - b * d)])
        along_m, across_m, rcs_m2 = np.concatenate(found, axis=1)
        if not rcs_m2.sum() > 0:
            return math.inf, math.inf, -math.inf
        # The sidelobes of a code that never shifts hold a share of the point's energy.
        lags = np.correlate(CHIPS, CHIPS, "full")
        share = lags.max() ** 2 / (lags @ lags) if bench.waveform == "code" else 1
        level_db = 10 * np.log10(rcs_m2.sum() / (share * bench.rcs_m2(point)))
        return (*np.average([along_m, across_m], axis=1, weights=rcs_m2**2), level_db)


def local_axes(lat_deg, lon_deg):
    """East, north and up."""
    lat, lon = np.radians([lat_deg, lon_deg])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def phasors(turns):
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def random_bench(seed, most_points=8):
    """A radar whose PRF samples its beam, and points clear of each other and of the image's edges."""
    rng = np.random.default_rng(seed)
    between = partial(log_uniform, rng)
    carrier_hz, height_m, speed_mps = between(5e9, 17e9), between(200, 1500), between(20, 90)
    waveform = str(rng.choice(WAVEFORMS))
    rate_hz, near_m = between(40e6, 100e6), height_m * rng.uniform(1.15, 1.6)
    far_m = near_m + 130 * C / (2 * rate_hz)
    passage_s = between(0.3, 1.0)
    beam_rad = min(max(passage_s * speed_mps / far_m, math.radians(1)), math.radians(10))
    passage_s, band_hz = far_m * beam_rad / speed_mps, 2 * speed_mps * beam_rad * carrier_hz / C
    resolution_m = max(2 * speed_mps / band_hz, 1.5)
    edge_s, scene_s = 0.8 * passage_s + 3 * resolution_m / speed_mps, passage_s * rng.uniform(0, 2)
    points, brightest = [], between(30, 3000)
    for _ in range(rng.integers(1, most_points + 1)):
        point = Point(edge_s + rng.uniform(0, scene_s), rng.uniform(8, 122), brightest * between(0.3, 1))
        if all(
            abs(point.gate - other.gate) > 10 or abs(point.at_s - other.at_s) * speed_mps > 6 * resolution_m
            for other in points
        ):
            points.append(point)
    settings = onboard.Settings(
        ground_height_m=GROUND_M, resolution_m=resolution_m, looks=int(rng.integers(1, 4)),
        pixel_m=min(resolution_m / 2, C / (2 * rate_hz)),
    )  # fmt: skip
    return Bench(
        points=tuple(points), duration_s=2 * edge_s + scene_s, prf_hz=max(band_hz * between(2, 12), 200),
        speed_mps=speed_mps, height_m=height_m, heading_deg=rng.uniform(0, 360),
        look=str(rng.choice(["left", "right"])), carrier_hz=carrier_hz, beamwidth_deg=math.degrees(beam_rad),
        states_squint=bool(rng.integers(2)), rate_hz=rate_hz, waveform=waveform, near_m=near_m,
        noise_counts=float(rng.choice([0, 1, 10, 20])), format=str(rng.choice(["ci16", "cf32"])), seed=seed,
        settings=settings,
    )  # fmt: skip


def random_interference(seed):
    """A short flight with some tones, beside the transmitter's pulse or a very bright point.

    Nothing clips, which would mix the tones with the pulse. The pulse fills under a quarter of the window.
    """
    rng = np.random.default_rng(seed)
    samples, prf_hz = int(rng.choice([512, 768, 1024])), float(rng.choice([500, 1000, 2000]))
    hertz = rng.permutation(np.arange(-20e6, 20e6, 4e6))[: rng.integers(1, 4)] + rng.uniform(0, 2e6)
    hertz += rng.uniform(0, 1e6, len(hertz))
    if rng.integers(2):
        hertz = np.round(hertz / prf_hz) * prf_hz  # the same in every pulse
    bright_counts, leaks = log_uniform(rng, 1000, 20_000), rng.random() < 0.75
    points = [Point(rng.uniform(0, 0.4), rng.uniform(45, samples - 130), 30) for _ in range(3)]
    if not leaks:
        points.append(Point(0.2, rng.uniform(45, samples - 130), bright_counts))
    return Bench(
        points=tuple(points), duration_s=0.4, prf_hz=prf_hz, samples=samples, height_m=80, beamwidth_deg=6,
        waveform=str(rng.choice(WAVEFORMS)), near_m=float(rng.choice([0, 100])),
        noise_counts=float(rng.choice([0, 3, 10])), leak_counts=leaks * bright_counts,
        tones=tuple((hz, log_uniform(rng, 60, 300)) for hz in hertz.tolist()),
        offset_counts=rng.integers(2) * (70 - 40j), format=str(rng.choice(["ci16", "cf32"])), seed=seed,
    )  # fmt: skip
