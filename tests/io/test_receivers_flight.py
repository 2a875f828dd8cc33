"""A simulated flight with three receivers, through the chain and every way of storing or checking it."""

import json
import wave
from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

import onboard
from onboard import OnboardError, wire
from onboard._io.sources import open_source
from onboard.pipeline import Stage
from tests.device.test_device import catch_up, connected, fly_beside, stage
from tests.io.flights import SETTINGS, call, describe, fly, free_endpoint, lines, of, process, record

PLACES_M = [-0.6, 0.1, 0.4]
SCENE = {
    "reflectors": [{"at_s": 1.5, "swath": 0.4, "clear_m": 30}],
    "navigation__perfect": True,
    "flight__turbulence": "calm",
    "flight__wobble": {"yaw_deg": [1.5, 4]},
}


@cache
def three():
    return fly(3, radar__receivers_m=PLACES_M, **SCENE)


@cache
def products_of_three():
    return process(three())


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return record(three(), tmp_path_factory.mktemp("receivers") / "flight.mcap")


def image(products):
    return np.concatenate([each.array for each in of(wire.Image, products)])


def samples(messages):
    return np.concatenate([each.array for each in of(wire.Pulses, messages)])


def edited(edit, messages=None):
    return [edit(each) if isinstance(each, wire.Pulses) else each for each in messages or three()]


def without_first(pulses):
    array = pulses.array.copy()
    array[:, 0] = 0
    return replace(pulses, array=array)


def test_the_wire_has_an_axis_only_for_several_receivers(flight):
    several, one = of(wire.Pulses, three())[0], of(wire.Pulses, flight)[0]
    assert several.array.shape == (len(several.pulse_t_ns), 3, several.samples, 2)
    assert wire.decode(wire.encode(replace(one, receivers=1))).array.shape == one.array.shape
    assert one.array.ndim == 3 and b"receivers" not in wire.encode(one)[1]
    for count, cause in ((2, "but the map describes"), (5, "<= 4"), (0, ">= 1")):
        with pytest.raises(wire.WireError, match=cause):
            wire.decode(wire.encode(replace(several, receivers=count)))


def test_the_image_is_that_of_one_receiver_even_if_the_first_is_dead():
    """A swinging antenna moves a receiver 0.6 m from the transmitter by many radians of phase."""
    alone = image(process(fly(3, **SCENE)))
    with onboard.Processor(SETTINGS) as processor:
        rest = [product for message in edited(without_first) for product in processor.feed(message)]
    assert "receiver 1, at -0.6 m, is dead" in str(processor.summary["alerts"])
    assert processor.summary["pulses_lost"] == 0
    for found in (image(products_of_three()), image(rest)):
        contrasts = [np.nanmax(each) / np.nanmedian(each) for each in (found, alone)]
        assert 10 * np.log10(contrasts[0] / contrasts[1]) == pytest.approx(0, abs=0.3)
        assert np.nanargmax(found) == np.nanargmax(alone)


def test_prefiltered_rows_lie_at_the_phase_centre():
    one = [replace(m, receivers_m=None) if isinstance(m, wire.Radar) else m for m in three()]
    one = edited(lambda each: replace(each, receivers=None, array=each.array[:, 0]), one)
    ours, theirs = (list(onboard.outputs(each, "prefilter", SETTINGS))[80] for each in (three(), one))
    np.testing.assert_array_equal(ours.data, theirs.data)
    yaw_rad = np.radians(2 + 1.5 * np.sin(2 * np.pi * 2 / 4))
    offset_m = ours.pose.axes @ (ours.position_m - theirs.position_m)[-1]
    np.testing.assert_allclose(offset_m, [-0.3 * np.cos(yaw_rad), 0.3 * np.sin(yaw_rad), 0], atol=3e-3)


@pytest.mark.parametrize("level", ["raw", "compressed", "prefiltered"])
def test_a_recording_gives_the_same_image(raw, tmp_path, level):
    path = raw if level == "raw" else record(three(), tmp_path / "flight.mcap", level)
    assert lines(onboard.outputs(path, "synthesis", SETTINGS)) == lines(products_of_three())
    assert len(next(onboard.outputs(path)).data) == (1 if level == "prefiltered" else 3)


def test_users_stages_get_and_give_every_receiver():
    class Raw(Stage):
        after = "intake"

        def process(self, block):
            assert block.axes[0].values.tolist() == PLACES_M
            yield block.replace(data=block.data * np.array([1, 2, 0.5])[:, None, None])

    plain, scaled = (next(onboard.outputs(three(), "compress", SETTINGS, each)) for each in ([], [Raw]))
    np.testing.assert_allclose(scaled.data, plain.data * np.array([1, 2, 0.5])[:, None, None], atol=1e-3)
    assert next(onboard.outputs(three(), "doppler", SETTINGS)).data.shape[0] == 3


def test_a_sigmf_export_has_a_channel_for_each_receiver_and_plays_again(raw, tmp_path):
    assert call("export", raw, "--out", tmp_path / "copy") == 0
    np.testing.assert_array_equal(samples(open_source(tmp_path / "copy.sigmf-meta")), samples(three()))
    theirs = pytest.importorskip("sigmf").sigmffile.fromfile(tmp_path / "copy.sigmf-meta", autoscale=False)
    first = samples(three())[0]
    np.testing.assert_array_equal(theirs.read_samples(0, first.shape[1]).T, first @ [1, 1j])


def test_vectors_name_each_receiver_and_compare_finds_the_one_that_differs(raw, tmp_path):
    flags = ["--stage", "compress", "--format", "npz", "--from", 1, "--to", 1.1]
    assert call("export", raw, *flags, "--out", tmp_path / "v") == 0
    made = dict(np.load(tmp_path / "v.output.npz"))
    assert np.bincount(made["receiver"]).tolist() == [len(made["data"]) // 3] * 3
    assert call("compare", raw, tmp_path / "v.output.npz") == 0
    made["data"][made["receiver"] == 2] *= np.exp(0.1j)
    np.savez(tmp_path / "wrong.npz", **made)
    assert call("compare", raw, tmp_path / "wrong.npz") == 1


def test_a_device_is_checked_in_every_receiver(mock_compressor):
    send, receive = free_endpoint(), free_endpoint()
    connected(mock_compressor, send, receive)
    _, figures = fly_beside(three()[:150], stage(send, receive, ",timeout_s=100"), catch_up)
    assert figures["compared"] > 1000 and figures["total_error_db"] < -60
    assert figures["worst_receiver"] in (1, 2, 3)


def test_inspect_gives_the_levels_and_names_a_dead_or_copied_receiver(raw, tmp_path, capsys):
    assert call("inspect", raw) == 0
    said = capsys.readouterr().out
    assert "at -0.6, 0.1, 0.4 m, with levels of" in said and "receiver 1" not in said
    wrong = edited(lambda each: without_first(replace(each, array=each.array[:, [0, 1, 1]])))
    call("inspect", record(wrong[:200], tmp_path / "wrong.mcap"))
    said = capsys.readouterr().out
    assert "receiver 1 is dead" in said and "receiver 3 has the very samples of receiver 2" in said


def test_pulses_of_receivers_that_the_radar_does_not_list_are_lost_and_can_be_mended(tmp_path, capsys):
    unlisted = [replace(m, receivers_m=None) if isinstance(m, wire.Radar) else m for m in three()]
    with onboard.Processor(SETTINGS) as processor:
        assert not of(wire.Image, [product for message in unlisted for product in processor.feed(message)])
    assert processor.summary["lost_by_cause"] == {"receivers": len(samples(three()))}
    assert "number of receivers" in processor.summary["no_image"]
    path = record(unlisted, tmp_path / "unlisted.mcap")
    assert call("inspect", path, "--strict") == 1
    assert "receivers is 3, but receivers_m lists 0" in capsys.readouterr().out
    (tmp_path / "a.toml").write_text(f"receivers_m = {PLACES_M}")
    assert of(wire.Radar, open_source(path, tmp_path / "a.toml"))[0].receivers_m == tuple(PLACES_M)


COUNTS = np.random.default_rng(0).integers(-999, 999, (20, 2, 50, 2), np.int16)  # as on the wire
BY_SAMPLE = np.ascontiguousarray(COUNTS.swapaxes(1, 2))
DESCRIPTION = """\
carrier_hz = 9.6e9
sample_rate_hz = 1e6
look = "right"
az_beamwidth_deg = 30
el_beamwidth_deg = 40
el_boresight_deg = 60
navigation = "log.csv"
waveform = { kind = "fmcw", bandwidth_hz = 12e6, duration_s = 5e-5, slope = "up" }
"""
TWO, STREAM = "receivers_m = [0.1, 0.2]", "continuous = true\nfirst_pulse_s = 0"


def save_wav(path):
    with wave.open(str(path), "wb") as file:
        file.setparams((4, 2, 10**6, 0, "NONE", ""))
        file.writeframes(BY_SAMPLE.tobytes())


def save_sigmf(path):
    common = {"core:datatype": "ci16_le", "core:num_channels": 2, "core:version": "1.2.0"}
    path.write_text(json.dumps({"global": common, "captures": [{"core:sample_start": 0}]}))
    BY_SAMPLE.tofile(path.with_suffix(".sigmf-data"))


def saved(folder, name, save, layout="", radar=TWO):
    pulses = "samples = 50\nprf_hz = 20000\ndelay_s = 0\nstart = 2026-06-01T10:00:00Z"
    pulses += '\nformat = "ci16"' * name.endswith(".dat")
    save(folder / name)
    return open_source(folder / name, describe(folder, f"{DESCRIPTION}{radar}\n[pulses]\n{pulses}\n{layout}"))


@pytest.mark.parametrize(
    ("name", "save", "layout"),
    [
        ("a.dat", COUNTS.tofile, ""),
        ("a.dat", BY_SAMPLE.tofile, 'interleave = "Samples"'),
        ("a.dat", COUNTS.reshape(-1, 2, 2).mT.tofile, 'iq_order = "iiqq"'),
        ("a.dat", BY_SAMPLE.tofile, STREAM),
        ("a.wav", save_wav, ""),
        ("a.npy", lambda path: np.save(path, COUNTS), ""),
        ("a.npy", lambda path: np.save(path, BY_SAMPLE @ [1, 1j]), ""),
        ("a.npy", lambda path: np.save(path, (BY_SAMPLE @ [1, 1j]).reshape(-1, 2)), STREAM),
        ("a.sigmf-meta", save_sigmf, ""),
        ("a.sigmf-meta", save_sigmf, STREAM),
    ],
)
def test_a_users_file_gives_each_receiver_its_own_samples(tmp_path, name, save, layout):
    messages = [wire.decode(wire.encode(each)) for each in saved(tmp_path, name, save, layout)]
    np.testing.assert_array_equal(samples(messages), COUNTS)
    assert of(wire.Radar, messages)[0].receivers_m == (0.1, 0.2)


@pytest.mark.parametrize(
    ("name", "save", "layout", "radar", "cause"),
    [
        ("a.sigmf-meta", save_sigmf, "", "", "has 2 channels, so receivers_m in a.toml must list 2"),
        ("a.sigmf-meta", save_sigmf, 'interleave = "pulses"', TWO, "interleaves its receivers by samples"),
        ("a.wav", save_wav, "", "", "list each in receivers_m"),
        ("a.npy", lambda path: np.save(path, COUNTS), "", "", "list each in receivers_m"),
        ("a.npy", lambda path: np.save(path, COUNTS.swapaxes(0, 1).copy()), "", TWO, "pulses, 2 receivers"),
        ("a.dat", COUNTS.tofile, 'interleave = "samples"', "", "list them in receivers_m"),
        ("a.dat", COUNTS.tofile, 'interleave = "rows"', TWO, 'must be "pulses" or "samples"'),
        ("a.dat", COUNTS.tofile, "", "receivers_m = [1, 2, 3, 4, 5]", "receivers_m.*<= 4"),
    ],
)
def test_a_file_that_is_not_as_described_is_refused_with_the_cause(
    tmp_path, name, save, layout, radar, cause
):
    with pytest.raises(OnboardError, match=cause):
        saved(tmp_path, name, save, layout, radar)
