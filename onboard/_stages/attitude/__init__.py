"""Pitch and yaw from the clutter's Doppler centroid as a function of range (Vavriv 2006, section 3).

`pulse_pair` correlates each block's pulses, and `bins` sums the correlations into range bins. `acquisition`
finds the beam with no earlier estimate, and resolves the Doppler ambiguity, if need be by `range_walk`.
`tracker` then follows the angles with the filter in `kalman`. `ground` keeps both from following points,
and `reasons` tells the user when the beam is assumed.

`contrast_bias` removes the largest error that persists too long to average out, and `error_budget` states
what remains. Nothing here tells kinds of ground apart, or knows how tall they are.
"""

from onboard._stages.attitude.stage import AttitudeEstimator

__all__ = ["AttitudeEstimator"]
