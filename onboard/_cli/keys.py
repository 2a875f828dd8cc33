import socket
from pathlib import Path
from typing import Annotated

import typer

from onboard._text.escaping import printable


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to give as --keys.")],
    name: Annotated[
        str | None, typer.Option(metavar="HOST", help="Its name in a placement; this machine's if unset.")
    ] = None,
) -> None:
    """Make a host's key pair, for encrypted connections with an allow-list."""
    from onboard._runtime.transport.security import create_keys

    public, secret = (printable(str(path)) for path in create_keys(folder, name or socket.gethostname()))
    print(f"{secret}: keep it on this host.")
    print(f"{public}: copy it into the key folder of each host that is to admit or to call this one.")
