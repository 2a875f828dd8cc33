"""A range compressor in the loop, as a stage that uses only the public API. See docs/test-a-device.md."""

from onboard.device._stage import Device

__all__ = ["Device"]
