"""Decimation to the beam's Doppler band."""

from onboard._stages.prefilter.stage import Prefilter

__all__ = ["Prefilter"]
