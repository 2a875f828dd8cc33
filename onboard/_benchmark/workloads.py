"""What every part of the benchmark is given, and the flights that they use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from onboard import OnboardError
from onboard._benchmark import harness, playback
from onboard._benchmark.playback import ScheduledMessage, Workload
from onboard._kernels import Backend
from onboard._runtime.processes import python

Size = TypeVar("Size")

# The Ku radar at its highest pulse rate, with all that a real flight has, and movers on both sides of 6 m/s.
_MOVERS = "{count = 12, at_s = [1, 9], swath = [0.05, 0.95], radial_mps = [%g, %g]}"
_SLOW_AND_FAST = f"[{_MOVERS % (1.5, 5.5)}, {_MOVERS % (-30, -6.5)}]"
BUSY_KU = Workload("ku", {"duration_s": 12, "flight.speed_mps": 100, "movers": _SLOW_AND_FAST})
_STEADY = {
    "duration_s": 2,
    "flight.turbulence": '"calm"',
    "scene.kind": '"uniform"',
    "scene.traffic_per_km": 0,
    "navigation.perfect": "true",
    "reflectors": "[]",
}
KU, HORN, X_BAND = (Workload(base, _STEADY) for base in ("ku", "ku-horn", "x-band"))
FAST_KU = KU.changed({"flight.speed_mps": 100})
TWO_RECEIVERS = BUSY_KU.changed(
    {"flight.speed_mps": 50, "radar.receivers_m": "[-0.14, 0.14]", "scene.wind_spread_mps": 0.1}
)
FINE = X_BAND.changed(
    {
        "duration_s": 1,
        "flight.speed_mps": 60,
        "flight.height_m": 1000,
        "radar.sample_rate_hz": 720e6,
        "radar.gates": 7472,
        "radar.near_range_m": 1200,
        "radar.pulses_per_m": 33,
        "radar.min_prf_hz": 1000,
        "radar.az_beamwidth_deg": 5,
        "radar.waveform.bandwidth_hz": 600e6,
        "radar.waveform.duration_s": 0.5e-6,
        "scene.points_per_m2": 0.25,
    }
)
FINE_FLAGS = "--resolution", "0.3", "--looks", "1"
_QUICK = {"radar.gates": 96, "scene.points_per_m2": 0.25, "scene.clutter_nulls": 1}
_QUICK_S = 3


@dataclass(frozen=True)
class BenchmarkSetup:
    """The user's choices.

    Attributes:
        echoes: The folder for the flights' files.
        threads: As the flag of `onboard run`.
        quick: Every workload is shrunk, to try the benchmark out.
        against: The `onboard` program of another release, to compare with.
        program: The `onboard` program that is measured.
    """

    echoes: Path
    backend: Backend
    threads: int = 0
    quick: bool = False
    against: Path | None = None
    program: tuple[str, ...] = tuple(python("onboard"))

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def file(self, workload: Workload) -> Path:
        if self.quick:
            duration_s = min(workload.keys["duration_s"], _QUICK_S)
            workload = workload.changed(
                _QUICK
                | workload.keys
                | {"duration_s": duration_s, "radar.gates": min(workload.keys.get("radar.gates", 96), 512)}
            )
        return playback.simulate(workload, self.echoes)

    def messages(self, workload: Workload) -> list[ScheduledMessage]:
        return playback.read(self.file(workload))

    def fly(
        self,
        messages: Iterable[ScheduledMessage],
        flags: Sequence[str] = (),
        real_time_factor: float | None = None,
        sample_memory: bool = False,
    ) -> harness.ObservedRun:
        chosen = ["--backend", self.backend.name, "--threads", str(self.threads)]
        run = harness.fly(
            messages, [*chosen, *flags], real_time_factor, sample_memory, program=[*self.program, "run"]
        )
        if not run.summary["pulses_received"] or (real_time_factor is None and run.summary["pulses_lost"]):
            raise OnboardError(f"the processor lost pulses: {run.summary['lost_by_cause']}")
        return run
