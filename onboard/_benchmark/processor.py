"""`onboard run` for the benchmark of a user's flight, whose pulses may have been processed already."""

import argparse
import sys
from pathlib import Path

import msgspec

from onboard import OnboardError, Settings
from onboard._runtime import Options, run_pipeline
from onboard._runtime.processes import python
from onboard._runtime.telemetry import logs
from onboard.pipeline._graph import Level


class ProcessorJob(msgspec.Struct, frozen=True):
    settings: Settings
    level: Level = "raw"
    stages: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    @property
    def program(self) -> list[str]:
        """As `harness.fly` takes it."""
        return python("onboard._benchmark.processor", msgspec.json.encode(self).decode())


def _main() -> None:
    parser = argparse.ArgumentParser()
    for name in ("job", "--source", "--out", "--publish", "--idle-timeout"):
        parser.add_argument(name)
    given = parser.parse_known_args()[0]
    job = msgspec.json.decode(given.job, type=ProcessorJob)
    options = Options(
        stages=job.stages,
        groups=job.groups,
        publish=given.publish,
        idle_timeout_s=float(given.idle_timeout),
        quiet=True,
    )
    logs.configure(quiet=True)
    try:
        run_pipeline([given.source], job.settings, Path(given.out), options, job.level)
    except OnboardError as error:
        logs.log.error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    _main()
