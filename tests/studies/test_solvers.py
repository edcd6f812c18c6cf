import json
import sys
import time

import highspy
import pandas as pd
import pytest
from scipy import stats

from aggregator import InputError, compare_solvers, run_scenario
from aggregator.simulation.case import load_case
from aggregator.solving.outcome import Outcome
from aggregator.studies.problems import Contender, Windows
from aggregator.studies.rivals import Rival
from aggregator.studies.solvers import replay

SMALL = ["--set", "fleet.loads_per_substation=5", "--set", "duration_s=300", "--set", "estimator.horizon=4"]
SMALL += ["--set", "warmup_s=100"]


@pytest.mark.parametrize("kind", ["mps", "lp"])
def test_the_command_agrees_with_itself_and_with_its_exported_files(
    tmp_path, cli, open_page, monkeypatch, kind
):
    monkeypatch.setenv("PATH", sys.exec_prefix)  # no cbc here
    flags = ["--solvers=highs,cbc", "--windows=5", "--export=models", f"--export-format={kind}"]
    flags += ["--always-solve"] * (kind == "lp")  # the default, and a released flag
    done = cli("solvers", "lfc", *SMALL, *flags, "--out=out", "--json")
    literal, tight, absent, _ = json.loads(done.stdout)
    assert [(each["windows"], each["optimal"], each["agree"]) for each in (literal, tight)] == [(5, 5, 1)] * 2
    assert literal["solver_calls"] == tight["solver_calls"] == 5
    assert (absent["windows"], absent["mean_ms"]) == (0, None)
    assert "apt install coinor-cbc" in absent["install"]
    for row in pd.read_csv(tmp_path / "out/solves.csv").itertuples():
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / f"models/window-{row.window:04}-{row.formulation}.{kind}"))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(row.objective, rel=1e-3)
    if kind == "mps":  # the page is the same for both
        page = open_page(tmp_path / "out/report.html", 420)
        fastest = min(literal, tight, key=lambda each: each["shifted_ms"])
        assert "Performance profile" in page.inner_text("body")
        assert page.locator(".figure").last.locator(".xtick").count() > 1
        assert f"({fastest['formulation']}) was the fastest" in page.inner_text(".answer")


@pytest.mark.slow
def test_windows_are_sampled_across_the_whole_run():
    case = load_case("paper-lfc", {"duration_s": 1800, "warmup_s": 0, "fleet.loads_per_substation": 4})
    every = [window.reading.tobytes() for window in Windows(case).record(10**6)]
    places = [every.index(window.reading.tobytes()) for window in Windows(case).record(6)]
    assert len(every) == 2 * 178
    assert [
        (place + 4) // 60 in (k, k + 1) and place // 60 in (k - 1, k) for k, place in enumerate(places)
    ] == [True] * 6


def trial_of(problem, count, formulations=None, screen=False, solvers=None):
    settings = {"duration_s": 300, "warmup_s": 0, "estimator.parameters": "true", "fleet.substations": 4}
    return compare_solvers(
        "lfc", solvers, settings, problem=problem, formulations=formulations, count=count, screen=screen
    )


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "form"), [("window", "tight"), ("dispatch", "dispatch")])
def test_four_solvers_are_each_called_on_every_milp_and_agree(problem, form, absent):
    trial = trial_of(problem, 8, [form])
    if cures := [entry["install"] for entry in trial.table if entry["install"]]:
        absent(cures[0])
    assert [(each["solver_calls"], each["optimal"], each["agree"]) for each in trial.table] == [(8, 8, 1)] * 4


def test_screening_spares_the_solver_and_keeps_the_optimum():
    screened, solved = (trial_of("window", 40, ["tight"], screen, ["highs"]) for screen in (True, False))
    assert screened.table[0]["solver_calls"] == 40 - screened.table[0]["skipped"] < 10
    assert list(screened.solves["objective"]) == pytest.approx(list(solved.solves["objective"]), rel=1e-3)


def test_every_convex_solver_agrees():
    table = trial_of("fusion", 5).table
    assert [each["solver"] for each in table if each["formulation"] == "weights"] == ["clarabel", "scs"]
    assert [(each["solver_calls"], each["agree"]) for each in table] == [(5, 1)] * 6


def test_a_slow_solver_is_cut_short_and_a_wrong_one_disagrees(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def contender(name, seconds, objective):
        def solve(problem, limit_s):
            clock[0] += seconds
            return Outcome("optimal", objective=objective, seconds=seconds, called=True)

        return Contender(Rival(name, name, {}), "tight", solve)

    contenders = [contender("slow", 4, 1.0), contender("quick", 0.01, 1.0), contender("wrong", 0.01, 1.01)]
    trial = replay(Windows(load_case("lfc", {})), range(20), contenders, budget_s=10)
    assert [(each["windows"], each["not_tried"], each["agree"]) for each in trial.table] == [
        (3, 17, 1),
        (20, 0, 1),
        (20, 0, 0),
    ]
    assert "slow, tight after 3" in trial.warnings[0]
    assert [each["shifted_ms"] for each in trial.table] == pytest.approx([4000, 10, 10_000])


def test_dispatches_are_replayed_and_exported_by_the_command(tmp_path, cli):
    flags = ["--problem", "dispatch", "--solvers", "highs", "--windows", 3, "--export", "models"]
    assert "Solver calls" in cli("solvers", "lfc", *SMALL, *flags, "--out", "out", cold=True).stdout
    assert len(list((tmp_path / "models").glob("dispatch-*.mps"))) == 3
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "The same dispatches" in page and "limit_margin = " in page


def test_a_run_says_if_the_chosen_solver_was_never_called():
    keys = {"duration_s": 50, "warmup_s": 0, "compute.workers": 0, "estimator.solver": "appsi_highs"}
    for always in (False, True):
        summary = run_scenario("paper-lfc", keys | {"estimator.always_solve": always}).summary
        said = "never called" in " ".join(summary["warnings"])
        assert (said, summary["solves"]["solver_calls"] == 0) == (not always, not always)


def test_named_options_are_rivals_on_windows_that_need_branching(cli, tmp_path):
    rivals = ["--rival=whole=highs", "--rival=root=highs,mip_max_nodes=1,presolve=off"]
    flags = [
        "--formulations=tight",
        "--windows=2",
        "--problem=hard-window",
        "--set=duration_s=400",
        "--shift-ms=5",
        "--out=out",
        "--json",
    ]
    whole, root = json.loads(cli("solvers", "hard-windows", *rivals, *flags).stdout)
    assert root["options"] == {"mip_max_nodes": 1, "presolve": "off"}
    assert whole["optimal"] == 2 and whole["mean_nodes"] > 1 and root["optimal"] == 0
    own = pd.read_csv(tmp_path / "out/solves.csv").query("name == 'whole'")
    assert whole["shifted_ms"] == pytest.approx(stats.gmean(own["ms"] + 5) - 5)
    assert ((own["solver_ms"] > 0) & (own["solver_ms"] < own["ms"])).all()


@pytest.mark.slow
def test_a_scenarios_options_go_to_the_solver_that_they_are_for():
    keys = {"duration_s": 60, "warmup_s": 0, "estimator.solver_options.limits/nodes": 1}
    (entry,) = compare_solvers("lfc", ["scip"], keys, formulations=["tight"], count=1).table
    assert (entry["options"], entry["windows"]) == ({"limits/nodes": 1}, 1)
    table = compare_solvers(
        "lfc", ["highs", "scip"], keys | {"estimator.solver": "scip"}, formulations=["tight"], count=1
    ).table
    assert [entry["options"] for entry in table] == [{}, {"limits/nodes": 1}]
    with pytest.raises(InputError, match=r"are for highs, which does not take part.*--rival"):
        compare_solvers("lfc", ["scip", "glpk"], keys)


def test_pyomos_own_highs_ends_says_little_and_takes_an_inline_table(cli):
    keys = ["estimator.solver=appsi_highs", "estimator.always_solve=true", "duration_s=50", "warmup_s=0"]
    keys += ["compute.workers=0", 'estimator.solver_options={ presolve = "off", mip_max_nodes = 1000 }']
    done = cli("run", "lfc", *(f"--set={key}" for key in keys), "--json")
    assert json.loads(done.stdout)["solves"]["optimal"] == 8
    assert len(done.stderr.splitlines()) < 5
