"""Pulse-pair correlations, from which the Doppler centroid is found."""
