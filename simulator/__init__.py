"""A radar front-end in software. It shares no code with the processor.

flight = simulator.Flight(simulator.load("ku", {"duration_s": 5, "flight.turbulence": "moderate"}))
for topic, header, array in flight:
    ...
truth = flight.truth()
"""

import importlib
from typing import TYPE_CHECKING, Any

from simulator._errors import SimulatorError
from simulator._load import load

if TYPE_CHECKING:
    from simulator._flight import Flight
    from simulator._frames import read
    from simulator._message import Message

__all__ = ["Flight", "Message", "SimulatorError", "load", "read"]
_LAZY = {"Flight": "_flight", "Message": "_message", "read": "_frames"}  # numba takes a while to import


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'simulator' has no attribute {name!r}")
    return getattr(importlib.import_module(f"simulator.{_LAZY[name]}"), name)
