import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from aggregator import InputError
from aggregator.simulation.aggregator_options import aggregator_options
from aggregator.simulation.case import load_case
from aggregator.studies.demo import run_demo


def test_the_demo_shows_three_methods_on_one_signal_with_the_solver_at_work(tmp_path, cli, open_page):
    cli("demo", "--set=duration_s=1200", "--set=warmup_s=1800", "--out", "out")
    found, series = json.loads((tmp_path / "out/summary.json").read_text()), tmp_path / "out/timeseries.csv"
    series, text = pd.read_csv(series), open_page(tmp_path / "out/report.html", 420).inner_text("body")
    for name, summary in found.items():
        error_kw = series[f"{name}_power_kw"] - series[f"{name}_setpoint_kw"]
        assert np.sqrt(np.mean(error_kw**2)) == pytest.approx(summary["rmse_kw"], rel=1e-3)
    assert found["best"]["rmse_kw"] < found["prediction"]["rmse_kw"]
    assert found["mhse"]["solves"]["solver_calls"] == found["mhse"]["solves"]["total"] > 500
    assert "synthetic" in text


def test_the_demo_starts_as_a_users_does_and_writes_the_keys_of_all_three_methods(tmp_path, cli):
    keys = ["duration_s=20", "warmup_s=0", "compute.workers=0"]
    cli("demo", *(f"--set={key}" for key in keys), "--out=out", cold=True)
    written = tomllib.loads((tmp_path / "out/scenario.toml").read_text())
    assert "horizon" in written["estimator"] and "wear" in written["controller"]


def test_the_demo_refuses_a_key_that_it_sets_itself():
    with pytest.raises(InputError, match=r"sets estimator\.kind itself"):
        run_demo("demo", {"estimator.kind": "belief"})


def test_a_wrong_prior_reaches_the_controller_and_not_the_plant():
    fair, wrong = (load_case("lfc", {"estimator.prior_error": error}) for error in (0, 0.3))
    pd.testing.assert_frame_equal(fair.fleet.to_frame(), wrong.fleet.to_frame())
    told = aggregator_options(wrong)["fleet"]
    for name in ("resistance_c_per_kw", "capacitance_kwh_per_c"):
        assert getattr(told, name) == pytest.approx(1.3 * getattr(wrong.fleet, name).mean())
    with pytest.raises(InputError, match="needs class averages"):
        load_case("lfc", {"estimator.prior_error": 0.3, "estimator.parameters": "true"})
