"""`onboard bench`. docs/benchmark.md gives the method of each part."""
