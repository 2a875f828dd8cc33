"""Pulse compression."""
