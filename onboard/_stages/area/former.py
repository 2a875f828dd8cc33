"""Turns one channel's pulses into looks, for as long as the radar's settings hold."""

import math
from collections.abc import Iterator

import numpy as np

from onboard._geometry.beam import PATTERN_SCALE
from onboard._kernels.area import LookBatch
from onboard._kernels.focus import FURTHEST_OFF_BORESIGHT, LEAST_PRESENT
from onboard._settings import Settings
from onboard._stages.area import looks, passes
from onboard._stages.area.average import LookAverage
from onboard._stages.area.ground import AreaGround
from onboard._stages.area.pulse_store import PulseStore
from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.plan import window_width
from onboard.pipeline import Sensor
from onboard.pipeline._builtin import Context
from onboard.wire._quality import MARKS

_LIT_BEAMS = 0.75  # how far off the beam's centre an aperture may reach
_LEAST_LIT = 0.2  # of the azimuth pattern's peak power: further out, dividing by it would publish noise
_KEPT_APERTURES = 1.4  # of path, which allows for squint
_SWING_RAD = 0.15  # a wide beam may swing back this far, and then still cross a tile
_BATCH_PIXELS, _BATCH_WEIGHTS = 1 << 18, 1 << 22
# A look with this share of the angle counts as whole. A shorter one soon counts for nothing beside it.
_WHOLE_SHARE, _SHORT_POWER = 0.9, 6


def look_rad(settings: Settings, sensor: Sensor) -> float:
    """The angle that gives the resolution, by the width at −3 dB of the window's response."""
    return window_width(settings) * sensor.wavelength_m / 2 / settings.resolution_m


class AreaFormer:
    """Give the `store` blocks, and call `advance` now and then.

    Attributes:
        made: How many looks have lit a pixel, and `longest` is the greatest of their shares of the angle.
        starved: Whether the store has been too small for an aperture.
    """

    def __init__(
        self, context: Context, sensor: Sensor, ground: AreaGround, average: LookAverage, nearest_m: float
    ) -> None:
        """`nearest_m` is about the least range of the ground, and scales an uncalibrated image."""
        settings = context.settings
        self._context, self._ground, self._average, self._nearest_m = context, ground, average, nearest_m
        elevation_scale, beam_rad = PATTERN_SCALE / sensor.el_beamwidth_rad, sensor.az_beamwidth_rad
        window = (0.54, 0.46) if settings.weighting else (1.0, 0.0)
        self._shape = looks.LookShape(*window, PATTERN_SCALE / beam_rad, elevation_scale)
        self._rule = passes.ApertureRule(
            look_rad=look_rad(settings, sensor),
            looks=float(settings.looks),
            beam_rad=beam_rad,
            lit_sine=_LIT_BEAMS * beam_rad,
            lit_cosine=math.sqrt(max(1 - (FURTHEST_OFF_BORESIGHT / elevation_scale) ** 2, 0)),
            margin_m=ground.side * ground.grid.pixel_m,
            kept_m=0.0,
        )
        drift_m = passes.LEAST_SHARE * min(self._rule.look_rad, beam_rad) * nearest_m
        self.store = PulseStore(sensor, ground, context.backend, max(drift_m, sensor.wavelength_m))
        self._passes = np.zeros(ground.rows * ground.columns, passes.BEAM_PASS)
        gain = sensor.gain / nearest_m**4 if sensor.gain else 1 / nearest_m
        self._gain = gain * sensor.range_area_m * sensor.wavelength_m / 2
        self.made, self.longest, self.starved = 0, 0.0, False

    def advance(self, ending: bool = False) -> None:
        """Add the looks that the new pulses complete. If the pulses are `ending`, add all that are left."""
        store, centres_m = self.store, self._ground.centres_m
        if ending:
            store.close()
        new, pulses = store.update(), store.pulses
        if not (new or ending) or not len(pulses):
            return
        rule = self._rule._replace(kept_m=self._kept_m())
        turned_rad = float(np.linalg.norm(np.diff(pulses["long_axis"][-new - 1 :], axis=0), axis=1).sum())
        tile, due = 0, np.empty(2 * new + 4096, passes.APERTURE)
        while tile < len(centres_m):
            tile, count = passes.follow(
                rule, pulses, store.oldest, new, turned_rad, ending, centres_m, self._passes, tile, due
            )
            if count:
                shares = due["looks"][:count] * (self._ground.side**2 / _BATCH_PIXELS)
                shares += (due["last"] - due["first"])[:count] / _BATCH_WEIGHTS
                for apertures in np.split(due[:count], np.flatnonzero(np.diff(shares.cumsum() // 1)) + 1):
                    self._sum(apertures)
        store.forget(rule.kept_m)

    def check_sampling(self) -> Iterator[Finding]:
        flown_m, sensor = self.store.pulses["flown_m"][-64:], self.store.sensor
        most_m = sensor.wavelength_m / 4 / math.sin(sensor.az_beamwidth_rad / 2)
        if len(flown_m) > 1 and (step_m := float(np.median(np.diff(flown_m)))) > most_m:
            yield Finding(
                "the pulses lie too far apart for the beam, so bright ground has ghosts",
                f"they are {step_m:.2g} m apart, and it needs {most_m:.2g} m: raise the PRF or travel slower",
            )

    def _kept_m(self) -> float:
        """The length of path that the furthest tile's aperture may need."""
        rule, pulses = self._rule, self.store.pulses
        far_m = min(pulses[-1]["far_m"], math.hypot(*pulses[-1]["position_m"]) + self._ground.radius_m)
        aperture_rad = min(rule.look_rad * (rule.looks + 1) / 2, math.pi)
        kept_m = max(_KEPT_APERTURES * aperture_rad, min(rule.beam_rad, _SWING_RAD)) * far_m
        if len(pulses) > self.store.most:
            self.starved = True
            return min(kept_m, pulses[-1]["flown_m"] - pulses[-self.store.most]["flown_m"])
        return kept_m

    def _sum(self, apertures: np.ndarray) -> None:
        store, ground, shape, pulses = self.store, self._ground, self._shape, self.store.pulses
        first, bounds, weights, energy = looks.weigh(shape, pulses, ground.centres_m, apertures)
        offsets_m = ground.offsets_m(apertures["tile"]).repeat(apertures["looks"], axis=0)
        each = apertures.repeat(apertures["looks"])
        tiles = each["tile"].copy()
        batch = LookBatch(ground.centres_m[tiles], offsets_m, first, bounds, weights)
        ground_power, beam, lit = looks.illuminate(shape, self._nearest_m, pulses, *batch[:4], energy)
        source = store.ring, store.oldest % store.slots, pulses["position_m"].copy()
        scales_m = store.near_m, store.sample_m, store.sensor.wavelength_m
        sums = self._context.backend.area.sum_looks(*source, *scales_m, batch, self._context.threads)
        whole = energy.sum(axis=1, keepdims=True)
        share = np.minimum(2 * each["angle"] / (each["looks"] + 1) / self._rule.look_rad, 1)
        worth = (np.minimum(share / _WHOLE_SHARE, 1) ** _SHORT_POWER).astype(np.float32)
        seen = (lit > LEAST_PRESENT * whole) & (beam > _LEAST_LIT * whole)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = (sums.real**2 + sums.imag**2) / (ground_power * np.float32(self._gain))
            weight = np.where(seen, worth[:, None], 0)
        self._average.add(tiles, power, weight)
        self._note(each[used := seen.any(axis=1)], worth[used])
        self.made, self.longest = self.made + int(used.sum()), float(share[used].max(initial=self.longest))

    def _note(self, apertures: np.ndarray, worth: np.ndarray) -> None:
        """Count and mark looks, each given by its aperture."""
        pulses, first, last = self.store.pulses, apertures["first"], apertures["last"]
        coasted = pulses["coasting"].cumsum()
        marks = MARKS["coasting"] * (coasted[last] > coasted[first])
        marks |= MARKS["gap"] * (pulses["missed_m"][last] > pulses["missed_m"][first])
        np.add.at(self._average.looks, apertures["tile"], worth)
        np.bitwise_or.at(self._average.marks, apertures["tile"], marks.astype(np.uint16))
