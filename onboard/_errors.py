"""The ways in which a command ends early."""


class OnboardError(Exception):
    """A fault in the input or the set-up. Its text is one line that names the cause and the cure."""


class StoppedBeforeStart(SystemExit):
    """A signal came before there was anything to finish. The status is the shell's for that signal."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(128 + signal_number)
