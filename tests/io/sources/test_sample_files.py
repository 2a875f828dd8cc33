"""Marks of loss in SigMF, and files that only look like samples."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tarfile
import wave
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat, wavfile

from onboard import OnboardError, wire
from onboard._io.sources import open_source
from tests.io.flights import START_NS, call, describe, of, run

COUNT, SAMPLES, INTERVAL_NS = 300, 32, 2_000_000
SENT = np.random.default_rng(0).integers(-2000, 2000, (COUNT, SAMPLES, 2)).astype("<i2")
DESCRIPTION = f"""\
carrier_hz = 10e9
sample_rate_hz = 25e6
look = "right"
az_beamwidth_deg = 1
el_beamwidth_deg = 40
el_boresight_deg = 42
navigation = "log.csv"
waveform = {{ kind = "compressed", bandwidth_hz = 20e6 }}
[pulses]
samples = {SAMPLES}
start = 2026-06-01T10:00:00Z
delay_s = 9e-6
"""


@pytest.fixture
def opened(tmp_path):
    def opened(content, layout='format = "ci16"\nprf_hz = 500', name="a.iq"):
        (tmp_path / name).write_bytes(content)
        return open_source(tmp_path / name, describe(tmp_path, DESCRIPTION + layout))

    return opened


@pytest.fixture
def recorded(opened, tmp_path):
    """SigMF of some stretches of the stream, with the marks that `mark` makes of each one's first sample."""

    def recorded(stretches, mark, layout="prf_hz = 500", annotations=()):
        starts = np.cumsum([0, *(stop - start for start, stop in stretches)]).tolist()
        captures = [
            {"core:sample_start": at} | mark(start) for at, (start, _) in zip(starts, stretches, strict=False)
        ]
        common = {"core:datatype": "ci16_le", "core:sample_rate": 25e6}
        metadata = {"global": common, "captures": captures, "annotations": annotations}
        (tmp_path / "a.sigmf-meta").write_text(json.dumps(metadata))
        content = b"".join(SENT.reshape(-1, 2)[start:stop].tobytes() for start, stop in stretches)
        return opened(content, layout, "a.sigmf-data")

    return recorded


def by_index(sample):
    return {"core:global_index": 1000 + sample}


def by_converter(sample):
    return {"core:global_index": sample // SAMPLES * 50_000}


def by_time(sample):
    return {"core:datetime": f"{np.datetime64(START_NS + sample * INTERVAL_NS // SAMPLES, 'ns')}Z"}


def by_both(sample):
    return by_index(sample) | by_time(sample)


def assert_holds(source, turns):
    """Each of these pulses, and no other, with its own counter, time and samples."""
    batches = of(wire.Pulses, source)
    assert [each.first + row for each in batches for row in range(len(each.array))] == list(turns)
    assert [t for each in batches for t in each.pulse_t_ns] == [START_NS + n * INTERVAL_NS for n in turns]
    assert np.array_equal(np.concatenate([each.array for each in batches]), SENT[list(turns)])


AFTER_LOSS = [*range(100), *range(150, COUNT)]
TWO_STRETCHES = [(0, 100 * SAMPLES), (150 * SAMPLES, COUNT * SAMPLES)]


@pytest.mark.parametrize("mark", [by_index, by_converter, by_time, by_both])
@pytest.mark.parametrize("each_pulse", [False, True])
def test_lost_pulses_leave_the_rest_in_place(recorded, mark, each_pulse):
    source = recorded(
        [(n * SAMPLES, (n + 1) * SAMPLES) for n in AFTER_LOSS] if each_pulse else TWO_STRETCHES, mark
    )
    assert_holds(source, AFTER_LOSS)
    assert "50 pulses were lost" in source.notes[0]
    assert of(wire.End, source)[0].pulses_sent == COUNT


@pytest.mark.parametrize("mark", [by_index, by_converter, by_time, by_both])
@pytest.mark.parametrize("pulses", [1, 100])
def test_captures_that_follow_on_mark_no_loss(recorded, mark, pulses):
    source = recorded([(n * SAMPLES, (n + pulses) * SAMPLES) for n in range(0, COUNT, pulses)], mark)
    assert_holds(source, range(COUNT))
    assert not source.notes


@pytest.mark.parametrize("mark", [by_index, by_both])
@pytest.mark.parametrize("seed", range(5))
def test_a_pulse_that_lost_any_sample_is_lost(recorded, mark, seed):
    edges = np.sort(np.random.default_rng(seed).choice(COUNT * SAMPLES, 6, replace=False)).tolist()
    stretches = list(zip([0, *edges[1::2]], [*edges[::2], COUNT * SAMPLES], strict=True))
    whole = [n for n in range(COUNT) if any(a <= n * SAMPLES <= b - SAMPLES for a, b in stretches)]
    assert_holds(recorded(stretches, mark), whole)


@pytest.mark.parametrize("rows", [range(COUNT), AFTER_LOSS], ids=["sent", "stored"])
def test_a_table_and_the_channels_keep_in_step_through_a_loss(recorded, tmp_path, rows):
    (tmp_path / "t.csv").write_text("\n".join(["shift", *map(str, rows)]))
    source = recorded(TWO_STRETCHES, by_index, 'prf_hz = 500\ntable = "t.csv"\nchannel = ["HH", "HV", "VV"]')
    for pulses in of(wire.Pulses, source):
        assert (pulses.shift[0], pulses.channel[0]) == (pulses.first, ["HH", "HV", "VV"][pulses.first % 3])


def test_the_index_is_believed_before_a_late_time(recorded):
    source = recorded(TWO_STRETCHES, lambda sample: by_index(sample) | by_time(sample + sample // 30))
    assert_holds(source, AFTER_LOSS)
    assert "stray from prf_hz by up to 0.01 s" in source.notes[0]


OVERFLOW = [{"core:sample_start": 100 * SAMPLES, "core:label": "overflow"}]


@pytest.mark.parametrize(
    ("stretches", "mark", "annotations", "words"),
    [
        ([(0, 3200), (1600, 9600)], by_index, [], "goes back"),
        ([(0, 3210), (4800, 9600)], by_time, [], "no loss of whole pulses"),
        ([(0, 3200), (4816, 9600)], by_time, [], "no loss of whole pulses"),
        (TWO_STRETCHES, lambda sample: {"core:frequency": 10e9 + sample}, [], "changes its frequency"),
        (TWO_STRETCHES, lambda sample: {}, OVERFLOW, "'overflow' at sample 3,200.*how many"),
    ],
)
def test_a_mark_that_cannot_be_honoured_is_refused(recorded, stretches, mark, annotations, words):
    with pytest.raises(OnboardError, match=words):
        recorded(stretches, mark, annotations=annotations)


def test_an_annotation_is_harmless_if_the_loss_is_counted_or_is_none(recorded):
    assert_holds(recorded(TWO_STRETCHES, by_index, annotations=OVERFLOW), AFTER_LOSS)
    clipped = [{"core:sample_start": 99, "core:label": label} for label in ("ADC overflow", "airdrop zone")]
    assert not recorded([(0, COUNT * SAMPLES)], by_index, annotations=clipped).notes


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def as_zip(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("a.iq", SENT.tobytes())


def as_tar(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.iq"))


def as_hdf5(file):
    with h5py.File(file, "w") as archive:
        archive["iq"] = SENT


def as_wav(file, channels=2):
    with wave.open(file, "wb") as sound:
        sound.setparams((channels, 2, 25_000_000, 0, "NONE", ""))
        sound.writeframes(SENT.tobytes())


def as_rf64():
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, SENT.nbytes, 0, 0)
    form = written(as_wav)[12:36]
    return (
        b"RF64\xff\xff\xff\xffWAVE" + sizes + form + b"data\xff\xff\xff\xff" + SENT.tobytes() + b"LIST" * 99
    )


CONTAINERS = {
    "gzip": gzip.compress(SENT.tobytes()),
    "zlib": zlib.compress(SENT.tobytes()),
    "bzip2": bz2.compress(SENT.tobytes()),
    "xz": lzma.compress(SENT.tobytes()),
    "lzma": lzma.compress(SENT.tobytes(), lzma.FORMAT_ALONE),
    "zstd": b"\x28\xb5\x2f\xfd" + SENT.tobytes(),
    "zip": written(as_zip),
    "tar": written(as_tar),
    "npz": written(lambda file: np.savez(file, SENT)),
    "MAT-file": written(lambda file: savemat(file, {"iq": SENT})),
    "HDF5": written(as_hdf5),
    "MCAP": b"\x89MCAP0\r\n" + SENT.tobytes(),
    "2 channels": written(lambda file: as_wav(file, 1)),
    "C order": written(lambda file: np.save(file, np.asfortranarray(SENT))),
    "text": written(lambda file: np.savetxt(file, SENT.reshape(-1, 2), "%d", ",")),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_container_is_refused_by_name_whatever_it_is_called(opened, tmp_path, name):
    (tmp_path / "a.sigmf-meta").write_text('{"global": {"core:datatype": "ci16_le"}}')
    for file in ("a.sigmf-data", *(["a.iq"] if name not in ("HDF5", "MCAP") else [])):
        with pytest.raises(OnboardError, match=f"{file} (is|holds) .*{name}"):
            opened(CONTAINERS[name], name=file)


@pytest.mark.parametrize("name", ["a.sigmf", "a.sigmf.gz"])
def test_a_compressed_sigmf_archive_is_refused_by_name(opened, name):
    with pytest.raises(OnboardError, match="gzip"):
        opened(gzip.compress(written(as_tar)), name=name)


@pytest.mark.parametrize(
    ("content", "header_bytes"),
    [
        (written(as_wav), 0),
        (written(as_wav), 44),
        (as_rf64(), 0),
        (written(lambda file: wavfile.write(file, 48_000, SENT.reshape(-1, 2).astype("f4"))), 0),
        (written(lambda file: np.save(file, SENT)), 128),
        (written(lambda file: np.save(file, SENT.astype(">i2"))), 0),
        (written(lambda file: np.save(file, SENT @ [1, 1j])), 0),
    ],
    ids=["WAV", "WAV skipped", "RF64", "float WAV", "npy skipped", "big-endian npy", "complex npy"],
)
def test_wav_and_npy_are_read(opened, content, header_bytes):
    layout = f'format = "ci16"\nfile_header_bytes = {header_bytes}' if header_bytes else ""
    source = opened(content, f"prf_hz = 500\n{layout}")
    assert_holds(source, range(COUNT))
    assert not source.notes


@pytest.mark.parametrize(
    "start",
    [b"\x1f\x8b", b"\x1f\x8b\x08\x00", b"\x1f\x8b\x08\x04", b"\x78\x9c", b"PK", b"BZh", b"\xff\xfe", b"RIFF"],
)
def test_samples_may_begin_as_a_container_does(opened, start):
    content = start + SENT.tobytes()[len(start) :]
    assert of(wire.Pulses, opened(content))[0].array.tobytes() == content[: 64 * SAMPLES * 4]


def test_floats_that_begin_with_nans_have_a_gap_but_a_wrong_format_is_refused(opened):
    floats, layout = SENT.astype("<f4"), 'format = "cf32"\nprf_hz = 500'
    floats[:100] = np.nan
    source = opened(floats.tobytes(), layout)
    batches = of(wire.Pulses, source)
    assert np.array_equal(np.concatenate([each.array for each in batches]), SENT[100:])
    assert batches[0].t_ns == START_NS + 100 * INTERVAL_NS and "100 pulses" in source.notes[0]
    assert of(wire.End, source)[0].pulses_sent == COUNT
    with pytest.raises(OnboardError, match="cannot be as"):
        opened(SENT.tobytes(), layout)


def test_a_long_log_is_handed_to_the_player_parsed(opened, tmp_path):
    opened(SENT.tobytes())
    rows = (f"\n{START_NS + n * 10**7},{45 + n * 4e-6:.7f},7.5,1300,1000" for n in range(-4000, 4000))
    (tmp_path / "log.csv").write_text("t_ns,lat,lon,height_m,agl_m" + "".join(rows))
    source = open_source(tmp_path / "a.iq")
    (tmp_path / "log.csv").unlink()
    with source.parsed_navigation() as parsed:
        again = open_source(tmp_path / "a.iq", navigation=parsed)
    assert of(wire.Gps | wire.Altimeter, again) == of(wire.Gps | wire.Altimeter, source) != []


def test_a_sources_notes_reach_the_summary_and_inspect(recorded, tmp_path, capsys):
    (note,) = recorded(TWO_STRETCHES, by_index).notes
    flight = [tmp_path / "a.sigmf-meta", "--ground-height", 300]
    assert call("inspect", *flight) == 0
    report = capsys.readouterr().out
    assert "core:global_index shows that 50 pulses" in report and "Nothing is wrong" not in report
    run("replay", *flight, "--out", tmp_path / "out", "--group", "all", "--backend", "cpu")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["lost_by_cause"] == {"missing": 50}
    assert any(note.partition(": ")[2] in each for each in summary["notes"])


@pytest.mark.parametrize(
    ("order", "stored"),
    [
        ("qi", SENT[..., ::-1]),
        ("IIQQ", SENT.reshape(-1, 4)[:, [0, 2, 1, 3]]),
        ("qqii", SENT.reshape(-1, 4)[:, [1, 3, 0, 2]]),
    ],
    ids=["swapped", "DCA1000", "DCA1000 swapped"],
)
def test_i_and_q_may_come_in_another_order(opened, order, stored):
    assert_holds(
        opened(stored.tobytes(), f'format = "ci16"\nprf_hz = 500\niq_order = "{order}"'), range(COUNT)
    )


def test_one_of_several_receivers_is_picked_by_a_header_and_a_trailer(opened):
    skipped = f"pulse_header_bytes = {4 * SAMPLES}\npulse_trailer_bytes = {8 * SAMPLES}"
    stored = np.stack([SENT[::-1], SENT, -SENT, SENT // 2], axis=1)
    assert_holds(opened(stored.tobytes(), f'format = "ci16"\nprf_hz = 500\n{skipped}'), range(COUNT))


@pytest.mark.parametrize(
    ("content", "name", "sent_as"),
    [
        (SENT[..., 0].tobytes(), "ri16", "ri16"),
        (SENT[..., 0].astype(">f8").tobytes(), "rf64_be", "rf32"),
        (written(lambda file: np.save(file, SENT[..., 0].astype("<i4"))), "ri32", "rf32"),
        (written(lambda file: wavfile.write(file, 48_000, SENT[..., 0].ravel())), "ri16", "ri16"),
    ],
    ids=["plain", "doubles", "npy", "WAV"],
)
def test_real_samples_are_read(opened, content, name, sent_as):
    batches = of(wire.Pulses, list(opened(content, f'format = "{name}"\nprf_hz = 500')))
    assert {wire.decode(wire.encode(each)).format for each in batches} == {sent_as}
    np.testing.assert_array_equal(np.concatenate([each.array for each in batches]), SENT[..., :1])
