import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._cli.inputs import AsJson
from onboard._cli.options import flag
from onboard._runtime.telemetry.logs import log

_limit = partial(flag, "Tolerances", min=0)


def command(
    a: Annotated[Path, typer.Argument(metavar="A", help="A run's output folder.")],
    b: Annotated[Path, typer.Argument(metavar="B", help="Another's.")],
    level_db: Annotated[float, _limit("DB", "Mean difference of the images.")] = 0.05,
    image_db: Annotated[float, _limit("DB", "RMS difference of the images.")] = 0.5,
    pixel_db: Annotated[float, _limit("DB", "Difference in any one pixel.")] = 6.0,
    coverage: Annotated[float, _limit("PERCENT", "Pixels, or attitude rows, that only one run has.")] = 0.1,
    validity: Annotated[float, _limit("PERCENT", "Attitude rows that are valid in only one run.")] = 1.0,
    angle_deg: Annotated[float, _limit("DEG", "Difference in any pitch, yaw or squint.")] = 0.01,
    position_m: Annotated[float, _limit("M", "Difference in any mover's position.")] = 1.0,
    speed_mps: Annotated[float, _limit("M/S", "Difference in any mover's speed.")] = 0.05,
    unmatched: Annotated[float, _limit("PERCENT", "Reports of movers that only one run has.")] = 0.0,
    exact: Annotated[bool, typer.Option("--exact", help="Make every tolerance zero.")] = False,
    as_json: AsJson = False,
) -> None:
    """Tell whether two runs' outputs agree. Exits with 0 if so, 1 if not, 2 if they cannot be read."""
    from onboard._io.validation.comparison import Tolerances, compare

    limits = (level_db, image_db, pixel_db, coverage, validity, angle_deg, position_m, speed_mps, unmatched)
    try:
        checks = compare(a, b, Tolerances(*(0.0 if exact else limit for limit in limits)))
    except OnboardError as error:
        log.error("%s", error)
        raise typer.Exit(2) from None
    agree = all(check.agrees for check in checks)
    if as_json:
        rows = [check._asdict() | {"agrees": check.agrees} for check in checks]
        print(json.dumps({"agree": agree, "checks": rows}, indent=2))
    else:
        width = max(len(check.what) for check in checks)
        for check in checks:
            verdict, figure = "ok" if check.agrees else "DIFFERS", f"{check.difference:.6g} {check.unit}"
            print(f"{verdict:<8} {check.what:<{width}}  {figure:<16} limit {check.limit:g}")
        print("The runs agree." if agree else "The runs differ.")
    raise typer.Exit(0 if agree else 1)
