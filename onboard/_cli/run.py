from typing import Annotated

import typer

from onboard._cli.hold import holding
from onboard._cli.options import Out, RunFlags, SettingsFlags
from onboard._runtime import run_pipeline


def command(
    source: Annotated[
        list[str],
        typer.Option(
            metavar="ENDPOINT",
            help="Where the front-end binds, as in tcp://127.0.0.1:5555. Repeat it for sensors elsewhere.",
        ),
    ],
    out: Out,
    settings: SettingsFlags,
    options: RunFlags,
) -> None:
    """Process a front-end's stream until it ends, or until Ctrl-C."""
    with holding(options, out) as options:
        run_pipeline(source, settings, out, options)
