"""Recordings in format 1 must open in every release. Never make these files again; add others.

They are of the simulator's flight in released/tiny.toml, by version 0.1.0.
"""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pyproj import Transformer

from onboard import Settings, wire
from onboard._io.recording import Recording
from onboard._io.recording.entries import decode_record
from onboard._io.sources import open_source
from onboard.pipeline import build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._group import StageGroup
from tests.io.flights import call, of

FOLDER = Path(__file__).with_name("released")
REFLECTOR_DEG = (36.308, 49.90027)
ROWS = {"raw": 0, "compressed": 2250, "prefiltered": 328}


def reflector_miss_m(products):
    image = np.concatenate([each.array for each in of(wire.Image, products)])
    line, pixel = np.unravel_index(np.nanargmax(image), image.shape)
    grid, first = of(wire.Grid, products)[0], of(wire.Image, products)[0].line
    found_m = np.reshape(grid.transform, (2, 3)) @ [pixel + 0.5, first + line + 0.5, 1]
    return np.linalg.norm(
        found_m - Transformer.from_crs(4326, grid.crs, always_xy=True).transform(*REFLECTOR_DEG)
    )


@pytest.mark.parametrize("level", ROWS)
def test_every_message_opens(level, capsys):
    stored = [decode_record(record) for record in Recording(FOLDER / f"{level}.mcap").records()]
    assert not of(wire.WireError, stored)
    topics = Counter(message.topic for message in of(wire.Message, stored))
    assert [topics[name] for name in ("gps", "altimeter", "roll", "attitude", "detections")] == [
        71,
        36,
        71,
        30,
        1,
    ]
    assert reflector_miss_m(stored) < 4

    assert call("inspect", FOLDER / f"{level}.mcap", "--strict", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["format"], report["level"], report["block_rows"]) == (1, level, ROWS[level])
    assert report["summary"]["pulses_received"] == 2250


@pytest.mark.parametrize("level", ROWS)
def test_todays_stages_find_the_reflector_and_the_mover(level):
    source = open_source(FOLDER / f"{level}.mcap")
    settings = Settings(**source.settings)
    graph = build_graph(settings, level=source.level)
    stages = StageGroup(graph, graph, Context(settings))
    outputs = [output for entry in source for _, output in stages.process(entry)]
    outputs += [output for _, output in stages.finish()]
    assert stages.stages["intake"].counters["in"] == 2250
    assert reflector_miss_m(outputs) < 4
    assert [target.radial_mps for each in of(wire.Detections, outputs) for target in each.targets] == [
        pytest.approx(4, abs=0.3)
    ]
