"""A real-time processor for a light aircraft's synthetic aperture radar."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from onboard._errors import OnboardError
from onboard._settings import Settings
from onboard._version import __version__

if TYPE_CHECKING:
    from onboard._arrays import messages, outputs
    from onboard._processor import Processor

__all__ = ["OnboardError", "Processor", "Settings", "__version__", "messages", "outputs"]

# Loaded on first use, so that a front-end or consumer that wants only `onboard.wire` starts fast.
_LAZY = {"Processor": "onboard._processor", "messages": "onboard._arrays", "outputs": "onboard._arrays"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'onboard' has no attribute {name!r}")
