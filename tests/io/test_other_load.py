import pytest

from aggregator import InputError
from aggregator.io.formats.disturbance import read_disturbance
from aggregator.io.formats.draws import read_draws
from aggregator.io.formats.other_load import OtherLoadFile, read_other_load


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, **keys):
        (file := tmp_path / "homes.csv").write_text("\n".join([header, *rows]))
        return read_other_load(OtherLoadFile(file=str(file), **keys), 10)

    return read


def test_each_column_has_its_own_unit_and_a_gap_is_held_and_said(read):
    found = read("time,a_w,b (kW)", "00:00:00,500,2", "00:00:10,,3", "00:00:20,1500,4")
    assert found.power_kw.tolist() == [[0.5, 2], [0.5, 3], [1.5, 4]]
    assert "1 values are missing" in found.notes[-1]


def test_energy_is_taken_per_row(read):
    found = read("time,a", "00:00:00,10", "00:01:00,20", unit="Wh")
    assert found.power_kw[:, 0] == pytest.approx([0.6] * 6 + [1.2] * 6)
    assert "60 s apart" in found.notes[-1]


@pytest.mark.parametrize(("header", "message"), [("time,a", "names no unit"), ("time,a_kw", "no home draws")])
def test_a_doubtful_unit_is_refused(read, header, message):
    with pytest.raises(InputError, match=message):
        read(header, "00:00:00,12000", "00:00:10,500")


def test_a_home_that_holds_no_numbers_is_reported(tmp_path):
    (tmp_path / "h.csv").write_text("time,a_w,b_w\n0,5 hp,７\n10,6 hp,８\n", encoding="utf-8")
    found = read_other_load(OtherLoadFile(file=str(tmp_path / "h.csv")), 10)
    assert found.power_kw.tolist() == [[0.007], [0.008]] and "left out a_w" in found.notes[0]


def test_an_areas_empty_column_of_load_is_refused(tmp_path):
    (tmp_path / "load.csv").write_text("time_s,load_mw\n0,\n10,\n20,\n")
    with pytest.raises(InputError, match="load_mw is empty"):
        read_disturbance(str(tmp_path / "load.csv"), 1, 20, [])


def test_draws_use_both_a_date_and_a_time_of_day(tmp_path):
    (tmp_path / "draws.csv").write_text("date,time,hot_l_per_min\n2026-01-14,07:00,8\n2026-01-14,07:01,8\n")
    notes = []
    assert read_draws(tmp_path / "draws.csv", notes).seconds.tolist() == [25200, 25260]
    assert "not used" not in " ".join(notes)
