"""A flight processed in segments, by many workers, with the result of one process.

The work goes out twice. First each segment's pulses become pre-filtered pulses, attitude and movers:
`schedule` chooses the segments, `segment` processes one, and `merger` joins the results. Then stretches
of the pre-filtered pulses become image lines (`synthesis`). What has a long memory runs once through
the whole flight, in this process: the navigation filter, autofocus, and the layout of the strips. So
the antenna's path is exactly that of one process, and no strip ends at a segment's boundary.

Pre-filtered input gives the same files as one process, bit for bit. With raw or compressed input the
attitude tracker has not quite forgotten its start after the warm-up, and differs by thousandths of a
degree. A strip's outermost line, or a mover at the threshold, may then be in only one of the two.
"""

from onboard._offline.parallel_replay.replay import replay_in_segments
from onboard._offline.parallel_replay.synthesis import SharedSynthesis

__all__ = ["SharedSynthesis", "replay_in_segments"]
