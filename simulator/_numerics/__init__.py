"""Geodesy, seeded randomness, and the compiled loops that make the echoes."""
