"""`onboard export --format mcap`, as the standard reader and a schema's validator see it."""

import json
import math

import jsonschema
import pytest
from mcap.reader import make_reader
from msgspec.structs import replace

from onboard import wire
from tests.io.flights import call, of, record
from tests.io.sinks import made


@pytest.fixture(scope="module")
def recorded(flight, products, tmp_path_factory):
    t_ns = of(wire.Pulses, flight)[0].t_ns + 10**9
    figures = {"in": 5, "out": 4, "lost": 1, "load": 0.5, "latency_s": math.nan, "tones": [1.5]}
    more = [
        wire.Health(t_ns=0, stages={}),
        wire.Health(t_ns=t_ns, stages={"compress": figures}, alerts=["“quoted”"]),
        wire.Detections(t_ns=t_ns, targets=[made.target(50, 36, t_ns=t_ns)]),
        wire.Orientation(t_ns=t_ns, roll_deg=1, pitch_deg=2, heading_deg=3),
        replace(of(wire.Gps, flight)[-1], vel_enu_mps=(1, 2, None)),
    ]
    return record([*flight, *products, *more], tmp_path_factory.mktemp("whole") / "flight.mcap")


def export(source, out, *flags):
    """By topic, the messages that the index finds, once each has been checked against its schema."""
    assert call("export", source, "--format", "mcap", "--out", out, *flags) == 0
    topics, validators = {}, {}
    with out.with_suffix(".mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_summary().chunk_indexes
        for schema, channel, message in reader.iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            if channel.topic not in validators:
                jsonschema.Draft7Validator.check_schema(rules := json.loads(schema.data))
                validators[channel.topic] = jsonschema.Draft7Validator(rules)
            validators[channel.topic].validate(content := json.loads(message.data))
            assert message.log_time == content["t_ns"]
            assert content.keys() - {"alert_spans"} <= validators[channel.topic].schema["properties"].keys()
            topics.setdefault(channel.topic, []).append(content)
    return topics


def test_it_holds_the_navigation_and_the_products_and_no_pulses(recorded, flight, products, tmp_path):
    topics = export(recorded, tmp_path / "plot")
    assert topics.keys() == {"gps", "altimeter", "roll", "orientation"} | {
        "attitude",
        "detections",
        "tracks",
        "health",
    }
    assert [each["lat_deg"] for each in topics["gps"][:-1]] == [each.lat_deg for each in of(wire.Gps, flight)]
    assert topics["gps"][-1]["vel_enu_mps"] == [1, 2]
    yaws_deg = [each.yaw_deg for each in of(wire.Attitude, products)]
    assert [each.get("yaw_deg") for each in topics["attitude"]] == yaws_deg
    speeds_mps = [target.radial_mps for each in of(wire.Detections, products) for target in each.targets]
    found_mps = [target["radial_mps"] for each in topics["detections"] for target in each["targets"]]
    assert sorted(found_mps) == sorted([*speeds_mps, 5.0])
    (health,) = topics["health"]
    assert health["stages"] == {"compress": {"in": 5, "out": 4, "lost": 1, "load": 0.5, "tones": [1.5]}}


def test_a_span_is_taken_and_nothing_is_overwritten(recorded, flight, tmp_path, capsys):
    topics, start_ns = (
        export(recorded, tmp_path / "plot", "--from", 2, "--to", 3),
        of(wire.Pulses, flight)[0].t_ns,
    )
    times_s = [(each["t_ns"] - start_ns) / 1e9 for topic in topics.values() for each in topic]
    assert (min(times_s), max(times_s)) == pytest.approx((2, 3), abs=0.05)
    for source, flags, words in [
        (recorded, ["--out", recorded], "already exists: give another --out\n"),
        (recorded, ["--out", tmp_path / "late", "--from", 99], "no navigation and no product"),
        (recorded, ["--out", tmp_path / "stage", "--stage", "compress"], "leave out --stage"),
        (tmp_path / "plot.mcap", ["--out", tmp_path / "twice"], "holds no pulses"),
    ]:
        assert call("export", source, "--format", "mcap", *flags) != 0
        assert words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["plot.mcap"]


def test_a_name_that_suggests_another_format_gets_sigmf_and_a_warning(recorded, tmp_path, capsys):
    assert call("export", recorded, "--to", 0.1, "--out", tmp_path / "raw.mcap") == 0
    assert (tmp_path / "raw.mcap.sigmf-data").exists()
    assert "--format mcap" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["export", "replay", "refocus"])
def test_a_runs_folder_is_told_from_its_recording(command, tmp_path, capsys):
    (folder := tmp_path / "a run").mkdir()
    for path in (folder / "summary.json", tmp_path / "a run.mcap"):
        path.touch()
    assert call(command, folder, "--out", tmp_path / "out") == 1
    assert f"no pulses: give the run's --record file, such as {folder}.mcap" in capsys.readouterr().err
