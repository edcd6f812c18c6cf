"""A researcher's change to MHSE's MILP, from a file of their own."""

import itertools
import json
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from windows import load_cost, meter_cost, random_window

from aggregator import InputError, PluginError, compare, register, run_scenario
from aggregator.core import registry
from aggregator.estimators import LiteralFormulation, Mhse
from aggregator.estimators.mhse_settings import method_of
from aggregator.solving.windows import solve_window
from formulations.window.problem import MARGIN

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = {"duration_s": 150, "warmup_s": 0, "fleet.loads_per_substation": 4, "estimator.horizon": 3}
SMALL |= {"estimator.parameters": "true", "noise.process_c": 0.02}
CHANGED = {"estimator.formulation": "few-switches", "estimator.formulation_options.most": 0}


def flags(keys):
    return [f"--set={key}={value}" for key, value in keys.items()]


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    for name in ("few_switches", "least_squares"):
        exec((EXAMPLES / f"{name}.py").read_text(), {"__name__": name})


def every_choice(window):
    loads, steps = window.low.shape
    return (
        np.reshape(bits, (loads, steps)) for bits in itertools.product([False, True], repeat=loads * steps)
    )


def test_a_new_constraint_gives_the_optimum_that_enumeration_finds(examples):
    method = method_of(Mhse.Settings(formulation="few-switches", formulation_options={"most": 1}, gap=0))
    binding = 0
    for window in map(random_window, range(4)):
        costs = {True: [], False: []}
        for modes in every_choice(window):
            obeys = np.diff(np.column_stack([window.was_on, modes])).sum(axis=1).max() <= 1
            own = sum(load_cost(window, i, each) for i, each in enumerate(modes))
            costs[obeys].append(own + meter_cost(window, modes))
        assert solve_window(window, method).objective == pytest.approx(min(costs[True]), rel=1e-4)
        binding += min(costs[False]) < min(costs[True])
    assert binding


def test_the_quadratic_example_gives_the_optimum_that_enumeration_finds(examples):
    window = random_window(1, loads=1, start=np.array([[-1e5, 1e5]]), anchor=np.zeros((1, 3)))

    def squares(modes):
        (on,) = modes
        edges = np.where(np.r_[window.was_on, on[:-1]], window.high[0], window.low[0])
        bounds = [
            (None, edge - MARGIN) if runs else (edge + MARGIN, None)
            for edge, runs in zip(edges, on, strict=True)
        ]
        pushed = (window.gain * on + window.drift[0])[:-1]
        least = minimize(
            lambda x: np.sum((x[1:] - window.decay * x[:-1] - pushed) ** 2), edges, bounds=bounds
        )
        return (least.fun + np.nansum((window.reading - window.rated @ modes) ** 2)) / 2

    outcome = solve_window(window, method_of(Mhse.Settings(formulation="least-squares", solver="scip")))
    assert outcome.objective == pytest.approx(min(map(squares, every_choice(window))), rel=1e-3)


def run_with(cli, tmp_path, keys):
    cli("run", "lfc", "--plugin", EXAMPLES / "few_switches.py", *flags(SMALL | keys), "--out=out")
    return pd.read_csv(tmp_path / "out/timeseries.csv")


def test_it_gives_the_same_result_with_no_worker_and_with_two(cli, tmp_path):
    alone, shared = (run_with(cli, tmp_path, CHANGED | {"compute.workers": count}) for count in (0, 2))
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)
    unchanged = run_scenario("lfc", SMALL | {"estimator.formulation": "literal", "compute.workers": 0})
    assert not np.allclose(unchanged.timeseries["estimated_kw"], alone["estimated_kw"])


@pytest.mark.install
def test_it_gives_the_same_result_on_dask(cli, tmp_path, cluster):
    places = [{"compute.workers": 0}, {"compute.scheduler": cluster.with_two_workers()}]
    alone, shared = (run_with(cli, tmp_path, CHANGED | place) for place in places)
    pd.testing.assert_frame_equal(alone, shared)


@pytest.mark.slow
def test_it_reaches_the_workers_of_a_comparison_with_its_options(examples):
    vary = {"estimator.formulation_options.most": [3, 0]}
    keys = SMALL | {"estimator.formulation": "few-switches", "duration_s": 100}
    there, here = (compare("lfc", vary, 1, keys | {"compute.workers": count}).runs for count in (2, 0))
    assert list(there["error"]) == ["", ""]
    assert list(there["soc_mae"]) == list(here["soc_mae"])
    assert there["soc_mae"].nunique() == 2


def test_it_is_replayed_and_exported_and_each_solver_that_cannot_take_it_says_so(cli, tmp_path):
    plugins = [
        part for name in ("few_switches", "least_squares") for part in ("--plugin", EXAMPLES / f"{name}.py")
    ]
    forms = "--formulations=literal,few-switches,least-squares"
    keys = flags(SMALL | {"estimator.formulation_options.most": 0})
    options = ["--solvers=highs", "--windows=4", "--export=models", "--out=out", "--json"]
    done = cli("solvers", "lfc", *plugins, forms, *flags(SMALL), *options)
    literal, changed, squared = json.loads(done.stdout)
    assert literal["agree"] == changed["agree"] == 1
    assert "quadratic" in squared["refused"] and "quadratic" in done.stderr
    assert "QUADOBJ" in (tmp_path / "models/window-0000-least-squares.mps").read_text()

    cli("solvers", "lfc", *plugins, "--set=estimator.formulation=few-switches", *keys, *options)
    for row in pd.read_csv(tmp_path / "out/solves.csv").query("status == 'optimal'").itertuples():
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path := tmp_path / f"models/window-{row.window:04}-few-switches.mps"))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(row.objective, rel=1e-3, abs=1e-6)
    assert "few_switches" in path.read_text()


def test_a_solver_that_cannot_take_it_refuses_before_the_run_and_the_cure_works(cli, tmp_path):
    keys = flags(SMALL | {"estimator.formulation": "least-squares", "duration_s": 40, "compute.workers": 0})
    command = ["run", "lfc", "--plugin", EXAMPLES / "least_squares.py", *keys, "--json"]
    said = " ".join(cli(*command, status=2).stderr.split())
    assert "'least-squares' is refused. cost is quadratic" in said and "Choose the solver scip" in said
    solves = json.loads(cli(*command, "--set=estimator.solver=scip").stdout)["solves"]
    assert solves["optimal"] == solves["solver_calls"] == solves["total"] > 0


def test_bad_names_options_and_code_are_named(examples):
    @register("returns")
    class Returns(LiteralFormulation):
        def extend(self, model):
            return model.clone()

    for keys, error, message in [
        ({"formulation": "mine"}, InputError, "must be 'literal', 'tight', 'few-switches'.*--plugin"),
        (
            {"formulation": "few-switches", "formulation_options": {"mots": 1}},
            InputError,
            "Did you mean most",
        ),
        ({"formulation": Returns}, PluginError, "'returns', in extend, returned .* must change the model"),
    ]:
        with pytest.raises(error, match=message):
            run_scenario("lfc", SMALL | {"estimator": keys})
