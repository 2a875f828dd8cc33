"""The decimating Doppler filter."""
