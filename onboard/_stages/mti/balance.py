"""Balances the receivers against the first, in gain, phase and delay, from the clutter itself.

In one Doppler bin all the ground lies at one bearing, so the receivers' spectra should differ only by the
phase that their places give that bearing. What else differs is mismatch. It is measured near the beam's
centre, where the clutter is strongest and the patterns agree best, over the last few seconds:

- the delay is the lag, along the gates, at which two receivers correlate best;
- the phase is the correlation's at that lag, and the gain is the ratio of their powers;
- the slope of that phase over Doppler shows where the receiver really lies, and so whether two are swapped.
"""

import math
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._stages.mti.band import ClutterBand, correlated, filtered
from onboard._stages.mti.cpi import lobe_sine, phasors
from onboard.pipeline import Sensor

CORE_LOBES = 0.3
LONGEST_DELAY = 16  # gates
_HALF_TAPS = 10  # of the interpolator
_MEMORY_S, _SETTLED_S = 4.0, 0.3
_LEAST_CNR = 4.0
_LEAST_COHERENCE = 0.35
_BRIGHTEST = 3.0  # times the median power: a brighter cell counts no more, since it may be a mover
_MISPLACED = 0.4  # of the receivers' whole span

_LAGS = np.arange(-LONGEST_DELAY - _HALF_TAPS, LONGEST_DELAY + _HALF_TAPS + 1)
_STEPS = np.linspace(-1, 1, 201)


def _interpolator(distances: np.ndarray) -> np.ndarray:
    """The weight of a sample so many gates from the place wanted."""
    window = np.i0(6 * np.sqrt(np.maximum(1 - (distances / _HALF_TAPS) ** 2, 0))) / np.i0(6)
    return np.sinc(distances) * window * (np.abs(distances) < _HALF_TAPS)


_TAPS = np.arange(-_HALF_TAPS, _HALF_TAPS + 1)
_INTERPOLATORS = _interpolator(_TAPS - _STEPS[:, None])


class ReceiverBalance:
    """The mismatches of one sensor's receivers.

    Attributes:
        places_m: Where each receiver lies, by the echoes: the sensor's `receivers_m`, in some order.
        usable: The receivers that are balanced now, the first among them; none until that can be told.
        gains, delays: Each receiver's complex gain over the first's, and how many gates later it is.
    """

    def __init__(self, sensor: Sensor) -> None:
        self._sensor, count = sensor, len(sensor.receivers_m)
        self.places_m = np.array(sensor.receivers_m)
        self.usable: list[int] = []
        self.gains, self.delays = np.ones(count, complex), np.zeros(count)
        self._faults: dict[int, tuple[str, str]] = {}
        self._seconds = 0.0
        self._powers, self._slopes = np.zeros((2, count))
        self._lagged = np.zeros((count, len(_LAGS)), complex)

    @property
    def wavenumbers(self) -> np.ndarray:
        """Each receiver's phase, less the first's, of an echo from one lobe ahead of the beam's centre."""
        return self._per_m * (self.places_m - self.places_m[0])

    @property
    def _per_m(self) -> float:
        return 2 * math.pi * lobe_sine(self._sensor) / self._sensor.wavelength_m

    def learn(self, band: ClutterBand, hop_s: float) -> None:
        """Take in one CPI. Without clutter, as over water, the balance stays as it was."""
        powers = np.abs(band.cells[:, :, band.core(CORE_LOBES)]) ** 2
        medians = np.median(powers[:, :, powers.shape[2] // 2], axis=1)
        if not (medians[0] > _LEAST_CNR * np.median(band.floor) and np.isfinite(powers.sum())):
            return
        found = [self._compare(band, index, powers, medians) for index in range(1, len(self.gains))]
        lagged, ratios, slopes = map(np.array, zip(*found, strict=True))
        coherent = np.abs(lagged).max(axis=1) > _LEAST_COHERENCE * np.sqrt(ratios)
        turned = np.vecdot(self._lagged[1:], lagged).real < 0
        reversed_ = slopes * self._slopes[1:] < -0.25 * np.maximum(self.wavenumbers[1:] ** 2, 1)
        if (coherent & (turned | reversed_)).any():  # as when a cable is moved: the past is no guide
            self.usable, self._seconds = [], 0.0
        self._seconds = min(self._seconds + hop_s, _MEMORY_S)
        for mean, latest in ((self._lagged, lagged), (self._powers, ratios), (self._slopes, slopes)):
            mean[1:] += min(hop_s / self._seconds, 1) * (latest - mean[1:])
        self._solve()

    def _compare(
        self, band: ClutterBand, index: int, powers: np.ndarray, medians: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """A receiver over the first: its correlation at each lag, its power, and its radians a lobe."""
        core, wavenumber = band.core(CORE_LOBES), self.wavenumbers[index]
        offsets, later = band.offsets[:, core], np.roll(powers[index], -round(self.delays[index]), axis=0)
        # Both receivers set the weight, so that it biases neither's power.
        weights = 1 / np.maximum(powers[0] / medians[0] + later / max(medians[index], 1e-30), 2 * _BRIGHTEST)
        weights /= np.vdot(weights, powers[0])
        first = weights * band.cells[0, :, core].conj() * phasors(-wavenumber / (2 * np.pi) * offsets)
        sums = correlated(band.cells[index], band.centres, first, core.start, _LAGS[-1])
        bins, lobes = sums[np.abs(sums).sum(axis=1).argmax()], offsets.mean(axis=0)
        slope = float(np.angle(np.vdot(bins[:-1], bins[1:])) / (lobes[1] - lobes[0]))
        return sums @ np.exp(-1j * slope * lobes), float(np.vdot(weights, later)), wavenumber + slope

    def _solve(self) -> None:
        coherent = [0, *(index for index in range(1, len(self.gains)) if self._match(index))]
        if self._seconds < _SETTLED_S:
            return
        measured_m = self._slopes[coherent] / self._per_m

        def misfit(places_m: np.ndarray) -> float:
            return float(np.sum((places_m[coherent] - places_m[0] - measured_m) ** 2))

        best_m = min(map(np.array, permutations(self._sensor.receivers_m)), key=misfit)
        if misfit(best_m) < 0.25 * misfit(self.places_m):
            self.places_m, self.usable, self._seconds = best_m, [], 0.0
            self._faults = {}
            return
        names, stated_m = np.array(self._sensor.receiver_indices) + 1, self.places_m - self.places_m[0]
        self._faults = {
            index: (
                f"receiver {names[index]}'s echoes do not match receiver {names[0]}'s, so it is left out",
                f"check its antenna and `receivers_m`, and that its delay is within {LONGEST_DELAY} gates",
            )
            for index in range(len(names))
            if index not in coherent
        }
        for index, place_m in zip(coherent[1:], measured_m[1:], strict=True):
            # Wind and noise make a receiver seem nearer to the first, but never further.
            beyond_m = abs(place_m - stated_m[index] / 2) - abs(stated_m[index]) / 2
            if beyond_m > _MISPLACED * max(np.ptp(stated_m), 2 / self._per_m):
                self._faults[index] = (
                    f"receiver {names[index]} does not lie where `receivers_m` says, so it is left out",
                    "give each receiving antenna's own place, which is twice as far out as its phase centre",
                )
        self.usable = [index for index in coherent if index not in self._faults]

    def _match(self, index: int) -> bool:
        """Find a receiver's gain and delay. Returns whether it then sees the same ground as the first."""
        lagged = self._lagged[index]
        at = _HALF_TAPS + int(np.abs(lagged[_HALF_TAPS:-_HALF_TAPS]).argmax())
        curve = _INTERPOLATORS @ lagged[at + _TAPS]
        step, gain = int(np.abs(curve).argmax()), math.sqrt(self._powers[index])
        self.delays[index] = _LAGS[at] + _STEPS[step]
        self.gains[index] = gain * np.exp(1j * np.angle(curve[step]))
        return bool(abs(curve[step]) > _LEAST_COHERENCE * gain)

    def balanced(self, band: ClutterBand) -> np.ndarray:
        """The usable receivers' cells, as the first would have had them from their places."""
        cells = band.cells[self.usable]
        for row, index in enumerate(self.usable[1:], 1):
            whole = round(self.delays[index])
            taps = _INTERPOLATORS[round(100 * (self.delays[index] - whole + 1))] / self.gains[index]
            cells[row] = filtered(cells[row], band.centres, taps.astype(np.complex64), whole - _HALF_TAPS)
        return cells

    def alerts(self) -> Iterator[tuple[str, str]]:
        yield from self._faults.values()
        moved = self.places_m != self._sensor.receivers_m
        if moved.any() and self.usable:
            *others, last = (str(index + 1) for index in np.array(self._sensor.receiver_indices)[moved])
            yield (
                f"receivers {', '.join(others)} and {last} are swapped, and are taken in the echoes' order",
                "check their cables, and the order and signs of `receivers_m`",
            )

    def figures(self) -> dict[str, list[float]]:
        """A value for each of the `receivers` that are balanced, which count from 1."""
        gains, to_ns = self.gains[self.usable], 2e9 * self._sensor.gate_m / SPEED_OF_LIGHT_MPS
        return {
            "receivers": [self._sensor.receiver_indices[index] + 1 for index in self.usable],
            "receiver_gain_db": (20 * np.log10(np.abs(gains))).round(2).tolist(),
            "receiver_phase_deg": np.degrees(np.angle(gains)).round(1).tolist(),
            "receiver_delay_ns": (self.delays[self.usable] * to_ns).round(2).tolist(),
        }
