"""What a radar's designer needs to know before flying, from closed forms: nothing is simulated.

The figures are those of the start of the flight, over level ground, for a matched filter and an
untapered aperture. The noise-equivalent σ⁰ at range R, incidence θ and speed v is

    2·v·(4π)³·R³·kT·F·L·sin θ / (P·G²·λ³·ρ)

for the mean power P of one channel, the gain G toward that ground, and the area ρ of the compressed
pulse's power over slant range.
"""

import math
from collections.abc import Iterator

import numpy as np

from simulator._radar.fmcw import FmcwRadar
from simulator._radar.model import C_MPS
from simulator._radar.pulsed import PulsedRadar
from simulator._world import World

_EARTH_RADIUS_M = 6_371_000.0
_MAIN_LOBE = 2 / 0.886  # a sinc pattern's width between its nulls, in beamwidths
_UPSAMPLING = 32
_LIT_GAIN = 0.1  # of the two-way power at the beam's centre
_HEADROOM = 3.0  # full scale over the RMS of I or Q, under which 0.3% of them clip
_USUAL_RESOLUTION_M = 3.0  # the processor's default
_ROUNDING_COUNTS2 = 1 / 6  # the power that rounding I and Q adds


class RadarDesign:
    """The arrays run over the gates that reach the ground."""

    def __init__(self, world: World) -> None:
        self._world, self._radar, self._settings = world, world.radar, world.radar.settings
        self._poses = world.aircraft.pose(np.linspace(0, world.span_s, 201))
        self._heights_m = self._poses.map_m[:, 2] - world.ground.height_m(self._poses.map_m[:, :2])
        self.speed_mps, self.height_m = float(self._poses.ground_speed_mps[0]), float(self._heights_m[0])
        navigation = world.scenario.navigation
        error_mps = 0.0 if navigation.perfect else navigation.velocity_sigma_mps
        self._slowest_mps = max(
            3 * error_mps, self.height_m / 2000, 1e-3
        )  # the processor takes less for a hover
        self._prfs_hz = self._radar.prf_hz(self._poses.ground_speed_mps)
        self.prf_hz = float(self._prfs_hz[0]) / len(self._settings.channels)  # of one channel
        self.near_m = float(self._radar.window_m(self._poses.position_m)[0])
        ranges_m = self.near_m + self._radar.gate_m * np.arange(self._radar.gates)
        # The beam's centre is the plane normal to the long axis, which meets the ground this far away.
        self._pitch_rad, self._yaw_rad = np.radians(self._poses.attitude_deg[0, :2])
        self._nearest_m = self.height_m / math.cos(self._pitch_rad)
        self.ranges_m = ranges_m[ranges_m > self._nearest_m]
        self.incidence_rad = np.arccos(self.height_m / self.ranges_m)
        self._beam_rad = math.radians(self._settings.az_beamwidth_deg)
        self.slant_resolution_m, self._pulse_area_m = _compressed_pulse_m(self._radar)
        self.doppler_band_hz = 2 * self.speed_mps * self._beam_rad / self._settings.wavelength_m

    def _slowest_mover_mps(self) -> float:
        """Clear of the clutter's band, or with several receivers, of the wind and of errors of phase."""
        alone_mps, span_m = 0.6 * self.speed_mps * self._beam_rad, np.ptp(self._settings.receivers_m)
        if not span_m:
            return alone_mps
        phase_mps = 0.025 * self._settings.wavelength_m * self.speed_mps / float(span_m)
        return min(max(3.3 * self._world.scenario.scene.wind_spread_mps, phase_mps), alone_mps)

    def figures(self) -> Iterator[tuple[str, str]]:
        """Each figure's name, and its value in words."""
        settings, speed_mps = self._settings, self.speed_mps
        yield "slant resolution", f"{self.slant_resolution_m:.3g} m, before any taper"
        if speed_mps >= self._slowest_mps and len(self.ranges_m):
            finest = f"{self._finest_m():.3g} m at best, which takes {self._aperture_s():.3g} s"
            yield "along-track resolution", finest
            if not (navigation := self._world.scenario.navigation).perfect:
                shift_m = self.ranges_m[-1] * navigation.velocity_sigma_mps / speed_mps
                sharp = f"about {self._navigated_resolution_m():.2g} m without autofocus"
                yield "with this GPS", f"{sharp}, and {shift_m:.2g} m out of place at the far edge"
            gates = [0, len(self.ranges_m) // 2, -1]
            ground_m = self.slant_resolution_m / np.sin(self.incidence_rad[gates])
            yield "ground resolution", _near_middle_far(ground_m, ".3g", "m")
            near_m, far_m = self.across_track_m()[[0, -1]]
            angles = "{:.0f}° to {:.0f}°".format(*np.degrees(self.incidence_rad[[0, -1]]))
            yield "swath", f"{far_m - near_m:.0f} m of ground, from {near_m:.0f} m out, at {angles} incidence"
            yield "noise-equivalent σ⁰", _near_middle_far(self.nesz_db()[gates], ".1f", "dB")
            lobe = f"{_MAIN_LOBE * self.doppler_band_hz:.0f} Hz between its nulls"
            yield (
                "Doppler band",
                f"{self.doppler_band_hz:.0f} Hz, and {lobe}, in a PRF of {self.prf_hz:.0f} Hz",
            )
            if not settings.spot:
                blind = f"multiples of {settings.wavelength_m * self.prf_hz / 2:.3g} m/s are blind"
                yield "slowest mover", f"{self._slowest_mover_mps():.3g} m/s radial; {blind}"
        rate = self._prfs_hz.max() * self._radar.samples * self._radar.sample_bytes
        yield "data rate", f"{rate / 1e6:.3g} MB/s at most, or {3600 * rate / 1e9:,.0f} GB an hour"

    def across_track_m(self) -> np.ndarray:
        """How far from the track the beam's centre meets the ground."""
        ahead_m, aside_m = (
            self.height_m * math.tan(self._pitch_rad),
            np.sqrt(self.ranges_m**2 - self._nearest_m**2),
        )
        return aside_m * math.cos(self._yaw_rad) - ahead_m * math.sin(self._yaw_rad)

    def nesz_db(self) -> np.ndarray:
        settings, radar = self._settings, self._radar
        # A point gains the samples of a pulse and the pulses of an aperture, whose length cancels out.
        samples = radar.samples if isinstance(radar, FmcwRadar) else radar.pulse_s * settings.sample_rate_hz
        # Real samples fold the noise of the mirrored beat onto the echo.
        gain = samples / (2 if radar.is_real else 1) * self.prf_hz * settings.wavelength_m
        echo = radar.echo_counts**2 * self._elevation_gain(self.ranges_m) / self.ranges_m**3
        signal = echo * gain * self._pulse_area_m / (2 * self.speed_mps * np.sin(self.incidence_rad))
        return 10 * np.log10(self._noise_counts2() / np.maximum(signal, 1e-30))

    def problems(self) -> Iterator[str]:
        """What would spoil the flight, each with the key that cures it."""
        moving = self._poses.ground_speed_mps >= self._slowest_mps
        if not moving.any():
            yield f"no strip is imaged under {self._slowest_mps:.2g} m/s; raise flight.speed_mps"
        yield from self._doppler_problems()
        yield from self._window_problems()
        if len(self.ranges_m):
            yield from self._level_problems()
        if len(self.ranges_m) and moving[0]:
            yield from self._navigation_problems()

    def _doppler_problems(self) -> Iterator[str]:
        settings, poses = self._settings, self._poses
        prfs_hz = self._prfs_hz / len(settings.channels)
        lobes_hz = _MAIN_LOBE * 2 * poses.ground_speed_mps * self._beam_rad / settings.wavelength_m
        worst = np.argmax(lobes_hz / prfs_hz)
        cure = f"raise the PRF to {len(settings.channels) * lobes_hz[worst]:.0f} Hz or more"
        if lobes_hz[worst] > _MAIN_LOBE * prfs_hz[worst]:
            yield f"the Doppler band is wider than the PRF, so ghosts fold into the image; {cure}"
        elif lobes_hz[worst] > prfs_hz[worst] and not settings.spot:
            yield f"the ground's main lobe fills the PRF, which leaves no room for movers; {cure}"
        centroids_hz = 2 * (poses.velocity_mps * poses.boresight).sum(1) / settings.wavelength_m
        is_told = (
            settings.squint_deg is not None or settings.spot or self._world.scenario.navigation.orientation
        )
        if not is_told and (np.abs(centroids_hz) > prfs_hz / 2).any():
            yield "the squint puts the ground's Doppler beyond half the PRF; give radar.squint_deg"

    def _window_problems(self) -> Iterator[str]:
        radar, cure = self._radar, "change radar.el_boresight_deg or radar.near_range_m"
        pulse_m = radar.pulse_s * C_MPS / 2
        if isinstance(radar, PulsedRadar) and self.near_m < pulse_m:
            yield (
                f"a real receiver is deaf within {pulse_m:.0f} m, while the pulse is being sent;"
                " shorten it, or raise radar.near_range_m"
            )
        if self.near_m < self._heights_m.max():
            yield (
                "the window opens before the nadir's echo, so its first gates hold no ground;"
                f" give radar.near_range_m of about {1.1 * self._heights_m.max():.0f}"
            )
        if not len(self.ranges_m):
            return
        gain = self._elevation_gain(self.ranges_m)
        if (dark := np.mean(gain < _LIT_GAIN)) > 0.1:
            yield f"{dark:.0%} of the swath gets under a tenth of the elevation beam's two-way gain; {cure}"
        again_m = self.ranges_m + C_MPS / (2 * self._prfs_hz.max())
        seen = again_m < math.sqrt(2 * _EARTH_RADIUS_M * self.height_m)
        ghost = (
            seen * self._elevation_gain(again_m) / np.maximum(gain, 1e-30) * (self.ranges_m / again_m) ** 3
        )
        if radar.shifts == 1 and (share := float(np.median(ghost))) > 0.01:
            yield (
                f"the last pulse's echo from further out is only {-10 * math.log10(share):.0f} dB under the"
                " ground's; lower the PRF, or narrow radar.el_beamwidth_deg"
            )

    def _level_problems(self) -> Iterator[str]:
        settings, scene = self._settings, self._world.scenario.scene
        if settings.noise and self.speed_mps >= self._slowest_mps:
            nesz_db = float(np.median(self.nesz_db()))
            if nesz_db > scene.sigma0_db - 3:
                yield (
                    f"the noise, at {nesz_db:.0f} dB, hides ground of {scene.sigma0_db:g} dB;"
                    " raise radar.peak_power_w, or lengthen the pulse"
                )
        if not self._radar.is_integer:
            return
        rms = math.sqrt((self._clutter_counts2() + self._noise_counts2()) / 2) * self._attenuation()
        leakage = self._radar.leakage_counts if isinstance(self._radar, FmcwRadar) else 0.0
        peak = rms * _HEADROOM + leakage * self._attenuation()
        if settings.attenuation_db != "auto" and peak > self._radar.full_scale:
            more_db = 20 * math.log10(peak / self._radar.full_scale)
            yield f"the echo clips the converter; add {math.ceil(more_db)} dB to radar.attenuation_db"
        if settings.noise and (settings.noise_counts * self._attenuation()) ** 2 < 2 * _ROUNDING_COUNTS2:
            yield "rounding adds much to the noise; raise radar.noise_counts, or lower radar.attenuation_db"

    def _navigation_problems(self) -> Iterator[str]:
        navigation = self._world.scenario.navigation
        if not navigation.altimeter:
            yield "without navigation.altimeter, the processor needs --ground-height or --dem"
        roll_deg = float(np.abs(self._poses.attitude_deg[:, 2]).max())
        is_told = navigation.roll or navigation.orientation or self._settings.spot
        if not is_told and roll_deg > self._settings.el_beamwidth_deg / 4:
            yield f"a roll of {roll_deg:.0f}° that is not reported shades the swath; set navigation.roll"
        sharp_m = self._navigated_resolution_m()
        if sharp_m > max(_USUAL_RESOLUTION_M * (not self._settings.spot), self._finest_m()):
            yield (
                f"the GPS's velocity error blurs what is finer than {sharp_m:.2g} m;"
                " use autofocus, or lower navigation.velocity_sigma_mps"
            )

    def _navigated_resolution_m(self) -> float:
        """The finest at the far edge for which the GPS bends the aperture's phase by under π/4, RMS."""
        navigation, wavelength_m = self._world.scenario.navigation, self._settings.wavelength_m
        spans_s = self._aperture_s() * np.geomspace(1e-4, 1, 400)
        sigma_mps = 0.0 if navigation.perfect else navigation.velocity_sigma_mps
        changes_mps = sigma_mps * np.sqrt(-2 * np.expm1(-spans_s / navigation.velocity_correlation_s))
        sags_m = changes_mps * spans_s / 8  # of a parabola, at the aperture's ends
        longest_s = spans_s[sags_m <= wavelength_m / 16].max(initial=spans_s[0])
        return float(self._finest_m() * spans_s[-1] / longest_s)

    def _finest_m(self) -> float:
        return self._settings.wavelength_m / (2 * self._aperture_rad())

    def _aperture_rad(self) -> float:
        """The beam's width, or the angle through which the flight sees a spot."""
        if self._radar.spot_m is None:
            return self._beam_rad
        first, last = (m / np.linalg.norm(m) for m in self._poses.position_m[[0, -1]] - self._radar.spot_m)
        return max(float(np.linalg.norm(first - last)), 1e-9)

    def _aperture_s(self) -> float:
        if self._settings.spot:
            return self._world.span_s
        return float(self.ranges_m[-1] * self._beam_rad / self.speed_mps)

    def _elevation_gain(self, ranges_m: np.ndarray) -> np.ndarray:
        """Two-way, in power."""
        cosine = -self._poses.boresight[0] @ self._poses.up[0] / math.cos(self._pitch_rad)
        off_rad = np.arccos(self._nearest_m / ranges_m) - math.acos(min(cosine, 1))
        return np.sinc(self._radar.el_scale * np.sin(off_rad)) ** 4

    def _attenuation(self) -> float:
        """In amplitude, of the first step. The automatic attenuator starts at none."""
        setting = self._settings.attenuation_db
        if isinstance(setting, tuple):
            setting = max(((at_s, step_db) for at_s, step_db in setting if at_s <= 0), default=(0, 0.0))[1]
        return 1.0 if setting == "auto" else 10 ** (-setting / 20)

    def _noise_counts2(self) -> float:
        """Ahead of the attenuator."""
        rounding = _ROUNDING_COUNTS2 / self._attenuation() ** 2 if self._radar.is_integer else 0.0
        return self._settings.noise_counts**2 + rounding

    def _clutter_counts2(self) -> float:
        """The mean power of the strongest raw sample, which sums the ground over a pulse's length."""
        radar, scene = self._radar, self._world.scenario.scene
        if scene.kind == "empty":
            return 0.0
        along_m = self.ranges_m * (2 / 3) / radar.az_scale  # the integral of the two-way pattern
        area_m2 = along_m * radar.gate_m / np.maximum(np.sin(self.incidence_rad), 0.1)
        powers = radar.echo_counts**2 * self._elevation_gain(self.ranges_m) * area_m2 / self.ranges_m**4
        pulse = np.ones(radar.gates if isinstance(radar, FmcwRadar) else radar.samples - radar.gates)
        return 10 ** (scene.sigma0_db / 10) * float(np.convolve(powers, pulse).max())


def _compressed_pulse_m(radar: PulsedRadar | FmcwRadar) -> tuple[float, float]:
    """The matched filter's output: its width at −3 dB, and the integral of its power over its peak."""
    if isinstance(radar, FmcwRadar):
        return 0.886 * radar.gate_m, radar.gate_m
    spectrum = np.zeros(_UPSAMPLING * radar.size)
    spectrum[radar.fft_plan.bins] = np.mean(np.abs(radar.spectra()) ** 2, axis=0)
    power = np.abs(np.fft.ifft(spectrum)) ** 2
    power /= power[0]
    edge = int(np.argmax(power < 0.5))
    half_width = np.interp(0.5, power[[edge, edge - 1]], [edge, edge - 1])
    step_m = radar.gate_m / _UPSAMPLING
    return float(2 * half_width * step_m), float(power.sum() * step_m)


def _near_middle_far(values: np.ndarray, form: str, unit: str) -> str:
    near, middle, far = (format(value, form).replace("-", "−") for value in values)
    return f"{near} {unit} at the near edge, {middle} in the middle, {far} at the far edge"
