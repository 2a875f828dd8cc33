"""A radar front-end in software. It shares no geometry, signal or wire code with the processor.

flight = simulator.Flight(simulator.load("ku", {"duration_s": 5, "flight.turbulence": "moderate"}))
for topic, header, array in flight:
    ...
truth = flight.truth()
"""

import importlib
from typing import TYPE_CHECKING, Any

from simulator._errors import SimulatorError
from simulator._scenario.loading import load

if TYPE_CHECKING:
    from simulator._flight import Flight
    from simulator._transport.frame_file import read
    from simulator._transport.message import Message

__all__ = ["Flight", "Message", "SimulatorError", "load", "read"]
# Imported on first use, since numba takes half a second.
_LAZY = {"Flight": "_flight", "Message": "_transport.message", "read": "_transport.frame_file"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'simulator' has no attribute {name!r}")
    return getattr(importlib.import_module(f"simulator.{_LAZY[name]}"), name)
