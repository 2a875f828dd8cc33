"""Measures of image quality, for this processor's images or any other's.

Every function takes a real array as linear power and a complex one as amplitude. The statistics leave out
pixels that are NaN or masked. `impulse_response` interpolates by Fourier series, so a power image needs two
pixels within a point's width, and three for low sidelobes. `fit_pulses` lines up a device's pulses.
"""

from onboard.measure._pulses import PulseFit, fit_pulses
from onboard.measure._response import Cut, ImpulseResponse, impulse_response
from onboard.measure._statistics import contrast, entropy, equivalent_looks

__all__ = [
    "Cut",
    "ImpulseResponse",
    "PulseFit",
    "contrast",
    "entropy",
    "equivalent_looks",
    "fit_pulses",
    "impulse_response",
]
