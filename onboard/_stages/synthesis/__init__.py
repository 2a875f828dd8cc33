"""Multi-look synthesis, aimed at the nodes of a ground grid and following the estimated beam."""

from onboard._stages.synthesis.stage import Synthesis

__all__ = ["Synthesis"]
