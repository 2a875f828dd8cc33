"""Everything that is wrong with one message, where the decoder stops at the first thing."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from onboard import wire
from onboard.wire._codec import shortened
from onboard.wire._messages import MAX_MAP_BYTES
from onboard.wire._topics import INPUTS

INPUT_CLASSES = {kind.topic: kind for kind in INPUTS}
# Python's classes give these defaults, but the protocol requires them.
_ALWAYS = ("v", "seq")


def flaws(frames: Sequence[Any], error: wire.WireError) -> list[str]:
    """The reasons why a message of a known topic is refused."""
    topic = bytes(frames[0]).decode()
    keys = _map(frames)
    if isinstance(keys, str):
        return [f"{topic}: {keys}"]
    found = [f"{topic}: {text}" for text in _bad_keys(INPUT_CLASSES[topic], keys)]
    return found if found and not re.search("is of version|its date is", str(error)) else [_plain(str(error))]


def near_misses(topic: str, frames: Sequence[Any]) -> Iterator[str]:
    """Keys that are ignored, but look as if they were meant to be known ones."""
    keys = _map(frames)
    if isinstance(keys, dict):
        known = INPUT_CLASSES[topic].__struct_fields__
        unused = [name for name in known if name not in keys and name != "array"]
        for key in list(keys.keys() - set(known))[:20]:
            if close := difflib.get_close_matches(key[:40].lower(), unused, 1, 0.7):
                yield f"{topic}: the key {key[:40]!r} is ignored; was {close[0]} meant?"


def _map(frames: Sequence[Any]) -> dict[str, Any] | str:
    """The map, or else why there is none."""
    if len(frames) < 2:
        return "the message has only one frame; the topic, the map and any array each need their own"
    if memoryview(frames[1]).nbytes > MAX_MAP_BYTES:
        return f"the map is over the limit of {MAX_MAP_BYTES} bytes"
    try:
        keys = msgspec.msgpack.decode(frames[1])
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError):
        keys = None
    if not isinstance(keys, dict):
        return "the second frame is " + (
            "JSON, not msgpack" if frames[1][:1] == b"{" else "not a msgpack map"
        )
    return keys if all(isinstance(key, str) for key in keys) else "the map's keys must be msgpack strings"


def _bad_keys(kind: type[wire.Message], keys: dict[str, Any]) -> Iterator[str]:
    for field in msgspec.structs.fields(kind):
        if field.name not in keys:
            if field.required or field.name in _ALWAYS:
                yield f"the key {field.name} is missing"
            continue
        try:
            msgspec.convert(keys[field.name], field.type, builtin_types=[bytes])
        except msgspec.ValidationError as error:
            value = keys[field.name]
            shown = "" if isinstance(value, list | dict | bytes) else f", which is {str(value)[:40]}"
            yield f"{field.name}{shown}: {_plain(shortened(str(error)))}"
        except RecursionError:
            yield f"{field.name} is nested too deeply"


def _plain(text: str) -> str:
    text = re.sub(r" - at `\$\.?([^`]*)`", r" in \1", text).replace("`", "")
    for jargon, words in (
        ("Object missing required field", "it lacks the key"),
        ("Invalid enum value", "the protocol has no value"),
        ("Expected", "expected"),
    ):
        text = text.replace(jargon, words)
    return text
