"""What can be imaged, how, and at what cost, from a radar's description and a pose alone.

Nothing here reads a sample or compiles a kernel. The pre-filter and synthesis decide by it in flight, and
`inspect` predicts by it, so the two name the same causes.
"""

from onboard._stages.imaging.findings import Finding
from onboard._stages.imaging.prediction import expected_sensor, predict

__all__ = ["Finding", "expected_sensor", "predict"]
