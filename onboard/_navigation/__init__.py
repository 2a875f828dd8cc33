"""Fixes, heights and roll to the antenna's path and pose."""
