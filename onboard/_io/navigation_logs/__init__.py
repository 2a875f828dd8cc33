"""GNSS receivers' output and navigation logs, turned into fixes."""
