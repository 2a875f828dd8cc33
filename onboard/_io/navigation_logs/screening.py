"""Makes a log's fixes one receiver's path: in order, each at its own time, and none held over.

Each step changes nothing in a log that has not its fault, and says what it does to one that has.
"""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from onboard._errors import OnboardError
from onboard._io.navigation_logs.readings import Columns, keep
from onboard.wire._messages import SECOND_NS

_DEGREE_M = 111_200.0  # steps are only compared with one another, so a sphere will do
_MOVING_MPS = 3.0
_LEAST_SEPARATION_M = 1.0  # two antennas that are nearer are not told from one receiver's noise
_LEAST_CHANGES = 8  # from one receiver to the other, to be sure of them
_RIVAL_ROWS = 50  # the slower of two receivers is seen if it has a fix among so many
_MOST_AT_ONE_TIME = 3  # receivers; more fixes than this share a time because it was rounded
_OWN_LOG = "to use another, give it a log of its own"


def screen_readings(path: Path, topic: str, columns: Columns, notes: list[str]) -> None:
    """Put the readings of any sensor but the receiver in order, one to a time."""
    _sort(columns)
    count = len(columns["t_ns"])
    _first_of_each_time(columns)
    if repeats := count - len(columns["t_ns"]):
        notes.append(f"{path.name}: {repeats} {topic} readings that repeat a time are left out")


def screen_fixes(path: Path, fixes: Columns, receiver: np.ndarray | None, notes: list[str]) -> None:
    """`receiver` numbers each fix's source, if a column names it."""
    if receiver is not None:
        receiver = receiver[np.argsort(fixes["t_ns"], kind="stable")]
    _sort(fixes)
    if receiver is not None and (count := _keep_named_receiver(fixes, receiver)):
        notes.append(
            f"{path.name} names {count} receivers, and only that of line {fixes['line'][0]} is used: "
            f"{_OWN_LOG}"
        )
    if held := _drop_held(fixes):
        notes.append(
            f"{path.name}: {held:,} rows that repeat the last position in flight are left out. If the logger "
            "stamps them itself, its times are late: log each fix once, with the receiver's time"
        )
    if moved := _mend_whole_seconds(fixes):
        notes.append(
            f"{path.name}: its whole seconds repeat and skip, so {moved:,} fixes are given the second that "
            "their positions show. All may still be a second off: check the image against a landmark"
        )
    _refuse_rounded_times(path, fixes)
    if separation_m := _keep_one_track(fixes):
        notes.append(
            f"{path.name}: its fixes alternate between two tracks {separation_m:.3g} m apart, as two "
            f"receivers' do, and only one is used: {_OWN_LOG}"
        )
    count = len(fixes["t_ns"])
    if (clashes := _first_of_each_time(fixes)) > max(count / 10, 1):
        notes.append(
            f"{path.name}: {clashes:,} fixes share their time with another, as two receivers' do, and only "
            f"the first of each time is used: {_OWN_LOG}"
        )
    elif repeats := count - len(fixes["t_ns"]):
        notes.append(f"{path.name}: {repeats} readings that repeat a time are left out")


def _sort(columns: Columns) -> None:
    if np.any(np.diff(columns["t_ns"]) < 0):
        keep(columns, np.argsort(columns["t_ns"], kind="stable"))


def _first_of_each_time(columns: Columns) -> int:
    """Returns how many of the others differed from the row before them."""
    later = np.flatnonzero(np.diff(columns["t_ns"]) == 0) + 1
    differs = np.zeros(len(later), bool)
    for key in columns.keys() - {"line"}:
        one, two = columns[key][later - 1], columns[key][later]
        differs |= (one != two) & ~(np.isnan(one) & np.isnan(two))
    if len(later):
        keep(columns, np.delete(np.arange(len(columns["t_ns"])), later))
    return int(differs.sum())


def _steps_m(fixes: Columns) -> np.ndarray:
    """From each fix to the next, (fixes − 1, 3), east, north and up."""
    lat_deg = fixes["lat_deg"]
    steps_m = np.empty((max(len(lat_deg) - 1, 0), 3), np.float32)
    steps_m[:, 0] = (
        ((np.diff(fixes["lon_deg"]) + 180) % 360 - 180) * np.cos(np.radians(lat_deg[1:])) * _DEGREE_M
    )
    steps_m[:, 1], steps_m[:, 2] = np.diff(lat_deg) * _DEGREE_M, np.diff(fixes["height_m"])
    return steps_m


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _windows(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value with those on both sides of it, along a new last axis."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return sliding_window_view(padded, 2 * reach + 1, axis=0)


def _rounding_m(fixes: Columns) -> float:
    """How far rounding to the log's last decimal can move a step."""
    some_deg = np.concatenate([fixes["lat_deg"][:200], fixes["lon_deg"][:200]])
    decimals = next((n for n in range(7) if np.allclose(some_deg, some_deg.round(n), 0, 1e-11)), 7)
    return 1.5 * _DEGREE_M / 10**decimals


def _preferred(fixes: Columns, receiver: np.ndarray) -> np.ndarray:
    """The rows of the best receiver: one that moves, then one that lasts, then the one with most fixes."""
    merits = []
    for each in receiver[np.sort(np.unique(receiver, return_index=True)[1])]:
        own = receiver == each
        extent_m = _DEGREE_M * max(np.ptp(fixes["lat_deg"][own]), np.ptp(fixes["lon_deg"][own]))
        covered_ns = np.minimum(np.diff(fixes["t_ns"][own]), 2 * SECOND_NS).sum()
        merits.append((each, extent_m, covered_ns, own.sum()))
    for index, share in ((1, 0.2), (2, 0.8), (3, 0.9)):
        best = max(merit[index] for merit in merits)
        merits = [merit for merit in merits if merit[index] >= share * best]
    return receiver == merits[0][0]


def _keep_named_receiver(fixes: Columns, receiver: np.ndarray) -> int:
    """Returns how many there were, or 0 if one only took over from another."""
    counts = np.bincount(receiver)
    changes = np.count_nonzero(np.diff(receiver))
    if changes < max(_LEAST_CHANGES, (counts.sum() - counts.max(initial=0)) / 4):
        return 0
    keep(fixes, _preferred(fixes, receiver))
    return int(np.count_nonzero(counts))


def _drop_held(fixes: Columns) -> int:
    """Drop the rows that repeat a position while the aircraft moves on. Returns their number."""
    t_ns = fixes["t_ns"]
    held = (np.diff(fixes["lat_deg"]) == 0) & (np.diff(fixes["lon_deg"]) == 0)
    if not np.any(held & (np.diff(t_ns) > 0)) or held.all():
        return 0
    starts = np.flatnonzero(np.r_[True, ~held])
    lengths, onward_m = np.diff(starts, append=len(t_ns)), _length(_steps_m(fixes)[~held, :2])
    moving = onward_m > np.maximum(_MOVING_MPS * np.diff(t_ns[starts]) / 1e9, _rounding_m(fixes))
    dropped = np.r_[False, held] & np.repeat(np.r_[moving, moving[-1]], lengths)
    # The first row read may itself be a repeat.
    dropped[0] = moving[0] and lengths[0] < lengths[1] and lengths[1:4].min() > 1
    keep(fixes, ~dropped)
    return int(dropped.sum())


def _advances_evenly(steps_m: np.ndarray, clashing: np.ndarray) -> bool:
    """Whether the fixes that share a time lie a whole step apart, as one receiver's successive ones do."""
    rows = np.flatnonzero(clashing[1:]) + 1
    change_m = _length(steps_m[rows] - steps_m[rows - 1])
    return bool(len(rows) and np.median(change_m) < 0.3 * np.median(_length(steps_m[rows])))


def _mend_whole_seconds(fixes: Columns) -> int:
    """A logger of about 1 Hz that writes whole seconds gives some rows their neighbour's second.

    The distance flown shows how many seconds truly lie between two rows. Returns how many were moved.
    """
    t_ns = fixes["t_ns"]
    if len(t_ns) < 5 or np.any((t_ns - t_ns[0]) % SECOND_NS):
        return 0
    stamped, steps_m = np.diff(t_ns) // SECOND_NS, _steps_m(fixes)
    step_m = _length(steps_m[:, :2])
    clashing = (stamped == 0) & (step_m > _MOVING_MPS)
    if not (_advances_evenly(steps_m, clashing) and stamped[stamped <= 2].mean() > 0.8):
        return 0
    second_m = np.median(_windows(step_m, 4), axis=-1)
    flown = np.rint(step_m / np.maximum(second_m, _MOVING_MPS)).astype(int)
    usable = (second_m > _MOVING_MPS) & (stamped <= 3) & (abs(flown - stamped) <= 2)
    ahead = np.r_[0, np.cumsum(np.where(usable, stamped - flown, 0))]
    # Cutting off the fraction only makes a time early, so of two rival seconds the later is the truer.
    near = np.sort(_windows(ahead.astype(np.int32), 10), axis=-1)
    usual = np.where(near[:, -1] - near[:, 0] > 1, near[:, 10], near[:, 15])
    fixes["t_ns"] = t_ns - (ahead - usual) * SECOND_NS
    _sort(fixes)
    return int(np.count_nonzero(ahead - usual))


def _refuse_rounded_times(path: Path, fixes: Columns) -> None:
    t_ns = fixes["t_ns"]
    if not (clashing := np.diff(t_ns) == 0).any():
        return
    steps_m = _steps_m(fixes)
    clashing &= steps_m.any(axis=1)
    if clashing.sum() > max(len(t_ns) / 10, 1) and (
        clashing.sum() > (_MOST_AT_ONE_TIME - 1) * len(np.unique(t_ns)) or _advances_evenly(steps_m, clashing)
    ):
        raise OnboardError(
            f"{path}: {clashing.sum()} different readings share their time with another, so the times have "
            "lost digits, as a spreadsheet makes them do; save them in full"
        )


def _keep_one_track(fixes: Columns) -> float:
    """Two receivers' fixes jump to and fro by one vector, where noise jumps by any.

    Returns that vector's length, or 0 if there is one track.
    """
    if len(fixes["t_ns"]) <= _LEAST_CHANGES:
        return 0.0
    jumps_m, step_s = _steps_m(fixes), (np.diff(fixes["t_ns"]) / 1e9).astype(np.float32)
    weights = np.r_[1:9, 7:0:-1].astype(np.float32)  # a triangle, over which the jumps cancel

    def around(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, weights)[7:-7]

    share = step_s / np.maximum(around(step_s), 1e-9)
    for axis in jumps_m.T:
        axis -= around(axis) * share
    size_m, least_m = _length(jumps_m), max(_LEAST_SEPARATION_M, _rounding_m(fixes))
    if np.count_nonzero(size_m > least_m) < _LEAST_CHANGES:
        return 0.0
    # Nearer the lesser of the largest jumps before and after, since the two may be drawing apart.
    beside_m = sliding_window_view(np.pad(size_m, _RIVAL_ROWS), _RIVAL_ROWS + 1).max(axis=-1)
    before_m, after_m = beside_m[:-_RIVAL_ROWS], beside_m[_RIVAL_ROWS:]
    largest_m = np.maximum(np.minimum(before_m, after_m), np.maximum(before_m, after_m) / 3)
    rows = np.flatnonzero(size_m > np.maximum(largest_m / 2, least_m))
    if len(rows) < _LEAST_CHANGES:
        return 0.0
    returns = _length(jumps_m[rows[1:]] + jumps_m[rows[:-1]]) < 0.5 * size_m[rows[1:]]
    others = np.delete(np.arange(rows[0], rows[-1] + 1), rows - rows[0])
    if (
        returns.mean() < 0.85
        or np.sum(size_m[others] > np.maximum(largest_m[others], least_m) / 3) > len(others) / 4
    ):
        return 0.0
    changes = np.zeros(len(fixes["t_ns"]), np.int8)
    changes[rows + 1] = np.r_[True, np.einsum("ij,ij->i", jumps_m[rows[1:]], jumps_m[rows[:-1]]) < 0]
    keep(fixes, _preferred(fixes, np.bitwise_xor.accumulate(changes)))
    return float(np.median(size_m[rows]))
