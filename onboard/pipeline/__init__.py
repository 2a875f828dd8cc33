"""The stages of the chain, the blocks that pass between them, and the graph that joins them.

Subclass `Stage` to put your own code into a run. Importing this package loads no kernel.
"""

from onboard._geometry.pose import Pose
from onboard.pipeline._blocks import (
    Axis,
    Beam,
    Block,
    CompressedBlock,
    DopplerBlock,
    PrefilteredBlock,
    RawBlock,
    Sensor,
)
from onboard.pipeline._graph import Node, build_graph
from onboard.pipeline._loading import StageError
from onboard.pipeline._stage import Stage

__all__ = [
    "Axis",
    "Beam",
    "Block",
    "CompressedBlock",
    "DopplerBlock",
    "Node",
    "Pose",
    "PrefilteredBlock",
    "RawBlock",
    "Sensor",
    "Stage",
    "StageError",
    "build_graph",
]
