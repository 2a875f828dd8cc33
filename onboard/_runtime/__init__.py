"""Everything between the sockets and the stages.

    supervisor/   the command's own process, which publishes the products and writes the files
    worker/       the fork server and the workers, which run the stages
    transport/    sockets and shared memory
    telemetry/    the log, alerts, statistics and metrics

Every queue is bounded, and nothing that arrives on a socket is unpickled.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

from onboard._runtime.options import FrontEnd, Options
from onboard._settings import Settings

__all__ = ["FrontEnd", "Options", "run_pipeline"]


def run_pipeline(
    sources: Sequence[str | FrontEnd],
    settings: Settings,
    out: Path,
    options: Options,
    level: Literal["raw", "compressed", "prefiltered"] = "raw",
    alerts: Sequence[str] = (),
) -> dict[str, Any]:
    """Run the stages in worker processes until the stream ends, and return what summary.json holds.

    Args:
        sources: Endpoints to connect to, or front-ends to start and supervise.
        level: How far the pulses have been processed already.
        alerts: What the opening of a replayed file had to say.

    Raises:
        OnboardError: if the run cannot start or fails. What was made by then is written first.
        SystemExit: if a signal comes before the start. Nothing is written.
    """
    from onboard._runtime.supervisor.supervisor import Supervisor

    with ExitStack() as stack:
        return Supervisor(stack, sources, settings, out, options, level, alerts).run()
