"""The constants and the result of the search for peaks in Doppler spectra, on any back end."""

from typing import NamedTuple

import numpy as np

MAX_HITS = 32_768
SEGMENT = 16  # bins that are averaged on the way to a gate's floor
CLIP = 2.5  # a segment of noise is this far above its mean once in 10⁴
REACH = 16  # reference cells on each side in range


class Found(NamedTuple):
    """What one spectrum holds. All are float32 NumPy arrays, good until the next search."""

    hits: np.ndarray | None  # (n, 4), in any order: gate, bin, power, background. None beyond MAX_HITS
    floor: np.ndarray  # (gates,) the mean power of a bin away from the clutter
    clutter: np.ndarray  # (gates,) the power in the gate's centre bin
