"""The antenna's path as the processor would take it, at any time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._geometry.earth import enu_axes
from onboard._geometry.pose import Pose
from onboard._navigation.navigator import Navigator
from onboard.wire._messages import SECOND_NS, receivers_m
from onboard.wire._topics import SENSORS

_CHUNK_NS = SECOND_NS // 10
_SAMPLES_NS = np.arange(0, _CHUNK_NS, _CHUNK_NS // 20)
_LONGEST_GAP_NS = 3 * SECOND_NS
_FAR_S = 1e6


@dataclass(frozen=True)
class SampledPath:
    """East, north and up of a point on it. It goes straight on beyond its ends.

    Attributes:
        t_s: Counts from `start_ns`.
        place_m: (3, samples).
        above_m: The height above the ground.
        side: +1 where the beam is to the right of the track, and −1 where it is to the left.
    """

    start_ns: int
    t_s: np.ndarray
    place_m: np.ndarray
    above_m: np.ndarray
    side: np.ndarray

    def at(self, t_s: np.ndarray) -> np.ndarray:
        """(3, ...)."""
        return np.array([np.interp(t_s, self.t_s, axis) for axis in self.place_m])

    def velocity_mps(self, t_s: np.ndarray, span_s: float) -> np.ndarray:
        """The mean over a span."""
        return (self.at(t_s + span_s / 2) - self.at(t_s - span_s / 2)) / span_s

    def counted_from(self, start_ns: int) -> "SampledPath":
        t_s = self.t_s - (start_ns - self.start_ns) / 1e9
        return SampledPath(start_ns, t_s, self.place_m, self.above_m, self.side)

    @property
    def cruise_mps(self) -> float:
        """The speed in flight, however long the platform also stood or hovered."""
        speeds_mps = np.linalg.norm(self.velocity_mps(self.t_s[1:-1:20], 0.5), axis=0)
        return float(np.average(speeds_mps, weights=speeds_mps**2 + 1e-12))


def sample_path(
    messages: Iterable[wire.Message | int], navigator: Navigator, radar: wire.Radar, until_ns: int
) -> SampledPath:
    """Takes a source's outline, and samples at 200 Hz wherever there are fixes.

    The path is that of the first receiver's phase centre, halfway from the transmitter.
    """
    if offset_m := receivers_m(radar)[0] / 2:
        forward_m, right_m, down_m = radar.lever_arm_m or (0.0, 0.0, 0.0)
        radar = replace(radar, lever_arm_m=(forward_m + offset_m, right_m, down_m))
    chunks: list[tuple[np.ndarray, np.ndarray, Pose]] = []
    latest_ns, next_ns = dict[str, int](), 0

    def locate_until(end_ns: int) -> None:
        nonlocal next_ns
        while next_ns + _CHUNK_NS <= end_ns:
            t_ns, next_ns = next_ns + _SAMPLES_NS, next_ns + _CHUNK_NS
            pose, position_m = navigator.locate(t_ns, next_ns, radar)
            if pose and position_m is not None:
                chunks.append((t_ns, position_m, pose))

    for message in messages:
        if not isinstance(message, SENSORS) or message.t_ns <= latest_ns.get(message.topic, -1):
            continue
        if isinstance(message, wire.Gps):
            if message.t_ns > until_ns:
                break
            if message.t_ns > (last_ns := latest_ns.get("gps", -_LONGEST_GAP_NS - 1)) + _LONGEST_GAP_NS:
                locate_until(last_ns)
                next_ns = message.t_ns
            locate_until(message.t_ns - 3 * SECOND_NS // 2)  # by when the other topics have come too
        latest_ns[message.topic] = message.t_ns
        navigator.add(message, restarted=False)
    locate_until(latest_ns.get("gps", 0))
    if len(chunks) < 3:
        raise OnboardError("the fixes give no path above the ground: `onboard inspect` gives the cause")
    return _joined(chunks)


def _joined(chunks: list[tuple[np.ndarray, np.ndarray, Pose]]) -> SampledPath:
    times_ns, positions_m, poses = zip(*chunks, strict=True)
    origin, t_ns = poses[len(poses) // 2], np.concatenate(times_ns)
    place_m = enu_axes(origin.lat_deg, origin.lon_deg) @ (np.concatenate(positions_m) - origin.position_m).T
    t_s, near = (t_ns - t_ns[0]) / 1e9, 2 * len(_SAMPLES_NS)
    before_m, after_m = (
        place_m[:, end] + (place_m[:, end] - place_m[:, inner]) * _FAR_S / abs(t_s[end] - t_s[inner])
        for end, inner in ((0, near), (-1, -1 - near))
    )
    levels = np.repeat(
        [(each.height_m - each.ground_height_m, each.side) for each in poses], len(_SAMPLES_NS), 0
    )
    above_m, side = np.pad(levels, [(1, 1), (0, 0)], "edge").T
    t_s = np.r_[-_FAR_S, t_s, t_s[-1] + _FAR_S]
    return SampledPath(int(t_ns[0]), t_s, np.column_stack([before_m, place_m, after_m]), above_m, side)
