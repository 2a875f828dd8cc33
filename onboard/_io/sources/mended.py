"""A recording whose `radar` is overridden by the keys of a description."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import layout
from onboard._io.recording.entries import decode_record, encode_entry
from onboard._io.recording.reader import RecordedMessage, Recording, RecordingPosition, Wanted
from onboard._io.sources.description import (
    RADAR_KEYS,
    PulseLayout,
    checked_radar,
    overridden,
    read_description,
)
from onboard.pipeline import CompressedBlock, PrefilteredBlock
from onboard.pipeline._blocks import describe_sensor
from onboard.wire._messages import SECOND_NS

_RADARS = ("radar", layout.CARRIED)
# The keys that no stage has used before each level, and the field of a block's sensor that each gives.
_PREFILTERED = {"el_beamwidth_deg": "el_beamwidth_rad", "calibration": "gain"}
_UNUSED = {
    "prefiltered": _PREFILTERED,
    "compressed": _PREFILTERED
    | {"az_beamwidth_deg": "az_beamwidth_rad", "squint_deg": "squint_rad", "simulated": "simulated"},
}


class MendedRecording(Recording):
    """Gives its `radar` messages with the description's keys, even those that were refused for lack of them.

    `waveform` and `calibration` are overridden key by key, unless the waveform is of another kind. An
    optional key that is `false` is removed. If no `radar` can be read in it, the description stands for one.
    """

    def __init__(self, path: Path, radar: Path) -> None:
        super().__init__(path)
        description = read_description(radar)
        self._source, self._keys = radar, description.radar
        if not self._keys:
            raise OnboardError(f"{radar} has no key of the radar, so it would change nothing in {path}")
        stored = super().records(lambda topic, _: topic in _RADARS)
        maps = list(islice(filter(None, map(_map_of, stored)), 10)) or [{}]
        self._first = next(filter(self._can_mend, maps), maps[0])
        level, self._example = self.opening.level, self._mended(self._first)
        changed = [key for key in self._keys if self._changes(key)]
        if level != "raw" and (used := [key for key in changed if key not in _UNUSED[level]]):
            raise OnboardError(
                f"{', '.join(used)} in {radar} went into the making of these {level} pulses, and cannot be "
                f"changed in them; only {', '.join(_UNUSED[level])} can. A raw recording takes any key"
            )
        if changed:
            self.notes.append(f"{radar} overrides the recorded radar's {', '.join(changed)}")
        if description.navigation or description.layout != PulseLayout():
            self.notes.append(
                f"[pulses] and navigation in {radar} are not used, since a recording has its own"
            )

    def records(
        self,
        wanted: Wanted = lambda topic, t_ns: True,
        skimmed: Collection[str] = (),
        start: RecordingPosition | None = None,
    ) -> Iterator[RecordedMessage]:
        due_ns, seq = 0, 0
        for record in super().records(wanted, skimmed, start):
            if record.topic in _RADARS:
                record = self._mended_record(record)
            elif record.topic == layout.BLOCK and record.frames:
                record = self._mended_block(record)
            elif record.topic == "pulses" and not self._first:
                is_due = not due_ns - SECOND_NS <= record.t_ns < due_ns
                if is_due and wanted("radar", record.t_ns):
                    radar = replace(self._example, t_ns=record.t_ns, seq=seq)
                    yield record._replace(topic="radar", frames=_frames(radar))
                    due_ns, seq = record.t_ns + SECOND_NS, seq + 1
            yield record

    def _merged(self, recorded: dict[str, Any]) -> dict[str, Any]:
        keys = {key: value for key, value in recorded.items() if key in RADAR_KEYS}
        return {key: value for key, value in overridden(keys, self._keys).items() if value is not False}

    def _mended(self, recorded: dict[str, Any]) -> wire.Radar:
        return checked_radar(self._source, self._merged(recorded))

    def _can_mend(self, recorded: dict[str, Any]) -> bool:
        with suppress(OnboardError):
            return bool(self._mended(recorded))
        return False

    def _changes(self, key: str) -> bool:
        merged = self._merged(self._first).get(key)
        return merged != self._first.get(key) and (merged is not None or self._first.get(key) is not False)

    def _mended_record(self, record: RecordedMessage) -> RecordedMessage:
        """One that is still malformed stays so, to be refused and counted."""
        with suppress(OnboardError):
            if recorded := _map_of(record):
                keys = msgspec.msgpack.decode(wire.encode(self._mended(recorded))[1])
                del keys["lossless"]
                envelope = {"seq": record.place.messages, "t_ns": record.t_ns}
                envelope |= {key: value for key, value in recorded.items() if key not in RADAR_KEYS}
                return record._replace(frames=[memoryview(msgspec.msgpack.encode(keys | envelope))])
        return record

    def _mended_block(self, record: RecordedMessage) -> RecordedMessage:
        block = decode_record(record)
        if not isinstance(block, CompressedBlock | PrefilteredBlock):
            return record
        described = describe_sensor(self._example, 0, 0, 1, 1, 1, 1)
        fields = (field for key, field in _UNUSED[self.opening.level].items() if key in self._keys)
        sensor = replace(block.sensor, **{field: getattr(described, field) for field in fields})
        return record._replace(frames=_frames(block.replace(sensor=sensor)))


def _map_of(record: RecordedMessage) -> dict[str, Any]:
    return layout.peek(record.frames, dict[str, Any])


def _frames(entry: Any) -> list[memoryview]:
    return [memoryview(frame) for frame in encode_entry(entry)[1:]]
