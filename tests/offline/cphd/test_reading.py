"""`onboard refocus` on other producers' CPHD."""

import sys

import numpy as np
import pytest
import rasterio
import sarkit.verification

from onboard._errors import OnboardError
from onboard._offline.spotlight import aperture
from tests.offline.cphd import foreign
from tests.offline.spotlight.test_command import measure, refocus

PLACES_M = [(12, -7), (-20, 15)]
TWO_POINTS = {"HH": foreign.points(PLACES_M)}


def power(out):
    with rasterio.open(out / "after.tif") as file:
        return np.nan_to_num(file.read(1))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    refocus(foreign.write(folder / "in.cphd", TWO_POINTS), folder / "out", "--pixel", "0.4")
    return folder


@pytest.mark.parametrize("sign", [-1, 1])
def test_gotcha_focuses_in_its_place_with_either_sign(shared_data, tmp_path, sign):
    path = foreign.write(tmp_path / "in.cphd", {"HH": foreign.gotcha(shared_data / "gotcha")}, sign)
    with path.open("rb") as file:
        checker = sarkit.verification.CphdConsistency.from_file(file)
    checker.check()
    assert not checker.failures()
    assert refocus(path, tmp_path / "out", "--no-weighting")["method"] == "2d"
    for place_m in (-15.60, 21.60), (-27.80, 38.82):
        off_m, widths_m, _ = measure(tmp_path / "out" / "after.tif", foreign.place(*place_m))
        assert off_m < 0.1
        assert widths_m == pytest.approx([0.379, 0.311], rel=0.06)


def test_points_lie_in_their_places_and_the_band_is_weighted(plain):
    for place_m in PLACES_M:
        off_m, widths_m, _ = measure(plain / "out" / "after.tif", foreign.place(*place_m))
        assert off_m < 0.03
        assert widths_m == pytest.approx([1.18 * 0.781, 1.18 * 1.0], rel=0.04)


@pytest.mark.parametrize(
    "how",
    [
        {"form": "CI4", "sign": 1},
        {"form": "CI2", "version": "1.0.1"},
        {"channels": {"HH": foreign.points(PLACES_M, jitter=1)}},
        {"channels": {"HH": foreign.points([(0, 0)]), "VV": TWO_POINTS["HH"]}},
    ],
    ids=["CI4", "CI2", "own frequencies", "reference channel"],
)
def test_every_way_to_store_them_gives_the_same_image(plain, tmp_path, how):
    path = foreign.write(tmp_path / "in.cphd", **{"channels": TWO_POINTS} | how)
    refocus(path, tmp_path / "out", "--pixel", "0.4")
    expected = power(plain / "out")
    assert np.abs(np.sqrt(power(tmp_path / "out")) - np.sqrt(expected)).max() < 0.02 * np.sqrt(expected.max())


def test_a_satellite_that_moves_while_its_pulse_travels_is_focused(tmp_path):
    def apart(_, pvps):
        half_m = pvps["TxVel"] * (pvps["RcvTime"] - pvps["TxTime"])[:, None] / 2
        pvps["TxPos"] -= half_m
        pvps["RcvPos"] += half_m

    path = foreign.write(tmp_path / "in.cphd", {"VV": foreign.points(PLACES_M, distance=100)}, edit=apart)
    refocus(path, tmp_path / "out")
    for place_m in PLACES_M:
        off_m, widths_m, _ = measure(tmp_path / "out" / "after.tif", foreign.place(*place_m))
        assert off_m < 0.03
        assert widths_m == pytest.approx([1.18 * 0.781, 1.18 * 1.0], rel=0.04)


@pytest.mark.parametrize("name", ["c0", "hv"])
def test_a_channel_is_chosen_by_identifier_or_polarisation(tmp_path, name):
    path = foreign.write(tmp_path / "no suffix", {"HV": foreign.points([(5, 9)]), "VV": TWO_POINTS["HH"]})
    assert refocus(path, tmp_path / "out", "--channel", name, "--from", "0.2")["pulses"] == 108
    assert measure(tmp_path / "out" / "after.tif", foreign.place(5, 9))[0] < 0.03


def test_a_scene_beyond_the_limits_is_cut_to_its_middle_or_to_a_region(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(aperture, "MOST_GATES", 48)
    assert "only the middle 37 m of the 75 m" in refocus(plain / "in.cphd", tmp_path / "middle")["notes"][0]
    assert measure(tmp_path / "middle" / "after.tif", foreign.place(*PLACES_M[0]))[0] < 0.03
    place = foreign.place(*PLACES_M[1])
    refocus(plain / "in.cphd", tmp_path / "part", "--region", "{lat_deg},{lon_deg},20".format(**place))
    assert measure(tmp_path / "part" / "after.tif", place)[0] < 0.03


def test_vectors_without_a_position_are_left_out_and_named(tmp_path):
    path = foreign.write(
        tmp_path / "in.cphd", TWO_POINTS, edit=lambda _, pvps: pvps["TxPos"][40:43].fill(np.nan)
    )
    report = refocus(path, tmp_path / "out")
    assert (report["pulses"], report["notes"]) == (
        128,
        ["3 vectors have no position or no band, and are left out"],
    )
    assert measure(tmp_path / "out" / "after.tif", foreign.place(*PLACES_M[0]))[0] < 0.03


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda cphd, _: cphd["CollectionID"].update(CollectType="BISTATIC"), "is a bistatic collection"),
        (lambda cphd, _: cphd["Global"].update(DomainType="TOA"), "is in the TOA domain"),
        (lambda cphd, _: cphd["Data"].update(SignalCompressionID="zip"), r"compressed signal \(zip\)"),
        (lambda _, pvps: pvps["TxTime"].fill(0), "TxTime that does not rise"),
        (lambda _, pvps: pvps["SRPPos"].fill(0), "must be ECEF"),
        (lambda _, pvps: pvps["SCSS"].fill(0), "no vectors with a position and a band"),
    ],
)
def test_what_cannot_be_focused_is_refused_by_name(tmp_path, edit, cause):
    with pytest.raises(OnboardError, match=cause):
        refocus(foreign.write(tmp_path / "in.cphd", TWO_POINTS, edit=edit), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("damage", "flags", "cause"),
    [
        (lambda whole: whole[:-100], [], "is cut short"),
        (lambda whole: whole[:900], [], "is not a whole CPHD file"),
        (lambda whole: whole[:60], [], "is not a whole CPHD file"),
        (lambda whole: b"", [], "does not begin as a CPHD"),
        (lambda whole: b"CPHD/0.3\n" + whole, [], "is CPHD 0.3"),
        (bytes, ["--channel", "VV"], "give --channel one of c0"),
        (bytes, ["--from", "9"], "lasts 1.27 s"),
        (bytes, ["--method", "contrast"], "use 2d"),
    ],
)
def test_a_damaged_file_or_a_wrong_flag_gets_one_line(plain, tmp_path, damage, flags, cause):
    (tmp_path / "in.cphd").write_bytes(damage((plain / "in.cphd").read_bytes()))
    with pytest.raises(OnboardError, match=cause):
        refocus(tmp_path / "in.cphd", tmp_path / "out", *flags)


def test_the_missing_extra_is_asked_for(plain, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sarkit.cphd", None)
    with pytest.raises(OnboardError, match=r"pip install '\.\[formats\]'"):
        refocus(plain / "in.cphd", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_strip_with_no_antenna_pattern_is_focused_on_a_guess(tmp_path):
    along_m, hz = np.arange(400) * 0.25 - 50, 9.6e9 + 0.5e6 * np.arange(-64, 64)
    antenna_m = np.column_stack([np.full(400, -1200), along_m, np.full(400, 900)])
    srp_m = np.outer(along_m, [0, 1, 0])
    ranges_m = np.linalg.norm(antenna_m - [30, 4, 0], axis=1)
    samples = np.exp(-4j * np.pi / foreign.C * np.outer(ranges_m - 1500, hz))
    samples *= np.sinc(0.886 * (along_m - 4) / ranges_m / 0.03)[:, None] ** 2
    path = foreign.write(tmp_path / "in.cphd", {"HH": (samples, hz, antenna_m)}, sign=1, srp_m=srp_m)
    report = refocus(path, tmp_path / "out", "--resolution", "1.5", "--looks", "1")
    assert any("no antenna pattern" in note for note in report["notes"])
    off_m, widths_m, _ = measure(tmp_path / "out" / "after.tif", foreign.place(30, 4), 5)
    assert off_m < 0.2
    assert widths_m == pytest.approx([1.5, 1.18 * 2.34 / 0.81], rel=0.08)
