import json

import pandas as pd
import pytest
from logs import room

from aggregator.io.formats.results import Output

QUICK = ["--set", "duration_s=60", "--set", "warmup_s=900", "--set", "estimator.kind=predictor"]


def test_it_shows_columns_units_times_gaps_and_rows_left_out(cli, tmp_path):
    frame = room(100).drop(index=range(40, 52)).assign(note="x")
    frame.loc[70:72, "temperature_c"] = None
    frame["Outdoor Temp (F)"] = frame.pop("ambient_c") * 1.8 + 32
    frame.to_csv(tmp_path / "log.csv", index=False, sep=";")
    found = json.loads(cli("inspect", "log.csv", "--json", cold=True).stdout)
    assert {
        key: found[key]
        for key in ("kind", "format", "rows", "rows_left_out", "start", "end", "step_s", "unused_columns")
    } == {
        "kind": "log",
        "format": "text with semicolons",
        "rows": 88,
        "rows_left_out": 3,
        "start": "2024-01-15 00:00:00",
        "end": "2024-01-15 08:15:00",
        "step_s": 300,
        "unused_columns": ["note"],
    }
    assert [(gap["start"][11:16], gap["seconds"]) for gap in found["gaps"]] == [
        ("03:15", 3900),
        ("05:45", 1200),
    ]
    outdoors = next(column for column in found["columns"] if column["role"] == "ambient_c")
    assert (outdoors["name"], outdoors["unit"], outdoors["most"]) == ("Outdoor Temp (F)", "F", 50)
    assert "88, of which 3 are left out" in cli("inspect", "log.csv").stdout


def test_a_refusal_shows_what_was_read_and_its_cure_works(cli, tmp_path):
    (tmp_path / "w.csv").write_text("time,temp\n2024-01-15 00:00,50\n2024-01-15 01:00,60\n")
    refused = cli("inspect", "w.csv", status=2)
    assert "weather (a guess" in refused.stdout and "Set weather.unit" in refused.stderr
    assert "3600 s" in cli("inspect", "w.csv", "--set", "weather.unit=F").stdout
    assert "Did you mean weather?" in cli("inspect", "w.csv", "--as", "wether", status=2).stderr


def test_identify_fits_each_device_of_a_file(cli, tmp_path):
    pd.concat([room().assign(device="hall"), room(late_s=7).assign(device="<b>")]).to_csv(
        tmp_path / "l.csv", index=False
    )
    assert "l.csv (hall)" in cli("identify", "l.csv", "--rated-kw", 3, "--out", "out").stdout
    assert list(pd.read_csv(tmp_path / "out/fleet.csv")["load"]) == ["hall", "<b>"]
    assert json.loads(cli("identify", "l.csv", "--series", "hall", "--json").stdout)["series"] == "hall"


def test_another_commands_results_are_kept_with_a_warning(cli, tmp_path):
    room().to_csv(tmp_path / "log.csv", index=False)
    cli("identify", "log.csv", "--rated-kw", 3, "--out", "out")
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert "holds the results of another command" in cli("run", "lfc", *QUICK, "--out", "out").stderr
    assert set(before.values()) <= {path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert "rmse_kw" in json.loads((tmp_path / "out/summary.json").read_text())
    assert "another command" not in cli("run", "lfc", *QUICK, "--set", "seed=2", "--out", "out").stderr


@pytest.mark.parametrize("earlier", ["not JSON", "7", "[1]"])
def test_a_summary_that_is_not_ours_does_no_harm(tmp_path, earlier):
    (tmp_path / "summary.json").write_text(earlier)
    Output(tmp_path).write({"summary.json": '{"a": 1}'})
    assert (tmp_path / "summary.json").read_text() == '{"a": 1}'
