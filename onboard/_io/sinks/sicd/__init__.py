"""The complex image as SICD. A sheet's lines are held until they fill a frame, which is then one file."""

from onboard._io.sinks.sicd.sink import SicdSink

__all__ = ["SicdSink"]
