"""`onboard compare` on a device's pulses, with the manual's worked example."""

import json
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image

from onboard import wire
from tests.io.flights import FLAGS, SETTINGS, call, command, fly, free_endpoint, record, run


@pytest.fixture
def reference(vectors):
    return vectors / "v.output.npz"


@pytest.fixture
def edited(reference, tmp_path):
    """Saves the reference with other values for some keys, or none."""

    def save(**changes):
        arrays = dict(np.load(reference))
        arrays |= {key: each(arrays[key]) if callable(each) else each for key, each in changes.items()}
        np.savez(tmp_path / "b.npz", **{key: each for key, each in arrays.items() if each is not None})
        return tmp_path / "b.npz"

    return save


@pytest.mark.parametrize("drop", [0, 8])
def test_the_16_bit_mock_passes_and_fails_at_compress_without_eight_taps(
    recording, vectors, mock_compressor, compare, tmp_path, drop
):
    assert mock_compressor(vectors / "v.input.npz", tmp_path / "device.npz", "--drop", drop).wait(60) == 0
    files = ["--junit", tmp_path / "junit.xml", "--plot", tmp_path / "difference.png"]
    status, found = compare(recording, tmp_path / "device.npz", *files)
    error_db = found["stages"]["compress"]["error_db"]
    assert (status, found["first_stage"]) == ((1, "compress") if drop else (0, None))
    assert error_db > -20 if drop else -100 < error_db < -65
    (case,) = ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
    assert case.get("name") == "compress" and (case.find("failure") is not None) == bool(drop)
    assert np.asarray(Image.open(tmp_path / "difference.png")).std() > 10


def test_the_mock_as_a_front_end_passes_at_every_stage(recording, mock_compressor, start, compare, tmp_path):
    raw, compressed = free_endpoint(), free_endpoint()
    start(command("replay", recording, "--serve", raw, "--quiet"))
    mock_compressor(raw, compressed)
    flags = ["--record", tmp_path / "b.mcap", "--group", "all", *FLAGS]
    run("run", "--source", compressed, "--out", tmp_path / "out", *flags)
    status, found = compare(recording, tmp_path / "b.mcap")
    assert (status, list(found["stages"])) == (0, ["compress", "attitude", "mti", "synthesis"]), found


def test_the_worst_pulse_and_gate_are_named(reference, edited, compare):
    def spoil(data):
        data[700, 41] += 5 * np.abs(data).mean()
        return data

    status, found = compare(reference, edited(data=spoil))
    figures = found["stages"]["compress"]
    assert (status, figures["worst_pulse"], figures["worst_gate"]) == (1, 700, 41)
    assert figures["worst_t_ns"] == np.load(reference)["t_ns"][700]


@pytest.mark.parametrize("delay_gates", [0, 3, -2, 0.3])
def test_a_gain_a_phase_and_a_delay_are_fitted(reference, edited, compare, delay_gates):
    def through_a_device(data):
        turns = np.fft.fftfreq(4 * data.shape[1]) * delay_gates
        delayed = np.fft.ifft(np.fft.fft(data, len(turns)) * np.exp(-2j * np.pi * turns))
        return 0.25 * np.exp(0.7j) * delayed[:, : data.shape[1]]

    device = edited(data=through_a_device)
    status, found = compare(reference, device)
    assert status == 1 and "With --fit" in " ".join(found["stages"]["compress"]["notes"])
    status, found = compare(reference, device, "--fit")
    fit = [found["stages"]["compress"][key] for key in ("gain_db", "phase_deg", "delay_gates")]
    assert status == 0 and fit == pytest.approx([-12.041, 40.107, delay_gates], abs=0.005)


def test_a_fit_hides_no_error(reference, edited, compare):
    def with_noise(data):
        noise = np.random.default_rng(0).normal(size=(*data.shape, 2)).view(complex)[..., 0]
        return 3j * (data + noise * np.sqrt(np.mean(np.abs(data) ** 2) / 2) / 100)

    status, found = compare(reference, edited(data=with_noise), "--fit")
    assert status == 1 and found["stages"]["compress"]["error_db"] == pytest.approx(-40, abs=0.1)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_sample_that_is_not_finite_differs(reference, edited, compare, value):
    device = edited(data=lambda data: np.where(np.arange(data.size).reshape(data.shape) == 999, value, data))
    assert compare(reference, device)[0] == compare(reference, device, "--fit")[0] == 1


def test_a_lost_pulse_is_counted_and_shifts_no_other(reference, compare, tmp_path):
    arrays = np.load(reference)
    np.savez(tmp_path / "b.npz", **{key: np.delete(arrays[key], 100, axis=0) for key in ("data", "t_ns")})
    status, found = compare(reference, tmp_path / "b.npz")
    assert status == 1
    assert [each["what"] for each in found["checks"] if not each["agrees"]] == [
        "compress: pulses in only one"
    ]


@pytest.mark.parametrize("kept", [np.s_[:10], np.s_[100:], np.s_[:, :90], np.s_[:, :1]], ids=str)
def test_a_device_that_stops_starts_late_or_lacks_gates_fails(recording, edited, compare, kept):
    rows = kept if isinstance(kept, slice) else kept[0]
    assert compare(recording, edited(data=lambda data: data[kept], t_ns=lambda t_ns: t_ns[rows]))[0] == 1


def test_a_span_counts_only_if_it_is_stated(recording, edited, compare):
    assert compare(recording, edited())[0] == 0
    status, found = compare(recording, edited(from_ns=None, to_ns=None))
    assert status == 1 and "copy from_ns and to_ns" in found["stages"]["compress"]["notes"][-1]


def test_raw_vectors_are_no_reference_for_compressed_pulses(vectors, edited, compare):
    status, said = compare(vectors / "v.input.npz", edited(stage=None))
    assert status == 2 and "holds raw pulses" in said


def test_a_file_without_settings_takes_those_of_the_vectors(recording, compare, tmp_path):
    assert call("export", recording, "--to", 1.5, "--out", tmp_path / "raw") == 0
    flags = ["--stage", "prefilter", "--decimation", 8, "--no-weighting", "--to", 1, "--format", "npz"]
    assert call("export", tmp_path / "raw", *flags, "--out", tmp_path / "v") == 0
    assert compare(tmp_path / "raw", tmp_path / "v.output.npz", "--exact")[0] == 0
    status, said = compare(recording, tmp_path / "v.output.npz")
    assert status == 2 and "pulse rates" in said


def test_a_devices_bare_files_are_paired_in_order(reference, compare, tmp_path):
    data = np.load(reference)["data"]
    np.save(tmp_path / "columns.npy", np.asfortranarray(data))
    np.savez_compressed(tmp_path / "iq.npz", samples=np.stack([data.real, data.imag], axis=-1))
    data.astype(">c8").tofile(tmp_path / "b.sigmf-data")
    (tmp_path / "b.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "cf32_be"}}))
    for name in ("columns.npy", "iq.npz", "b.sigmf-meta"):
        assert compare(reference, tmp_path / name, "--exact")[0] == 0, name


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"t_ns": lambda t_ns: t_ns + 3600 * 10**9}, "different times"),
        ({"carrier_hz": 9.6e9}, "different radars"),
        ({"range_m": lambda range_m: range_m + 5000}, "different ranges"),
        ({"stage": "prefilter"}, "no stage in common"),
        ({"data": np.abs}, "data is real"),
        ({"data": None}, "it lacks 'data'"),
        ({"t_ns": lambda t_ns: t_ns[:5]}, "one value for each row"),
    ],
)
def test_what_cannot_be_compared_gets_one_line(reference, edited, compare, tmp_path, changes, words):
    status, said = compare(reference, edited(**changes), "--junit", tmp_path / "junit.xml")
    assert status == 2 and words in said and said.count("\n") == 1
    assert words in next(ElementTree.parse(tmp_path / "junit.xml").iter("error")).get("message")


def test_the_first_stage_that_differs_is_named_among_recordings(flight, recording, compare, tmp_path):
    untapered = record(flight, tmp_path / "untapered.mcap", "compressed", replace(SETTINGS, weighting=False))
    one_look = record(flight, tmp_path / "one-look.mcap", "compressed", replace(SETTINGS, looks=1))
    assert compare(recording, untapered)[1]["first_stage"] == "compress"
    assert compare(recording, one_look)[1]["first_stage"] == "synthesis"
    pulses = [index for index, each in enumerate(flight) if isinstance(each, wire.Pulses)]
    spoilt = [replace(each, array=-each.array) if i == pulses[9] else each for i, each in enumerate(flight)]
    assert compare(recording, record(spoilt, tmp_path / "spoilt.mcap"))[1]["first_stage"] == "intake"


def test_recordings_of_different_radars_are_refused(recording, compare, tmp_path):
    other = record(fly(0.3, radar__sample_rate_hz=37.5e6), tmp_path / "other.mcap")
    status, said = compare(recording, other)
    assert status == 2 and "different radars" in said


def test_memory_does_not_follow_the_files(tmp_path):
    peaks = []
    for pulses in (2000, 16_000):
        np.savez(
            tmp_path / "a.npz", data=np.ones((pulses, 512), np.complex64), t_ns=np.arange(pulses) * 10**6
        )
        tracemalloc.start()
        assert call("compare", tmp_path / "a.npz", tmp_path / "a.npz") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 5e6  # the file grows by 57 MB
