"""A flight: the messages of a scenario in sending order, and its truth."""

import heapq
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simulator import _frames, _sensors, _truth
from simulator._earth import geodetic
from simulator._echoes import Echoes
from simulator._errors import SimulatorError
from simulator._faults import Faults
from simulator._message import WIRE_VERSION, Event, Message
from simulator._receiver import Receiver
from simulator._scenario import Scenario
from simulator._stretch import Stretch
from simulator._targets import Targets
from simulator._tiles import Tiles
from simulator._world import World


class Flight:
    """A scenario, laid out and checked. Iterate over it for its messages; each pass gives the same ones."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        try:
            Faults(scenario)
            self._world = world = World(scenario)
            self._targets = Targets(world)
            world.ground.cover(world.middle_m(), self._targets.clearings)
            world.check_rasters()
            for second in {0, int(world.span_s / 2), int(world.span_s)}:
                Tiles(scenario, world.instrument, world.ground).search(Stretch(world.aircraft, second))
        except SimulatorError as error:
            raise SimulatorError(f"{scenario.name}: {error}") from None
        self._tally: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Message]:
        return (message for _, message in self._timed())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the messages to a file, for `read` or `simulator send`."""
        if math.isinf(self.scenario.duration_s):
            raise SimulatorError("an endless flight does not fit in a file; give a duration")
        _frames.write_timed(self._timed(), Path(path))

    def truth(self, until_s: float = math.inf) -> dict[str, Any]:
        """What really happened, as the truth file holds it. `pulses` counts the latest pass, if any."""
        duration_s = min(until_s, self.scenario.duration_s)
        return _truth.gather(self._world, self._targets, duration_s, dict(self._tally))

    def _describe(self) -> str:
        world, radar = self._world, self._world.instrument
        pose = world.aircraft.pose(np.zeros(1))
        lat, lon, height_m = (float(value[0]) for value in geodetic(pose.position_m))
        speed_mps, near_m = pose.ground_speed_mps, float(radar.window_m(pose.position_m)[0])
        pitch, yaw, roll = pose.attitude_deg[0]
        return (
            f"{self.scenario.duration_s:g} s from {lat:.6f}, {lon:.6f} at {height_m:.1f} m, "
            f"over ground at {float(world.ground.height_m(pose.map_m[0, :2])):.1f} m\n"
            f"at the start: {speed_mps[0]:.1f} m/s, pitch {pitch:.2f}, yaw {yaw:.2f}, roll {roll:.2f} deg, "
            f"PRF {radar.prf_hz(speed_mps)[0]:.0f} Hz\n"
            f"{radar.settings.gates} gates from {near_m:.0f} to {near_m + radar.swath_m:.0f} m, "
            f"{radar.samples} samples a pulse\n"
            f"{len(self._targets.reflectors)} reflectors, {len(self._targets.movers)} movers, "
            f"{len(self.scenario.faults)} faults"
        )

    def _timed(self) -> Iterator[tuple[float, Message]]:
        """Each message with the time at which it is due, in seconds from the first pulse."""
        world, faults = self._world, Faults(self.scenario)
        self._tally = tally = Counter(sent=0, lost=0, repeated=0, late=0)
        receiver = Receiver(world.instrument, Echoes(world, self._targets, faults), faults)
        sources = [*_sensors.streams(world, faults), iter(receiver)]
        link, order = _Link(world.start_ns, faults), itertools.count()
        waiting: list[tuple[float, int, Message]] = []
        due_s = 0.0
        for event in heapq.merge(*sources, key=lambda event: event.due_s):
            due_s, message = event.due_s, link.stamp(event)
            if message is None:
                continue
            delays = faults.deliveries(event.topic, event.time_ns / 1e9)
            if event.array is not None:
                for name, times in (
                    ("sent", 1),
                    ("lost", not delays),
                    ("repeated", len(delays[1:])),
                    ("late", any(delays)),
                ):
                    tally[name] += len(event.array) * times
            for delay_s in delays:
                heapq.heappush(
                    waiting,
                    (due_s + delay_s, next(order), Message(event.topic, dict(message.header), event.array)),
                )
            while waiting and waiting[0][0] <= due_s:
                yield heapq.heappop(waiting)[::2]
        for late_s, _, message in sorted(waiting):
            due_s = late_s
            yield due_s, message
        yield due_s, link.end(self.scenario.duration_s + _sensors.MARGIN_S)


class _Link:
    """Numbers and stamps messages, as a front-end that may restart or step its clock would."""

    def __init__(self, start_ns: int, faults: Faults) -> None:
        self._start_ns, self._faults = start_ns, faults
        self._restarts = self._sent = 0
        self._seq: Counter[str] = Counter()

    def stamp(self, event: Event) -> Message | None:
        """None if the front-end is down, or if the event describes a time before its latest break."""
        faults, keys = self._faults, event.keys
        restarts, run, error_ns = era = faults.era(event.time_ns / 1e9)
        both_s = np.array([event.time_ns / 1e9, event.due_s])
        if len(faults.breaks_s) and (era != faults.era(event.due_s) or faults.holds("restart", both_s).any()):
            return None
        if restarts != self._restarts:
            self._restarts, self._sent, self._seq = restarts, 0, Counter()
        zero_ns = self._start_ns + error_ns
        header = {"v": WIRE_VERSION, "seq": self._seq[event.topic], "t_ns": zero_ns + event.time_ns, **keys}
        self._seq[event.topic] += 1
        if faults.announces:
            header["run"] = run + 1
        if event.array is not None:
            header.update(first=self._sent, pulse_t_ns=(zero_ns + keys["pulse_t_ns"]).tolist())
            self._sent += len(event.array)
        return Message(event.topic, header, event.array)

    def end(self, time_s: float) -> Message:
        _, run, error_ns = self._faults.era(time_s)
        header = {"v": WIRE_VERSION, "seq": 0, "t_ns": self._start_ns + error_ns + round(time_s * 1e9)}
        header |= {"run": run + 1} if self._faults.announces else {}
        return Message("end", header | {"pulses_sent": self._sent}, None)
