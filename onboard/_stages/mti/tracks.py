"""Follows hits from one spectrum to the next, and keeps each track's history for its verdict.

Fixed points are followed too, since only its history tells one from a mover. All is of fixed size.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float32, float64, from_dtype, int64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.mti.cpi import Frame, View, lobe_sine
from onboard.pipeline import Sensor

MAX_HITS = 1024
MAX_TRACKS = 2048
HISTORY = 512  # spectra: the main lobe of a 10° beam at 5 km and 40 m/s
FASTEST_MPS = 120.0  # radial
FEWEST_HITS = 5
# Columns of a hit. OFFSET is its Doppler less the gate's centroid, in lobes.
RANGE, DOPPLER, POWER, BACKGROUND, OFFSET = range(5)

# Range sidelobes share their point's Doppler, and so lie off their own gate's centroid, as a mover
# does. A filter leaves them under this level, except next to the peak.
_FAR_SIDELOBE = 10 ** (-28 / 10)
_SIDELOBE_BINS = 2.5
_ACCELERATION_MPS2 = 3.0  # of a new track, unforeseen: braking, or driving against the flight
_CORE_LOBES = 0.3  # a track that is strongest so near the centroid is fixed ground
# In the thick of the clutter a faint hit is mostly speckle, and would pass for a slow mover's peak.
_THICK_LOBES, _THICK_CONTRAST = 0.42, 50.0
_FADED = 0.3  # of the peak power, which a point has 0.42 lobes past the beam's centre

_STATE = np.dtype(
    [(name, "f8") for name in ("range_m", "doppler_hz", "rate_hz_s", "walk_m", "age_s", "unseen_s")]
    + [(name, "f8") for name in ("power", "peak", "peak_offset", "reported_peak")]
    + [(name, "i8") for name in ("hits", "first", "last", "peak_at", "next_look")]
)


class History(NamedTuple):
    """A track's spectra, with some before and after it. `hits` has NaN rows where it was not seen."""

    views: list[View]
    hits: np.ndarray  # (spectra, 5) float64
    thresholds: np.ndarray  # the power, over its background, that a hit needed
    peak: int  # the row of its strongest hit
    ended: bool


class Tracks:
    """The tracks of one sensor."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._states = np.zeros(MAX_TRACKS, _STATE)
        self._hits = np.zeros((HISTORY, MAX_TRACKS, 5), np.float32)
        self._views: list[Any] = [None] * HISTORY
        self._thresholds = np.zeros(HISTORY)
        self._due = np.zeros(MAX_TRACKS, np.int64)
        self._start = self._now = 0  # spectra from `_start` to `_now` are unbroken
        self._slots = 0  # none beyond these is in use
        self._patience = 3

    @property
    def latest(self) -> View | None:
        return self._views[self._now % HISTORY] if self._now > self._start else None

    def recent(self, since_ns: int) -> View:
        """The first view at or after a time; the latest if there is none."""
        at = self._now
        while (
            at > max(self._start, self._now - HISTORY) + 1
            and self._views[(at - 1) % HISTORY].t_ns >= since_ns
        ):
            at -= 1
        return self._views[at % HISTORY]

    def add(self, frame: Frame, found: np.ndarray, threshold: float) -> list[int]:
        """Take a spectrum's hits, as its kernel gave them. Returns the tracks due for a verdict."""
        sensor, view, before = self._sensor, frame.view, self.latest or frame.view
        if len(found) > MAX_HITS:
            contrast = found[:, 2] / found[:, 3]
            threshold = float(np.partition(contrast, -MAX_HITS - 1)[-MAX_HITS - 1])
            found = found[contrast > threshold]
        self._now += 1
        self._views[self._now % HISTORY], self._thresholds[self._now % HISTORY] = view, threshold

        found = found[np.lexsort((found[:, 1], found[:, 0]))]
        kept = _above_sidelobes(found, len(frame.taper), sensor.gate_m / sensor.resolution_m)
        scales = sensor.near_m, sensor.gate_m, frame.reference_hz, frame.bin_hz, view.prf_hz
        hits = _in_units(found[kept], view.beam.centroid_hz, frame.knots_m, frame.lobes_hz, *scales)

        # What the aircraft's own motion has done to the Doppler of the ground.
        step_s, velocity_mps = (view.t_ns - before.t_ns) / 1e9, view.pose.axes @ view.velocity_mps
        turning_mps2 = (velocity_mps @ velocity_mps - (frame.sights @ velocity_mps) ** 2) / frame.knots_m
        gained_mps = frame.sights @ (velocity_mps - view.pose.axes @ before.velocity_mps)
        drifts_hz = 2 / sensor.wavelength_m * (gained_mps - turning_mps2 * step_s)

        lobe_s = frame.knots_m[0] * lobe_sine(sensor) / max(view.pose.speed_mps, 1e-3)
        self._patience = int(min(max(0.2 * lobe_s / frame.hop_s, 3), 16))
        scales = step_s, sensor.wavelength_m, sensor.resolution_m, frame.bin_hz, view.prf_hz
        row = self._hits[self._now % HISTORY]
        self._slots = _follow(
            self._states, self._slots, hits, frame.knots_m, drifts_hz, *scales, self._now, self._patience, row
        )
        return self._due[: _due(self._states, self._slots, self._now, self._patience, self._due)].tolist()

    def end(self) -> list[int]:
        """The spectra break off. Returns the tracks due for a last verdict; `clear` must follow."""
        self._states["next_look"] = 0
        return self._due[: _due(self._states, self._slots, self._now, -1, self._due)].tolist()

    def clear(self) -> None:
        self._states["hits"], self._slots, self._start = 0, 0, self._now

    def history(self, track: int, ending: bool) -> History:
        """Also puts off the track's next verdict until there is something new to go on."""
        state = self._states[track]
        first, last = int(state["first"]), int(state["last"])
        state["next_look"] = self._now + max(self._patience // 2, 2, (self._now - int(state["peak_at"])) // 4)
        spectra = np.arange(max(first - 2, self._start + 1, self._now - HISTORY + 1), self._now + 1)
        hits = self._hits[spectra % HISTORY, track].astype(float)
        hits[(spectra < first) | (spectra > last)] = np.nan
        return History(
            views=[self._views[at % HISTORY] for at in spectra.tolist()],
            hits=hits,
            thresholds=self._thresholds[spectra % HISTORY],
            peak=int(state["peak_at"] - spectra[0]),
            ended=ending or self._now - last >= self._patience,
        )

    def settle(self, track: int) -> None:
        """No more verdicts, unless it grows much stronger."""
        self._states["reported_peak"][track] = self._states["peak"][track]


@kernel(given(float32, 2), int64, float64)
def _above_sidelobes(found: np.ndarray, points: int, looks_per_gate: float) -> np.ndarray:
    """Which hits no stronger one at the same Doppler can explain as its range sidelobe."""
    kept, order, count = np.ones(len(found), np.bool_), np.argsort(found[:, 1]), len(found)
    for i in range(count):
        for j in range(i + 1, i + count):
            a, b = order[i], order[j % count]
            if found[b, 1] + points * (j >= count) - found[a, 1] > _SIDELOBE_BINS:
                break
            weak, strong = (a, b) if found[a, 2] < found[b, 2] else (b, a)
            cells = abs(found[a, 0] - found[b, 0]) * looks_per_gate
            # An unweighted filter's envelope, with 5 dB to spare.
            if found[weak, 2] < found[strong, 2] * max(_FAR_SIDELOBE, 0.4 / (cells * cells + 0.4)):
                kept[weak] = False
    return kept


@inline
def _between(knots_m: np.ndarray, values: np.ndarray, range_m: float) -> float:
    at = (range_m - knots_m[0]) / max(knots_m[-1] - knots_m[0], 1e-9) * (len(knots_m) - 1)
    k = min(max(int(at), 0), len(knots_m) - 2)
    return values[k] + (at - k) * (values[k + 1] - values[k])


@inline
def _wrap(hz: float, prf_hz: float) -> float:
    return hz - prf_hz * np.rint(hz / prf_hz)


@kernel(given(float32, 2), given(float32), given(float64), given(float64), *[float64] * 5)
def _in_units(
    found: np.ndarray,
    centroid_hz: np.ndarray,
    knots_m: np.ndarray,
    lobes_hz: np.ndarray,
    near_m: float,
    gate_m: float,
    reference_hz: float,
    bin_hz: float,
    prf_hz: float,
) -> np.ndarray:
    """The hits worth following, in this module's columns, each on the fold nearest its gate's centroid."""
    hits, k = np.empty((len(found), 5)), 0
    for hit in found:
        range_m, centre_hz = near_m + gate_m * hit[0], centroid_hz[int(hit[0] + 0.5)]
        offset_hz = _wrap(reference_hz + bin_hz * hit[1] - centre_hz, prf_hz)
        hits[k, RANGE], hits[k, DOPPLER] = range_m, centre_hz + offset_hz
        hits[k, POWER], hits[k, BACKGROUND] = hit[2], hit[3]
        hits[k, OFFSET] = offset_hz / _between(knots_m, lobes_hz, range_m)
        k += abs(hits[k, OFFSET]) > _THICK_LOBES or hit[2] > _THICK_CONTRAST * hit[3]
    return hits[:k]


@inline
def _likeliest(track: Any, hits: np.ndarray, scales: Any) -> tuple[int, float]:
    """The hit that best continues a track, or −1, and its cost. `hits` are in order of range."""
    wavelength_m, resolution_m, bin_hz, prf_hz = scales
    # Until the track has shown how its range moves, its Doppler may be on any fold.
    known = track.unseen_s / max(track.age_s, 1e-9)
    unfolded_m = FASTEST_MPS * track.unseen_s * (wavelength_m * prf_hz / 4 < FASTEST_MPS)
    range_m = track.range_m + (track.walk_m * known if unfolded_m and track.hits > 1 else 0.0)
    reach_m = resolution_m + min(unfolded_m, resolution_m * known)
    sweep_hz = 2 / wavelength_m * _ACCELERATION_MPS2 * track.unseen_s
    reach_hz = 1.5 * bin_hz + (sweep_hz if track.hits == 1 else min(sweep_hz / 4, 2 * bin_hz))
    best, lowest = -1, np.inf
    for k in range(np.searchsorted(hits[:, RANGE], range_m - reach_m), len(hits)):
        out = (hits[k, RANGE] - range_m) / reach_m
        if out > 1:
            break
        cost = out**2 + (_wrap(hits[k, DOPPLER] - track.doppler_hz, prf_hz) / reach_hz) ** 2
        if cost < min(lowest, 1.0):
            best, lowest = k, cost
    return best, lowest + 2 / track.hits  # an older track has the better claim


@inline
def _extend(track: Any, hit: np.ndarray, prf_hz: float, now: int, record: np.ndarray) -> None:
    """A line fitted to the last few hits, by a growing-memory filter."""
    n, miss_hz = min(track.hits + 1, 6), _wrap(hit[DOPPLER] - track.doppler_hz, prf_hz)
    for column in range(5):
        record[column] = hit[column]
    record[DOPPLER] = track.doppler_hz + miss_hz
    track.doppler_hz += miss_hz * 2 * (2 * n - 1) / (n * (n + 1))
    if track.hits:
        track.rate_hz_s += miss_hz * 6 / (n * (n + 1)) / max(track.unseen_s, 1e-9)
    track.walk_m += hit[RANGE] - track.range_m
    track.age_s += track.unseen_s
    track.range_m, track.power, track.unseen_s = hit[RANGE], hit[POWER], 0.0
    track.hits, track.last = track.hits + 1, now
    if hit[POWER] > track.peak or now - track.peak_at >= HISTORY - 1:
        track.peak, track.peak_offset, track.peak_at = hit[POWER], hit[OFFSET], now


@kernel(
    *(written(from_dtype(_STATE)), int64, given(float64, 2), given(float64), given(float64)),
    *(*[float64] * 5, int64, int64, written(float32, 2)),
)
def _follow(
    tracks: np.ndarray,
    slots: int,
    hits: np.ndarray,
    knots_m: np.ndarray,
    drifts_hz: np.ndarray,
    step_s: float,
    wavelength_m: float,
    resolution_m: float,
    bin_hz: float,
    prf_hz: float,
    now: int,
    patience: int,
    records: np.ndarray,
) -> int:
    """Give each hit to a track, or start one. Returns how many slots are now in use."""
    owners, costs, used = np.full(len(hits), -1), np.full(len(hits), np.inf), 0
    for slot in range(slots):
        track = tracks[slot]
        if now - track.last > min(patience, 2 * track.hits):
            track.hits = 0
        if not track.hits:
            continue
        used, records[slot] = slot + 1, np.nan
        change_hz = _between(knots_m, drifts_hz, track.range_m) + track.rate_hz_s * step_s
        track.range_m -= wavelength_m / 2 * (track.doppler_hz + change_hz / 2) * step_s
        track.doppler_hz += change_hz
        track.unseen_s += step_s
        k, cost = _likeliest(track, hits, (wavelength_m, resolution_m, bin_hz, prf_hz))
        if k >= 0 and cost < costs[k]:
            owners[k], costs[k] = slot, cost
    free = 0
    for k in range(len(hits)):
        slot = owners[k]
        if slot < 0:
            while free < len(tracks) and tracks[free].hits:
                free += 1
            if free == len(tracks):
                continue
            slot, used, track = free, max(used, free + 1), tracks[free]
            track.range_m, track.doppler_hz, track.first = hits[k, RANGE], hits[k, DOPPLER], now
            track.rate_hz_s = track.walk_m = track.age_s = track.unseen_s = 0.0
            track.peak, track.reported_peak, track.next_look = 0.0, 0.0, 0
        _extend(tracks[slot], hits[k], prf_hz, now, records[slot])
    return used


@kernel(given(from_dtype(_STATE)), int64, int64, int64, written(int64))
def _due(tracks: np.ndarray, slots: int, now: int, patience: int, due: np.ndarray) -> int:
    """Lists the tracks that have faded from a peak outside the clutter's core, the strongest first."""
    count = 0
    for slot in range(slots):
        track = tracks[slot]
        if (
            track.hits < FEWEST_HITS
            or abs(track.peak_offset) < _CORE_LOBES
            or track.peak < 4 * track.reported_peak
        ):
            continue
        faded = track.power < _FADED * track.peak and now >= track.next_look
        if (faded or now - track.last >= patience) and now - track.peak_at < HISTORY:
            at = count
            while at and tracks[due[at - 1]].peak < track.peak:
                due[at], at = due[at - 1], at - 1
            due[at], count = slot, count + 1
    return count
