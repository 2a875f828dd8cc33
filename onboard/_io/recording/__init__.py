"""Recordings: a run's messages in MCAP files.

`layout` defines the format. `writer` makes the files and `reader` walks them. `playback` picks out what a
replay takes, and `inspection` reports on the whole.
"""

from onboard._io.recording.reader import Recording
from onboard._io.recording.writer import Recorder, claim_recording

__all__ = ["Recorder", "Recording", "claim_recording"]
