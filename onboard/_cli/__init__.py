"""The `onboard` command.

Each module here that has a function `command` is a command of the module's name, with `-` for `_`.
It imports what is heavy inside that function, since `onboard --help` loads them all.
"""

import gc
import io
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from onboard import OnboardError, __version__
from onboard._cli.options import expanded
from onboard._runtime.telemetry import logs, relay

_FIRST_IN_HELP = ("demo", "run", "replay")
# What these print is only a commentary, which they must neither wait for nor fail on.
_RELAYED = ("demo", "run", "replay", "join", "display", "refocus")


class _BareSwitches:
    """Keeps the help from showing a type beside a flag that takes no value."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _BareSwitchCommand(_BareSwitches, TyperCommand):
    pass


class _BareSwitchGroup(_BareSwitches, TyperGroup):
    pass


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"onboard {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A real-time processor for a light aircraft's synthetic aperture radar. Try `onboard demo`."""


def application(arguments: Sequence[str] = ()) -> typer.Typer:
    """The application, with only the command that `arguments` name, or else with all."""
    modules = {module.name.replace("_", "-"): module.name for module in pkgutil.iter_modules(__path__)}
    names = [name for name in dict.fromkeys([*_FIRST_IN_HELP, *modules]) if name in modules]
    app = typer.Typer(
        cls=_BareSwitchGroup,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    app.callback()(_root)
    for name in arguments[:1] if arguments and arguments[0] in names else names:
        if command := getattr(import_module(f"{__name__}.{modules[name]}"), "command", None):
            app.command(name, cls=_BareSwitchCommand)(expanded(command))
    return app


def _check_text(arguments: Sequence[str]) -> None:
    """Such a name would otherwise fail only when the summary is written, after the flight."""
    for argument in arguments:
        try:
            argument.encode()
        except UnicodeEncodeError:
            raise OnboardError(
                f"{argument!a} is not text in this locale's encoding: rename it, or set a locale that fits"
            ) from None


def invoke(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status: 1 for a fault, 2 for a wrong use."""
    logs.configure()
    try:
        _check_text(arguments)
        status = application(arguments)(list(arguments) or ["--help"], "onboard", standalone_mode=False)
    except OnboardError as error:
        logs.log.error("%s", error)
        return 1
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except RecursionError:
        logs.log.error("an input has arrays or tables nested hundreds deep: check the files that were given")
        return 1
    except OSError as error:
        logs.log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except Exception as error:
        # Typer's usage errors have no public class that is common to its versions.
        if not hasattr(error, "format_message"):
            raise
        path = getattr(getattr(error, "ctx", None), "command_path", "onboard")
        text = error.format_message()
        logs.log.error("%s%s See `%s --help`.", text, "" if text.endswith((".", "?")) else ".", path)
        return 2
    return status if isinstance(status, int) else 0


def _open_closed_streams() -> None:
    """After `2>&-`, a socket or an output file would take the stream's number, and get what is printed."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)  # the lowest that is free
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode, closefd=False))


def main() -> NoReturn:
    _open_closed_streams()
    # The stages choose their own threads; a pool in each library would only fight them.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every terminal has ° and µ
    if sys.argv[1:] and sys.argv[1] in _RELAYED and "--help" not in sys.argv:
        relay.relay_output()
    status = invoke(sys.argv[1:])
    gc.freeze()  # or Python spends a tenth of a second collecting what the exit frees anyway
    sys.exit(status)
