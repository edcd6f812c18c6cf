import itertools
import json

import numpy as np
import pandas as pd
import pytest
from processes import is_gone, start, wait_for, workers_of
from scipy import stats

from aggregator import InputError, compare, run_scenario
from aggregator.report.comparison_verdict import conclusion
from aggregator.simulation.scenario import load_scenario
from aggregator.studies import trials
from aggregator.studies.compare import Comparison
from aggregator.studies.curves import PRICE, at_equal_switching
from aggregator.studies.statistics import improvement, jackknife, mean_interval
from aggregator.studies.sweep import baselines_of, method_keys

SHORT = {"duration_s": 200, "warmup_s": 0, "estimator.kind": "predictor", "compute.workers": 0}


def test_intervals_match_scipy_and_a_case_worked_by_hand():
    values = np.array([3.0, 5, 4, 8])
    assert list(mean_interval(values).values())[1:] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    # Ratio 0.8; residuals (−1, 0, 1) over a mean of 16 have a standard deviation of 1/16; t(2) is 4.3027.
    factor = np.exp(4.3027 / 16 / np.sqrt(3))
    found = improvement(np.array([10.0, 20, 30, 99]), np.array([7.0, 16, 25, np.nan]))
    assert list(found.values()) == pytest.approx([20, 100 - 80 * factor, 100 - 80 / factor], abs=1e-3)


def test_with_two_seeds_intervals_stay_within_what_is_possible():
    baseline, other = np.array([10.0, 20]), np.array([4.0, 3])
    assert improvement(baseline, other)["high"] < 100
    assert mean_interval(baseline, 0)["low"] == 0
    assert mean_interval(np.array([0.8, 0.9]), 0, 1)["high"] == 1


@pytest.mark.parametrize(
    ("vary", "given", "baselines"),
    [
        ({"noise.measurement": [0.01, 0.05], "estimator.kind": ["predictor", "mhse"]}, None, [0, 0, 2, 2]),
        ({"estimator.kind": ["predictor", "mhse"], "estimator.horizon": [3, 9]}, None, [0, 1, 0, 1]),
        ({"estimator.horizon": [3, 9], "fleet.preset": ["houses", "fridges"]}, None, [0, 1, 0, 1]),
        ({"estimator.kind": ["predictor", "mhse"], "controller.feedback": ["meter", "fused"]}, None, [0] * 4),
        ({"estimator": ['{kind="mhse"}', '{kind="belief"}'], "noise.bias": [0, 0.1]}, None, [0, 1, 0, 1]),
        ({"noise.bias": [0, 0.1], "signal.band": [0.2, 0.4]}, None, [0] * 4),
        ({"noise.bias": [0, 0.1], "signal.band": [0.2, 0.4]}, ["signal.band"], [0, 0, 2, 2]),
    ],
)
def test_methods_are_paired_within_each_condition(vary, given, baselines):
    settings = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    assert baselines_of(settings, method_keys(settings, given)) == baselines


def test_a_sweep_is_one_figure_with_a_curve_for_each_method(tmp_path, cli, open_page):
    varied = ["estimator.kind=predictor,mhse", "estimator.horizon=2,4", "noise.measurement=0.05,0.005"]
    keys = ["duration_s=200", "warmup_s=0", "controller.feedback=estimate", "compute.workers=0"]
    flags = [*(f"--vary={each}" for each in varied), *(f"--set={each}" for each in keys)]
    table = json.loads(cli("compare", "paper-lfc", *flags, "--seeds=2", "--out=out", "--json").stdout)
    means = pd.read_csv(tmp_path / "out/runs.csv")["rmse_kw"].to_numpy().reshape(2, 4, 2).mean(axis=2)
    gains = [entry["improvement_pct"]["mean"] for entry in table]
    assert gains == pytest.approx([0] * 4 + list(100 * (1 - means[1] / means[0])))
    page = open_page(tmp_path / "out/report.html", 420)
    curves = page.evaluate("document.querySelector('.figure').data.map(each => [each.name, each.x])")
    assert curves == [
        [name, [0.005, 0.05]] for name in ("predictor", "mhse, horizon = 2", "mhse, horizon = 4")
    ]
    assert "of the 4 conditions" in page.inner_text(".answer")
    ends = page.evaluate(
        "[...document.querySelectorAll('.xtitle')].map(e => e.getBoundingClientRect().right)"
    )
    assert max(ends) < 420 - 14
    assert page.locator(".scroll.wide:has-text('Improvement')").count() == 0


def test_the_improvements_interval_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    fleet = rng.lognormal(2, 0.3, (2000, 12))
    pairs = zip(
        fleet * rng.normal(1, 0.1, fleet.shape), fleet * rng.normal(0.85, 0.1, fleet.shape), strict=True
    )
    assert np.mean(
        [(found := improvement(*pair))["low"] < 15 < found["high"] for pair in pairs]
    ) == pytest.approx(0.95, abs=0.02)


def test_the_conclusion_rules_out_chance_only_where_a_paired_t_test_does():
    rng, scenario, told = np.random.default_rng(0), load_scenario("lfc"), []
    for _ in range(200):
        pair = rng.lognormal(2.3, 0.2, 5), rng.lognormal(2.05, 0.07, 5)
        table = [
            {
                "settings": {"seed": k},
                "baseline": 0,
                "rmse_kw": mean_interval(own),
                "improvement_pct": improvement(pair[0], own),
            }
            for k, own in enumerate(pair)
        ]
        told.append(
            conclusion(Comparison(table, pd.DataFrame({"rmse_kw": np.ravel(pair)}), [], [], scenario))
        )
        assert "unlikely" not in told[-1] or stats.ttest_rel(*pair).pvalue < 0.05
    assert all(any(words in text for text in told) for words in ("unlikely", "could be", "more seeds"))


def test_an_estimator_against_itself_gains_exactly_nothing():
    # The predictor has no use for a horizon, so these are separate runs of one thing.
    table = compare("paper-lfc", {"estimator.horizon": [10, 5]}, 3, SHORT | {"duration_s": 600}).table
    assert (
        table[1]["improvement_pct"]
        == table[1]["soc_mae"]["improvement_pct"]
        == {"mean": 0, "low": 0, "high": 0}
    )
    assert table[1]["rmse_kw"]["high"] > table[1]["rmse_kw"]["low"] > 0


@pytest.mark.slow
def test_runs_are_those_of_run_scenario_on_seeds_from_the_scenarios_own():
    found = compare(
        "paper-lfc",
        {"controller.feedback": ["estimate", "meter"], "signal.band": ["0.2", "0.4"]},
        2,
        SHORT | {"seed": 7},
    )
    assert [tuple(entry["settings"].values()) for entry in found.table] == [
        ("estimate", 0.2),
        ("estimate", 0.4),
        ("meter", 0.2),
        ("meter", 0.4),
    ]
    alone = run_scenario("paper-lfc", SHORT | {"seed": 8, "controller.feedback": "meter", "signal.band": 0.4})
    assert found.runs.iloc[-1][["seed", "rmse_kw"]].tolist() == [8, alone.summary["rmse_kw"]]


def test_a_run_is_reused_only_with_the_same_settings_files_and_code(tmp_path, monkeypatch):
    signal = tmp_path / "signal.csv"

    def reused(level=0.5, **changes):
        signal.write_text(
            "time,signal\n" + "".join(f"{10 * k},{level * np.sin(k / 5):.3f}\n" for k in range(60))
        )
        found = compare("paper-lfc", {}, 2, SHORT | {"signal.file": signal, **changes}, out=tmp_path / "out")
        return any("reused" in warning for warning in found.warnings)

    assert [reused(), reused(), reused(0.6), reused(noise={"process_c": 1e-3})] == [False, True, False, False]
    monkeypatch.setattr(trials, "__version__", "99")
    assert not reused()


def test_one_failed_run_is_reported_and_loses_no_other(tmp_path, monkeypatch):
    real = trials.simulate
    monkeypatch.setattr(
        trials,
        "simulate",
        lambda case: 1 / 0 if (case.scenario.seed, case.scenario.signal.band) == (1, 0.4) else real(case),
    )
    found = compare("paper-lfc", {"signal.band": [0.2, 0.4]}, 3, SHORT, out=tmp_path)
    assert [entry["runs"] for entry in found.table] == [3, 2]
    assert found.table[1]["failed"] == [{"seed": 1, "error": "division by zero"}]
    assert np.isfinite(found.table[1]["improvement_pct"]["low"])
    assert len(list(tmp_path.glob("runs/*.json"))) == 5


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"estimator.knd": ["mhse"]}, "Did you mean estimator.kind"),
        ({"estimator.kind": ["predictor", "oracle"]}, "is 'oracle'"),
        ({"estimator.solver": ["highs", "higs"]}, "Did you mean highs"),
        ({"signal.file": ["nowhere.csv"]}, "nowhere.csv"),
        ({"seed": [1, 2]}, "cannot be varied"),
        ({"estimator.kind": "mhse"}, "must be a list"),
        ({"signal.band": range(1000), "noise.bias": range(1000)}, "the limit is"),
    ],
)
def test_a_bad_vary_is_refused_before_any_run(tmp_path, vary, message):
    with pytest.raises(InputError, match=message):
        compare("lfc", vary, 2, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_killed_study_resumes_to_the_same_result(tmp_path, cli):
    keys = ["warmup_s=0", "duration_s=400", "controller.fusion.closed_form=true", "compute.workers=1"]
    study = ["compare", "paper-lfc", "--vary=estimator.kind=predictor,exact", "--seeds=6"]
    study += [f"--set={key}" for key in keys]
    process = start(*study, "--out", "broken", cwd=tmp_path, cold=True)
    wait_for(lambda: list(tmp_path.glob("broken/runs/*.json")))
    workers = workers_of(process.pid)
    process.kill()
    process.communicate()
    wait_for(lambda: all(map(is_gone, workers)))
    assert workers
    assert len(list(tmp_path.glob("broken/runs/*.json"))) < 12

    resumed, straight = (cli(*study, "--out", folder, "--json") for folder in ("broken", "whole"))
    assert "reused" in resumed.stderr
    assert resumed.stdout == straight.stdout
    assert (tmp_path / "broken/runs.csv").read_text() == (tmp_path / "whole/runs.csv").read_text()
    runs, table = pd.read_csv(tmp_path / "whole/runs.csv"), json.loads(straight.stdout)
    assert table[1]["rmse_kw"]["mean"] == pytest.approx(runs["rmse_kw"][6:].mean())
    page = (tmp_path / "whole/report.html").read_text(encoding="utf-8")
    means = runs["rmse_kw"].groupby(runs.index // 6).mean()
    assert page.count('<div class="figure"') == 5
    assert f"{100 * (1 - means[1] / means[0]):.1f}% less tracking error" in page
    assert "[controller.fusion]" in (tmp_path / "whole/scenario.toml").read_text()


@pytest.mark.slow
def test_the_exact_estimator_has_the_error_of_the_papers_reference():
    (entry,) = compare("paper-lfc", {}, 6, SHORT | {"estimator.kind": "exact", "duration_s": 1200}).table
    assert entry["rmse_kw"]["mean"] == pytest.approx(2.2, abs=0.2)


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.array([3.0, 5, 4, 8])
    assert jackknife(lambda kept: values[kept].mean(), 4) == pytest.approx(mean_interval(values))


def test_curves_are_compared_where_they_switch_alike_and_never_extended():
    points = [(10, 4), (4, 10), (8, 3), (2, 6), (20, 1), (12, 2)]  # switches and RMSE, two to a curve
    runs = pd.DataFrame(np.repeat(points, 2, axis=0), columns=["switches_per_load", "rmse_kw"], dtype=float)
    first, second, third = at_equal_switching([({}, [k, k + 1]) for k in (0, 2, 4)], runs, 2, None, [0] * 3)
    assert first["switches_per_load"] == 8
    assert (first["rmse_kw"]["mean"], second["rmse_kw"]["mean"]) == pytest.approx((6, 3))
    assert second["improvement_pct"]["mean"] == pytest.approx(50)
    assert np.isnan(third["rmse_kw"]["mean"])


def test_a_sweep_of_the_price_draws_curves_and_says_which_fall_short(tmp_path, cli, open_page):
    settings = [part for key, value in SHORT.items() for part in ("--set", f"{key}={value}")]
    settings += ["--set=duration_s=400", "--set=controller.fusion.closed_form=true"]
    varied = ["--vary", "controller.feedback=meter,fused", "--vary", f"{PRICE}=0,6,30", "--seeds", 2]
    table = json.loads(cli("compare", "lfc", *settings, *varied, "--out", "out", "--json").stdout)
    fused, found = table[3], table[3]["equal_switching"]
    assert found["switches_per_load"] == pytest.approx(fused["switches_per_load"]["mean"])
    assert found["rmse_kw"]["mean"] == pytest.approx(fused["rmse_kw"]["mean"])
    assert "equal switching" in open_page(tmp_path / "out/report.html", 420).inner_text("body")
    done = cli("compare", "lfc", *settings, *varied, "--out", "out", "--switches", 500)
    assert "cannot be compared at 500. Lower --switches." in " ".join(done.stderr.split())


def test_a_level_of_switching_needs_a_sweep():
    with pytest.raises(InputError, match=f"Add --vary {PRICE}"):
        compare("lfc", {"controller.feedback": ["meter", "fused"]}, 2, SHORT, switches=4)


@pytest.mark.slow
@pytest.mark.parametrize(("role", "kind"), [("estimator", "mhse"), ("controller", "zones")])
def test_solvers_are_called_at_every_step_when_told_to(role, kind):
    settings = SHORT | {"duration_s": 80, f"{role}.kind": kind}
    vary = {f"{role}.solver": ["highs", "appsi_highs"]}
    idle, forced = (compare("lfc", vary, 1, settings | {f"{role}.always_solve": on}) for on in (False, True))
    assert all(each["solves"]["solver_calls"] == each["solves"]["total"] > 0 for each in forced.table)
    assert all(each["step_ms"]["milp"]["mean"] > 0 for each in forced.table)
    assert not any("always_solve" in text for text in forced.warnings)
    if role == "estimator":
        assert any("set estimator.always_solve=true" in text for text in idle.warnings)


def test_convex_solvers_are_swapped_in_closed_loop():
    vary = {"controller.fusion.solver": ["clarabel", "scs"]}
    one, other = compare("lfc", vary, 1, SHORT | {"duration_s": 600}).table
    assert one["solves"]["convex_calls"] == other["solves"]["convex_calls"] > 100
    assert one["rmse_kw"]["mean"] == pytest.approx(other["rmse_kw"]["mean"], rel=0.02)
    closed = compare("lfc", vary, 1, SHORT | {"controller.fusion.closed_form": True})
    assert any("No convex program reached a solver" in text for text in closed.warnings)
