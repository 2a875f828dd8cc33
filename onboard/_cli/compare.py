import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from onboard import OnboardError
from onboard._cli.inputs import AsJson, Junit
from onboard._cli.options import flag
from onboard._runtime.telemetry.logs import log
from onboard._text.escaping import printable

if TYPE_CHECKING:
    from onboard._comparison.results import StageComparison

_limit, _level = partial(flag, "Tolerances", min=0), partial(flag, "Tolerances", min=-300, max=300)


def command(
    a: Annotated[
        Path, typer.Argument(metavar="A", help="The reference: a run's folder, a recording, or vectors.")
    ],
    b: Annotated[Path, typer.Argument(metavar="B", help="What is tested.")],
    fit: Annotated[bool, typer.Option("--fit", help="Take out B's constant gain, phase and delay.")] = False,
    stage: Annotated[
        str | None, typer.Option(metavar="NAME", help="Compare only this stage's output.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the difference.")] = None,
    junit: Junit = None,
    error_db: Annotated[float, _level("DB", "Power of the pulses' error, over A's.")] = -50.0,
    pulse_db: Annotated[float, _level("DB", "The same in any one pulse.")] = -40.0,
    missing: Annotated[float, _limit("PERCENT", "Pulses that only one has.")] = 0.0,
    missing_gates: Annotated[float, _limit("PERCENT", "A's gates that B lacks.")] = 1.0,
    level_db: Annotated[float, _limit("DB", "Mean difference of the images.")] = 0.05,
    image_db: Annotated[float, _limit("DB", "RMS difference of the images.")] = 0.5,
    pixel_db: Annotated[float, _limit("DB", "Difference in any one pixel.")] = 6.0,
    patch_db: Annotated[float, _limit("DB", "On different grids, in any one patch.")] = 2.0,
    coverage: Annotated[float, _limit("PERCENT", "Pixels, or attitude rows, that only one run has.")] = 0.1,
    validity: Annotated[float, _limit("PERCENT", "Attitude rows that are valid in only one run.")] = 1.0,
    angle_deg: Annotated[float, _limit("DEG", "Difference in any pitch, yaw or squint.")] = 0.01,
    position_m: Annotated[float, _limit("M", "Difference in any mover's or point's position.")] = 1.0,
    speed_mps: Annotated[float, _limit("M/S", "Difference in any mover's speed.")] = 0.05,
    unmatched: Annotated[
        float, _limit("PERCENT", "Reports of movers, or points, that only one run has.")
    ] = 0.0,
    exact: Annotated[bool, typer.Option("--exact", help="Allow no difference at all.")] = False,
    as_json: AsJson = False,
) -> None:
    """Name the first stage at which two runs differ. Exits with 1 if any does, and 2 on an error."""
    from onboard._comparison.chain import compare
    from onboard._comparison.results import Tolerances
    from onboard._io.junit import JunitCase, errors_to_junit, write_junit

    images = level_db, image_db, pixel_db, patch_db, coverage
    records = validity, angle_deg, position_m, speed_mps, unmatched
    limits = (
        Tolerances() if exact else Tolerances(*images, *records, missing, missing_gates, error_db, pulse_db)
    )
    try:
        with errors_to_junit(junit, "onboard compare"):
            stages, notes = compare((a, b), limits, fit, stage, plot)
        if junit:
            cases = [
                JunitCase(
                    each.stage, None if each.agrees else "failure", _cause(each), "\n".join(_lines([each]))
                )
                for each in stages
            ]
            write_junit(junit, "onboard compare", cases)
    except (OnboardError, OSError) as error:  # the status 1 would say that they differ
        log.error(
            "%s",
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error,
        )
        raise typer.Exit(2) from None
    first = next((each for each in stages if not each.agrees), None)
    if as_json:
        content = {
            "agree": not first,
            "first_stage": first and first.stage,
            "stages": {
                each.stage: {"agrees": each.agrees, **each.figures, "notes": each.notes} for each in stages
            },
            "checks": [
                check._asdict() | {"agrees": check.agrees, "stage": each.stage}
                for each in stages
                for check in each.checks
            ],
            "notes": notes,
        }
        print(json.dumps(content, indent=2))
    else:
        verdict = (
            f"The runs differ. The first stage that differs is {first.stage}: {_cause(first)}."
            if first
            else "The runs agree."
        )
        print(*map(printable, [*_lines(stages), *notes, verdict]), sep="\n")
    raise typer.Exit(1 if first else 0)


def _figure(value: float, unit: str) -> str:
    from onboard._comparison.results import NO_ERROR_DB

    return "none" if value == NO_ERROR_DB else f"{value:.4g} {unit}".strip()


def _lines(stages: list["StageComparison"]) -> list[str]:
    width = max((len(check.what) for stage in stages for check in stage.checks), default=0)
    lines = []
    for stage in stages:
        for check in stage.checks:
            verdict, figure = "ok" if check.agrees else "DIFFERS", _figure(check.difference, check.unit)
            lines.append(f"{verdict:<8} {check.what:<{width}}  {figure:<16} limit {_figure(check.limit, '')}")
        lines += [f"{'':<8} {note}" for note in stage.notes]
    return lines


def _cause(stage: "StageComparison") -> str:
    failed = [
        f"{check.what.removeprefix(f'{stage.stage}: ')} {_figure(check.difference, check.unit)}"
        for check in stage.checks
        if not check.agrees
    ]
    if "worst_pulse" in stage.figures and not all(
        check.agrees for check in stage.checks if check.unit == "dB"
    ):
        failed.append("at pulse {worst_pulse}, gate {worst_gate}".format(**stage.figures))
    return ", ".join(failed)
