"""Pitch and yaw from the Doppler centroid's dependence on range (Vavriv 2006, section 3).

`lags` correlates pulses, `search` finds the beam from nothing, `tracker` follows it with `kalman`,
`skirts` sharpens a narrow beam's centroids from `bands` and `passed`, and `contrast` and `canopy` allow for
uneven ground. docs/attitude.md explains the method.
"""

from onboard._stages.attitude.stage import AttitudeEstimator

__all__ = ["AttitudeEstimator"]
