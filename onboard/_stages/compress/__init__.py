"""Pulse compression: `RawBlock` blocks in, `CompressedBlock` out."""

from onboard._stages.compress.stage import Compress, refusal

__all__ = ["Compress", "refusal"]
