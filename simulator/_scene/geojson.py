"""Movers' routes from GeoJSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simulator._errors import SimulatorError
from simulator._files import read_source

GEOJSON_LIMIT_MB = 20


def read_routes(path: Path) -> list[tuple[np.ndarray, dict[str, float]]]:
    """Each line's (longitude, latitude) points, and the settings among its properties."""
    text = read_source(path, GEOJSON_LIMIT_MB)
    try:
        found = list(_lines(json.loads(text), {}))
        lines = [(np.array([point[:2] for point in line], float).reshape(-1, 2), own) for line, own in found]
    except SimulatorError as error:
        raise SimulatorError(f"{path}: {error}") from None
    except json.JSONDecodeError as error:
        raise SimulatorError(f"{path} is not valid JSON: {error}") from None
    except (TypeError, ValueError, KeyError, AttributeError, RecursionError):
        raise SimulatorError(f"{path} is not GeoJSON; give LineString features") from None
    if not lines:
        raise SimulatorError(f"{path} holds no LineString; draw each route as a line")
    if not all(np.all(np.abs(line) <= [360, 90]) for line, _ in lines):
        raise SimulatorError(f"{path} is not in degrees; save it as longitude, latitude in WGS 84")
    return lines


def _lines(node: dict[str, Any], own: dict[str, float]) -> Iterator[tuple[list[Any], dict[str, float]]]:
    if node["type"] == "Feature" and node["geometry"]:
        yield from _lines(node["geometry"], _settings(node.get("properties") or {}))
    elif node["type"] in ("LineString", "MultiLineString", "Polygon"):
        for line in [node["coordinates"]] if node["type"] == "LineString" else node["coordinates"]:
            yield line, own
    for child in node.get("features") or node.get("geometries") or ():
        yield from _lines(child, own)


def _settings(properties: dict[str, Any]) -> dict[str, float]:
    limits = {"speed_mps": (0, 350), "rcs_m2": (0, 1e9), "at_s": (-1e6, 1e9)}
    out = {}
    for name, value in properties.items():
        key = name.strip().lower()
        if key in limits and value not in (None, ""):
            low, high = limits[key]
            try:
                out[key] = float(value)
            except (TypeError, ValueError):
                out[key] = np.nan
            if not low <= out[key] <= high:
                raise SimulatorError(
                    f"the property {name} = {value!r} must be a number from {low:g} to {high:g}"
                )
    return out
