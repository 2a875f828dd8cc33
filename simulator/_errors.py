"""The one exception that bad input raises."""


class SimulatorError(Exception):
    """A problem that the user can fix. The message is one line and says how."""
