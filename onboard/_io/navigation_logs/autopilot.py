"""Makes one navigation log of what an autopilot logged on its boot clock.

**Time.** Only the receiver's fixes know UTC. A line through their offsets from the boot clock follows that
clock's drift and ignores the jitter of their arrival. A fix arrives about 0.1 s after it was true, and the
estimator is told that delay, so the same delay is taken off here.

**Place.** The estimator's solution is preferred to the fixes, since the inertial unit fills in between them.
It is of the airframe's origin and not of the GPS antenna, and its height is above sea level.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from onboard._errors import OnboardError
from onboard._extras import how_to_install
from onboard._io.navigation_logs.geoid import geoid_m
from onboard._io.navigation_logs.readings import VELOCITY, Columns, NavigationLog, keep, noting
from onboard.wire._messages import SECOND_NS
from onboard.wire._topics import TOPICS

EXTRA = how_to_install("autopilot")
# An estimator that states none is taken as good as this, so that the path keeps to its positions.
FUSED_SIGMAS = {"position_sigma_m": 0.5, "velocity_sigma_mps": 0.1}
_FIT_PARTS, _LEAST_DRIFT_SPAN_S = 30, 20.0
_STEP_S = 0.7  # a greater change of the offset is no jitter
_LEAST_COVER = 0.8  # of the seconds that have a fix, for the estimator's solution to be used
_STRAY_NS = 60 * SECOND_NS
# Binary logs have no checksums, so a damaged reading shows only by its value.
_LIMITS = {
    "lat_deg": 90,
    "lon_deg": 180,
    "height_m": 1e5,
    "roll_deg": 360,
    "pitch_deg": 90,
    "heading_deg": 360,
}
_OPTIONAL_LIMITS = dict.fromkeys(VELOCITY, 1e4) | {"position_sigma_m": 1e4, "velocity_sigma_mps": 1e4}


def autopilot_log(
    path: Path,
    fixes: Columns,
    fused: Columns,
    orientation: Columns,
    geoid_offset_m: float | None,
    notes: list[str],
    span_ns: tuple[int, int] | None,
) -> NavigationLog:
    """All three have `boot_ns`, when each reading was true, and the keys of their messages.

    Args:
        fixes: The 3-D ones, with `t_ns` in UTC, and `geoid_m` where the receiver states it.
        fused: Empty if it was not logged, as `orientation` may be.
    """
    note = noting(path, notes)
    if damaged := sum(_drop_damaged(columns) for columns in (fixes, fused, orientation) if columns):
        note(f"{damaged:,} damaged readings are left out")
    if not len(fixes["t_ns"]):
        raise OnboardError(f"{path} holds no 3-D fix with a time, so nothing in it has a place or a date")
    to_utc_ns = _fit_clock(fixes, note)
    for columns in filter(None, (fused, orientation)):
        columns["t_ns"] = to_utc_ns(columns["boot_ns"])
    if fused and _seconds(fused, span_ns) < _LEAST_COVER * _seconds(fixes, span_ns):
        note("the autopilot's own position is missing for much of the time, so the receiver's fixes are used")
        fused = {}
    track = fused or fixes
    for key in FUSED_SIGMAS.keys() - fused.keys() if fused else ():
        track[key] = np.full(len(track["t_ns"]), FUSED_SIGMAS[key])
    track["height_m"] = track["height_m"] + _geoid_m(fixes, track["boot_ns"], geoid_offset_m, note)
    fixes.pop("geoid_m", None)
    topics = {"gps": track, "orientation": orientation}
    for topic, columns in topics.items():
        if columns:
            _thin(columns, TOPICS[topic].rates_hz or (0, np.inf))
            columns["line"] = np.arange(len(columns.pop("boot_ns")), dtype=np.int32)
    return NavigationLog.of(topics)


def resampled(columns: Columns, boot_ns: np.ndarray) -> Columns:
    """Other readings at these times: NaN where none of them is within half a second."""
    order = np.argsort(columns["boot_ns"], kind="stable")
    if not len(known_ns := columns["boot_ns"][order]):
        return {}
    after = known_ns.searchsorted(boot_ns).clip(max=len(known_ns) - 1)
    near = np.minimum(abs(known_ns[after] - boot_ns), abs(known_ns[after - 1] - boot_ns)) < SECOND_NS // 2
    return {
        key: np.where(near, np.interp(boot_ns, known_ns, column[order]), np.nan)
        for key, column in columns.items()
        if key != "boot_ns"
    }


def _drop_damaged(columns: Columns) -> int:
    """Leaves the readings in order. Returns how many are dropped."""
    if not (count := len(columns["boot_ns"])):
        return 0
    sound = np.ones(count, bool)
    for key, column in columns.items():
        if key in _LIMITS:
            sound &= abs(column) <= _LIMITS[key]
        elif key in _OPTIONAL_LIMITS:
            usable = (abs(column) <= _OPTIONAL_LIMITS[key]) & ((column > 0) | (key in VELOCITY))
            columns[key] = np.where(usable, column, np.nan)
        elif key in ("boot_ns", "t_ns"):
            usual_ns = np.sort(sliding_window_view(np.pad(column, 2, "reflect"), 5))[:, 2]
            sound &= (column >= 0) & (abs(column - usual_ns) < _STRAY_NS)
    rows = np.flatnonzero(sound)
    keep(columns, rows[np.unique(columns["boot_ns"][rows], return_index=True)[1]])
    return count - len(rows)


def _fit_clock(fixes: Columns, note: Callable[[str], None]) -> Callable[[np.ndarray], np.ndarray]:
    """From the boot clock to UTC. A receiver steps when it hears the leap seconds, so its last time holds."""
    offsets_ns = fixes["t_ns"] - fixes["boot_ns"]
    last_ns = int(np.sort(offsets_ns[-25:])[len(offsets_ns[-25:]) // 2])
    boot_s, offsets_s = fixes["boot_ns"] / 1e9, (offsets_ns - last_ns) / 1e9
    steady = abs(offsets_s) < _STEP_S
    at_s, offset_s = _medians(boot_s[steady], offsets_s[steady])
    drift = np.polyfit(at_s, offset_s, 1)[0] if np.ptp(at_s) > _LEAST_DRIFT_SPAN_S else 0.0
    at_boot_s = np.median(offset_s - drift * at_s)

    def to_utc_ns(boot_ns: np.ndarray) -> np.ndarray:
        return boot_ns + last_ns + np.rint(1e9 * at_boot_s + drift * boot_ns).astype(np.int64)

    if steady.mean() < 0.95:
        note(f"the receiver's time steps by {np.median(offsets_s[~steady]):.1f} s, and its last is trusted")
        fixes["t_ns"] = np.where(steady, fixes["t_ns"], to_utc_ns(fixes["boot_ns"]))
    return to_utc_ns


def _geoid_m(
    fixes: Columns, boot_ns: np.ndarray, typed_m: float | None, note: Callable[[str], None]
) -> np.ndarray | float:
    """The receiver's is followed along the flight, as a median of each part of it."""
    stated_m = fixes.get("geoid_m", np.empty(0))
    if not len(known := np.flatnonzero(abs(stated_m) < 200)):
        return geoid_m(None, typed_m, note)
    at_ns, medians_m = _medians(fixes["boot_ns"][known], stated_m[known])
    return np.interp(boot_ns, at_ns, [geoid_m(each, typed_m, note) for each in medians_m.tolist()])


def _medians(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(2, parts): the times' and the values', in some equal parts."""
    parts = np.array_split(np.stack([times, values]), min(_FIT_PARTS, len(times)), axis=1)
    return np.transpose([np.median(part, axis=1) for part in parts])


def _seconds(columns: Columns, span_ns: tuple[int, int] | None) -> int:
    """How many of the span's seconds have a reading."""
    t_ns, (first_ns, last_ns) = columns["t_ns"], span_ns or (0, 2**62)
    return len(np.unique(t_ns[(first_ns <= t_ns) & (t_ns <= last_ns)] // SECOND_NS))


def _thin(columns: Columns, rates_hz: tuple[float, float]) -> None:
    """To no more than about the protocol's greatest rate, by taking every so many."""
    if len(steps_ns := np.diff(columns["boot_ns"])):
        every = int(np.ceil(0.95 * SECOND_NS / rates_hz[1] / np.median(steps_ns)))
        keep(columns, np.arange(0, len(steps_ns) + 1, every))
