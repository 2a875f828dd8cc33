"""A new topic is its message class and one line in the table. This adds two to a copy of the package."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import onboard

CLASSES = """
class Barometer(Message, kw_only=True):
    topic = "barometer"
    pressure_pa: float


class Clutter(Product, kw_only=True):
    topic = "clutter"
    gates: int
    array: Any = None

    def _array_form(self):
        return ("<f4",), (self.gates,)
"""
LINES = 'Topic(m.Barometer, "sensor", rates_hz=(50, 60)), Topic(m.Clutter, "product", stage="mti"),'
PROGRAM = """
import json, sys
import numpy as np
import onboard
from onboard._cli import invoke
from onboard._io.recording import Recorder
from onboard._io.sources import open_source, play
from onboard.wire._messages import Altimeter, Barometer, Clutter

found = {}
for level in ("raw", "compressed", "prefiltered"):
    recorder = Recorder(f"{level}.mcap", level, onboard.Settings())
    for entry in open_source(f"{sys.argv[1]}/{level}.mcap"):
        recorder.write(entry)
        if isinstance(entry, Altimeter):
            recorder.write(Barometer(t_ns=entry.t_ns, seq=entry.seq, pressure_pa=9e4))
            recorder.write(Clutter(t_ns=entry.t_ns, gates=2, array=np.float32([1, 2])))
    recorder.close()
    source = open_source(f"{level}.mcap")
    readings = {"played": source, "span": play.span(source, 0.1, 0.5), "outline": source.outline()}
    for name, entries in readings.items():
        topics = [getattr(entry, "topic", None) for entry in entries]
        found[f"{level} {name}"] = [topics.count("barometer"), topics.count("clutter")]
found["array"] = next(onboard.messages("raw.mcap", [Clutter])).array.tolist()
with open("found.json", "w") as file:
    json.dump(found, file)
invoke(["inspect", "raw.mcap"])
invoke(["export", "raw.mcap", "--out", "copy"])
"""


def test_a_sensor_and_a_product_are_recorded_replayed_inspected_and_exported(tmp_path):
    package = shutil.copytree(
        Path(onboard.__file__).parent, tmp_path / "onboard", ignore=shutil.ignore_patterns("*.nb[ic]")
    )
    messages, table = package / "wire" / "_messages.py", package / "wire" / "_topics.py"
    messages.write_text(messages.read_text() + CLASSES)
    table.write_text(table.read_text().replace("Topic(m.End,", f"{LINES} Topic(m.End,"))
    released = Path(__file__).parent / "recording" / "released"
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, released], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr

    found = json.loads((tmp_path / "found.json").read_text())
    assert found["array"] == [1, 2]
    for level in ("raw", "compressed", "prefiltered"):
        # A product is replayed only where its stage can no longer run.
        assert found[f"{level} played"] == [36, 36 if level == "prefiltered" else 0]
        assert found[f"{level} outline"] == [36, 0]
    assert found["prefiltered span"] == [36, 4]
    for words in ("36 clutter", "barometer comes at 10 Hz, outside 50 to 60 Hz"):
        assert words in done.stdout
    assert "own topics" not in done.stdout
    rows = csv.DictReader((tmp_path / "copy.navigation.csv").read_text().splitlines())
    assert [row["barometer_pressure_pa"] for row in rows].count("90000.0") == 36
