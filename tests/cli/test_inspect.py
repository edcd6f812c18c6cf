import json

import numpy as np
import pandas as pd
import pytest
from logs import room

from aggregator import identify_building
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


@pytest.mark.slow
def test_a_modelica_table_has_two_titles_and_gives_its_house(cli, tmp_path):
    lines, air_c, keep = ["#1", "double data(600,4)"], 20.0, np.exp(-600 * 50 / 8e6)
    for k in range(600):
        ambient_c, heat_w = round(5 + 4 * np.sin(k / 23), 4), 1500.0 * (k // 36 % 2)
        lines.append(f"{600.0 * k} {air_c:.4f} {ambient_c} {heat_w}")
        air_c = keep * air_c + (1 - keep) * (ambient_c + heat_w / 50)
    (tmp_path / "house.txt").write_text("\n".join(lines))
    roles = {"time": 1, "temperature_c": 2, "ambient_c": 3, "heat_w": 4}
    options = [f"--column={role}={position}" for role, position in roles.items()]
    found = json.loads(cli("inspect", "house.txt", "--as", "building", *options, "--json").stdout)
    assert (found["format"], found["rows"], found["step_s"]) == ("text with spaces", 600, 600)
    assert found["first_rows"][0]["values"] == {"column 2": 20, "column 3": 5, "column 4": 0}
    house = identify_building(tmp_path / "house.txt", columns=roles, network="1r1c", method="offline")
    assert house["heat_loss_w_per_k"] == pytest.approx(50, rel=0.01)
    assert house["time_constants_h"] == pytest.approx([8e6 / 50 / 3600], rel=0.01)


@pytest.mark.parametrize("total", ["Total,,7", "TOTAL,2 devices,7", "Sum:,,7", ",Total,7"])
def test_a_table_of_devices_may_end_in_a_total(cli, tmp_path, total):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).touch()
    (tmp_path / "devices.csv").write_text(f"device,file,rated_kw\nhall,a.csv,3\nattic,b.csv,4\n{total}\n")
    notes = json.loads(cli("inspect", "devices.csv", "--json").stdout)["notes"]
    assert notes == ["2 devices.", "left out the totals or remarks from line 4 on."]
