"""`aggregator demand`, as a user runs it."""

import html
import json

import numpy as np
import pandas as pd
import pytest

from aggregator.core.errors import InputError
from aggregator.studies.demand import run_demand

SMALL = ["--set", "duration_s=400", "--set", "models.loads=1000", "--set", "models.steps=500"]
ROWS = [*(f"MMKF{end}" for end in ("", "-S", "-M", "-W", "-E")), *(f"DFS-{end}" for end in "SMWET"), "EWMA"]


def test_the_files_agree_with_the_summary_and_repeat_the_run(cli, tmp_path, open_page):
    summary = json.loads(cli("demand", "demand", *SMALL, "--out", "out", "--json").stdout)
    estimates, weights = (pd.read_csv(tmp_path / "out" / name) for name in ("estimates.csv", "weights.csv"))
    assert list(summary["rms_kw"]) == ROWS
    errors = estimates[ROWS].sub(estimates["true_kw"], axis=0)
    assert (errors**2).mean().pow(0.5).to_dict() == pytest.approx(summary["rms_kw"])
    mixed = sum(weights[f"DFS-E {name}"] * estimates[name] for name in estimates.filter(regex=r"^expert \d"))
    np.testing.assert_allclose(mixed, estimates["DFS-E"])
    assert run_demand(tmp_path / "out" / "scenario.toml")[0]["rms_kw"] == summary["rms_kw"]
    page = open_page(tmp_path / "out" / "report.html", 380)
    assert "Weights of MMKF-W" in page.inner_text("body")
    assert page.locator(".figure").count() == 17


def test_a_users_record_is_scored_against_its_next_reading(cli, tmp_path):
    rng, name = np.random.default_rng(0), "<img src=x onerror=alert(1)>.csv"
    true_kw = 500 + 20 * np.sin(np.arange(200) / 20)
    reading_mw = (true_kw + rng.normal(0, 25, 200)) / 1000
    times = pd.date_range("2024-07-15", periods=200, freq="30s")
    pd.DataFrame({"when": times, "P": reading_mw, "T": 86}).to_csv(tmp_path / name, index=False)
    columns = ["--column", "power_kw=P:MW", "--column", "ambient_c=3:F"]
    assert (
        "against the next reading" in cli("demand", name, *SMALL, *columns, "--out", "out", cold=True).stdout
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["loads"] == pytest.approx(500 / 2.04, rel=0.1)  # one load draws 2.04 kW at 30 °C
    estimates = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert np.sqrt(np.mean((estimates["DFS-T"] - true_kw) ** 2)) < 15
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert html.escape(name) in page and name not in page
    assert "outliers" not in (tmp_path / "out" / "scenario.toml").read_text()  # of a simulated meter


def test_a_solver_without_the_cone_is_refused_before_any_work(cli, tmp_path):
    done = cli("demand", "demand", "--set", "convex.solver=osqp", "--out", "out", status=2)
    assert "osqp has no exponential cone" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights.windw": 5}, r"Did you mean weights\.window"),
        ({"duration_s": 1e9}, "must be from 2 to"),
        ({"fleet.preset": "aircon"}, "no preset"),
        ({"weather.ambient_c": -5, "duration_s": 40}, "No load ever runs"),
        ({"noise.missing": 0.999, "duration_s": 8}, "Every reading is lost"),
        ({"descent.feasible": "box", "convex.closed_form": True}, "no closed form"),
        ({"data.file": "absent.csv"}, r"absent\.csv"),
    ],
)
def test_bad_settings_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        run_demand("demand", keys)
