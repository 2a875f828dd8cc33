"""Programs that run beside the workers: front-ends and the display."""

import subprocess
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from onboard._errors import OnboardError
from onboard._runtime.processes import ONE_THREAD, PipeReader, describe_exit, spawn

_GRACE_S, _FINISHING_S = 5.0, 60.0
_LONGEST_WARNING = 2000
_FAILURE_CAUSE_S = 2.0  # a line that its writer outlives by this much was only a warning


class ChildProcess:
    """It has a session of its own, so that Ctrl-C reaches only the supervisor, which then stops it."""

    def __init__(
        self, stack: ExitStack, name: str, command: Sequence[str], quiet: bool, inherited: Sequence[int] = ()
    ) -> None:
        self.name, self.quiet = name, quiet
        self.reported = False  # whether the user has been told of its failure
        try:
            self._process = spawn(
                command,
                variables=ONE_THREAD | {"PYTHONSAFEPATH": "1"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,
                pass_fds=inherited,
            )
        except OSError as error:
            raise OnboardError(f"cannot start {name} ({command[0]}): {error.strerror}") from None
        stack.enter_context(self._process)  # which closes its pipes
        self._output, self._errors = PipeReader(self._process.stdout), PipeReader(self._process.stderr)
        self._last_error = ""
        self._unreported: deque[tuple[float, str]] = deque(maxlen=100)  # with when each was read
        self._stopping, self._grace_s = False, _GRACE_S

    def output_lines(self) -> list[str]:
        """The new lines of its standard output."""
        self._read_errors()
        return [line.decode(errors="replace").strip() for line in self._output.read()]

    def warnings(self) -> list[str]:
        """The new lines of its standard error, but for those that may yet turn out to explain a failure."""
        code = self._process.poll()
        self._read_errors()
        succeeded = code == 0 or (code is not None and code < 0 and self._stopping)
        lines = []
        while self._unreported and (
            succeeded or (code is None and time.monotonic() - self._unreported[0][0] > _FAILURE_CAUSE_S)
        ):
            lines.append(self._attributed(self._unreported.popleft()[1]))
        return lines

    @property
    def exited(self) -> bool:
        return self._process.poll() is not None

    def failure(self) -> str | None:
        """One line, if it has exited with an error."""
        code = self._process.poll()
        if not code or (code < 0 and self._stopping):
            return None
        self._read_errors()
        if self._last_error and code > 0:
            return self._attributed(self._last_error)
        return f"{self.name} {describe_exit(code)}"

    def _attributed(self, line: str) -> str:
        for prefix in ("error: ", "warning: ", f"{self.name.split()[-1]}: "):
            line = line.removeprefix(prefix)
        return line if line.startswith(self.name) else f"{self.name}: {line}"

    def _read_errors(self) -> None:
        for line in self._errors.read() + self._errors.read():  # a full pipe, then its end
            self._last_error = line.decode(errors="replace").strip()[:_LONGEST_WARNING]
            self._unreported.append((time.monotonic(), self._last_error))

    def request_stop(self, finishing: bool = False) -> None:
        """Ask it to end, once; unless it is `finishing` of its own accord."""
        if finishing:
            self._grace_s = _FINISHING_S
        elif not self._stopping:
            self._process.terminate()
        self._stopping = True

    def wait(self) -> None:
        """Give it time to end, and then kill it."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(self._grace_s)
        self.kill()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
