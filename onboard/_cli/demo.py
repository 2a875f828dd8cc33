import dataclasses
import itertools
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from onboard._cli.hold import holding
from onboard._cli.options import RunFlags, SettingsFlags
from onboard._runtime import FrontEnd, run_pipeline
from onboard._runtime.processes import python
from onboard._runtime.telemetry.logs import log
from onboard._text.escaping import printable


def command(
    settings: SettingsFlags,
    options: RunFlags,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the files; a new folder under runs/ if unset.")
    ] = None,
    scenario: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="One of `simulator list`, or a scenario file.")
    ] = "ku",
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="How long to fly; the scenario's time if unset.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Another scene and other air.")] = None,
) -> None:
    """Fly a simulated radar in real time, process it live, and compare the result with the truth."""
    folder = out or _new_folder()
    truth = folder / "truth.json"
    flight = ["fly", scenario, "--bind", "{endpoint}", "--pace", "auto", "--truth", str(truth), "--quiet"]
    for flag, value in (("--duration", duration), ("--seed", seed)):
        flight += [] if value is None else [f"{flag}={value}"]
    simulator = FrontEnd("the simulator", python("simulator", *flight), quiet=True, ends_itself=True)
    options = dataclasses.replace(
        options, display=options.display is not False, open_display=True, expected_s=duration
    )
    log.info("flying the scenario %s in real time; Ctrl-C ends it early", scenario)
    try:
        with holding(options, folder) as options:
            _report(run_pipeline([simulator], settings, folder, options), folder, truth)
    finally:
        if out is None:
            with suppress(OSError):
                folder.rmdir()  # only if the run left nothing


def _new_folder() -> Path:
    name = time.strftime("demo-%Y%m%d-%H%M%S")
    Path("runs").mkdir(exist_ok=True)
    for count in itertools.count(1):
        folder = Path("runs", name if count == 1 else f"{name}-{count}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def _report(summary: dict[str, Any], folder: Path, truth: Path) -> None:
    figures = [("pulses", f"{summary['pulses_received']:,} received, {summary['pulses_lost']:,} lost")]
    if summary["data_s"]:
        timing = "{data_s:.1f} s of flight in {wall_s:.1f} s".format(**summary)
        cores = summary["cpu_s"] / summary["data_s"]
        figures.append(("pace", f"{timing}; real time takes the processor {cores:.2f} cores"))
    if truth.exists() and summary["pulses_received"]:
        from onboard._qualification.score import score

        figures += score(folder, truth)
    print("\nFiles")
    for path in [*summary["files"], *([truth] if truth.exists() else [])]:
        print(f"  {printable(str(path))}")
    print("\nAgainst the truth")
    for name, value in figures:
        print(f"  {name:<18}{value}")
