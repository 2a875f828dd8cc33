"""The recent rows of one channel, ready to be summed, and where the beam pointed during each."""

import math
from collections import deque
from typing import Any

import msgspec
import numpy as np

from onboard._errors import OnboardError
from onboard._geometry.beam import antenna_axis, elevation_axes
from onboard._kernels import tables as t
from onboard._stages.base import Context
from onboard._stages.decimator import Decimator, Rows
from onboard._stages.items import Prefiltered, Sensor
from onboard._stages.synthesis.plan import LEAST_OBLIQUITY, Plan, upsampling_taps

_MOST_BYTES = 4 << 30
_SOUND_WEIGHT = 0.9
_AIM = slice(t.ROW_HEADING, t.ROW_COLUMNS)  # the columns that are interpolated between blocks


class History:
    """Long enough for the part of an aperture that passes before it is placed.

    Attributes:
        samples: The back end's ring.
        rows: The kernels' table of the rows in the ring, oldest first.
        times: For each row, `t_ns`, `last_pulse_ns` and `sent_ns`.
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
            raise OnboardError(f"{plan.resolution_m:.3g} m needs {size / 1e9:.0f} GB of echoes at once")
        focus = context.backend.load("focus")
        self.samples = focus.Samples(self._slots, max(plan.bands, 1), sensor.gates, upsampling_taps(sensor))
        self.rows, self.times = np.empty((0, t.ROW_COLUMNS)), np.empty((0, 3), np.int64)
        self._spacing_m = spacing_m
        self._memory = context.backend.load("memory")
        self._bank: Decimator | None = None
        self._next_first: int | None = None
        self._stored = 0
        self._fresh: list[tuple[Rows, Prefiltered, bool]] = []  # each with whether it follows a break
        self._broken = True
        self._aims: deque[tuple[int, np.ndarray]] = deque(maxlen=64)
        self._marks: deque[tuple[float, float, str]] = deque(maxlen=512)  # odometer from, to; the flag
        self._centroid_gates = np.linspace(0, sensor.gates - 1, t.CENTROIDS).round().astype(int)

    @property
    def odometer_m(self) -> float:
        return float(self.rows[-1, t.ROW_ODOMETER_M])

    def add(self, block: Prefiltered) -> None:
        """Take a block that has a pose and a beam. Its samples are copied at once; `update` lists them."""
        assert block.pose is not None and block.beam is not None and block.position_m is not None
        pose, beam, sensor = block.pose, block.beam, self._sensor
        speed_mps = math.hypot(*pose.velocity_mps)
        aim = np.concatenate(
            [
                pose.velocity_mps / speed_mps,
                antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes,
                elevation_axes(pose, beam.pitch_rad, beam.yaw_rad, sensor.el_boresight_rad).ravel(),
                beam.centroid_hz[self._centroid_gates] * (sensor.wavelength_m / 2 / speed_mps),
            ]
        )
        self._aims.append((pose.t_ns, aim))
        if block.first != self._next_first:
            self._bank, self._broken = None, True
        self._next_first = block.first + block.rows
        if not block.rows:
            return
        data = self._memory.to_device(block.data)
        rows = Rows(block.t_ns, block.last_pulse_ns, block.sent_ns, block.weight, block.position_m, data)
        if self._plan.bands:
            self._bank = self._bank or Decimator(self._context, sensor.gates, self._plan.bands)
            rate_hz = 2 * speed_mps * self._plan.row_rad / sensor.wavelength_m
            rows = self._bank.push(rows, beam.centroid_hz, rate_hz, self._allocate)
        if len(rows.t_ns):
            self.samples.put(rows.data, self._stored % self._slots)
            self._stored += len(rows.t_ns)
            rows.data = None
            self._fresh.append((rows, msgspec.structs.replace(block, data=None), self._broken))
            self._broken = False

    def _allocate(self, rows: int, gates: int) -> Any:
        return self._memory.empty((rows, gates), np.complex64)

    def update(self) -> bool:
        """Bring the tables up to date. Returns whether there are new rows."""
        if not self._fresh:
            return False
        fresh, self._fresh = self._fresh, []
        times = np.concatenate([np.stack([r.t_ns, r.last_pulse_ns, r.sent_ns], 1) for r, _, _ in fresh])
        table = np.empty((len(times), t.ROW_COLUMNS))
        table[:, t.ROW_SLOT] = np.arange(self._stored - len(table), self._stored) % self._slots
        table[:, _AIM] = self._aim_at(times[:, 0])
        before_ns = self.times[-1, 0] if len(self.times) else times[0, 0]
        dt_s, odometer_m = (
            np.diff(times[:, 0], prepend=before_ns) * 1e-9,
            self.odometer_m if len(self.rows) else 0.0,
        )
        start = 0
        for rows, block, broken in fresh:
            part = slice(start, start + len(rows.t_ns))
            odometer_m = self._describe(table[part], rows, block, dt_s[part], odometer_m, broken)
            start = part.stop
        self.rows = np.concatenate([self.rows, table])[-self._slots :]
        self.times = np.concatenate([self.times, times])[-self._slots :]
        return True

    def _describe(
        self,
        table: np.ndarray,
        rows: Rows,
        block: Prefiltered,
        dt_s: np.ndarray,
        before_m: float,
        broken: bool,
    ) -> float:
        assert block.pose is not None and block.beam is not None
        flown_m = dt_s * math.hypot(*block.pose.velocity_mps)
        table[:, t.ROW_ODOMETER_M] = before_m + np.cumsum(flown_m)
        table[:, t.ROW_SPACING_M] = np.minimum(flown_m, 4 * self._spacing_m)
        table[:, t.ROW_WEIGHT] = rows.weight
        table[:, t.ROW_NEAREST] = block.whole_gates[0] * t.UPSAMPLE
        table[:, t.ROW_FURTHEST] = (block.whole_gates[1] - 1) * t.UPSAMPLE
        table[:, t.ROW_POSITION_M : t.ROW_POSITION_M + 3] = rows.position_m
        if broken:
            table[0, t.ROW_SPACING_M] = self._spacing_m
        after_m = float(table[-1, t.ROW_ODOMETER_M])
        warmed_up = before_m > 8 * self._spacing_m  # the filters' first rows are faint, with nothing lost
        if warmed_up and (broken or rows.weight.min() < _SOUND_WEIGHT):
            self._mark(before_m, after_m, "gap")
        if block.pose.coasting or not block.beam.measured:
            self._mark(before_m, after_m, "coasting")
        return after_m

    def _aim_at(self, t_ns: np.ndarray) -> np.ndarray:
        while len(self._aims) > 2 and self._aims[1][0] <= t_ns[0]:
            self._aims.popleft()
        known_ns, aims = (np.array(column) for column in zip(*self._aims, strict=True))
        place = np.interp(t_ns - known_ns[0], known_ns - known_ns[0], np.arange(len(aims)))
        below = place.astype(int)
        return aims[below] + (place - below)[:, None] * (
            aims[np.minimum(below + 1, len(aims) - 1)] - aims[below]
        )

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
