"""A flight processed in segments, by many workers, with the result of one process.

The work goes out twice. First each segment's pulses become pre-filtered rows, attitude and movers
(`front`, planned by `schedule` and put together by `joint`). Then stretches of those rows become
image lines (`synthesis`). What has a long memory stays here and runs through the whole flight: the
navigation filter, autofocus, and the laying of strips.
"""

from onboard._offline.parallel_replay.replay import replay_in_segments
from onboard._offline.parallel_replay.synthesis import SharedSynthesis

__all__ = ["SharedSynthesis", "replay_in_segments"]
