"""The radar: its waveform, its echoes, its receiver and their faults."""
