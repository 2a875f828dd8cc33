"""Moving targets, from the Doppler spectra of every gate (Vavriv 2006, 2.3)."""

from onboard._stages.mti.stage import Mti

__all__ = ["Mti"]
