"""Finds an unknown clock offset and receiver delay from a flight's own echoes, by sharpness.

A bright point's range and range rate are in the echoes, whatever the two errors are. How its range then
curves is predicted from the path, and both errors spoil that. A clock offset puts the path's sways at the
wrong times, so a straight, steady path shows none. A delay gives the range, and so the curvature v²/R, the
wrong value, which shows well only under a wide beam.

`echoes` holds the compressed pulses and `path` the antenna's positions. `picking` finds the bright points,
`scatterers` focuses one, and `trials` all of them for trial errors. `search` finds the sharpest errors,
`estimate` says how far to trust them, and `report` puts that as flags.
"""
