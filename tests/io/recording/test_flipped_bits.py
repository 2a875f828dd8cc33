"""One bit flipped in the bytes that no message's checksum covers."""

import shutil
from pathlib import Path

import pytest

from onboard import Settings, wire
from onboard._io.recording import Recorder, Recording
from onboard._io.sources import open_source
from tests.io.flights import call, of

RELEASED = Path(__file__).with_name("released")
SETTINGS = Settings(resolution_m=3.0, looks=2, ground_height_m=123.5)


def stored(path):
    recording = Recording(path)
    messages = [(each.topic, each.t_ns, b"".join(each.frames)) for each in recording.records()]
    return recording, messages


def offsets(path):
    return [each.place.offset for each in Recording(path).records()]


def end_of_messages(path):
    last = offsets(path)[-1]
    return last + 9 + int.from_bytes(path.read_bytes()[last + 1 : last + 9], "little")


def flips(path, places):
    """Each place in turn, with one of its bits flipped in the file."""
    with path.open("r+b", buffering=0) as file:
        for place in places:
            file.seek(place)
            (byte,) = file.read(1)
            file.seek(place)
            file.write(bytes([byte ^ 1 << place % 8]))
            yield place
            file.seek(place)
            file.write(bytes([byte]))


@pytest.fixture
def small(flight, tmp_path):
    recorder = Recorder(tmp_path / "flight.bin", "raw", SETTINGS)
    for kind in (wire.Radar, wire.Gps, wire.Pulses):
        for message in of(kind, flight)[:2]:
            recorder.write(message)
    return recorder.close({"lines": 0})[0]


def test_any_flip_before_or_after_the_messages_is_found_and_changes_nothing(small):
    (sound, sent), content = stored(small), small.read_bytes()
    end = end_of_messages(small)
    for place in flips(small, [*range(offsets(small)[0]), *range(end, len(content))]):
        recording, messages = stored(small)
        assert (recording.opening, messages) == (sound.opening, sent), place
        assert recording.faults, place


def test_any_flip_in_a_messages_header_is_found_by_a_replay(small):
    starts = offsets(small)
    for place in flips(small, [start + step for start in starts for step in range(42)]):
        source = open_source(small)
        assert len(list(source)) >= len(starts), place  # with `end`, and at most one lost
        assert source.notes, place


def test_a_skipped_messages_wrong_length_hides_no_other(small):
    starts, content = offsets(small), bytearray(small.read_bytes())
    content[starts[1] + 1 : starts[1] + 9] = (starts[-1] - starts[1]).to_bytes(8, "little")
    small.write_bytes(content)
    recording = Recording(small)
    assert [each.place.offset for each in recording.records(lambda topic, _: topic != "radar")] == starts[2:]
    assert f"from byte {starts[1]:,} to {starts[2]:,}" in recording.faults[0]


@pytest.mark.parametrize("place", [0, 30, 75, 195])
def test_the_commands_tell_of_it(small, place, capsys):
    for _ in flips(small, [place]):
        assert call("inspect", small, "--strict") == 1
        assert "is damaged in" in capsys.readouterr().out
        source = open_source(small)
        assert source.recorded_settings() == SETTINGS and "is damaged in" in source.notes[0]


def test_a_head_that_is_wiped_costs_only_the_messages_in_it(small):
    sound, sent = stored(small)
    small.write_bytes(bytes(size := offsets(small)[1] - 5) + small.read_bytes()[size:])
    recording, messages = stored(small)
    assert (recording.opening, messages) == (sound.opening, sent[1:])


def test_a_released_recording_survives_any_flip_in_its_head(tmp_path):
    """It has no CRC there, so the name that ties its parts together can change unseen."""
    path = Path(shutil.copy(RELEASED / "prefiltered.mcap", tmp_path))
    sound, sent = stored(path)
    name_at = path.read_bytes().index(sound.opening.recording.encode())
    for place in flips(path, [*range(500), *range(500, offsets(path)[0], 7)]):
        recording, messages = stored(path)
        assert messages == sent, place
        assert (recording.opening.settings, recording.opening.level) == (
            sound.opening.settings,
            "prefiltered",
        ), place
        assert recording.faults or name_at <= place < name_at + 32, place


def test_a_released_first_part_is_checked_against_the_next(tmp_path):
    shutil.copy(RELEASED / "raw.001.mcap", tmp_path)
    path = Path(shutil.copy(RELEASED / "raw.mcap", tmp_path))
    (sound, sent), content = stored(path), path.read_bytes()
    for key in (b'"resolution_m":', b'"part":', b'"format":', b'"recording":"'):
        for bit in range(4):
            at = content.index(key) + len(key)
            path.write_bytes(content[:at] + bytes([content[at] ^ 1 << bit]) + content[at + 1 :])
            recording, messages = stored(path)
            assert (recording.opening.settings, messages) == (sound.opening.settings, sent), (key, bit)
            assert recording.faults, (key, bit)
