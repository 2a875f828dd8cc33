"""The records of one channel's recent pulses: where each was sent from, and where the beam pointed."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float32, float64, from_dtype, int64

from onboard._geometry.beam import antenna_axis
from onboard._geometry.pose import Pose
from onboard._kernels.cpu.jit import given, inline, kernel, written
from onboard._kernels.cpu.projection import dot
from onboard._kernels.focus import PULSE, UPSAMPLE
from onboard._kernels.memory import DeviceArray
from onboard._navigation.fix_screen import DRIFT_MPS
from onboard._stages.imaging.limits import ring_slots
from onboard._stages.imaging.passband import WIDE_BEAM_RAD
from onboard._stages.imaging.plan import ImagingPlan, upsampling_taps
from onboard._stages.imaging.swath import elevation_axes
from onboard.pipeline import Beam, PrefilteredBlock, Sensor
from onboard.pipeline._blocks import BLOCK_NS
from onboard.wire._quality import MARKS

_WHOLE_WEIGHT = 0.9  # a pulse with less marks a gap
_LEAST_ONWARD = 0.4  # of the speed, that counts as distance flown
_POINTINGS = 64  # how many of the beam's directions are kept; one is noted for each two blocks
_PULSE = from_dtype(PULSE)


class StoreStep(NamedTuple):
    """Put `data` (pulses, gates) in a buffer's rings from `slot` on."""

    buffer: "PulseRingBuffer"
    data: DeviceArray
    slot: int


class PulseRingBuffer:
    """It is long enough for the looks that are summed together, and for what passes before they are placed.

    Attributes:
        shape: The slots and gates of a ring of samples.
        rings: For each ring, whether it serves the images that are factorised or those that are not.
        pulses: The `PULSE` records of the pulses in the ring, oldest first.
        along_track_m: The distance flown, at the last of them.
        aimed: That last pulse alone, with the directions by which apertures are placed.
        newest_m: That at the newest pulse, even before `update`.
        has_gap: Whether pulses were missing from the last block, or just before it.
    """

    def __init__(self, sensor: Sensor, plans: list[ImagingPlan], step_m: float) -> None:
        """The first plan has the longest aperture. The aircraft flies `step_m` between two batches."""
        self.sensor, plan, self.upsampling_taps = sensor, plans[0], upsampling_taps(sensor)
        self.rings = {each.factorised for each in plans}
        self._spacing_m, self._slots = (
            sensor.wavelength_m / 2 / plan.prf_rad,
            ring_slots(sensor, plan, step_m),
        )
        self.shape = self._slots, sensor.gates
        self._records = np.zeros(2 * self._slots, PULSE)  # with room, so that they are seldom moved back
        self._listed = self._pointed = 0  # how many records are filled in, and how many have their pointing
        self.pulses, self.along_track_m = self._records[:0], 0.0
        self.aimed, self.has_gap = self.pulses, False
        self._set_off_m, self._filtered = 0.0, False
        self._onward: np.ndarray | None = None
        self.newest_m = 0.0
        self._next_first: int | None = None
        self._next_slot, self._broken = 0, True
        self._pointings, self._pointing_count, self._period = np.zeros(_POINTINGS, PULSE), 0, math.nan
        self._marks: deque[tuple[float, float, str]] = deque(maxlen=512)  # along the track from, to; the flag

    def add(self, block: PrefilteredBlock) -> StoreStep | None:
        """Take a block that has a pose and a beam. Its pulses show at the next `update`."""
        assert block.pose is not None and block.beam is not None and block.position_m is not None
        velocity_mps = block.pose.velocity_mps
        speed_mps = math.hypot(*velocity_mps.tolist())
        if self._onward is not None:
            speed_mps = max(float(velocity_mps @ self._onward), _LEAST_ONWARD * speed_mps)
        period = (block.pose.t_ns + BLOCK_NS) // (2 * BLOCK_NS)  # changes at blocks that can start a round
        if period != self._period:
            self._period = period
            self._note_pointing(block.pose, block.beam, speed_mps)
        self._broken |= block.first != self._next_first
        self._next_first, self.has_gap = block.first + block.rows, False
        if not block.rows:
            return None
        step = StoreStep(self, block.data[0], self._next_slot)
        self._record(block, velocity_mps, speed_mps, block.pose.coasting or not block.beam.measured)
        return step

    def update(self, is_round: bool = True) -> bool:
        """Bring `pulses` and `along_track_m` up to date. Returns whether any came since the last round.

        Between rounds, the newest pulses' pointing is provisional, and leaves no trace.
        """
        if self._pointed == self._listed:
            return False
        _interpolate_pointing(
            self._pointings, self._pointing_count, self._records[self._pointed : self._listed]
        )
        self.pulses = self._records[: self._listed][-self._slots :]
        self._pointed = self._listed if is_round else self._pointed
        self.along_track_m = float(self.pulses[-1]["along_track_m"])
        self.aimed = self.pulses[-1:]
        return True

    def aim(self, pose: Pose, beam: Beam) -> None:
        """Until the next `update`, place apertures by these directions in place of the true ones.

        From now on, the distance flown counts only what turns the line of sight of that beam. So a sway does
        not distort a look's window. A pulse's `heading` is then its step for each metre so counted.
        """
        self.aimed = self.aimed.copy()
        self.aimed["heading"] = pose.axes[0]
        self.aimed["antenna_axis"] = antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes
        across = antenna_axis(0.0, beam.yaw_rad)
        self._onward = across @ pose.axes / max(across[0], _LEAST_ONWARD)

    def _note_pointing(self, pose: Pose, beam: Beam, speed_mps: float) -> None:
        record, sensor = self._pointings[self._pointing_count % _POINTINGS], self.sensor
        record["t_ns"], record["heading"] = pose.t_ns, pose.velocity_mps / speed_mps
        record["antenna_axis"] = antenna_axis(beam.pitch_rad, beam.yaw_rad) @ pose.axes
        axes = elevation_axes(sensor, pose, beam)
        record["boresight"], record["elevation_axis"] = axes[0], axes[1]
        self._pointing_count += 1

    def _record(
        self, block: PrefilteredBlock, velocity_mps: np.ndarray, speed_mps: float, coasting: bool
    ) -> None:
        pulses, count = (
            (block.t_ns, block.last_pulse_ns, block.sent_ns, block.weight, block.position_m),
            block.rows,
        )
        if self._listed + count > len(self._records):
            gone, room = max(self._listed - self._slots, 0), np.zeros(self._slots + count, PULSE)
            # Without `dtype` it would get a copy of it, which numba takes a long time to recognise.
            self._records = np.concatenate([self._records[gone : self._listed], room], dtype=PULSE)
            self._listed, self._pointed = self._listed - gone, max(self._pointed - gone, 0)
        before_m, after_m, faintest = _fill_records(
            *(*pulses, *block.whole_gates, velocity_mps, speed_mps, self._spacing_m, self._broken),
            *(self._next_slot, self._slots, self._records, self._listed),
        )
        slack_m = 8 * self._spacing_m  # the filters' first outputs are faint, with nothing lost
        was_filtered, self._filtered = self._filtered, math.isfinite(block.passband_hz)
        # A hover, or a speed that starts or stops the filter, costs a wide beam only a few of its pulses.
        if (
            (self._broken or self._filtered != was_filtered)
            and self.sensor.az_beamwidth_rad >= WIDE_BEAM_RAD
            and after_m - before_m < 2 * count * self._spacing_m + slack_m
        ):
            self._set_off_m = before_m
        warmed_up = before_m > self._set_off_m + slack_m
        self.has_gap = warmed_up and (self._broken or faintest < _WHOLE_WEIGHT)
        if self.has_gap:
            self._mark(before_m, after_m, "gap")
        if coasting:
            self._mark(before_m, after_m, "coasting")
        self._next_slot = (self._next_slot + count) % self._slots
        self._listed, self._broken, self.newest_m = self._listed + count, False, after_m

    def mark_pause(self) -> None:
        """No pulse came before the first, if it holds none yet; otherwise none comes after the last."""
        self.update()
        self._mark(*((self.along_track_m, math.inf) if len(self.pulses) else (-math.inf, 0.0)), "gap")

    def _mark(self, from_m: float, to_m: float, flag: str) -> None:
        for back in range(1, min(len(self._marks), 2) + 1):
            if self._marks[-back][1:] == (from_m, flag):
                self._marks[-back] = (self._marks[-back][0], to_m, flag)
                return
        self._marks.append((from_m, to_m, flag))

    def flags(self, from_m: float, to_m: float) -> list[str]:
        """Those of a line whose aperture spans this part of the track."""
        return sorted({flag for start_m, stop_m, flag in self._marks if start_m < to_m and stop_m > from_m})

    def marks(self, tiles: np.ndarray, looks: int) -> np.ndarray:
        """The same for the apertures of some tiles, as the bits of `MARKS`."""
        bits, from_m = np.zeros(len(tiles), np.uint16), tiles["start_m"]
        earliest_m = from_m.min() if self._marks else 0.0
        for start_m, stop_m, flag in self._marks:
            if stop_m > earliest_m:
                to_m = from_m + tiles["subaperture_m"] * (looks + 1)
                bits[(start_m < to_m) & (stop_m > from_m)] |= MARKS[flag]
        return bits

    def pulse_before(self, along_track_m: float) -> np.void:
        """The record of the last pulse before that distance, or else of the oldest."""
        return self.pulses[max(int(self.pulses["along_track_m"].searchsorted(along_track_m)) - 1, 0)]

    def time_ns(self, along_track_m: float) -> int:
        """When the aircraft had flown that far, at the recent speed."""
        oldest, last_ns = self.pulses[0], int(self.pulses[-1]["t_ns"])
        ns_per_m = (last_ns - int(oldest["t_ns"])) / max(self.along_track_m - oldest["along_track_m"], 1e-9)
        return last_ns - round(max(self.along_track_m - along_track_m, 0) * ns_per_m)


@kernel(
    *(given(int64), given(int64), given(int64), given(float32), given(float64, 2), int64, int64),
    *(given(float64), float64, float64, boolean, int64, int64, written(_PULSE), int64),
)
def _fill_records(
    t_ns: np.ndarray,
    last_pulse_ns: np.ndarray,
    sent_ns: np.ndarray,
    weight: np.ndarray,
    position_m: np.ndarray,
    first_gate: int,
    end_gate: int,
    velocity_mps: np.ndarray,
    speed_mps: float,
    spacing_m: float,
    broken: bool,
    slot: int,
    slots: int,
    records: np.ndarray,
    listed: int,
) -> tuple[float, float, float]:
    """All but the pointing. Returns the distance flown before and after them, and their least weight."""
    before_m = along_track_m = records[listed - 1].along_track_m if listed else 0.0
    square_mps2 = dot(velocity_mps, velocity_mps)
    for n in range(len(t_ns)):
        at, pulse = listed + n, records[listed + n]
        flown_m = (t_ns[n] - records[at - 1].t_ns) * 1e-9 * speed_mps if at else 0.0
        if at and square_mps2 <= DRIFT_MPS**2:  # the speed may have changed since, or it has hovered
            step_m = position_m[n] - records[at - 1].position_m
            flown_m = max(dot(step_m, velocity_mps) * speed_mps / square_mps2, 1e-3 * spacing_m)
        along_track_m += flown_m
        pulse.t_ns, pulse.last_pulse_ns, pulse.sent_ns = t_ns[n], last_pulse_ns[n], sent_ns[n]
        pulse.along_track_m, pulse.weight, pulse.slot = along_track_m, weight[n], (slot + n) % slots
        pulse.spacing_m = spacing_m if broken and not n else min(flown_m, 4 * spacing_m)
        pulse.first_sample, pulse.last_sample = first_gate * UPSAMPLE, (end_gate - 1) * UPSAMPLE
        for k in range(3):
            pulse.position_m[k] = position_m[n, k]
    return before_m, along_track_m, weight.min()


@inline
def _blend(out: Any, before: Any, after: Any, share: float) -> None:
    for k in range(len(out)):
        out[k] = before[k] + share * (after[k] - before[k])


@kernel(given(_PULSE), int64, written(_PULSE))
def _interpolate_pointing(pointings: np.ndarray, count: int, pulses: np.ndarray) -> None:
    """Fill in the pulses' directions, from a ring that has been given `count` of them."""
    for pulse in pulses:
        number = count - 1
        while number > max(count - _POINTINGS, 0) and pointings[number % _POINTINGS].t_ns > pulse.t_ns:
            number -= 1
        before, after = pointings[number % _POINTINGS], pointings[min(number + 1, count - 1) % _POINTINGS]
        share = max(pulse.t_ns - before.t_ns, 0) / max(after.t_ns - before.t_ns, 1)
        _blend(pulse.heading, before.heading, after.heading, share)
        _blend(pulse.antenna_axis, before.antenna_axis, after.antenna_axis, share)
        _blend(pulse.boresight, before.boresight, after.boresight, share)
        _blend(pulse.elevation_axis, before.elevation_axis, after.elevation_axis, share)
