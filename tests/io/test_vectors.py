"""`onboard export --stage`: a stage's output must follow from its input and its coefficients."""

import json

import numpy as np
import pytest
import sigmf

import onboard
from tests.io.flights import call


def export(recording, folder, stage, *flags):
    assert call("export", recording, "--stage", stage, "--format", "npz", "--out", folder / "v", *flags) == 0
    return {path.name.split(".")[1]: dict(np.load(path)) for path in folder.glob("v.*.npz")}


def error_db(given, wanted):
    return 20 * np.log10(np.linalg.norm(given - wanted) / np.linalg.norm(wanted))


def test_the_range_filter_of_each_shift_makes_the_output_from_the_input(vectors):
    raw, taps, out = (np.load(vectors / f"v.{role}.npz") for role in ("input", "coefficients", "output"))
    assert len(taps["data"]) == 31 and len(set(raw["shift"])) > 20
    np.testing.assert_array_equal(raw["t_ns"], out["t_ns"])
    margin = np.abs(taps["lag_samples"]).max()
    samples = np.pad(raw["data"].astype(complex), [(0, 0), (margin, margin)])
    at = margin + np.arange(taps["gates"])[:, None] + taps["lag_samples"]
    sums = np.einsum("pgj,pj->pg", samples[:, at], taps["data"][raw["shift"]])
    assert error_db(sums * 10 ** (raw["attenuation_db"][:, None] / 20), out["data"]) < -100
    assert list(out["axes"]) == ["t_ns", "range_m"] and json.loads(out["units"].item())["range_m"] == "m"
    assert np.diff(out["range_m"]) == pytest.approx(299_792_458 / 2 / 25e6)


def test_a_span_holds_the_numbers_of_the_whole_flight(recording, vectors):
    out, blocks = np.load(vectors / "v.output.npz"), list(onboard.outputs(recording, "compress"))
    chosen = np.isin(np.concatenate([each.t_ns for each in blocks]), out["t_ns"])
    np.testing.assert_array_equal(np.concatenate([each.data[0] for each in blocks])[chosen], out["data"])
    assert np.ptp(out["t_ns"]) == pytest.approx(0.5e9, rel=0.01)


def test_a_pre_summer_has_a_reference(recording, tmp_path):
    files = export(recording, tmp_path, "prefilter", "--decimation", 8, "--from", 1, "--to", 2)
    pulses, out, centroid = files["input"], files["output"], files["centroid"]
    taps, lags = files["coefficients"]["data"][0], files["coefficients"]["lag_pulses"]
    assert taps.sum() == pytest.approx(1, abs=1e-3)
    centres = pulses["t_ns"].searchsorted(out["t_ns"])
    assert (np.diff(centres) == 8).all() and (pulses["t_ns"][centres] == out["t_ns"]).all()
    made = []
    hz = centroid["data"][np.maximum(centroid["t_ns"].searchsorted(pulses["t_ns"], "right") - 1, 0)]
    turns = np.cumsum(hz * np.diff(pulses["t_ns"], prepend=pulses["t_ns"][0])[:, None] / 1e9, axis=0)
    for centre in centres[20:-10]:
        turned = np.exp(-2j * np.pi * (turns[centre + lags] - turns[centre]))
        made.append(taps @ (pulses["data"][centre + lags] * turned))
    assert error_db(np.array(made), out["data"][20:-10]) < -70


@pytest.mark.parametrize("stage", ["intake", "attitude", "doppler", "mti", "prefilter", "synthesis"])
@pytest.mark.parametrize("form", ["npz", "sigmf"])
def test_every_stages_output_is_written_and_agrees_with_its_recording(recording, tmp_path, stage, form):
    flags = ["--stage", stage, "--format", form, "--to", 1 if stage in ("intake", "doppler") else 3]
    assert call("export", recording, *flags, "--out", tmp_path / "v") == 0
    path = tmp_path / ("v.output.npz" if form == "npz" else "v.output.sigmf-meta")
    if form == "sigmf":
        file = sigmf.fromfile(path)
        file.validate()
        assert file.sample_count > 0
    assert call("compare", recording, path, "--exact") == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--stage", "nowhere"], "choose from intake, compress"),
        (["--stage", "autofocus"], "give --autofocus"),
        (["--stage", "compress", "--from", 50], "no pulse"),
        (["--stage", "compress", "--stage", "mti"], "one at a time"),
    ],
)
def test_an_export_that_cannot_be_made_says_why_and_leaves_nothing(recording, tmp_path, capsys, flags, words):
    assert call("export", recording, *flags, "--out", tmp_path / "v") == 1
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_vectors_are_never_overwritten(recording, vectors, capsys):
    assert call("export", recording, "--stage", "mti", "--format", "npz", "--out", vectors / "v") == 1
    assert "already exists" in capsys.readouterr().err
