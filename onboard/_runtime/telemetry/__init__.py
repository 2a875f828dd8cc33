"""Logs, alerts, statistics, metrics and progress."""
