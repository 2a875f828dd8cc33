"""Recordings: a run's messages in MCAP files. docs/recording.md defines the format."""

from onboard._io.recording.reader import Place, Record, Recording
from onboard._io.recording.writer import Recorder, claim_recording

__all__ = ["Place", "Record", "Recorder", "Recording", "claim_recording"]
