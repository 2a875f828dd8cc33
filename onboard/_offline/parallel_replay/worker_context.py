"""The surroundings of the stages in a task."""

import logging

from msgspec.structs import replace

from onboard._kernels.choice import choose
from onboard._settings import Settings
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context


def worker_context(settings: Settings) -> Context:
    """One thread unless more are asked for. Alerts go back in the statistics, and not to a worker's log."""
    if not log.handlers:
        log.addHandler(logging.NullHandler())
    return Context(replace(settings, threads=settings.threads or 1), choose(settings.backend)[0])
