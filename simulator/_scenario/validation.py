"""Checks a scenario's keys and values against the schema, with errors that say what would be accepted."""

import difflib
import json
import re
from typing import Any

import msgspec
from msgspec import inspect as types

from simulator._errors import SimulatorError
from simulator._scenario.schema import Scenario


def validate(tree: dict[str, Any], name: str) -> Scenario:
    schema = types.type_info(Scenario)
    _check_keys(tree, schema, "", name)
    try:
        return msgspec.convert(tree, Scenario)
    except msgspec.ValidationError as error:
        raise SimulatorError(f"{name}: {_explain(str(error), tree, schema)}") from None


def explain_syntax(message: str, text: str) -> str:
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
