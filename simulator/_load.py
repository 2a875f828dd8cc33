"""From a TOML file, a shipped name or a dict to a checked Scenario, with errors that say what would do."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect as types

from simulator._errors import SimulatorError
from simulator._files import read_source
from simulator._scenario import Scenario

SHIPPED = Path(__file__).with_name("scenarios")
SCENARIO_LIMIT_MB = 1
_FILE_KEYS = ("log", "picture", "dem", "geojson")


def shipped() -> dict[str, Path]:
    """The scenarios that come with the simulator, by name."""
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)}


def load(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a scenario: a shipped name, a TOML or JSON file, or a dict shaped like one.

    `overrides` maps dotted keys to values, as in {"flight.turbulence": "moderate"}. A list replaces
    the scenario's, a dict is merged into its table, and None restores a key's default.
    """
    if isinstance(source, Mapping):
        name, tree = "scenario", _with_base(_plain(source), Path(), ())
    else:
        name, tree = str(source), _read(locate(str(source), Path()), ())
    for key, value in (overrides or {}).items():
        _override(tree, key, _plain(value), name)
    tree["name"] = name
    schema = types.type_info(Scenario)
    _check_keys(tree, schema, "", name)
    try:
        return msgspec.convert(tree, Scenario)
    except msgspec.ValidationError as error:
        raise SimulatorError(f"{name}: {_explain(str(error), tree, schema)}") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML; a bare word is a string, and nothing at all is the default."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise SimulatorError(f"--set {text}: write it as KEY=VALUE, such as flight.turbulence=moderate")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip() or None


def locate(name: str, folder: Path) -> Path:
    """The file of a shipped scenario, or else the file so named."""
    if name in shipped():
        return shipped()[name]
    if (folder / name).is_file():
        return folder / name
    raise SimulatorError(f"{name}: no such scenario or file; the shipped ones are {', '.join(shipped())}")


def _read(path: Path, within: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in within:
        raise SimulatorError(f"{path}: `base` leads back to this file; name another scenario")
    text = read_source(path, SCENARIO_LIMIT_MB)
    try:
        tree = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SimulatorError(f"{path}: {_explain_syntax(str(error), text)}") from None
    except (ValueError, RecursionError) as error:
        raise SimulatorError(f"{path}: cannot be parsed: {error}") from None
    if not tree:
        raise SimulatorError(f"{path}: holds no settings; `simulator show ku` prints a file to start from")
    _anchor_files(tree, path.parent)
    return _with_base(tree, path.parent, (*within, path.resolve()))


def _explain_syntax(message: str, text: str) -> str:
    where = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
    advice = "write `key = value`, with text in quotes and # before a comment"
    if re.search(r"=\s*-?\d+,\d", line):
        advice = "write numbers with a decimal point and no comma"
    elif re.search("[“”‘’]", line):
        advice = "use straight quotes"
    elif "\\" in line:
        advice = "put a Windows path in 'single quotes'"
    return f"not valid TOML: {message}: `{line[:60]}`; {advice}"


def _with_base(tree: dict[str, Any], folder: Path, within: tuple[Path, ...]) -> dict[str, Any]:
    if "base" not in tree:
        return tree
    try:
        path = locate(str(tree.pop("base")), folder)
    except SimulatorError as error:
        raise SimulatorError(
            f"{folder / within[-1].name if within else 'scenario'}: base = {error}"
        ) from None
    merged = _read(path, within)
    _merge(merged, tree)
    return merged


def _merge(into: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if value is None and key in into:
            del into[key]
        elif isinstance(value, dict):
            if not isinstance(into.get(key), dict):
                into[key] = {}
            _merge(into[key], value)
        elif value is not None:
            into[key] = value


def _override(tree: dict[str, Any], key: str, value: Any, name: str) -> None:
    head, _, rest = key.partition(".")
    index, _, tail = rest.partition(".")
    if index.isdecimal():
        items = tree.get(head)
        item = items[int(index)] if isinstance(items, list) and int(index) < len(items) else None
        if not tail or not isinstance(item, dict):
            raise SimulatorError(f"{name}: cannot set {key}: there is no such item; set the whole list")
        _override(item, tail, value, name)
    elif rest:
        if not isinstance(tree.get(head), dict):
            tree[head] = {}
        _override(tree[head], rest, value, name)
    else:
        _merge(tree, {head: value})


def _plain(value: Any) -> Any:
    """A deep copy in TOML's own types, so that callers may pass tuples, paths and NumPy values."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _anchor_files(node: Any, folder: Path) -> None:
    """A file that a scenario names lies relative to that scenario."""
    if isinstance(node, list):
        for item in node:
            _anchor_files(item, folder)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in _FILE_KEYS and isinstance(value, str):
                node[key] = str(folder / Path(value).expanduser())
            _anchor_files(value, folder)


def _options(kind: types.Type) -> tuple[types.Type, ...]:
    return kind.types if isinstance(kind, types.UnionType) else (kind,)


def _fields(kind: types.Type) -> dict[str, types.Type]:
    return {f.name: f.type for t in _options(kind) if isinstance(t, types.StructType) for f in t.fields}


def _item(kind: types.Type, index: int) -> types.Type:
    for option in _options(kind):
        if isinstance(option, types.VarTupleType):
            return option.item_type
        if isinstance(option, types.TupleType) and index < len(option.item_types):
            return option.item_types[index]
    return types.AnyType()


def _check_keys(node: Any, kind: types.Type, where: str, name: str) -> None:
    if isinstance(node, list):
        for index, item in enumerate(node):
            _check_keys(item, _item(kind, index), f"{where}[{index}]", name)
    elif isinstance(node, dict) and (known := _fields(kind)):
        for key, value in node.items():
            path = f"{where}.{key}".lstrip(".")
            if key not in known:
                raise SimulatorError(f"{name}: unknown key {path}; {_suggest(str(key), list(known))}")
            _check_keys(value, known[key], path, name)


def _suggest(key: str, known: list[str]) -> str:
    tables = {name: _fields(kind) for name, kind in _fields(types.type_info(Scenario)).items()}
    homes = [f"in [{table}]" for table, fields in tables.items() if key in fields]
    if key in tables or key == "base":
        homes.insert(0, "at the top of the file, before any [table]")
    close = difflib.get_close_matches(key.lower(), known, 1, 0.8 if homes else 0.6)
    if close:
        return f"did you mean {close[0]}?"
    return f"it belongs {homes[0]}" if homes else f"the keys there are {', '.join(known)}"


def _explain(message: str, tree: dict[str, Any], kind: types.Type) -> str:
    cause, _, where = message.partition(" - at `$")
    where = where.strip("`.")
    if missing := re.search(r"missing required field `(\w+)`", cause):
        return f"{where} needs the key {missing[1]}"
    value: Any = tree
    for step in re.findall(r"\w+", where):
        value = value[int(step) if step.isdigit() else step]
        kind = _item(kind, int(step)) if step.isdigit() else _fields(kind)[step]
    return f"{where} = {json.dumps(value, default=str)[:60]} will not do; give {_describe(kind)}"


def _describe(kind: types.Type) -> str:
    """What a key accepts, in words."""
    match kind:
        case types.UnionType():
            return ", or ".join(_describe(t) for t in kind.types if not isinstance(t, types.NoneType))
        case types.FloatType() | types.IntType():
            noun = "a number" if isinstance(kind, types.FloatType) else "a whole number"
            low = f"from {kind.ge:g}" if kind.ge is not None else f"above {kind.gt:g}"
            return f"{noun} {low}" + (f" up to {kind.le:g}" if kind.le is not None else "")
        case types.LiteralType():
            return "one of " + ", ".join(json.dumps(value) for value in kind.values)
        case types.TupleType():
            return "[" + "; ".join(_describe(t) for t in kind.item_types) + "]"
        case types.VarTupleType():
            most = f" of at most {kind.max_length}" if kind.max_length else ""
            return f"a list{most}, each {_describe(kind.item_type)}"
    words: dict[type, str] = {
        types.BoolType: "true or false",
        types.StructType: "a table",
        types.DateTimeType: "a time such as 2026-06-01T10:00:00Z",
    }
    return words.get(type(kind), "text in quotes")
