"""The recorder and the reader, without the processes around them."""

import json
import random
import shutil
import threading

import msgspec
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from onboard import OnboardError, wire
from onboard._io.recording import Recorder, Recording, layout, writer
from onboard._io.recording.part_file import PartFile
from onboard._io.sources import open_source, play
from tests.io.flights import SETTINGS, call, of, record


def contents(messages):
    return [b"".join(map(bytes, wire.encode(message))) for message in messages]


def inspected(path, capsys):
    assert call("inspect", path, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_a_recording_gives_back_its_messages_and_settings(flight, recording):
    source = open_source(recording)
    assert contents(source) == contents(flight)
    assert source.settings == json.loads(msgspec.json.encode(SETTINGS))
    assert source.start_ns == of(wire.Pulses, flight)[0].t_ns
    assert source.find_end_ns() == of(wire.Pulses, flight)[-1].t_ns
    assert not source.notes


def test_the_mcap_library_reads_it_as_the_manual_says(flight, recording):
    with recording.open("rb") as file:
        reader = make_reader(file)
        stored = [(channel.topic, message) for _, channel, message in reader.iter_messages()]
        opening = json.loads(next(reader.iter_metadata()).metadata["json"])
    assert (opening["format"], opening["level"], opening["part"]) == (1, "raw", 0)
    for (topic, message), sent in zip(stored, flight, strict=True):
        _, frames = msgspec.msgpack.decode(message.data)
        assert [topic.encode(), *frames] == [bytes(frame) for frame in wire.encode(sent)]
        assert message.publish_time == sent.t_ns


def test_it_still_opens_after_mcap_tools_have_compressed_it(flight, recording, tmp_path):
    with recording.open("rb") as old, (tmp_path / "small.mcap").open("wb") as new:
        reader, mcap = make_reader(old), Writer(new)
        mcap.start()
        channels = {
            key: mcap.register_channel(c.topic, "msgpack", 0)
            for key, c in reader.get_summary().channels.items()
        }
        for _, channel, message in reader.iter_messages():
            mcap.add_message(channels[channel.id], message.log_time, message.data, message.publish_time)
        for metadata in reader.iter_metadata():
            mcap.add_metadata(metadata.name, metadata.metadata)
        mcap.finish()
    source = open_source(tmp_path / "small.mcap")
    assert contents(source) == contents(flight)
    assert not source.notes


def test_it_rolls_over_by_size_and_each_part_plays(flight, tmp_path):
    first = record(flight, tmp_path / "flight.mcap", roll_bytes=2e6)
    parts = list(Recording(first).parts.values())
    assert [part.name for part in parts] == [
        "flight.mcap",
        "flight.001.mcap",
        "flight.002.mcap",
        "flight.003.mcap",
    ]
    assert all(part.stat().st_size < 2.02e6 for part in parts)
    assert contents(open_source(first)) == contents(flight)

    radar, *rest = open_source(parts[2])
    assert isinstance(radar, wire.Radar)
    assert contents(rest) == contents(flight[-len(rest) :])

    parts[1].unlink()
    source = open_source(first)
    assert len(list(source)) < len(flight)
    assert source.notes == ["the part before flight.002.mcap is missing"]


@pytest.mark.parametrize("taken", ["flight.mcap", "flight.002.mcap"])
def test_nothing_is_overwritten(tmp_path, taken):
    (tmp_path / taken).write_text("precious")
    with pytest.raises(OnboardError, match=f"{taken} already exists"):
        Recorder(tmp_path / "flight.mcap", "raw", SETTINGS)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_a_span_has_exactly_its_pulses_wherever_the_last_one_was(flight, tmp_path):
    shift_ns = 10**10  # so that a span is further from the start than the navigation's margin
    later = [
        msgspec.structs.replace(
            each, t_ns=each.t_ns + shift_ns, pulse_t_ns=[t + shift_ns for t in each.pulse_t_ns]
        )
        for each in of(wire.Pulses, flight)
    ]
    messages = [*flight[:-1], *later, flight[-1]]
    source = open_source(record(messages, tmp_path / "flight.mcap", roll_bytes=2e6))
    times_ns = [t_ns for pulses in of(wire.Pulses, messages) for t_ns in pulses.pulse_t_ns]
    for from_s, to_s in [(10.5, 11), (12, 13.25), (11, 12), (0, 1), (3, 10.1)]:
        played = list(play.span(source, from_s, to_s))
        wanted = [t_ns for t_ns in times_ns if from_s * 1e9 <= t_ns - source.start_ns < to_s * 1e9]
        assert [t_ns for pulses in of(wire.Pulses, played) for t_ns in pulses.pulse_t_ns] == wanted
        assert isinstance(of(wire.Radar | wire.Pulses, played)[0], wire.Radar)
    with pytest.raises(OnboardError, match="no pulse lies between"):
        list(play.span(source, 5, 9))


@pytest.mark.parametrize("seed", range(20))
def test_a_file_cut_anywhere_keeps_every_whole_message(flight, recording, tmp_path, seed):
    """As after a kill, or a power cut, which may also leave zeros."""
    rng, whole = random.Random(seed), recording.read_bytes()
    ends = [each.place.offset for each in Recording(recording).records()][1:]
    size = rng.randrange(ends[0], ends[-1] // 10)
    (tmp_path / "cut.mcap").write_bytes(whole[:size] + bytes(rng.choice([0, 5000])))
    cut = Recording(tmp_path / "cut.mcap")
    found = [each.topic.encode() + b"".join(each.frames) for each in cut.records()]
    assert found == contents(flight[: sum(end <= size for end in ends)])
    assert "was not closed" in cut.faults[-1]


@pytest.mark.parametrize("seed", range(30))
def test_damage_anywhere_is_named_and_costs_only_what_it_hit(flight, tmp_path, capsys, seed):
    rng, sent = random.Random(seed), flight[:150]
    path = record(sent, tmp_path / "flight.mcap")
    starts = [each.place.offset for each in Recording(path).records()]
    content, size = bytearray(path.read_bytes()), rng.choice([1, 8, 512])
    at = rng.choice([rng.randrange(starts[0], starts[-1]), rng.choice(starts[:-1]) + rng.randrange(11)])
    content[at : at + size] = bytes(byte ^ rng.randrange(1, 256) for byte in content[at : at + size])
    path.write_bytes(content)
    found = [each.topic.encode() + b"".join(each.frames) for each in Recording(path).records()]
    assert set(found) <= set(contents(sent))
    assert len(found) >= len(sent) - 1 - sum(at < start < at + size for start in starts)
    if len(found) < len(sent):
        assert any(path.name in fault for fault in inspected(path, capsys)["faults"])


@pytest.mark.parametrize("seed", range(30))
def test_a_damaged_beginning_is_refused_or_read_but_never_a_crash(flight, tmp_path, seed):
    rng, path = random.Random(seed), record(flight[:100], tmp_path / "flight.mcap")
    content = bytearray(path.read_bytes())
    for _ in range(rng.choice([1, 5])):
        content[rng.randrange(1200)] = rng.randrange(256)
    path.write_bytes(content[: rng.choice([rng.randrange(1200), None, None])])
    assert call("inspect", path) in (0, 1)


def test_a_later_format_is_refused_with_the_cure(recording, tmp_path):
    (tmp_path / "new.mcap").write_bytes(recording.read_bytes().replace(b'"format":1', b'"format":2', 1))
    with pytest.raises(OnboardError, match=r"format 2.*upgrade onboard"):
        open_source(tmp_path / "new.mcap")


def test_a_slow_disk_costs_pulses_alone_and_inspect_lists_them(flight, tmp_path, monkeypatch, capsys):
    stalled, add = threading.Event(), PartFile.add
    monkeypatch.setattr(writer, "_BACKLOG_BYTES", 3e6)
    monkeypatch.setattr(PartFile, "add", lambda *given: stalled.wait() and add(*given))
    recorder = Recorder(tmp_path / "flight.mcap", "raw", SETTINGS)
    for message in flight:
        recorder.write(message)
    stalled.set()
    recorder.close()
    report = inspected(tmp_path / "flight.mcap", capsys)
    assert 0 < report["pulses_dropped"] == flight[-1].pulses_sent - report["pulses"]
    assert report["messages"]["gps"] == len(of(wire.Gps, flight))
    assert f"{report['pulses_dropped']:,} pulses were dropped from" in report["faults"][0]
    assert call("inspect", tmp_path / "flight.mcap", "--strict") == 1


def test_a_refused_message_is_kept_and_refused_again(flight, tmp_path, capsys):
    recorder = Recorder(tmp_path / "flight.mcap", "raw", SETTINGS)
    for message in flight[:100]:
        recorder.write(message)
    recorder.write_frames([b"gps", b"garbage"])
    recorder.write_frames([b"pulses", b"", bytes(20 << 20)])
    recorder.write_frames([b"temperature", b"\x80"])
    recorder.close()
    errors = of(wire.WireError, open_source(tmp_path / "flight.mcap"))
    assert [str(error).partition(":")[0] for error in errors] == ["gps", "pulses"]
    assert inspected(tmp_path / "flight.mcap", capsys)["messages_refused"] == 2


def test_inspect_says_what_a_sound_recording_holds(flight, recording, capsys):
    report = inspected(recording, capsys)
    assert report["pulses"] == flight[-1].pulses_sent
    assert report["prf_hz"] == pytest.approx(2500, rel=0.02)
    assert report["rates_hz"]["gps"] == pytest.approx(20)
    assert report["data_s"] == pytest.approx(4, abs=0.01)
    assert (report["faults"], report["warnings"]) == ([], [])
    assert call("inspect", recording, "--strict") == 0
    assert "resolution_m=6.0" in capsys.readouterr().out


def test_a_part_of_another_recording_is_left_out(flight, tmp_path):
    first = record(flight, tmp_path / "a.mcap", roll_bytes=4e6)
    other = record(flight, tmp_path / "b.mcap", roll_bytes=4e6)
    shutil.copy(layout.part_path(other, 1), layout.part_path(first, 1))
    source = open_source(first)
    assert len(list(source)) < len(flight)
    assert "belongs to another recording" in source.notes[0]
