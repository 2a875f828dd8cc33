"""`--radar` with a recording."""

import json

import msgspec
import numpy as np
import pytest
import rasterio

from onboard import OnboardError, wire
from onboard._io.recording import Recorder
from onboard._io.sources import open_source
from onboard._io.sources.description import RADAR_KEYS
from onboard.pipeline import Block
from tests.io.flights import SETTINGS, call, lines, of, record


def recorded_with(flight, path, change):
    """A recording in which `change` has had its way with the keys of each `radar`."""
    recorder = Recorder(path, "raw", SETTINGS, roll_bytes=4e6)
    for message in flight:
        frames = wire.encode(message)
        if isinstance(message, wire.Radar):
            if (keys := change(msgspec.msgpack.decode(frames[1]))) is None:
                continue
            frames[1] = msgspec.msgpack.encode(keys)
        recorder.write_frames(frames)
    return recorder.close()[0]


def toml(folder, **keys):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {text(each)}" for key, each in value.items()) + "}"
        return json.dumps(value)

    path = folder / "radar.toml"
    path.write_text("".join(f"{key} = {text(value)}\n" for key, value in keys.items()))
    return path


def described(radar):
    keys = msgspec.to_builtins(radar)
    return {key: keys[key] for key in RADAR_KEYS if keys[key] is not None}


def without(keys, name):
    return {key: value for key, value in keys.items() if key != name}


@pytest.mark.parametrize(
    ("change", "mended"),
    [
        (lambda keys: keys | {"look": "left"}, ["look"]),
        (lambda keys: keys | {"carrier_hz": "Ku"}, ["carrier_hz"]),
        (lambda keys: without(keys, "az_beamwidth_deg"), ["az_beamwidth_deg"]),
        (lambda keys: keys | {"waveform": {"kind": "lfm", "slope": "up"}}, ["waveform"]),
        (lambda keys: keys | {"spot": [50, 36, 0]}, ["spot"]),
        (lambda keys: None, RADAR_KEYS),
    ],
    ids=["wrong", "mistyped", "lacking", "another kind", "too many", "never sent"],
)
def test_the_keys_of_a_description_mend_the_radar(flight, tmp_path, change, mended):
    true = described(of(wire.Radar, flight)[0])
    radar = toml(tmp_path, **{key: true.get(key, False) for key in mended})
    source = open_source(recorded_with(flight, tmp_path / "flight.mcap", change), radar)
    for entries in (list(source), list(source.read(source.start_ns + 3 * 10**9))):
        assert not of(wire.WireError, entries)
        first, *_ = of(wire.Radar | wire.Pulses, entries)
        assert described(first) == true and first.t_ns <= of(wire.Pulses, entries)[0].t_ns
    assert "overrides the recorded radar's" in source.notes[0]


def test_every_command_takes_them(flight, products, tmp_path, capsys):
    true = described(of(wire.Radar, flight)[0])

    def change(keys):
        return without(keys, "look") | {"calibration": without(keys["calibration"], "gain_db")}

    path = recorded_with(flight, tmp_path / "flight.mcap", change)
    with pytest.raises(OnboardError, match="add the key gain_db"):
        open_source(path, toml(tmp_path, look=true["look"]))
    radar = toml(tmp_path, look=true["look"], calibration={"gain_db": true["calibration"]["gain_db"]})
    assert call("inspect", path, "--strict") == 1
    assert call("inspect", path, "--strict", "--radar", radar) == 0
    assert call("export", path, "--radar", radar, "--out", tmp_path / "export") == 0
    assert described(of(wire.Radar, open_source(tmp_path / "export.sigmf-meta"))[0]) == true
    assert (
        call(
            "replay", path, "--radar", radar, "--out", tmp_path / "out", "--backend", "cpu", "--group", "all"
        )
        == 0
    )
    with rasterio.open(tmp_path / "out" / "image.tif") as tif:
        assert tif.read(1).tobytes() == b"".join(content for _, _, content in lines(products))


@pytest.mark.parametrize("level", ["compressed", "prefiltered"])
def test_processed_pulses_take_only_the_keys_that_did_not_go_into_them(flight, tmp_path, level):
    true = described(of(wire.Radar, flight)[0])
    path = record(flight[: len(flight) // 2], tmp_path / "flight.mcap", level)
    with pytest.raises(
        OnboardError, match=f"^look in .* these {level} pulses.*only el_beamwidth_deg, calibration"
    ):
        open_source(path, toml(tmp_path, look="left", carrier_hz=true["carrier_hz"]))
    radar = toml(tmp_path, look=true["look"], calibration={"loss_db": true["calibration"]["loss_db"] + 10})
    before, after = (of(Block, open_source(path, given))[-1] for given in (None, radar))
    assert after.sensor.gain == pytest.approx(before.sensor.gain / 10)
    assert msgspec.structs.replace(after.sensor, gain=before.sensor.gain) == before.sensor
    np.testing.assert_array_equal(after.data, before.data)
