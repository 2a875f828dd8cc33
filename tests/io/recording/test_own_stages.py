"""Recordings of runs with a user's own stages, and the alerts that a replay raises about its input."""

import json
from pathlib import Path

import numpy as np
import pytest

import onboard
from onboard import wire
from onboard._io.recording import Recorder, Recording, layout
from onboard._io.sources import open_source
from tests.io.flights import SETTINGS, call

RECORDED = Path(__file__).with_name("released") / "compressed.mcap"
STAGES = """
from onboard import pipeline, wire

class Rows(wire.Product, kw_only=True):
    topic = "rows"
    rows: int

class Blank(pipeline.Stage):
    after = "prefilter"
    topics = (Rows,)

    def process(self, block):
        yield Rows(t_ns=0, rows=block.rows)
        yield block.replace(data=block.data * 0)
"""
HOSTILE = "\x1b[2J\x9b31m\u202e\r\n%s {0} [red]\udcff"


def summary(out):
    return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    """The folder of a replay, with a stage, of a recording that is damaged midway and was never closed.

    The stage's file is then replaced by one that leaves the file `loaded` if it is ever imported.
    """
    out, records = tmp_path_factory.mktemp("staged"), list(Recording(RECORDED).records())
    content = bytearray(RECORDED.read_bytes())
    content[next(each for each in records if each.topic == "attitude").place.offset] = 0xFF
    (out / "cut.mcap").write_bytes(content[: records[-1].place.offset])
    (out / "own.py").write_text(STAGES)
    flags = ["--record", out / "own.mcap", "--record-level", "prefiltered", "--no-weighting"]
    assert call("replay", out / "cut.mcap", "--out", out, "--stage", f"{out}/own.py:Blank", *flags) == 0
    (out / "own.py").write_text(f"open({str(out / 'loaded')!r}, 'w').close()")
    return out


@pytest.mark.parametrize("words", ["is damaged from byte", "was not closed", "cannot be undone in them"])
def test_a_sources_notes_reach_the_summary_health_and_the_report(staged, words):
    assert sum(words in note for note in summary(staged)["notes"]) == 1
    assert words in (staged / "report.html").read_text()
    healths = onboard.messages(staged / "own.mcap", [wire.Health])
    assert any(words in alert for health in healths for alert in health.alerts)


def test_the_recorded_blocks_are_the_built_in_stages_own(staged):
    recorded = [block.data for block in onboard.outputs(staged / "own.mcap")]
    plain = [block.data for block in onboard.outputs(staged / "cut.mcap", "prefilter")]
    np.testing.assert_array_equal(np.concatenate(recorded, axis=1), np.concatenate(plain, axis=1))
    assert any(data.any() for data in recorded)
    images = list(onboard.messages(staged / "own.mcap", [wire.Image]))
    assert images and not any(np.nansum(image.array) for image in images)


def test_inspect_lists_the_stages_and_their_topics(staged, capsys):
    blocks = sum(record.topic == layout.BLOCK for record in Recording(staged / "own.mcap").records())
    assert call("inspect", staged / "own.mcap", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["stages"], report["own_topics"]) == ([f"{staged}/own.py:Blank"], {"rows": blocks})
    assert call("inspect", staged / "own.mcap") == 0
    text = capsys.readouterr().out
    assert "own.py:Blank" in text and f"{blocks} rows" in text
    assert not (staged / "loaded").exists()


def test_a_replay_names_the_stages_once_and_loads_none(staged, tmp_path, capsys):
    assert call("replay", staged / "own.mcap", "--out", tmp_path, "--group", "all") == 0
    words = f"recorded with the stages {staged}/own.py:Blank; a replay runs only those that --stage names"
    assert capsys.readouterr().err.count(words) == 1
    assert words in summary(tmp_path)["notes"]
    assert set(summary(tmp_path)["stages"]) == {"intake", "synthesis"}
    assert not (staged / "loaded").exists()


@pytest.mark.parametrize(
    "stages",
    [(HOSTILE, "x" * 10**6, ""), ("x",) * 10_000, "text", {"a": 1}, [None, 7, ["x"]], None],
    ids=["escapes", "many", "text", "map", "not-text", "nil"],
)
def test_odd_stages_and_topics_disturb_nothing_and_stay_text(flight, tmp_path, capsys, monkeypatch, stages):
    path, opening, texts = tmp_path / "odd.mcap", layout.Opening, isinstance(stages, tuple)
    with monkeypatch.context() as patch:
        if not texts:  # no recorder would write these
            patch.setattr(layout, "Opening", lambda **keys: opening(**keys | {"stages": stages}))
        recorder = Recorder(path, "raw", SETTINGS, stages=stages if texts else ())
    for message in flight[:100]:
        recorder.write(message)
        recorder.write_frames([b"peak\x1b[2J", b"garbage", b"\0"])
    recorder.close()

    *played, _ = open_source(path)
    assert [each.t_ns for each in played] == [each.t_ns for each in flight[:100]]
    assert call("export", path, "--out", tmp_path / "copy") == 0
    assert call("inspect", path, "--json", "--strict") == 0
    assert call("inspect", path) == 0
    monkeypatch.setattr("onboard._cli.replay.run_pipeline", lambda *_, alerts: print(*alerts))
    assert call("replay", path, "--out", tmp_path / "out") == 0
    shown = "".join(capsys.readouterr())
    assert r"100 peak\x1b[2J" in shown
    assert shown.replace("\n", "").isprintable() and len(shown) < 20_000
