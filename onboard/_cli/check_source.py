from pathlib import Path
from typing import Annotated

import typer

from onboard import OnboardError
from onboard._cli.forecast_flags import ForecastFlags
from onboard._cli.inputs import AsJson, Junit


def command(
    endpoint: Annotated[str, typer.Argument(metavar="ENDPOINT", help="As in tcp://127.0.0.1:5555.")],
    settings: ForecastFlags,
    duration: Annotated[float, typer.Option(metavar="S", help="How long to listen.")] = 3.0,
    wait: Annotated[float, typer.Option(metavar="S", help="How long to wait for the first message.")] = 10.0,
    keys: Annotated[Path | None, typer.Option(metavar="DIR", help="This host's key folder.")] = None,
    source_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An encrypting front-end's public key.")
    ] = None,
    junit: Junit = None,
    as_json: AsJson = False,
) -> None:
    """Listen to a front-end, and say what a run would. Exits with 1 if it departs from the protocol."""
    import zmq

    from onboard._io.junit import errors_to_junit, write_junit
    from onboard._io.validation.live import listen
    from onboard._runtime.transport import security, sockets

    sockets.check_endpoint("check-source", endpoint, connecting=True)
    for flag, value in (("--duration", duration), ("--wait", wait)):
        if not 0 < value < 1e6:
            raise OnboardError(f"{flag} cannot be {value:g}: give some seconds, above 0")
    if bool(keys) != bool(source_key):
        raise OnboardError("an encrypting front-end needs both --keys and --source-key")
    suite = "onboard check-source"
    with (
        errors_to_junit(junit, suite),
        zmq.Context() as context,
        sockets.open_socket(context, zmq.SUB, 256) as socket,
    ):
        if keys and source_key:
            security.Keys(keys, context).secure_client(socket, security.public_key(source_key))
        report = listen(socket, lambda: sockets.connect(socket, endpoint), endpoint, duration, wait, settings)
    if junit:
        write_junit(junit, suite, report.junit_cases())
    sound = "It follows the protocol"
    print(report.json() if as_json else report.text("Departures from the protocol", f"{sound}.", sound))
    raise typer.Exit(1 if report.faults else 0)
