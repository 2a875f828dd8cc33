"""Sockets and shared memory between processes."""
