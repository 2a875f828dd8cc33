"""A part's opening, from whatever is left of it.

It is stored three times, each with a CRC. Release 0.1.0 stored it once and without one, so there the
settings are checked against those in the closing's summary, or in the next part.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode

from onboard._errors import OnboardError
from onboard._io.recording import layout
from onboard._settings import Settings

_HEAD_BYTES, _TAIL_BYTES = 1 << 16, 1 << 20
_NAMES = (layout.OPENING, layout.OPENING_COPY, layout.CLOSING)
_LIBRARY_AT = 25
_FIELDS = {"onboard": r"[\w.+]+", "recording": "[0-9a-f]{32}", "level": "raw|compressed|prefiltered"}
# The keys of every opening that has no CRC.
_SETTINGS = (
    *("resolution_m", "looks", "pixel_m", "weighting", "range_filter", "ground_height_m", "dem"),
    *("geoid_offset_m", "rx_delay_s", "time_offset_s", "autofocus", "keep_complex", "backend", "threads"),
)
_DEFAULTS = Settings()
_UNREADABLE = (msgspec.DecodeError, ValueError, KeyError, RecursionError)


class PartHead(NamedTuple):
    """Attributes:
    native: No other MCAP tool has rewritten the file, so the place of each byte is known.
    checked: Its metadata has CRCs.
    has_level: False if the opening's `level` is only a stand-in.
    """

    opening: layout.Opening
    native: bool
    checked: bool
    faults: list[str]
    has_level: bool = True


def resembles(one: bytes | str, two: bytes | str) -> bool:
    """Whether they are the same but for one character."""
    return len(one) == len(two) and sum(a != b for a, b in zip(one, two, strict=True)) <= 1


def read_head(path: Path, consult_next: bool = True) -> PartHead:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            native = resembles(head[_LIBRARY_AT : _LIBRARY_AT + 8], b"onboard ")
            found = _search(head)
            if not (verified := _verified(found)):
                file.seek(max(file.seek(0, io.SEEK_END) - _TAIL_BYTES, len(head)))
                found += _search(file.read())
                if not found and head.startswith(layout.MAGIC):
                    found = list(_walk(file))
                verified = _verified(found)
    except OSError as error:
        raise OnboardError(f"cannot read {path}: {error.strerror}") from None
    if not head:
        raise OnboardError(f"{path} is empty: nothing has been recorded in it")
    if not found and not native:
        if head.startswith(layout.MAGIC):
            raise OnboardError(
                f"{path} is MCAP, but onboard did not record it, or its first bytes are damaged"
            )
        raise OnboardError(f"{path} is not a recording: it does not begin as an MCAP file does")
    stated = _content(found, layout.OPENING)
    # A later format may check itself in another way, so its number holds unless one bit explains it.
    version = stated.get("format")
    if isinstance(version, int) and (version ^ layout.FORMAT).bit_count() > 1:
        _check_format(path, version)
    if verified:
        _check_format(path, verified.get("format"))
        try:
            return PartHead(msgspec.convert(verified, layout.Opening), native, True, [])
        except msgspec.ValidationError as error:
            raise OnboardError(f"{path} is damaged in its opening description: {error}") from None
    summary = _content(found, layout.CLOSING).get("summary")
    witness = summary.get("settings") if isinstance(summary, dict) else None
    result = _unverified(path, stated or _salvage(head), native, sound=bool(stated))
    if witness is None and consult_next:
        opening = result.opening
        with suppress(OnboardError):
            following = layout.part_path(layout.first_path(path, opening.part), opening.part + 1)
            if resembles((other := read_head(following, False).opening).recording, opening.recording):
                witness = other.settings
    result.faults.extend(_settle(result.opening.settings, witness if isinstance(witness, dict) else None))
    return result


def _check_format(path: Path, version: Any) -> None:
    if isinstance(version, int) and version > layout.FORMAT:
        raise OnboardError(
            f"{path} is in recording format {version}, and this release reads up to {layout.FORMAT}: "
            "upgrade onboard"
        )


def _parse(content: bytes) -> Iterator[records.Metadata]:
    with suppress(Exception):  # the library raises many kinds
        yield records.Metadata.read(ReadDataStream(io.BytesIO(content)))


def _search(content: bytes) -> list[records.Metadata]:
    """Our metadata, by its names, so that no other damage can hide it."""
    pattern = b"|".join(re.escape(len(name).to_bytes(4, "little") + name.encode()) for name in _NAMES)
    return [record for match in re.finditer(pattern, content) for record in _parse(content[match.start() :])]


def _walk(file: BinaryIO) -> Iterator[records.Metadata]:
    """Other tools may put it anywhere."""
    size, offset = file.seek(0, io.SEEK_END), len(layout.MAGIC)
    while file.seek(offset) + layout.PREFIX.size <= size:
        opcode, length = layout.PREFIX.unpack(file.read(layout.PREFIX.size))
        if opcode == Opcode.METADATA:
            yield from (each for each in _parse(file.read(min(length, _TAIL_BYTES))) if each.name in _NAMES)
        offset = min(offset + layout.PREFIX.size + length, size) if opcode else size


def _verified(found: list[records.Metadata]) -> dict[str, Any]:
    sound = [record for record in found if layout.has_sound_crc(record)]
    return _content(sound, layout.OPENING) or _content(sound, layout.OPENING_COPY)


def _content(found: list[records.Metadata], name: str) -> dict[str, Any]:
    for record in (record for record in found if record.name == name):
        with suppress(*_UNREADABLE):
            return msgspec.json.decode(record.metadata["json"], type=dict)
    return {}


def _salvage(head: bytes) -> dict[str, Any]:
    """The keys that can still be read in an opening that is not JSON any more."""
    values: dict[str, Any] = {}
    for key, text in re.findall(rb'"(\w+)":("[^"]*"|[\w.+-]+)(?=[,}])', head[:2048]):
        with suppress(*_UNREADABLE):
            values.setdefault(key.decode(), msgspec.json.decode(text))
    return values | {"settings": {key: values[key] for key in _SETTINGS if key in values}}


def _unverified(path: Path, keys: dict[str, Any], native: bool, sound: bool) -> PartHead:
    texts = {key: keys[key] for key, form in _FIELDS.items() if re.fullmatch(form, str(keys.get(key, "")))}
    part, settings = keys.get("part"), keys.get("settings")
    if not isinstance(settings, dict):
        settings, sound = next((value for value in keys.values() if isinstance(value, dict)), {}), False
    if not isinstance(part, int) or part < 0:
        number = re.search(r"\.([0-9]{3,})$", path.stem)
        part, sound = int(number[1]) if number else 0, False
    sound &= len(texts) == len(_FIELDS) and keys.get("format") == 1
    sound &= keys.keys() <= set(layout.Opening.__struct_fields__)
    opening = layout.Opening(
        onboard=str(texts.get("onboard", "")),
        recording=str(texts.get("recording", "")),
        part=part,
        level=texts.get("level", "raw"),
        settings=settings,
        stages=keys.get("stages", ()),
    )
    return PartHead(opening, native, False, [] if sound else ["is damaged in its opening"], "level" in texts)


def _valid(settings: dict[str, Any], key: str) -> bool:
    try:
        if settings[key] != getattr(_DEFAULTS, key):
            Settings(**{key: settings[key]})
    except (KeyError, OnboardError):
        return False
    return True


def _settle(settings: dict[str, Any], witness: dict[str, Any] | None) -> Iterator[str]:
    """Mend settings in place, from another copy if there is one, and say what was wrong."""
    for key in settings.keys() - set(Settings.__struct_fields__):
        del settings[key]
    for key in _SETTINGS:
        values = [each[key] for each in (witness or {}, settings) if _valid(each, key)]
        default = getattr(_DEFAULTS, key)
        if not values:
            settings[key] = default
            yield f"has lost the setting {key} to damage, so it is {default} unless its flag is given"
        elif values[0] != values[-1]:
            settings[key] = default if default in values else values[0]  # damage seldom hits the default
            yield (
                f"is damaged: {key} is {values[1]} in its opening and {values[0]} further on, "
                f"so it is {settings[key]} unless its flag is given"
            )
        elif len(values) < (1 if witness is None else 2):
            settings[key] = values[0]
            yield f"is damaged in one copy of the setting {key}, so the other is used"
