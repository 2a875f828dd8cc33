"""Constants that have moved to the packages of their operations."""

from onboard._kernels.decimate import DECIMATION_TAPS
from onboard._kernels.focus import LEAST_ELEVATION_AMPLITUDE, LEAST_LIT, LEAST_PRESENT

__all__ = ["DECIMATION_TAPS", "LEAST_ELEVATION_AMPLITUDE", "LEAST_LIT", "LEAST_PRESENT"]
