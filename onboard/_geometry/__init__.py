"""Frames, the beam, terrain and the map grid.

Heights are above the WGS-84 ellipsoid, never above sea level. Positions and velocities pass between
stages in ECEF, as float64. A point at range R has the phase −4πR/λ, and a positive Doppler when it
is approaching.
"""
