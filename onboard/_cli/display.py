import os
import socket
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._runtime.processes import on_stop_signals


def command(
    endpoint: Annotated[
        str,
        typer.Argument(
            metavar="RUN",
            help="A finished run's folder or recording, or where a running one publishes (its `--publish`).",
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
    listener_fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Serve the operator's page for a finished or a running flight, until Ctrl-C."""
    is_live = "://" in endpoint and not Path(endpoint).exists()
    if not is_live and (keys or source_key):
        raise OnboardError("--keys and --source-key are for a running processor, and not for files")
    if (keys is None) != (source_key is None):
        raise OnboardError("--keys and --source-key go together: give both, or neither")
    stops: list[int] = []
    with on_stop_signals(lambda number, _: stops.append(number)):
        import asyncio

        import zmq

        from onboard._display import server
        from onboard._runtime.transport import security, sockets

        host, port = sockets.http_address("--listen", listen) if listen else ("127.0.0.1", None)
        with (
            server.listen(host, port)
            if listener_fd is None
            else socket.socket(fileno=listener_fd) as listener
        ):
            announce = partial(print, f"The display is at {server.address(listener)}", flush=True)
            if not is_live:
                from onboard._display.finished import serve_finished

                return None if stops else serve_finished(Path(endpoint), listener, host, announce)
            sockets.check_endpoint("RUN", endpoint, connecting=True)
            with zmq.Context() as context, sockets.open_socket(context, zmq.SUB, 1000) as products:
                if keys and source_key:
                    security.Keys(keys, context).secure_client(products, security.public_key(source_key))
                sockets.connect(products, endpoint)
                page = server.DisplayServer(products, host)
                announce()
                asyncio.run(page.serve(listener, lambda: bool(stops) or parent not in (None, os.getppid())))
