"""Frames, navigation, the beam, terrain and the ground grid. docs/frames.md fixes the signs."""
