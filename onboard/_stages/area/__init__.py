"""One image on a fixed grid, from any path: a line, a curve, a circle, a rail, or several passes.

Nothing here needs a direction of travel. What resolves a pixel across the line of sight is the angle through
which that line turns about it, so apertures are measured, and pulses weighted, in that angle. A platform
that hovers sweeps none, and one that wanders leaves the window as it should be.

Pixels are grouped in small tiles. Each time that the beam passes over a tile, it gets the looks that were
asked for, centred where the beam's centre came nearest. If the pass is too short for them, it gets one look
from all of the pass. Under a beam that stays on it, as from a circle, one aperture follows another. All of a
pixel's looks are averaged in power, so the image is final only at the end.
"""

from onboard._stages.area.stage import AreaSynthesis

__all__ = ["AreaSynthesis"]
