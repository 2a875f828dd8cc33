"""Doppler spectra, and the CFAR search for peaks in them."""
