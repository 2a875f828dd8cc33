"""From a TOML or JSON file, a shipped name or a dict to a checked `Scenario`."""

import json
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from simulator._errors import SimulatorError
from simulator._files import read_source
from simulator._scenario.schema import Scenario
from simulator._scenario.validation import explain_syntax, validate

SHIPPED = Path(__file__).parents[1] / "scenarios"
SCENARIO_LIMIT_MB = 1
_FILE_KEYS = ("log", "picture", "dem", "geojson")
_OVERRIDES = {"carrier_hz": "wavelength_m", "wavelength_m": "carrier_hz"}  # each replaces a base's other
_C_MPS = 299_792_458.0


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
    return _with_wavelength(validate(tree, name), "wavelength_m" in tree.get("radar", ()))


def _with_wavelength(scenario: Scenario, is_given: bool) -> Scenario:
    radar = scenario.radar
    if radar.carrier_hz is None:
        return scenario
    wavelength_m = _C_MPS / radar.carrier_hz
    if is_given and not math.isclose(wavelength_m, radar.wavelength_m, rel_tol=1e-3):
        raise SimulatorError(f"{scenario.name}: radar.carrier_hz and radar.wavelength_m disagree; give one")
    return replace(scenario, radar=replace(radar, wavelength_m=wavelength_m))


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML; a bare word is a string, and nothing at all is the default."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise SimulatorError(f"--set {text}: write it as KEY=VALUE, such as flight.turbulence=moderate")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip() or None
    except RecursionError:
        raise SimulatorError(f"--set {key.strip()}: the value is nested too deeply") from None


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
        raise SimulatorError(f"{path}: {explain_syntax(str(error), text)}") from None
    except (ValueError, RecursionError) as error:
        raise SimulatorError(f"{path}: cannot be parsed: {error}") from None
    if not tree:
        raise SimulatorError(f"{path}: holds no settings; `simulator show ku` prints a file to start from")
    _anchor_files(tree, path.parent)
    return _with_base(tree, path.parent, (*within, path.resolve()))


def _with_base(tree: dict[str, Any], folder: Path, within: tuple[Path, ...]) -> dict[str, Any]:
    if "base" not in tree:
        return tree
    try:
        path = locate(str(tree.pop("base")), folder)
    except SimulatorError as error:
        source = folder / within[-1].name if within else "scenario"
        raise SimulatorError(f"{source}: base = {error}") from None
    merged = _read(path, within)
    _merge(merged, tree)
    return merged


def _merge(into: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if key in _OVERRIDES and value is not None and _OVERRIDES[key] not in changes:
            into.pop(_OVERRIDES[key], None)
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
