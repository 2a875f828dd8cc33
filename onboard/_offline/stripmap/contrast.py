"""Multi-look contrast optimisation (Vavriv 2006, section 4).

The sum of three independent looks has most contrast at the acceleration that both focuses each
and lays them on one another. The near and the far third of the swath see different mixtures of
the horizontal and the vertical acceleration, and so tell them apart. The middle third stands in
while one of those shows nothing, which the paper does not do. For the Ku radar at 50 m/s the coarse search
reaches ±1.4 m/s².
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from onboard._geometry.terrain import Terrain
from onboard._stages.autofocus.correlation import Curves
from onboard._stages.autofocus.drift import LookDrift
from onboard._stages.autofocus.looks import (
    LookGeometry,
    LookTiming,
    Subaperture,
    SubapertureBuffer,
    beam_los_m,
    dechirp,
    usable_hz,
    window,
)
from onboard._stages.autofocus.resample import phasor
from onboard.pipeline import PrefilteredBlock

LOOKS = 3
_GATES_PER_CHIP = 4
_GATES_PER_PATCH = 64
_STEP_CELLS = 0.4  # by which each further trial separates the outer looks
_MOST_CELLS = 16  # on either side of the beam's centre; further out, the ground has another Doppler rate
_COARSE, _FINE = (30, 4.5), (5, 3.0)  # trials on each side; standard deviations that a peak must reach
_NARROW_RAD = math.radians(3)  # of look angle across the swath


class ContrastEstimator:
    """Finds the acceleration in each aperture of a stream, among some trials about the navigated one.

    It reports each as the drift that it causes between the outer looks. A `fine` search tries
    only a few, among which a fainter peak can be believed.
    """

    def __init__(self, timing: LookTiming, terrain: Terrain | None, fine: bool) -> None:
        self._half_s, self._terrain = timing.hop_s, terrain
        self._reach, self._significant = _FINE if fine else _COARSE
        self._subapertures = SubapertureBuffer(timing.hop_s, LOOKS * timing.hop_s)

    def feed(self, block: PrefilteredBlock) -> Iterator[LookDrift]:
        for subaperture in self._subapertures.feed(block):
            if (drift := self._measure(subaperture)) is not None:
                yield drift

    def _measure(self, subaperture: Subaperture) -> LookDrift | None:
        look_s, wavelength_m = 2 * self._half_s, subaperture.block.sensor.wavelength_m
        first, middle, last = (
            LookGeometry.of(subaperture, offset_s, self._half_s) for offset_s in (-look_s, 0, look_s)
        )
        step_mps2 = _STEP_CELLS * wavelength_m / (4 * look_s**2)
        trials_mps2 = step_mps2 * np.arange(-self._reach, self._reach + 1)
        found = []
        for los_m in self._parts(subaperture.block):
            curves = self._contrasts(subaperture, middle, los_m, trials_mps2)
            if curves is None:
                continue
            # Each part in a few patches, so that one bright vehicle is outvoted.
            patches = max(len(los_m) // _GATES_PER_PATCH, 1)
            chips = len(curves) // patches
            steps, sigma = Curves(curves[: patches * chips].reshape(patches, chips, -1)).peaks(
                self._significant
            )
            centres_m = los_m[(2 * np.arange(patches) + 1) * chips * _GATES_PER_CHIP // 2]
            found.append(np.c_[centres_m, steps, sigma])
        table = np.concatenate([np.empty((0, 5)), *found])
        if not len(range_blocks := np.flatnonzero(np.isfinite(table[:, 4]))):
            return None
        closing_mps, sigma_mps = table[range_blocks, 3:].T * step_mps2 * 2 * look_s
        los_m = table[range_blocks, :3] + middle.position_m - first.position_m
        return LookDrift(first, last, los_m, closing_mps, sigma_mps, range_blocks, len(table))

    def _parts(self, block: PrefilteredBlock) -> list[np.ndarray]:
        """The lines of sight to each third of the swath, or to all of it if it is narrow."""
        assert block.pose is not None
        ranges_m = block.sensor.ranges_m[slice(*block.whole_gates)]
        if len(ranges_m) < 8 * _GATES_PER_CHIP:
            return []
        los_m = beam_los_m(block, ranges_m, self._terrain)
        sines = los_m @ block.pose.axes[1] / np.maximum(ranges_m, 1.0)
        los_m, sines = los_m[sines > 0.1], sines[sines > 0.1]
        if (third := len(los_m) // 3) < 8 * _GATES_PER_CHIP or np.ptp(np.arcsin(sines)) < _NARROW_RAD:
            return [los_m] if third >= 2 * _GATES_PER_CHIP else []
        return [los_m[:third], los_m[third:-third], los_m[-third:]]

    def _contrasts(
        self, subaperture: Subaperture, geometry: LookGeometry, los_m: np.ndarray, trials_mps2: np.ndarray
    ) -> np.ndarray | None:
        """(chips of a few gates, trials): log(1 + contrast²) of the multi-look image's amplitude."""
        look_s, wavelength_m = 2 * self._half_s, subaperture.block.sensor.wavelength_m
        speed_mps = float(np.linalg.norm(geometry.velocity_mps))
        rate_hz_s = 2 * speed_mps**2 / (wavelength_m * float(np.linalg.norm(los_m[len(los_m) // 2])))
        # Only the ground that the beam lights in all three looks.
        cells = min((usable_hz(subaperture, speed_mps) - rate_hz_s * look_s) * look_s, _MOST_CELLS)
        if cells < 1.5:
            return None
        frequencies_hz = np.arange(-int(2 * cells), int(2 * cells) + 1) / (2 * look_s)
        gates = len(los_m) // _GATES_PER_CHIP * _GATES_PER_CHIP
        signal = dechirp(subaperture, geometry.position_m, los_m[:gates])
        image = np.zeros((len(trials_mps2), len(frequencies_hz), signal.shape[1]), np.float32)
        for offset_s in (-look_s, 0, look_s):
            pulses = np.abs(subaperture.offsets_s - offset_s) < self._half_s
            t_s = subaperture.offsets_s[pulses]
            turns = frequencies_hz[:, None] * t_s + trials_mps2[:, None, None] * t_s**2 / wavelength_m
            steering = phasor(-2 * np.pi * turns) * window(t_s - offset_s, self._half_s).astype(np.float32)
            power = np.abs(steering.reshape(-1, len(t_s)) @ signal[pulses]).reshape(image.shape) ** 2
            # Without the beam's pattern, or the best trial would be the one that lines up the beams.
            level = np.log(power[..., ::2] + np.float32(1e-6 * power.mean() + 1e-30)).mean(axis=2)
            image += power / np.exp(ndimage.uniform_filter1d(level, 5, axis=1, mode="nearest"))[..., None]
        taper = np.sqrt(np.hanning(len(frequencies_hz) + 2)[1:-1]).astype(np.float32)
        amplitude = np.sqrt(image)  # in power, the few brightest points would dominate
        mean, square = (
            (taper @ values).reshape(len(image), -1, _GATES_PER_CHIP).mean(axis=2) / taper.sum() + 1e-15
            for values in (amplitude, image)
        )
        return np.log(square / mean**2).T
