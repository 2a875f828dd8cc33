"""A recording on a disk that fills or fails, and the claim on its name."""

import errno
import shutil

import pytest
from mcap.reader import make_reader

from onboard import OnboardError, wire
from onboard._io import disk
from onboard._io.recording import Recorder, Recording, claim_recording, writer
from onboard._io.sources import open_source
from tests.io.disks import FaultyDisk
from tests.io.flights import SETTINGS, call, of, record, wait_for
from tests.io.recording.test_flipped_bits import end_of_messages
from tests.io.recording.test_recording import contents


@pytest.fixture
def faulty(tmp_path, monkeypatch):
    return FaultyDisk(tmp_path, monkeypatch)


def write(recorder, messages):
    for message in messages:
        recorder.write(message)


def assert_valid_mcap(path):
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert len(list(reader.iter_messages())) == reader.get_summary().statistics.message_count
        assert [each.name for each in reader.iter_metadata()][-1] == "onboard.closing"


@pytest.mark.parametrize("first", [0, 100])
@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EIO])
def test_nothing_is_lost_to_a_fault_that_passes(flight, tmp_path, faulty, number, first, monkeypatch):
    monkeypatch.setattr(disk, "PATIENCE_S", 200)
    recorder = Recorder(path := tmp_path / "flight.mcap", "raw", SETTINGS)
    write(recorder, flight[:first])
    if number == errno.ENOSPC:
        faulty.capacity_bytes = faulty.used_bytes + 100
    else:
        faulty.error = number
    write(recorder, flight[first:200])
    assert "the recording waits" in next(iter(wait_for(recorder.faults)))
    faulty.capacity_bytes = faulty.error = None
    write(recorder, flight[200:])
    recorder.close()
    source = open_source(path)
    assert (contents(source), source.notes, recorder.problem) == (contents(flight), [], None)


def test_a_long_fault_leaves_a_gap_that_is_counted(flight, tmp_path, faulty, monkeypatch):
    monkeypatch.setattr(writer, "_BACKLOG_BYTES", 2e6)
    recorder = Recorder(path := tmp_path / "flight.mcap", "raw", SETTINGS)
    recorder.lossless, faulty.error = True, errno.EDQUOT
    write(recorder, flight[: len(flight) // 2])
    faulty.error = None
    wait_for(lambda: path.stat().st_size > 1e6)
    write(recorder, flight[len(flight) // 2 :])
    recorder.close()
    played = list(open_source(path))
    kept = sum(len(each.pulse_t_ns) for each in of(wire.Pulses, played))
    assert 0 < recorder.figures()["pulses_dropped"] == flight[-1].pulses_sent - kept
    assert contents(played[-50:]) == contents(flight[-50:])
    assert contents(of(wire.Gps, played)) == contents(of(wire.Gps, flight))


@pytest.mark.parametrize("capacity_bytes", [0, 100_000, 1_000_000, None])
def test_a_disk_that_fills_for_good_leaves_a_valid_file(flight, tmp_path, faulty, capacity_bytes):
    """With None, it fills just before the end."""
    faulty.capacity_bytes = capacity_bytes
    recorder = Recorder(path := tmp_path / "flight.mcap", "raw", SETTINGS)
    write(recorder, flight)
    if capacity_bytes is None:
        wait_for(
            lambda: path.stat().st_size > 1e6 and "end" in [each.topic for each in Recording(path).records()]
        )
        faulty.capacity_bytes = 0
    assert recorder.close({"lines": 7}) == list(tmp_path.iterdir())
    assert "the disk is full" in recorder.problem
    played = []
    if capacity_bytes != 0:
        assert_valid_mcap(path)
        source = open_source(path)
        *played, _ = source
        assert (contents(played), source.notes) == (contents(flight[: len(played)]), [recorder.problem])
    kept = sum(len(each.pulse_t_ns) for each in of(wire.Pulses, played))
    assert recorder.figures()["pulses_dropped"] == flight[-1].pulses_sent - kept
    assert recorder.figures()["messages_dropped"] == len(flight) - len(played)


def test_at_the_limit_on_a_files_size_it_goes_on_in_parts(flight, tmp_path, faulty):
    faulty.largest_bytes = 1_000_000
    source = open_source(record(flight, tmp_path / "flight.mcap"))
    assert (contents(source), source.notes) == (contents(flight), [])
    for path in tmp_path.iterdir():
        assert_valid_mcap(path)


def test_it_goes_on_after_its_folder_is_removed(flight, tmp_path):
    recorder = Recorder(path := tmp_path / "gone" / "flight.mcap", "raw", SETTINGS)
    write(recorder, flight[:100])
    wait_for(lambda: path.stat().st_size > 1e5 and len(list(Recording(path).records())) == 100)
    shutil.rmtree(path.parent)
    write(recorder, flight[100:])
    (part,) = recorder.close()
    assert contents(open_source(part))[1:] == contents(flight[100:])
    assert "was removed" in next(iter(recorder.faults()))


def test_a_name_that_another_run_holds_is_refused(tmp_path):
    held = claim_recording(tmp_path / "flight.mcap")
    with pytest.raises(OnboardError, match=r"another run is using .*--record"):
        claim_recording(tmp_path / "flight.mcap")
    held.release()  # as a kill does
    assert claim_recording(tmp_path / "flight.mcap").path == held.path


@pytest.mark.parametrize(
    ("ended_by", "messages", "free"),
    [
        ("interrupt", 0, True),
        (None, 0, True),
        ("idle_timeout", 0, False),
        ("interrupt", 1, False),
        (None, 1, False),
    ],
)
def test_a_name_is_free_again_after_a_run_that_was_stopped_before_any_input(
    flight, tmp_path, ended_by, messages, free
):
    recorder = Recorder(path := tmp_path / "flight.mcap", "raw", SETTINGS)
    write(recorder, [wire.Health(t_ns=0, stages={}), *flight[:messages]])
    recorder.close({"ended_by": ended_by})
    if ended_by is None:  # it was killed
        path.write_bytes(path.read_bytes()[: end_of_messages(path)])
    before = path.read_bytes()
    if free:
        assert call("inspect", record(flight, path), "--strict") == 0
    else:
        with pytest.raises(OnboardError, match="already exists"):
            claim_recording(path)
        assert path.read_bytes() == before


@pytest.mark.parametrize(("name", "each_run"), [("", False), ("flight.mcap", True)])
def test_each_run_can_have_a_recording_of_its_own(flight, tmp_path, name, each_run):
    for count in (10, 20, 30):
        recorder = Recorder(claim_recording(tmp_path / name, each_run), "raw", SETTINGS)
        write(recorder, flight[:count])
        recorder.close()
    assert sorted(len(list(Recording(path).records())) for path in tmp_path.glob("*.mcap")) == [10, 20, 30]
