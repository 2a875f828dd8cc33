"""Cancels the clutter between several receivers, adaptively in each Doppler bin, and searches what remains.

A receiver x ahead sees now what one at the transmitter would see x/2v later, so its taper comes that much
earlier. The `spectra` kernel gives the clutter's main lobe in each receiver, and the host does the rest.
Once balanced and turned by the bearing of their Doppler, the cells z of fixed ground are alike in all
receivers. Their covariance R is estimated for each bin over a stretch of gates, without the cells that stand
out, and the CFAR search is of zᴴR⁻¹z. That nulls the clutter as deeply as the wind allows, and at a blind
speed it is what one receiver would have had.

Beyond the main lobe, the first receiver's own detections are kept. All get their `Snapshots`, for `bearing`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv

from onboard._kernels import Backend
from onboard._kernels.pending import Pausing
from onboard._kernels.spectra import CfarSearch
from onboard._stages.mti.balance import CORE_LOBES, ReceiverBalance
from onboard._stages.mti.band import ClutterBand, peaks
from onboard._stages.mti.cpi import Cpi, phasors
from onboard.pipeline import Sensor

_STRETCH = 128  # gates that share a covariance
_OUTLIER = 1e-3  # the share of the clutter's cells that are left out of it
_MISMATCH = 2e-3  # of a detection's own power: what no balance removes
_MOST_BLOWN = 0.02  # of a power: with more, no mover could stand out
_MEMORY_S = 4.0


class Snapshots(NamedTuple):
    """One CPI's detections in each receiver, turned so that fixed ground is alike in all."""

    cells: np.ndarray  # (detections, receivers)
    precisions: np.ndarray  # (detections, receivers, receivers): the inverse covariance of what is about each
    wavenumbers: tuple[float, ...]  # see `ReceiverBalance`
    spread: float  # the clutter's own motion, as an RMS error of bearing in lobes

    def unlike_clutter(self) -> np.ndarray:
        """The power in each that ground cannot explain, over what ground as bright leaves in this wind."""
        whitened = (self.precisions @ self.cells[..., None])[..., 0]
        explained = np.abs(whitened.sum(axis=1)) ** 2 / self.precisions.sum(axis=(1, 2)).real
        left = (np.vecdot(self.cells, whitened).real - explained) / (len(self.wavenumbers) - 1)
        share = np.var(self.cells, axis=1) / _power(self.cells).mean(axis=1)
        blown = min(float(np.var(self.wavenumbers)) * self.spread**2, _MOST_BLOWN)
        return np.maximum(left * share / (share + left * blown + 1e-30), 0)


class ClutterCanceller:
    """For one sensor with several receivers."""

    def __init__(self, sensor: Sensor, backend: Backend) -> None:
        self._sensor, self._backend = sensor, backend
        self._balance = ReceiverBalance(sensor)
        self._seconds = 0.0
        self._levels = np.zeros(3)  # of the clutter at the beam's centre, of what is left of it, and of noise

    def alerts(self) -> Iterator[tuple[str, str]]:
        return self._balance.alerts()

    def figures(self) -> dict[str, Any]:
        clutter, left, _ = self._levels
        cancelling = len(self._balance.usable) > 1 and left > 0
        cancellation_db = round(10 * math.log10(clutter / left), 2) if cancelling else None
        return self._balance.figures() | {"cancellation_db": cancellation_db}

    def search(
        self,
        spectra: CfarSearch,
        cpi: Cpi,
        hits: np.ndarray,
        floor: np.ndarray,
        stride: int,
        threshold: float,
    ) -> Pausing[tuple[np.ndarray, Snapshots | None]]:
        """The detections of all receivers, in the form of `hits`, which are the first receiver's.

        Until the receivers are balanced, those are all that there is. `threshold` is for one receiver.
        """
        (first, last), balance, points = cpi.span, self._balance, len(cpi.taper)
        if last - first < 3:
            return hits, None
        places = (cpi.geometry.beam.centroid_hz - cpi.reference_hz) / cpi.bin_hz
        centres = np.rint(places).astype(np.int32)
        lobes = (cpi.bin_hz / np.interp(self._sensor.ranges_m, cpi.knots_m, cpi.lobes_hz)).astype(np.float32)
        half = min(math.ceil(1 / lobes.min()) + 2, points // 2 - 1)
        gates = np.rint(hits[:, 0]).astype(int)
        steps = (np.rint(hits[:, 1]).astype(int) - centres[gates] + points // 2) % points - points // 2
        beyond = np.abs(steps) >= half
        gates, bins = gates[beyond], (centres[gates] + steps)[beyond]
        table = centres[:, None] + np.arange(-half, half + 1, dtype=np.int32)
        cells, outer = yield from self._sample(spectra, cpi, table, gates, bins)

        offsets = ((table - places[:, None]) * lobes[:, None]).astype(np.float32)
        span = slice(first, last)
        band = ClutterBand(cells[:, span], centres[span], offsets[span], floor[span])
        balance.learn(band, cpi.hop_s)
        if len(usable := balance.usable) < 2 or not np.isfinite(band.cells.sum()) or not band.floor.any():
            return hits, None
        wavenumbers = balance.wavenumbers[usable]
        aligned = balance.balanced(band)
        aligned[1:] *= phasors(-np.multiply.outer(wavenumbers[1:] / (2 * np.pi), band.offsets))
        stretches = _Stretches(last - first)
        turns = _clutter_phasors(aligned[:, :, band.core(CORE_LOBES)], band.floor, stretches).conj()
        aligned *= turns[:, :, None]
        found, inner, covariances = self._search_band(band, aligned, stretches, cpi, stride, threshold)
        found[:, 0] += first

        outer = outer[:, usable] / balance.gains[usable] * turns[:, gates - first].T
        outer *= np.exp(-1j * np.outer((bins - places[gates]) * lobes[gates], wavenumbers))
        identity, cells = np.eye(len(usable)), np.concatenate([inner, outer])
        covariances = np.concatenate([covariances, hits[beyond, 3, None, None] * identity])
        hits = np.concatenate([found, hits[beyond]], dtype=np.float32)
        # Each is raised to its vertex, so that amplitudes do not ripple as a target crosses the cells.
        cells *= np.sqrt(hits[:, 2] / np.mean(np.abs(cells) ** 2, axis=1))[:, None]
        precisions = np.linalg.inv(covariances + _MISMATCH * hits[:, 2, None, None] * identity)
        return hits, Snapshots(cells, precisions, tuple(wavenumbers), self._spread(wavenumbers))

    def _sample(
        self, spectra: CfarSearch, cpi: Cpi, table: np.ndarray, gates: np.ndarray, bins: np.ndarray
    ) -> Pausing[tuple[np.ndarray, np.ndarray]]:
        """The cells of `table`, (receivers, gates, bins), and the single ones, (cells, receivers)."""
        width, order = table.shape[1], np.argsort(gates, kind="stable")
        columns = np.empty(len(gates), int)  # spare ones, beside the table
        columns[order] = width + np.arange(len(gates)) - np.searchsorted(gates[order], gates[order])
        padded = np.zeros((len(table), columns.max(initial=width) + 1), np.int32)
        padded[:, :width] = table
        advances_s = self._balance.wavenumbers / (2 * np.pi * np.median(cpi.lobes_hz))
        pending = []
        for index, taper in enumerate(cpi.advanced_tapers(advances_s)):
            rows, wanted = (gates + round(self._balance.delays[index])) % len(table), padded.copy()
            wanted[rows, columns] = bins
            pieces = [block.data[index, pulses] for block, pulses in cpi.parts]
            pending.append((spectra.sample(pieces, taper, wanted), rows))
        bands, singles = [], []
        for each, rows in pending:
            cells = yield from self._backend.awaited(each)
            bands.append(cells[:, :width])
            singles.append(cells[rows, columns])
        return np.array(bands), np.transpose(singles)

    def _search_band(
        self,
        band: ClutterBand,
        aligned: np.ndarray,
        stretches: "_Stretches",
        cpi: Cpi,
        stride: int,
        threshold: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hits, with their cells and the covariance about each."""
        count, _, bins = aligned.shape
        cells = np.ascontiguousarray(aligned[:, stretches.gates].transpose(1, 3, 0, 2))
        covariances = _covariances(cells)
        self._measure(covariances[:, band.core(CORE_LOBES)], band.floor, cpi.hop_s)
        whitened = np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.complex64) @ cells
        statistic = np.empty(aligned.shape[1:], np.float32)
        statistic[stretches.gates] = _power(whitened).sum(axis=2).swapaxes(1, 2)
        median, least = gammainccinv(count, [0.5, math.exp(-threshold)])
        gates, columns, out, up, gain, level = peaks(statistic, band.centres, stride, median, least).T
        gates, columns = gates.astype(int), columns.astype(int)
        rows = _power(aligned[:, gates]).mean(axis=0)
        power = rows[np.arange(len(gates)), columns]
        kept = power > np.maximum(3 * cpi.leakage * rows.max(axis=1), least / count * band.floor[gates])
        background = power * count * level / statistic[gates, columns]
        bin_ = (band.centres[gates] + columns - bins // 2 + up) % len(cpi.taper)
        hits = np.column_stack([gates + out, bin_, power * gain, background])
        around = covariances[stretches.nearest[gates], columns] * level[:, None, None]
        return hits[kept], aligned[:, gates, columns].T[kept], around[kept]

    def _measure(self, covariances: np.ndarray, floor: np.ndarray, hop_s: float) -> None:
        mean, count = covariances.mean(axis=(0, 1)), covariances.shape[-1]
        total, common = mean.trace().real, mean.sum().real / count
        self._seconds = min(self._seconds + hop_s, _MEMORY_S)
        levels = total / count, (total - common) / (count - 1), floor.mean()
        self._levels += min(hop_s / self._seconds, 1) * (levels - self._levels)

    def _spread(self, wavenumbers: np.ndarray) -> float:
        clutter, left, noise = self._levels
        return math.sqrt(max(left - noise, 0) / clutter / max(np.var(wavenumbers, ddof=1), 1e-12))


class _Stretches:
    """Runs of equal length that cover the gates: `gates` is (stretches, length)."""

    def __init__(self, gates: int) -> None:
        length = min(gates, _STRETCH)
        starts = np.rint(np.linspace(0, gates - length, -(-gates // length))).astype(int)
        self.gates, self.middles = starts[:, None] + np.arange(length), starts + (length - 1) / 2
        self.nearest = np.empty(gates, int)
        self.nearest[self.gates] = np.arange(len(starts))[:, None]


def _power(cells: np.ndarray) -> np.ndarray:
    return cells.real**2 + cells.imag**2


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, which it keeps. Sorting is several times as fast as `np.median`."""
    return np.sort(values)[..., values.shape[-1] // 2, None]


def _clutter_phasors(core: np.ndarray, floor: np.ndarray, stretches: _Stretches) -> np.ndarray:
    """(receivers, gates): the clutter's phase that is left, from an error in the beam's direction."""
    products = core * core[0].conj()
    # Each cell counts at most once, and as little as it is noise.
    sums = (products / (np.abs(products) + 10 * floor[:, None] + 1e-30)).sum(axis=2)[:, stretches.gates]
    sums = sums.sum(axis=2) + 0.02 * stretches.gates.shape[1] * core.shape[2]
    gates = np.arange(len(floor))
    return phasors(
        np.array([np.interp(gates, stretches.middles, row) for row in np.angle(sums) / (2 * np.pi)])
    )


def _covariances(cells: np.ndarray) -> np.ndarray:
    """Of (stretches, bins, receivers, gates), over the gates. A mover must not be learnt as clutter."""
    count = cells.shape[2]
    common = cells.mean(axis=2)
    rest = _power(cells - common[:, :, None]).sum(axis=2)
    usual = np.ones(common.shape, bool)
    for power, freedom in ((_power(common), 1), (rest, count - 1)):
        median, most = gammainccinv(freedom, [0.5, _OUTLIER]).tolist()
        usual &= power <= most / median * _median(power)
    sums = ((cells * usual[:, :, None]) @ cells.conj().swapaxes(2, 3)).astype(complex)
    covariances = sums / np.maximum(usual.sum(axis=2), 1)[..., None, None]
    loading = 1e-5 * np.trace(covariances, axis1=2, axis2=3).real + 1e-30
    return covariances + loading[..., None, None] * np.eye(count)
