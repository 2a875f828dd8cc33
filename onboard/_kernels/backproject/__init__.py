"""Plain back-projection of any pulses onto any pixels."""
