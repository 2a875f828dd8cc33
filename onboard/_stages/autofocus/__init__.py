"""Local-quadratic map-drift autofocus (Bezvesilniy 2016), in flight and for `onboard refocus`.

`looks` forms coarse images from short subapertures, and `pairing` chooses which to compare. `drift` measures
how the ground moves between two, with `correlation`, and with `consensus` where it is faint. `model` relates
those drifts to the error of the navigated path, and `evidence` says which to believe.

In flight, `tracker` gives them to the smoother in `kalman`, which weighs them against the fixes. `steering`
makes a final path of its changing estimate, and `correction` applies that to the blocks.
"""

from onboard._stages.autofocus.stage import Autofocus

__all__ = ["Autofocus"]
