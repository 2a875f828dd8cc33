"""Autofocus after the flight: `onboard refocus`. docs/autofocus.md describes the methods."""
