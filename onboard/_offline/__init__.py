"""Processing after the flight: parallel replay and `onboard refocus`."""
