"""Finds a stage's class and options from the text `FILE.py:CLASS,key=value` or `MODULE:CLASS,key=value`."""

import inspect
import re
import sys
import tomllib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import msgspec

from onboard._errors import OnboardError
from onboard.pipeline._stage import Stage

PLACES = ("after", "beside", "replaces")
_TEXT = re.compile(r"(?P<module>.+?):(?P<name>\w+)\s*(?P<options>,.*)?", re.DOTALL)
_OPTION = re.compile(r",\s*(\w+)\s*=")


class StageError(OnboardError):
    """A user's stage raised an exception, which is the `__cause__`, or yielded what it must not."""

    def __init__(self, stage: str, problem: str) -> None:
        super().__init__(f"the stage {stage} {problem}")
        self.stage, self.problem = stage, problem


@contextmanager
def as_stage_error(stage: str, file: str | None) -> Iterator[None]:
    """Turns an exception into a `StageError` that names the last line of `file` that it passed."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((frame for frame in reversed(frames) if frame.filename == file), frames[-1])
        text, place = str(error), f"{frame.filename}, line {frame.lineno}"
        if isinstance(error, SyntaxError) and error.filename:
            text, place = error.msg, f"{error.filename}, line {error.lineno}"
        if "read-only" in text:
            text += "; change a copy, and yield block.replace(data=...)"
        raise StageError(stage, f"failed with {type(error).__name__}: {text[:500]} ({place})") from error


def file_of(kind: type) -> str | None:
    """The file that defines a stage's `process`, as tracebacks give it."""
    return getattr(getattr(inspect.unwrap(kind.process), "__code__", None), "co_filename", None)  # type: ignore[attr-defined]


class StageSpec(NamedTuple):
    """`text` names the same stage from any folder. `placement` overrides the class's name and place."""

    text: str
    kind: type[Stage]
    options: dict[str, Any]
    placement: dict[str, str]


def read_spec(text: str) -> StageSpec:
    """Imports the class and checks its options, but makes no instance."""
    match = _TEXT.fullmatch(text.strip())
    if not match:
        raise OnboardError(f"{text!r} names no stage: give FILE.py:CLASS or MODULE:CLASS")
    where, name, listed = match["module"], match["name"], match["options"] or ""
    where = str(Path(where).expanduser().resolve()) if where.endswith(".py") else where
    module = _import(where, name)
    kind = getattr(module, name, None)
    if isinstance(kind, type) and issubclass(kind, Stage) and inspect.isabstract(kind):
        raise OnboardError(f"{name} in {where} lacks the method {min(kind.__abstractmethods__)}")
    if not _is_stage(kind):
        found = ", ".join(key for key, value in vars(module).items() if _is_stage(value)) or "none"
        raise OnboardError(
            f"{where} has no class {name} that derives from onboard.pipeline.Stage; its stages are: {found}"
        )
    stray, *pairs = _OPTION.split(listed)
    if stray:
        raise OnboardError(f"{name} has the option {stray[1:]!r}: write each as ,key=value")
    given = {key: value.strip() for key, value in zip(pairs[::2], pairs[1::2], strict=True)}
    placement = {key: given.pop(key) for key in ("name", *PLACES) if key in given}
    assert kind
    return StageSpec(f"{where}:{name}{listed}", kind, _options(kind, given), placement)


def _is_stage(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Stage) and not inspect.isabstract(value)


@cache
def _import(where: str, stage: str) -> ModuleType:
    """As for a script, the modules beside a file, or in the working folder, can be imported too."""
    is_file = where.endswith(".py")
    folder = str(Path(where).parent if is_file else Path.cwd())
    if is_file and not Path(where).is_file():
        raise OnboardError(f"there is no file {where} for the stage {stage}")
    if folder not in sys.path:
        sys.path.append(folder)
    if not is_file:
        if not re.fullmatch(r"\w[\w.]*", where) or not util.find_spec(where.partition(".")[0]):
            raise OnboardError(f"there is no module {where} for the stage {stage}; a file must end in .py")
        with as_stage_error(stage, None):
            return import_module(where)
    spec = util.spec_from_file_location(re.sub(r"\W", "_", where), where)  # so that it shadows no module
    assert spec and spec.loader
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    with as_stage_error(stage, where):
        spec.loader.exec_module(module)
    return module


def _options(kind: type[Stage], given: dict[str, str]) -> dict[str, Any]:
    """Each value is read as in TOML, or else as text, and made the type of its parameter."""
    with as_stage_error(kind.__name__, file_of(kind)):
        signature = inspect.signature(kind, eval_str=True)
    try:
        signature.bind(**given)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        raise OnboardError(f"{kind.__name__}: {error}; its options are: {known}") from None
    options = {}
    for key, text in given.items():
        wanted = getattr(signature.parameters.get(key), "annotation", Any)
        wanted = Any if wanted is inspect.Parameter.empty else wanted
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        value = text if wanted in (str, str | None) and not isinstance(value, str) else value
        try:
            options[key] = msgspec.convert(
                value, wanted, strict=False, dec_hook=lambda kind, each: kind(each)
            )
        except msgspec.ValidationError as error:
            raise OnboardError(f"{kind.__name__}: the option {key} cannot be {text!r}: {error}") from None
    return options
