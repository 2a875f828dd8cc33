"""`onboard qualify`: seeded flights through the real stages, scored against the simulator's truth."""
