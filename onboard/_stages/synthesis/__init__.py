"""Multi-look back-projection onto a ground grid, with looks that follow the estimated beam.

Bezvesilniy 2010 aims synthetic beams at the pixels of a ground grid, but needs a real beam wide enough to
cover them. Here pixels are grouped in small tiles, and a tile's aperture is centred where the estimated beam
first crosses it. So a 1° beam can swing by degrees and leave neither distortion nor bands. Looks are summed
a few at a time as their pulses come in, so only those pulses and the unfinished lines are held.

Where a look has many pulses, the tiles that are due together first have them merged, level by level, into a
few virtual ones. `_kernels/focus/factorisation.py` explains that.

`SynthesisPlanner` makes every decision from the blocks' metadata, and yields steps. `Synthesis` carries them
out on the samples.
"""

from onboard._stages.synthesis.executor import Synthesis
from onboard._stages.synthesis.stage import SynthesisPlanner

__all__ = ["Synthesis", "SynthesisPlanner"]
