"""A flight that the simulator saved, as a source."""

import pytest

import simulator
from onboard import OnboardError, wire
from onboard._io.sources import open_source
from tests.io.flights import SMALL


def test_it_gives_the_simulators_messages_and_as_many_as_are_whole(tmp_path):
    flight, path = simulator.Flight(simulator.load(SMALL, {"duration_s": 0.3})), tmp_path / "flight"
    flight.save(path)
    source, sent = open_source(path), [wire.decode(message.frames()) for message in simulator.read(path)]
    assert [list(map(bytes, wire.encode(each))) for each in source] == [
        list(map(bytes, wire.encode(each))) for each in sent
    ]
    assert (source.find_end_ns() - source.start_ns) / 1e9 == pytest.approx(0.3, abs=0.04)
    assert source.notes == []

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    *played, end = source = open_source(path)
    assert isinstance(end, wire.End)
    assert [each.t_ns for each in played] == [each.t_ns for each in sent[: len(played)]]
    assert (source.find_end_ns() - source.start_ns) / 1e9 == pytest.approx(0.15, abs=0.05)
    assert source.notes == ["flight is cut short or damaged, and is played only up to there"]
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(OnboardError, match="holds no pulses"):
        open_source(path)
