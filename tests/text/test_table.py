"""The table reader itself. The tests of navigation logs and flight logs hold whole files."""

import pytest

from onboard import OnboardError
from onboard._text.table_file import read_table
from onboard._text.times import time_of_day_ns, utc_text, written_time_ns


def table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    return read_table(tmp_path / "t.csv", lambda names: "x" in names)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n-2150.5,1",
        "Title\n\nx;y\n−2.150,5;0,25",
        '# x, y\n"-2,150.5",1',
        "x \t y\n'-2150.5°\t1",
        "x|y\n-2 150,5|1\nx|y\n",
        'y,x\n"a remark,\n\non three lines",-2150.5\n',
    ],
)
def test_a_number_is_read_as_people_save_it(tmp_path, text):
    assert table(tmp_path, text).floats("x").tolist() == [-2150.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x;y\n2,150;1", "line 2.*decimals or thousands"),
        ("x;y\n1,5;1\n2.5;1", "line 3.*use one throughout"),
        ("x,y,\n1,500,2", "line 2 has more cells"),
    ],
)
def test_an_ambiguous_number_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(OnboardError, match=cause):
        table(tmp_path, text).floats("x")


def test_a_cell_may_repeat_its_columns_unit_but_no_other(tmp_path):
    assert table(tmp_path, "x,h_m,v_mps\n1,2.5 m,3m/s").floats("v_mps").tolist() == [3]
    with pytest.raises(OnboardError, match=r"line 3: h_m is '2\.5 km'"):
        table(tmp_path, "x,h_m\n1,2.5 m\n1,2.5 km").floats("h_m")


@pytest.mark.parametrize("text", ["2026-05-04T22:30:00.25Z", "4 May 2026, 5:30:00,25 PM -05:00"])
def test_a_written_time_is_turned_to_utc(text):
    assert utc_text(written_time_ns(text)) == "2026-05-04T22:30:00.250Z"
    assert time_of_day_ns(text) == 81_000_250_000_000


@pytest.mark.parametrize("text", ["22:30:00", "2026-05-04 25:30", "01/02/2026 10:00", "2026-02-30 10:00"])
def test_a_time_that_is_no_one_instant_is_refused(text):
    with pytest.raises(ValueError, match="which"):
        written_time_ns(text)
