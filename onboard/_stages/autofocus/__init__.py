"""Local-quadratic map-drift autofocus (Bezvesilniy 2016), in flight and for `onboard refocus`.

`looks` forms coarse images from short subapertures. `drift` measures how the ground moves between them. `fit`
turns those drifts into the error of the navigated path, and `correction` applies it to the blocks.
"""

from onboard._stages.autofocus.stage import Autofocus

__all__ = ["Autofocus"]
