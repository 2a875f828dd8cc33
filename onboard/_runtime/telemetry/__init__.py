"""Logs, statistics, metrics and progress."""
