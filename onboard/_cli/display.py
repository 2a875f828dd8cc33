import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError


def command(
    endpoint: Annotated[
        str,
        typer.Argument(
            metavar="ENDPOINT",
            help="Where the processor publishes, as in tcp://127.0.0.1:5556 (its `--publish`).",
        ),
    ],
    listen: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Where to serve; 127.0.0.1:8642, or a free port, if unset."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="This host's keys, for a processor that encrypts.")
    ] = None,
    source_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="That processor's public key.")
    ] = None,
    parent: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Serve the operator's page for a running processor, until Ctrl-C."""
    stops: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda caught, _: stops.append(caught))

    import asyncio

    import zmq

    from onboard._display import server
    from onboard._runtime.telemetry.logs import log
    from onboard._runtime.transport import security, sockets

    sockets.check_endpoint("ENDPOINT", endpoint, connecting=True)
    if (keys is None) != (source_key is None):
        raise OnboardError("--keys and --source-key go together: give both, or neither")
    host, port = sockets.http_address("--listen", listen) if listen else ("127.0.0.1", None)
    with zmq.Context() as context, sockets.open_socket(context, zmq.SUB, 1000) as products:
        if keys and source_key:
            security.Keys(keys, context).secure_client(products, security.public_key(source_key))
        sockets.connect(products, endpoint)
        page = server.DisplayServer(products, host)
        with server.listen(host, port) as listener:
            if not sockets.is_loopback(host):
                log.warning("the display has no password: whoever can reach %s sees the products", listen)
            print(f"The display is at {server.address(listener)}", flush=True)
            asyncio.run(page.serve(listener, lambda: bool(stops) or parent not in (None, os.getppid())))
