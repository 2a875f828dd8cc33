"""Pulse compression: `Raw` blocks in, `Echoes` out."""

from onboard._stages.compress.stage import Compress

__all__ = ["Compress"]
