"""The recent rows of one channel, ready to be summed, and where the beam pointed during each."""

import math
from collections import deque
from typing import Any

import numpy as np
from numba import boolean, float32, float64, int64

from onboard._geometry.beam import antenna_axis, elevation_axes
from onboard._geometry.pose import Pose
from onboard._kernels import tables as t
from onboard._kernels.cpu.jit import given, kernel, written
from onboard._stages.prefilter.decimator import Decimator, Rows
from onboard._stages.synthesis.plan import LEAST_OBLIQUITY, Plan, upsampling_taps
from onboard.pipeline import Beam, PrefilteredBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.pipeline._builtin import Context

_MOST_BYTES = 4 << 30
_SOUND_WEIGHT = 0.9
_AIMS = 64  # kept, of the beam's directions; one is noted for each two blocks


class TooLarge(Exception):
    """One look's echoes would take too much memory."""


class History:
    """Long enough for the part of an aperture that passes before it is placed.

    Attributes:
        samples: The back end's ring.
        rows: The kernels' table of the rows in the ring, oldest first.
        times: For each row, `t_ns`, `last_pulse_ns` and `sent_ns`.
        odometer_m: The distance flown, at the last of them.
        threads: For the kernels that make and read the samples.
    """

    def __init__(self, context: Context, sensor: Sensor, plan: Plan, step_m: float) -> None:
        """`step_m` is the furthest that the aircraft flies between two rounds of synthesis."""
        self._context, self._sensor, self._plan = context, sensor, plan
        far_m, spacing_m = (
            sensor.near_m + sensor.gates * sensor.gate_m,
            sensor.wavelength_m / 2 / plan.row_rad,
        )
        span_m = 1.15 * plan.look_back_rad * far_m / LEAST_OBLIQUITY + 4 * step_m
        self._slots = math.ceil(span_m / spacing_m) + 16
        size = self._slots * max(plan.bands, 1) * sensor.gates * t.UPSAMPLE * 8
        if size > _MOST_BYTES:
            raise TooLarge(f"{plan.resolution_m:.3g} m needs {size / 1e9:.0f} GB of echoes at once")
        focus = context.backend.focus
        self.samples = focus.Samples(self._slots, max(plan.bands, 1), sensor.gates, upsampling_taps(sensor))
        # Twice the room needed, so that the tables seldom have to be moved back.
        self._rows, self._times = (
            np.zeros((2 * self._slots, t.ROW_COLUMNS)),
            np.zeros((2 * self._slots, 3), np.int64),
        )
        self._listed = self._aimed = 0  # rows in the tables, and those of them that have their aim
        self.rows, self.times, self.odometer_m = self._rows[:0], self._times[:0], 0.0
        self._spacing_m = spacing_m
        # A bank means a wide beam, whose synthesis is more work than all the other stages together.
        self.threads = context.settings.threads or max(context.threads, 2 if plan.bands else 1)
        self._memory = context.backend.memory
        self._bank: Decimator | None = None
        self._next_first: int | None = None
        self._stored = 0
        self._broken = True
        self._aim_ns, self._aims = np.zeros(_AIMS, np.int64), np.zeros((_AIMS, t.ROW_COLUMNS - t.ROW_HEADING))
        self._aim_count = 0
        self._marks: deque[tuple[float, float, str]] = deque(maxlen=512)  # odometer from, to; the flag
        self._centroid_gates = np.linspace(0, sensor.gates - 1, t.CENTROIDS).round().astype(int)

    def add(self, block: PrefilteredBlock) -> None:
        """Take a block that has a pose and a beam. Its samples are copied at once; `update` shows them."""
        assert block.pose is not None and block.beam is not None and block.position_m is not None
        speed_mps = math.hypot(*block.pose.velocity_mps.tolist())
        if not self._aim_count or _period(block.pose.t_ns) != _period(
            self._aim_ns[(self._aim_count - 1) % _AIMS]
        ):
            self._note_aim(block.pose, block.beam, speed_mps)
        if block.first != self._next_first:
            self._bank, self._broken = None, True
        self._next_first = block.first + block.rows
        if not block.rows:
            return
        data = self._memory.to_device(block.data[0])
        rows = Rows(block.t_ns, block.last_pulse_ns, block.sent_ns, block.weight, block.position_m, data)
        if self._plan.bands:
            self._bank = self._bank or Decimator(
                self._context.backend, self.threads, self._sensor.gates, self._plan.bands
            )
            rate_hz = 2 * speed_mps * self._plan.row_rad / self._sensor.wavelength_m
            rows = self._bank.push(rows, block.beam.centroid_hz, rate_hz, self._allocate)
        if len(rows.t_ns):
            self.samples.put(rows.data, self._stored % self._slots)
            self._list(rows, block, speed_mps)

    def update(self) -> bool:
        """Bring the attributes up to date. Returns whether there are new rows."""
        if self._aimed == self._listed:
            return False
        new, held = slice(self._aimed, self._listed), slice(max(self._listed - self._slots, 0), self._listed)
        _interpolate_aims(self._aim_ns, self._aims, self._aim_count, self._times[new], self._rows[new])
        self.rows, self.times, self._aimed = self._rows[held], self._times[held], self._listed
        self.odometer_m = float(self.rows[-1, t.ROW_ODOMETER_M])
        return True

    def _allocate(self, rows: int, gates: int) -> Any:
        return self._memory.empty((rows, gates), np.complex64)

    def _note_aim(self, pose: Pose, beam: Beam, speed_mps: float) -> None:
        at, self._aim_count = self._aim_count % _AIMS, self._aim_count + 1
        self._aim_ns[at] = pose.t_ns
        parts = (
            pose.velocity_mps / speed_mps,
            antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes,
            elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, self._sensor.el_boresight_rad).ravel(),
            beam.centroid_hz[self._centroid_gates] * (self._sensor.wavelength_m / 2 / speed_mps),
        )
        np.concatenate(parts, out=self._aims[at])

    def _list(self, rows: Rows, block: PrefilteredBlock, speed_mps: float) -> None:
        assert block.pose is not None and block.beam is not None
        count = len(rows.t_ns)
        if self._listed + count > len(self._rows):
            self._make_room(count)
        before_m, after_m, faintest = _describe(
            *(rows.t_ns, rows.last_pulse_ns, rows.sent_ns, rows.weight, rows.position_m, *block.whole_gates),
            *(speed_mps, self._spacing_m, self._broken, self._stored, self._slots),
            *(self._rows, self._times, self._listed),
        )
        warmed_up = before_m > 8 * self._spacing_m  # the filters' first rows are faint, with nothing lost
        if warmed_up and (self._broken or faintest < _SOUND_WEIGHT):
            self._mark(before_m, after_m, "gap")
        if block.pose.coasting or not block.beam.measured:
            self._mark(before_m, after_m, "coasting")
        self._stored, self._listed, self._broken = self._stored + count, self._listed + count, False

    def _make_room(self, count: int) -> None:
        gone = max(self._listed - self._slots, 0)
        room = [(0, self._slots + count), (0, 0)]
        self._rows = np.pad(self._rows[gone : self._listed], room)
        self._times = np.pad(self._times[gone : self._listed], room)
        self._listed, self._aimed = self._listed - gone, max(self._aimed - gone, 0)

    def _mark(self, from_m: float, to_m: float, flag: str) -> None:
        for back in range(1, min(len(self._marks), 2) + 1):
            if self._marks[-back][1:] == (from_m, flag):
                self._marks[-back] = (self._marks[-back][0], to_m, flag)
                return
        self._marks.append((from_m, to_m, flag))

    def flags(self, from_m: float, to_m: float) -> list[str]:
        """What was amiss over a stretch of the odometer."""
        return sorted({flag for start_m, stop_m, flag in self._marks if start_m < to_m and stop_m > from_m})

    def last_pulse(self, odometer_m: float) -> tuple[int, int]:
        """`last_pulse_ns` and `sent_ns` of the last row before a reading of the odometer."""
        row = max(int(np.searchsorted(self.rows[:, t.ROW_ODOMETER_M], odometer_m)) - 1, 0)
        return int(self.times[row, 1]), int(self.times[row, 2])

    def time_ns(self, odometer_m: float) -> int:
        """When the odometer read so, at the recent speed."""
        flown_m = max(self.odometer_m - self.rows[0, t.ROW_ODOMETER_M], 1e-9)
        last_ns, ns_per_m = int(self.times[-1, 0]), int(self.times[-1, 0] - self.times[0, 0]) / flown_m
        return last_ns - round(max(self.odometer_m - odometer_m, 0) * ns_per_m)


def _period(t_ns: int) -> int:
    """It changes at the blocks that can start a round of synthesis."""
    return (int(t_ns) + BLOCK_NS) // (2 * BLOCK_NS)


@kernel(
    *(given(int64), given(int64), given(int64), given(float32), given(float64, 2), int64, int64),
    *(float64, float64, boolean, int64, int64, written(float64, 2), written(int64, 2), int64),
)
def _describe(
    t_ns: np.ndarray,
    last_pulse_ns: np.ndarray,
    sent_ns: np.ndarray,
    weight: np.ndarray,
    position_m: np.ndarray,
    first_gate: int,
    end_gate: int,
    speed_mps: float,
    spacing_m: float,
    broken: bool,
    stored: int,
    slots: int,
    rows: np.ndarray,
    times: np.ndarray,
    listed: int,
) -> tuple[float, float, float]:
    """List rows, all but their aim. Returns the odometer before and after them, and their least weight."""
    before_m = odometer_m = rows[listed - 1, t.ROW_ODOMETER_M] if listed else 0.0
    for n in range(len(t_ns)):
        at, row = listed + n, rows[listed + n]
        flown_m = (t_ns[n] - times[at - 1, 0]) * 1e-9 * speed_mps if at else 0.0
        odometer_m += flown_m
        times[at, 0], times[at, 1], times[at, 2] = t_ns[n], last_pulse_ns[n], sent_ns[n]
        row[t.ROW_ODOMETER_M], row[t.ROW_WEIGHT], row[t.ROW_SLOT] = (
            odometer_m,
            weight[n],
            (stored + n) % slots,
        )
        row[t.ROW_SPACING_M] = spacing_m if broken and not n else min(flown_m, 4 * spacing_m)
        row[t.ROW_NEAREST], row[t.ROW_FURTHEST] = first_gate * t.UPSAMPLE, (end_gate - 1) * t.UPSAMPLE
        for k in range(3):
            row[t.ROW_POSITION_M + k] = position_m[n, k]
    return before_m, odometer_m, weight.min()


@kernel(given(int64), given(float64, 2), int64, given(int64, 2), written(float64, 2))
def _interpolate_aims(
    aim_ns: np.ndarray, aims: np.ndarray, count: int, times: np.ndarray, rows: np.ndarray
) -> None:
    """Fill in rows' columns from the heading on, from a ring that has been given `count` aims."""
    for n in range(len(rows)):
        number = count - 1
        while number > max(count - _AIMS, 0) and aim_ns[number % _AIMS] > times[n, 0]:
            number -= 1
        before, after = number % _AIMS, min(number + 1, count - 1) % _AIMS
        share = max(times[n, 0] - aim_ns[before], 0) / max(aim_ns[after] - aim_ns[before], 1)
        for k in range(aims.shape[1]):
            rows[n, t.ROW_HEADING + k] = aims[before, k] + share * (aims[after, k] - aims[before, k])
