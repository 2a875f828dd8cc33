"""Local-quadratic map-drift autofocus (Bezvesilniy 2016), for the stream and for `onboard refocus`."""

from onboard._stages.autofocus.stage import Autofocus

__all__ = ["Autofocus"]
