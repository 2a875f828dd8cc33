"""The error that a user can act on."""


class OnboardError(Exception):
    """A fault in the input or the set-up. Its text is one line that names the cause and the cure."""
