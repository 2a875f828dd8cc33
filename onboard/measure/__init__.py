"""Measures of image quality, for this processor's images or any other's. See docs/qualification.md.

Every function takes a real array as linear power and a complex one as amplitude.
"""

from onboard.measure._response import Cut, ImpulseResponse, impulse_response
from onboard.measure._statistics import contrast, entropy, equivalent_looks

__all__ = ["Cut", "ImpulseResponse", "contrast", "entropy", "equivalent_looks", "impulse_response"]
