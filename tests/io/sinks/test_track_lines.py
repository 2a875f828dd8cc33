"""Tracks in tracks.geojson and flight.kmz."""

import errno
import json

import pytest

from onboard import wire
from onboard._io.sinks import record_files
from onboard._io.sinks.files import Files
from tests.io.sinks import made
from tests.io.sinks.test_kmz import places, write


def features(out):
    return json.loads((out / "tracks.geojson").read_text())["features"]


def at(second):
    return wire.Attitude(t_ns=made.START_NS + second * 10**9, pitch_deg=0, yaw_deg=0, valid=True)


def test_a_track_is_one_line_that_is_written_once_it_has_fallen_silent(tmp_path):
    files = Files(tmp_path)
    for second in (0, 1, 2, 6):  # through a gap
        motion = {"speed_mps": 11.1, "heading_deg": 0.0} if second > 1 else {}
        report = made.track_report(50 + second * 1e-4, 36, second, 7, sigma_m=9 - second, **motion)
        files.write(made.tracks(report))
    files.write(made.tracks(made.track_report(51, 359, 20, 8)))
    files.write(at(27))
    (line,) = features(tmp_path)
    assert line["geometry"] == {
        "type": "LineString",
        "coordinates": [[36, 50], [36, 50.0001], [36, 50.0002], [36, 50.0006]],
    }
    keys = line["properties"]
    assert (keys["track"], keys["speed_mps"], keys["heading_deg"], keys["sigmas_m"]) == (
        7,
        11.1,
        0,
        [9, 8, 7, 3],
    )
    assert keys["times_ns"][-1] == keys["t_ns"] == made.START_NS + 6 * 10**9
    files.close({})
    brief = features(tmp_path)[1]
    assert brief["geometry"]["coordinates"] == [[-1, 51]] * 2
    assert (brief["properties"]["reports"], brief["properties"]["heading_deg"]) == (1, None)
    assert json.loads((tmp_path / "detections.geojson").read_text())["features"] == []


def test_a_line_crosses_the_antimeridian_and_survives_a_full_disk(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    files = Files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(record_files, "write_whole", full)
        for second, lon in enumerate((179.9999, -179.9999)):
            files.write(made.tracks(made.track_report(0, lon, second)))
        files.write(made.tracks(made.track_report(1, 1, 30, 2)))
    files.close({})
    crossing, later = features(tmp_path)
    assert [lon for lon, _ in crossing["geometry"]["coordinates"]] == pytest.approx([179.9999, 180.0001])
    assert later["properties"]["reports"] == 1


def test_the_kmz_has_the_line_and_an_arrow_along_the_heading(tmp_path):
    reports = [made.track_report(60, 36 + n * 1e-4, n, speed_mps=6, heading_deg=120) for n in range(3)]
    line, arrow = write(tmp_path, map(made.tracks, reports)).findall(".//{*}MultiGeometry/{*}LineString")
    assert places(line).tolist() == [[60, 36], [60, 36.0001], [60, 36.0002]]
    start, tip = places(arrow)[:2]
    assert start.tolist() == [60, 36.0002]
    assert made.GEOD.inv(*start[::-1], *tip[::-1])[0] == pytest.approx(120, abs=0.5)
