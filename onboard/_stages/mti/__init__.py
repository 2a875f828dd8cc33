"""Ground moving target indication (GMTI), from every gate's Doppler spectrum (Vavriv 2006, section 2.3).

1. `cpi` cuts the primary channel into coherent processing intervals (CPIs).
2. The `spectra` kernel transforms each, and makes CFAR detections. A detection is a peak 10 dB over the
   greatest of the gate's noise floor, the window's leakage, and the median of its Doppler bin in nearby
   gates.
3. `tracks` associates the detections from CPI to CPI, those of stationary points too.
4. `verdict` classifies each track that has faded, with the models in `motion` and `pattern_fit`.
5. `stage` reports a mover once for each passage through the beam. The time at which it crossed the beam's
   centre gives its place, and its Doppler then gives its radial speed.
"""

from onboard._stages.mti.stage import Mti

__all__ = ["Mti"]
