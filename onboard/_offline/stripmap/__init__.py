"""Strip-map autofocus after the flight, by contrast optimisation or by map drift.

`estimate` finds the path's error. `method` images the flight before and after its removal: by
back-projection, or for map drift in range-Doppler frames (`frames`, `range_doppler` and `geocode`).
"""
