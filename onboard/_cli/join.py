import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from onboard._cli.options import JoinFlags


def command(
    placement: Annotated[Path, typer.Option(metavar="FILE", help="The file that `onboard run` is given.")],
    host: Annotated[str, typer.Option(metavar="NAME", help="This host's name in it.")],
    options: JoinFlags,
) -> None:
    """Run this host's stages for an `onboard run --placement` on another."""
    from onboard._runtime.supervisor.hosts import join
    from onboard._runtime.supervisor.placement import read_placement

    hosts = read_placement(placement)
    hosts.check_secured(options)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        join(hosts, host, options.keys)
