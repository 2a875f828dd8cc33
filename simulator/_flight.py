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

from simulator import _truth
from simulator._design import RadarDesign
from simulator._errors import SimulatorError
from simulator._numerics.geodesy import geodetic
from simulator._platform import sensors
from simulator._platform.trajectory import TrueTrajectory
from simulator._radar.beats import BeatGenerator
from simulator._radar.echoes import EchoGenerator
from simulator._radar.faults import FaultSchedule
from simulator._radar.fmcw import FmcwRadar
from simulator._radar.receiver import SimulatedReceiver
from simulator._scenario.schema import Scenario
from simulator._scene.scatterers import ScattererTiles
from simulator._scene.targets import PointTargets
from simulator._transport import frame_file
from simulator._transport.message import Message, TimedMessage
from simulator._transport.stamping import MessageStamper
from simulator._world import World


class Flight:
    """A scenario, laid out and checked. Iterate over it for its messages; each pass gives the same ones.

    One seed gives one stream of pulses and fixes, whatever the real-time factor, the batch or the duration.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        try:
            FaultSchedule(scenario)
            self._world = world = World(scenario)
            self._targets = PointTargets(world)
            world.ground.cover(world.middle_m(), self._targets.clearings)
            world.check_rasters()
            for second in {0, int(world.span_s / 2), int(world.span_s)}:
                ScattererTiles(world).search(TrueTrajectory(world.aircraft, second))
        except SimulatorError as error:
            raise SimulatorError(f"{scenario.name}: {error}") from None
        self._pulse_counts: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Message]:
        return (message for _, message in self._timed())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the messages to a file, for `read` or `simulator send`."""
        if math.isinf(self.scenario.duration_s):
            raise SimulatorError("an endless flight does not fit in a file; give a duration")
        frame_file.write_timed(self._timed(), Path(path))

    def truth(self, until_s: float = math.inf) -> dict[str, Any]:
        """What really happened, as the truth file holds it. `pulses` counts the latest pass, if any."""
        duration_s = min(until_s, self.scenario.duration_s)
        return _truth.gather(self._world, self._targets, duration_s, dict(self._pulse_counts))

    def _describe(self) -> str:
        world, radar = self._world, self._world.radar
        pose = world.aircraft.pose(np.zeros(1))
        lat, lon, height_m = (float(value[0]) for value in geodetic(pose.position_m))
        speed_mps, near_m = pose.ground_speed_mps, float(radar.window_m(pose.position_m)[0])
        pitch, yaw, roll = pose.attitude_deg[0]
        design = RadarDesign(world)
        figures = "\n".join(f"{name:<24}{value}" for name, value in design.figures())
        problems = "\n".join(f"warning: {problem}" for problem in design.problems())
        return (
            f"{self.scenario.duration_s:g} s from {lat:.6f}, {lon:.6f} at {height_m:.1f} m, "
            f"over ground at {float(world.ground.height_m(pose.map_m[0, :2])):.1f} m\n"
            f"at the start: {speed_mps[0]:.1f} m/s, pitch {pitch:.2f}, yaw {yaw:.2f}, roll {roll:.2f} deg, "
            f"PRF {radar.prf_hz(speed_mps)[0]:.0f} Hz\n"
            f"{radar.gates} gates from {near_m:.0f} to {near_m + radar.swath_m:.0f} m, "
            f"{radar.samples} samples a pulse\n"
            f"{len(self._targets.reflectors)} reflectors, {len(self._targets.movers)} movers, "
            f"{len(self.scenario.faults)} faults\n\n"
            f"{figures}\n\n{problems or 'Nothing that was checked would spoil this flight.'}"
        )

    def _timed(self) -> Iterator[TimedMessage]:
        """Each message with the time at which it is due, in seconds from the first pulse."""
        world, faults = self._world, FaultSchedule(self.scenario)
        self._pulse_counts = counts = Counter(sent=0, lost=0, repeated=0, late=0)
        echoes = (
            BeatGenerator(world, world.radar, self._targets, faults)
            if isinstance(world.radar, FmcwRadar)
            else EchoGenerator(world, world.radar, self._targets, faults)
        )
        receiver = SimulatedReceiver(world.radar, echoes, faults)
        sources = [*sensors.streams(world, faults), iter(receiver)]
        stamper, order = MessageStamper(world.start_ns, faults), itertools.count()
        waiting: list[tuple[float, int, Message]] = []
        due_s = 0.0
        for event in heapq.merge(*sources, key=lambda event: event.due_s):
            due_s, message = event.due_s, stamper.stamp(event)
            if message is None:
                continue
            delays = faults.deliveries(event.topic, event.time_ns / 1e9)
            if event.array is not None:
                counts["sent"] += (pulses := len(event.array))
                counts["lost"] += pulses * (not delays)
                counts["repeated"] += pulses * len(delays[1:])
                counts["late"] += pulses * any(delays)
            for delay_s in delays:
                copy = message._replace(header=dict(message.header))
                heapq.heappush(waiting, (due_s + delay_s, next(order), copy))
            while waiting and waiting[0][0] <= due_s:
                yield heapq.heappop(waiting)[::2]
        for due_s, _, message in sorted(waiting):
            yield due_s, message
        yield due_s, stamper.end(self.scenario.duration_s + sensors.MARGIN_S)
