"""`onboard qualify`: seeded flights through the real stages, held against the papers' figures.

The simulator runs in a process of its own, and only the scoring reads its truth. A row's verdict is that with
perfect navigation and known roll. A row whose real echoes are not given is not run, and fails nothing.
"""
