"""Ground moving target indication (GMTI), from every gate's Doppler spectrum (Vavriv 2006, section 2.3).

1. `cpi` cuts the primary channel into coherent processing intervals (CPIs).
2. The `spectra` kernel transforms each, and makes CFAR detections. A detection is a peak 10 dB over the
   greatest of the gate's noise floor, the window's leakage, and the median of its Doppler bin in nearby
   gates.
3. With several receivers, `cancellation` searches the clutter's `band` again with the clutter nulled, once
   `balance` has matched them. Its detections take the place of the first receiver's there.
4. `tracks` associates the detections from CPI to CPI, those of stationary points too.
5. `verdict` classifies each track, every second and as it fades, with the models in `motion`, `pattern_fit`
   and `bearing`. The time at which a mover crosses the beam's centre gives its place, and so does its phase
   between the receivers. Its Doppler then gives its radial speed, and the Doppler's rate its forward speed.
6. `passages` numbers the movers, and reports each on `tracks` while it is lit and once in `detections`.
"""

from onboard._stages.mti.stage import Mti

__all__ = ["Mti"]
