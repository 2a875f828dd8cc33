"""Multi-look back-projection onto a ground grid, with looks that follow the estimated beam.

Bezvesilniy 2010 aims synthetic beams at the pixels of a ground grid, but needs a real beam wide enough to
cover them. Here pixels are grouped in small tiles, and a tile's aperture is centred where the estimated beam
first crosses it. So a 1° beam can swing by degrees and leave neither distortion nor bands. Half a look is
summed as soon as its pulses are in, so only the unfinished lines and about one look of pulses are held.

A wide beam's pulses first pass through a bank of the pre-filter's own filter, which splits them into narrow
overlapping Doppler bands at a much lower rate. A tile reads only the band that holds its Doppler.

`SynthesisPlanner` makes every decision from the blocks' metadata, and yields steps. `Synthesis` carries them
out on the samples.
"""

from onboard._stages.synthesis.executor import Synthesis
from onboard._stages.synthesis.stage import SynthesisPlanner

__all__ = ["Synthesis", "SynthesisPlanner"]
