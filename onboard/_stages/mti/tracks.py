"""Associates CFAR detections from one CPI to the next, in range and Doppler, and keeps each track's history.

Stationary points are tracked too, since only its history tells one from a mover. A detection that a stronger
one at the same Doppler explains as a range sidelobe is dropped first. Every table has a fixed size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import float32, float64, from_dtype, int64

from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._stages.mti.cancellation import Snapshots
from onboard._stages.mti.cpi import Cpi, CpiGeometry, lobe_sine
from onboard.pipeline import Sensor

MAX_DETECTIONS = 1024
MAX_TRACKS = 2048
HISTORY_CPIS = 512  # the main lobe of a 10° beam at 5 km and 40 m/s
FASTEST_MPS = 120.0  # radial
FEWEST_DETECTIONS = 5
# Columns of a detection. OFFSET is its Doppler less the gate's centroid, in lobes.
# With several receivers, SNAPSHOT is its row of the CPI's `Snapshots`, and UNLIKE is the logarithm of its
# power that fixed ground cannot explain, over the usual. Otherwise they are −1 and 0.
RANGE, DOPPLER, POWER, BACKGROUND, OFFSET, SNAPSHOT, UNLIKE = range(_COLUMNS := 7)
REPORT_S = 0.95  # the least from one report of a track to the next

# Range sidelobes share their point's Doppler, and so lie off their own gate's centroid, as a mover
# does. A filter leaves them under this level, except next to the peak.
_FAR_SIDELOBE = 10 ** (-28 / 10)
_SIDELOBE_BINS = 2.5
_ACCELERATION_MPS2 = 3.0  # of a new track, unforeseen: braking, or driving against the flight
_CORE_LOBES = 0.3  # a track that is strongest so near the centroid is clutter
# Within the main-lobe clutter a faint detection is mostly speckle, and would pass for a slow mover's peak.
_CLUTTER_LOBES, _CLUTTER_SNR = 0.42, 50.0
_MOVING = 1.8  # the mean of UNLIKE at which a track is worth classifying wherever it lies
_FIRST_LOBES = 0.5  # of a track, before it is first classified on its way
_FADED, _DARK = 0.17, 0.003  # of the peak power: half a lobe past the beam's centre, and in a sidelobe

_STATE = np.dtype(
    [(name, "f8") for name in ("range_m", "doppler_hz", "rate_hz_s", "walk_m", "age_s", "unseen_s")]
    + [(name, "f8") for name in ("power", "peak", "peak_offset", "reported_peak", "unlike", "report_s")]
    + [(name, "i8") for name in ("detections", "first", "last", "peak_at", "next_classification", "passes")]
)


TrackKey = tuple[int, int, object]  # its slot, its first CPI and a token of its table


class TrackHistory(NamedTuple):
    """A track's CPIs, with some before and after it. `detections` has NaN rows where it was missed."""

    geometries: list[CpiGeometry]
    detections: np.ndarray  # (CPIs, columns) float64
    thresholds: np.ndarray  # the power, over its background, that a detection needed
    peak: int  # the row of its strongest detection
    ended: bool
    snapshots: Sequence[Any] = ()  # each CPI's `Snapshots`, or None
    track: TrackKey = (0, 0, None)
    fixed_per_s: float = 0.0  # with several receivers, how fast bright fixed points are passing


class TrackTable:
    """The tracks of one sensor."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor, self._token = sensor, object()
        self._states = np.zeros(MAX_TRACKS, _STATE)
        self._detections = np.zeros((HISTORY_CPIS, MAX_TRACKS, _COLUMNS), np.float32)
        self._geometries: list[Any] = [None] * HISTORY_CPIS
        self._snapshots: list[Snapshots | None] = [None] * HISTORY_CPIS
        self._thresholds = np.zeros(HISTORY_CPIS)
        self._start = self._now = 0  # the CPIs from `_start` to `_now` are unbroken
        self._slots = 0  # none beyond these is in use
        self._most_misses = 3
        self._lobe_s = 0.0  # the time that a lobe takes to pass the nearest gate
        self._fixed_per_s = 0.0

    @property
    def longest_break_s(self) -> float:
        """A track cannot be picked up after more."""
        return min(max(0.5 * self._lobe_s, 0.5), 2.5)

    @property
    def latest(self) -> CpiGeometry | None:
        return self._geometries[self._now % HISTORY_CPIS] if self._now > self._start else None

    @property
    def is_full(self) -> bool:
        return self._slots == MAX_TRACKS and bool(self._states["detections"].all())

    def recent(self, since_ns: int) -> CpiGeometry:
        """The first CPI's geometry at or after a time; the latest if there is none."""
        at, oldest = self._now, max(self._start, self._now - HISTORY_CPIS) + 1
        while at > oldest and self._geometries[(at - 1) % HISTORY_CPIS].t_ns >= since_ns:
            at -= 1
        return self._geometries[at % HISTORY_CPIS]

    def add(self, cpi: Cpi, peaks: np.ndarray, snapshots: Snapshots | None, threshold: float) -> list[int]:
        """Take a CPI's detections, as the CFAR kernel gave them. Returns the tracks due to be classified."""
        sensor, geometry, before = self._sensor, cpi.geometry, self.latest or cpi.geometry
        if snapshots:
            unlike = np.log1p(snapshots.unlike_clutter())
            peaks = np.column_stack([peaks, np.arange(len(peaks)), unlike]).astype(np.float32)
        if len(peaks) > MAX_DETECTIONS:
            snr = peaks[:, 2] / peaks[:, 3]
            threshold = float(np.partition(snr, -MAX_DETECTIONS - 1)[-MAX_DETECTIONS - 1])
            peaks = peaks[snr > threshold]
        self._now += 1
        at = self._now % HISTORY_CPIS
        self._geometries[at], self._thresholds[at], self._snapshots[at] = geometry, threshold, snapshots

        peaks = peaks[np.lexsort((peaks[:, 1], peaks[:, 0]))]
        kept = _above_sidelobes(peaks, len(cpi.taper), sensor.gate_m / sensor.resolution_m)
        scales = sensor.near_m, sensor.gate_m, cpi.reference_hz, cpi.bin_hz, geometry.prf_hz
        detections = _in_units(peaks[kept], geometry.beam.centroid_hz, cpi.knots_m, cpi.lobes_hz, *scales)

        # What the aircraft's own motion has done to the Doppler of the ground.
        step_s, velocity_mps = (geometry.t_ns - before.t_ns) / 1e9, geometry.pose.axes @ geometry.velocity_mps
        turning_mps2 = (velocity_mps @ velocity_mps - (cpi.los @ velocity_mps) ** 2) / cpi.knots_m
        gained_mps = cpi.los @ (velocity_mps - geometry.pose.axes @ before.velocity_mps)
        drifts_hz = 2 / sensor.wavelength_m * (gained_mps - turning_mps2 * step_s)

        lobe_s = self._lobe_s = cpi.knots_m[0] * lobe_sine(sensor) / max(geometry.pose.speed_mps, 1e-3)
        self._most_misses = int(min(max(0.2 * lobe_s / cpi.hop_s, 3), 16))
        scales = step_s, sensor.wavelength_m, sensor.resolution_m, cpi.bin_hz, geometry.prf_hz
        self._slots = _associate(
            *(self._states, self._slots, detections, cpi.knots_m, drifts_hz),
            *(*scales, self._now, self._most_misses, self._detections[at]),
        )
        if snapshots:
            counts, unlike = (self._states[name][: self._slots] for name in ("detections", "unlike"))
            fixed = (counts >= 2 * FEWEST_DETECTIONS) & (unlike <= _MOVING * counts)
            self._fixed_per_s = int(np.count_nonzero(fixed)) / lobe_s
        first_s = max(_FIRST_LOBES * lobe_s, REPORT_S)
        return _due(self._states, self._slots, self._now, self._most_misses, first_s).tolist()

    def end(self) -> list[int]:
        """The CPIs break off. Returns the tracks due to be classified a last time; `clear` must follow."""
        self._states["next_classification"] = 0
        return _due(self._states, self._slots, self._now, -1, np.inf).tolist()

    def clear(self) -> None:
        self._states["detections"], self._slots, self._start = 0, 0, self._now

    def history(self, track: int, ending: bool) -> TrackHistory:
        """Also puts off the track's next classification until there is something new to go on."""
        state = self._states[track]
        first, last = int(state["first"]), int(state["last"])
        wait_cpis = max(self._most_misses // 2, 2, (self._now - int(state["peak_at"])) // 4)
        state["next_classification"] = self._now + wait_cpis
        moving = state["unlike"] > _MOVING * state["detections"]
        self.classify_in(track, REPORT_S / 2 if moving else REPORT_S)
        cpis = np.arange(max(first - 2, self._start + 1, self._now - HISTORY_CPIS + 1), self._now + 1)
        detections = self._detections[cpis % HISTORY_CPIS, track].astype(float)
        detections[(cpis < first) | (cpis > last)] = np.nan
        return TrackHistory(
            geometries=[self._geometries[at % HISTORY_CPIS] for at in cpis.tolist()],
            detections=detections,
            thresholds=self._thresholds[cpis % HISTORY_CPIS],
            peak=int(state["peak_at"] - cpis[0]),
            ended=ending or self._now - last >= self._most_misses,
            snapshots=[self._snapshots[at % HISTORY_CPIS] for at in cpis.tolist()],
            track=(track, first, self._token),
            fixed_per_s=self._fixed_per_s,
        )

    def count_pass(self, track: int, passed: bool) -> int:
        """Note a classification. Returns how many in a row it has now passed."""
        passes = self._states["passes"]
        passes[track] = passes[track] + 1 if passed else 0
        return int(passes[track])

    def classify_in(self, track: int, wait_s: float) -> None:
        """Set when it is next due, unless it fades before."""
        self._states["report_s"][track] = self._states["age_s"][track] + wait_s

    def mark_classified(self, track: int) -> None:
        """Classify it no more as it fades, unless it first grows much stronger."""
        self._states["reported_peak"][track] = self._states["peak"][track]


@kernel(given(float32, 2), int64, float64)
def _above_sidelobes(peaks: np.ndarray, points: int, looks_per_gate: float) -> np.ndarray:
    """Which detections no stronger one at the same Doppler can explain as its range sidelobe."""
    kept, order, count = np.ones(len(peaks), np.bool_), np.argsort(peaks[:, 1]), len(peaks)
    for i in range(count):
        for j in range(i + 1, i + count):
            a, b = order[i], order[j % count]
            if peaks[b, 1] + points * (j >= count) - peaks[a, 1] > _SIDELOBE_BINS:
                break
            weak, strong = (a, b) if peaks[a, 2] < peaks[b, 2] else (b, a)
            cells = abs(peaks[a, 0] - peaks[b, 0]) * looks_per_gate
            # A fixed point's sidelobes are cancelled with it, so they cannot explain what is not.
            uncancelled = peaks.shape[1] > 4 and peaks[weak, 5] > max(_MOVING, peaks[strong, 5] + 1)
            # An unweighted filter's envelope, with 5 dB to spare.
            level = max(0.0 if uncancelled else _FAR_SIDELOBE, 0.4 / (cells * cells + 0.4))
            if peaks[weak, 2] < peaks[strong, 2] * level:
                kept[weak] = False
    return kept


@inline
def _interpolate(knots_m: np.ndarray, values: np.ndarray, range_m: float) -> float:
    at = (range_m - knots_m[0]) / max(knots_m[-1] - knots_m[0], 1e-9) * (len(knots_m) - 1)
    k = min(max(int(at), 0), len(knots_m) - 2)
    return values[k] + (at - k) * (values[k + 1] - values[k])


@inline
def _wrap(hz: float, prf_hz: float) -> float:
    return hz - prf_hz * np.rint(hz / prf_hz)


@kernel(given(float32, 2), given(float32), given(float64), given(float64), *[float64] * 5)
def _in_units(
    peaks: np.ndarray,
    centroid_hz: np.ndarray,
    knots_m: np.ndarray,
    lobes_hz: np.ndarray,
    near_m: float,
    gate_m: float,
    reference_hz: float,
    bin_hz: float,
    prf_hz: float,
) -> np.ndarray:
    """The detections worth tracking, in this module's columns, at the alias nearest their gate's centroid."""
    detections, k = np.empty((len(peaks), _COLUMNS)), 0
    for detection in peaks:
        range_m, centre_hz = near_m + gate_m * detection[0], centroid_hz[int(detection[0] + 0.5)]
        offset_hz = _wrap(reference_hz + bin_hz * detection[1] - centre_hz, prf_hz)
        detections[k, RANGE], detections[k, DOPPLER] = range_m, centre_hz + offset_hz
        detections[k, POWER], detections[k, BACKGROUND] = detection[2], detection[3]
        detections[k, OFFSET] = offset_hz / _interpolate(knots_m, lobes_hz, range_m)
        detections[k, SNAPSHOT] = detection[4] if len(detection) > 4 else -1
        detections[k, UNLIKE] = detection[5] if len(detection) > 4 else 0
        clear = abs(detections[k, OFFSET]) > _CLUTTER_LOBES or detections[k, UNLIKE] > _MOVING
        k += clear or detection[2] > _CLUTTER_SNR * detection[3]
    return detections[:k]


@inline
def _best_detection(track: Any, detections: np.ndarray, scales: Any) -> tuple[int, float]:
    """The detection that best continues a track, or −1, and its cost. `detections` are in order of range."""
    wavelength_m, resolution_m, bin_hz, prf_hz = scales
    # Until the track has shown how its range moves, its Doppler ambiguity number is unknown.
    known = track.unseen_s / max(track.age_s, 1e-9)
    ambiguous_m = FASTEST_MPS * track.unseen_s * (wavelength_m * prf_hz / 4 < FASTEST_MPS)
    range_m = track.range_m + (track.walk_m * known if ambiguous_m and track.detections > 1 else 0.0)
    reach_m = resolution_m + min(ambiguous_m, resolution_m * known)
    sweep_hz = 2 / wavelength_m * _ACCELERATION_MPS2 * track.unseen_s
    reach_hz = 1.5 * bin_hz + (sweep_hz if track.detections == 1 else min(sweep_hz / 4, 2 * bin_hz))
    best, lowest = -1, np.inf
    for k in range(np.searchsorted(detections[:, RANGE], range_m - reach_m), len(detections)):
        out = (detections[k, RANGE] - range_m) / reach_m
        if out > 1:
            break
        cost = out**2 + (_wrap(detections[k, DOPPLER] - track.doppler_hz, prf_hz) / reach_hz) ** 2
        if cost < min(lowest, 1.0):
            best, lowest = k, cost
    return best, lowest + 2 / track.detections  # an older track has the better claim


@inline
def _update_track(track: Any, detection: np.ndarray, prf_hz: float, now: int, record: np.ndarray) -> None:
    """A line fitted to the last few detections, by a growing-memory filter."""
    n, miss_hz = min(track.detections + 1, 6), _wrap(detection[DOPPLER] - track.doppler_hz, prf_hz)
    for column in range(_COLUMNS):
        record[column] = detection[column]
    record[DOPPLER] = track.doppler_hz + miss_hz
    track.doppler_hz += miss_hz * 2 * (2 * n - 1) / (n * (n + 1))
    if track.detections:
        track.rate_hz_s += miss_hz * 6 / (n * (n + 1)) / max(track.unseen_s, 1e-9)
    track.walk_m += detection[RANGE] - track.range_m
    track.age_s += track.unseen_s
    track.unlike += detection[UNLIKE]
    track.range_m, track.power, track.unseen_s = detection[RANGE], detection[POWER], 0.0
    track.detections, track.last = track.detections + 1, now
    if detection[POWER] > track.peak or now - track.peak_at >= HISTORY_CPIS - 1:
        track.peak, track.peak_offset, track.peak_at = detection[POWER], detection[OFFSET], now


@kernel(
    *(written(from_dtype(_STATE)), int64, given(float64, 2), given(float64), given(float64)),
    *(*[float64] * 5, int64, int64, written(float32, 2)),
)
def _associate(
    tracks: np.ndarray,
    slots: int,
    detections: np.ndarray,
    knots_m: np.ndarray,
    drifts_hz: np.ndarray,
    step_s: float,
    wavelength_m: float,
    resolution_m: float,
    bin_hz: float,
    prf_hz: float,
    now: int,
    most_misses: int,
    records: np.ndarray,
) -> int:
    """Give each detection to a track, or start one. Returns how many slots are now in use."""
    owners, costs, used = np.full(len(detections), -1), np.full(len(detections), np.inf), 0
    for slot in range(slots):
        track = tracks[slot]
        if now - track.last > min(most_misses, 2 * track.detections):
            track.detections = 0
        if not track.detections:
            continue
        used, records[slot] = slot + 1, np.nan
        change_hz = _interpolate(knots_m, drifts_hz, track.range_m) + track.rate_hz_s * step_s
        track.range_m -= wavelength_m / 2 * (track.doppler_hz + change_hz / 2) * step_s
        track.doppler_hz += change_hz
        track.unseen_s += step_s
        k, cost = _best_detection(track, detections, (wavelength_m, resolution_m, bin_hz, prf_hz))
        if k >= 0 and cost < costs[k]:
            owners[k], costs[k] = slot, cost
    free = 0
    for k in range(len(detections)):
        slot = owners[k]
        if slot < 0:
            while free < len(tracks) and tracks[free].detections:
                free += 1
            if free == len(tracks):
                continue
            slot, used, track = free, max(used, free + 1), tracks[free]
            track.range_m, track.doppler_hz, track.first = detections[k, RANGE], detections[k, DOPPLER], now
            track.rate_hz_s = track.walk_m = track.age_s = track.unseen_s = 0.0
            track.unlike, track.report_s, track.passes = 0.0, 0.0, 0
            track.peak, track.reported_peak, track.next_classification = 0.0, 0.0, 0
        _update_track(tracks[slot], detections[k], prf_hz, now, records[slot])
    return used


@kernel(given(from_dtype(_STATE)), int64, int64, int64, float64)
def _due(tracks: np.ndarray, slots: int, now: int, most_misses: int, first_s: float) -> np.ndarray:
    """Of the tracks that may be movers, those that have faded or are due a report, the likeliest first."""
    due, ranks, count = np.empty(slots, np.int64), np.empty(slots), 0
    for slot in range(slots):
        track = tracks[slot]
        if track.detections < FEWEST_DETECTIONS or now - track.peak_at >= HISTORY_CPIS:
            continue
        moving = track.unlike > _MOVING * track.detections
        if abs(track.peak_offset) < _CORE_LOBES and not moving:
            continue
        faded = track.power < _FADED * track.peak and now >= track.next_classification
        closing = (faded or now - track.last >= most_misses) and track.peak >= 4 * track.reported_peak
        lit = track.last == now and track.power > _DARK * track.peak
        if closing or (lit and track.age_s >= max(track.report_s, first_s)):
            due[count], ranks[count], count = slot, track.peak * (1e12 if moving else 1.0), count + 1
    return due[:count][np.argsort(-ranks[:count])]
