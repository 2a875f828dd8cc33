"""A flight's navigation and products as an indexed MCAP file of JSON, which viewers can plot.

Each topic keeps its name and its keys. Viewers take only plain schemas, with one type for each key and no
references. So what is nil is left out, and a schema does not list what has no plain type.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec
from mcap.writer import Writer
from msgspec import inspect

from onboard import wire
from onboard._errors import OnboardError
from onboard._io import disk
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._json import to_json
from onboard._version import __version__
from onboard.wire._topics import SENSORS

_KINDS: tuple[type[wire.Message], ...] = (*SENSORS, wire.Attitude, wire.Detections, wire.Tracks, wire.Health)
_SCALARS: dict[type, str] = {
    inspect.BoolType: "boolean",
    inspect.IntType: "integer",
    inspect.FloatType: "number",
    inspect.StrType: "string",
}
_STAGE_KEYS = ("in", "out", "lost", "load", "latency_s")
Schema = dict[str, Any]


def recorded_messages(recording: Recording) -> Iterator[Any]:
    """Those that are exported. The pulses are not even read."""
    topics = {kind.topic for kind in _KINDS}
    return map(decode_record, recording.records(lambda topic, _: topic in topics))


def export_mcap(messages: Iterable[Any], name: Path) -> tuple[Path, Counter[str]]:
    """Write NAME.mcap, whole or not at all. Returns it, and how many messages each topic has."""
    path = name if name.suffix == ".mcap" else Path(f"{name}.mcap")
    if os.path.lexists(path):
        raise OnboardError(f"{path} already exists: give another --out")  # it may be the flight's recording
    counts, channels = Counter[str](), dict[str, tuple[int, Schema]]()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with disk.spare_path(path).open("wb") as file:
            writer = Writer(file)
            writer.start(library=f"onboard {__version__}")
            for message in messages:
                # A time of 0 means that no pulse had come, and would stretch a plot back to 1970.
                if not (isinstance(message, _KINDS) and message.t_ns):
                    continue
                if message.topic not in channels:
                    channels[message.topic] = _register(writer, message)
                channel, schema = channels[message.topic]
                content = to_json(_fitted(msgspec.to_builtins(message), schema))
                writer.add_message(channel, message.t_ns, content, message.t_ns, message.seq % 2**32)
                counts[message.topic] += 1
            writer.finish()
        if not counts:
            raise OnboardError("there is no navigation and no product to export; check --from and --to")
        disk.spare_path(path).replace(path)
    except OSError as error:
        raise OnboardError("; ".join(disk.explain(error, path))) from None
    finally:
        disk.release(path)
    return path, counts


def _register(writer: Writer, first: wire.Message) -> tuple[int, Schema]:
    schema = _schema(inspect.type_info(type(first))) or {}
    if isinstance(first, wire.Health):  # the stages are the run's own, and the same throughout
        figures = {"type": "object", "properties": {key: {"type": "number"} for key in _STAGE_KEYS}}
        schema["properties"]["stages"] = {
            "type": "object",
            "properties": dict.fromkeys(first.stages, figures),
        }
    number = writer.register_schema(f"onboard.{type(first).__name__}", "jsonschema", to_json(schema))
    return writer.register_channel(first.topic, "json", number), schema


def _schema(kind: inspect.Type) -> Schema | None:
    """None for what a viewer cannot take."""
    if isinstance(kind, inspect.UnionType):
        return next(filter(None, map(_schema, kind.types)), None)
    if isinstance(kind, inspect.StructType):
        keys = {field.name: schema for field in kind.fields if (schema := _schema(field.type))}
        return {"type": "object", "properties": keys}
    if isinstance(kind, inspect.ListType | inspect.TupleType):
        items = _schema(kind.item_type if isinstance(kind, inspect.ListType) else kind.item_types[0])
        return {"type": "array", "items": items} if items and items["type"] != "array" else None
    return {"type": _SCALARS[type(kind)]} if type(kind) in _SCALARS else None


def _fitted(value: Any, schema: Schema) -> Any:
    """None for no value. A list ends before its first nil, and keys beyond the schema stay as they are."""
    if isinstance(value, dict):
        pairs = (
            (key, _fitted(each, schema.get("properties", {}).get(key, {}))) for key, each in value.items()
        )
        return {key: each for key, each in pairs if each is not None}
    if isinstance(value, list | tuple):
        items = [_fitted(each, schema.get("items", {})) for each in value]
        return items[: [*items, None].index(None)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
