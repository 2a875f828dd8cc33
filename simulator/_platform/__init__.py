"""The aircraft: its planned route, its true motion, and the sensors that report it."""
