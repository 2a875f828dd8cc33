"""Recordings: a run's messages in MCAP files.

`layout` defines the format. `claim` holds a name, and `writer` makes the files through `parts` and
`part_file`. `reader` reads them through `opening` and `walk`. `playback` picks out what a replay takes,
and `inspection` reports on the whole.
"""

from onboard._io.recording.claim import claim_recording
from onboard._io.recording.reader import Recording
from onboard._io.recording.writer import Recorder

__all__ = ["Recorder", "Recording", "claim_recording"]
