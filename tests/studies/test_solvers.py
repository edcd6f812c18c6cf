import json
import sys

import highspy
import pandas as pd
import pytest

from aggregator.studies.run import load_case
from aggregator.studies.solvers import record_windows

SMALL = ["--set", "fleet.loads_per_substation=5", "--set", "duration_s=1000", "--set", "estimator.horizon=4"]


@pytest.mark.parametrize("kind", ["mps", "lp"])
def test_the_command_agrees_with_itself_and_with_its_exported_files(
    tmp_path, cli, open_page, monkeypatch, kind
):
    monkeypatch.setenv("PATH", sys.exec_prefix)  # no cbc here
    done = cli(
        "solvers",
        "lfc",
        *SMALL,
        "--solvers",
        "highs,cbc",
        "--windows",
        5,
        "--export",
        "models",
        "--export-format",
        kind,
        "--out",
        "out",
        "--json",
    )
    literal, tight, absent, _ = json.loads(done.stdout)
    assert [(each["windows"], each["optimal"], each["agree"]) for each in (literal, tight)] == [(5, 5, 1)] * 2
    assert (absent["windows"], absent["mean_ms"]) == (0, None)
    assert "apt install coinor-cbc" in absent["install"]
    for row in pd.read_csv(tmp_path / "out/solves.csv").itertuples():
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / f"models/window-{row.window:04}-{row.formulation}.{kind}"))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(row.objective, rel=1e-3)
    assert "Performance profile" in open_page(tmp_path / "out/report.html", 420).inner_text("body")


def test_windows_are_sampled_across_the_whole_run():
    case = load_case("paper-lfc", {"duration_s": 1800, "warmup_s": 0})
    every = [window.reading.tobytes() for window in record_windows(case, 10**6)]
    places = [every.index(window.reading.tobytes()) for window in record_windows(case, 6)]
    assert len(every) == 2 * 178
    assert [
        (place + 4) // 60 in (k, k + 1) and place // 60 in (k - 1, k) for k, place in enumerate(places)
    ] == [True] * 6
