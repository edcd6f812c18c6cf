import numpy as np
import pyomo.environ as pyo
import pytest
from windows import load_cost, optimum, random_window, thermostat

from aggregator.solving.backend import Method, Solver
from aggregator.solving.windows import backend, solve_window
from formulations.milp import Milp
from formulations.window.mld import add_mld, mld_data
from formulations.window.paths import fit_paths, obeys_thermostat
from formulations.window.problem import Fit
from formulations.window.tight import pose_tight

EXACT = Solver(gap=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_mld_system_allows_the_thermostats_modes_and_no_others(seed):
    window, rng = random_window(seed, 4, 12, lockout=seed % 2 == 1), np.random.default_rng(seed)
    noise, x = rng.normal(0, 2, (4, 12)), np.zeros((4, 12))
    for i in range(4):
        for j in range(11):
            on = thermostat(window, i, x[i, : j + 1])[-1]
            x[i, j + 1] = window.decay[i] * x[i, j] + window.gain[i] * on + window.drift[i, j] + noise[i, j]
            if min(abs(x[i, j + 1] - edge[i, j + 1]) for edge in (window.low, window.high)) < 0.02:
                noise[i, j], x[i, j + 1] = noise[i, j] + 0.05, x[i, j + 1] + 0.05
    expected = np.array([thermostat(window, i, x[i]) for i in range(4)])

    model = Milp(add_mld, mld_data(window._replace(start=np.zeros((4, 2))))).model()
    for key in model.w_above:
        model.w_above[key].fix(max(noise[key], 0))
        model.w_below[key].fix(max(-noise[key], 0))
    differences = sum(1 - on if expected[key] else on for key, on in model.on.items())
    model.goal = pyo.Objective(expr=differences, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert pyo.value(differences) == pytest.approx(0, abs=1e-4)
    assert np.reshape([each.value for each in model.x.values()], x.shape) == pytest.approx(x, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_both_forms_match_enumeration(seed):
    window = random_window(100 + seed, 2 + seed % 2, 1 + seed % 4, lockout=seed % 3 == 0)
    best = optimum(window)
    for formulation in ("literal", "tight"):
        outcome = solve_window(window, Method(EXACT, formulation))
        assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(best, abs=1e-3))


@pytest.mark.parametrize("seed", range(20))
def test_dynamic_programming_matches_a_linear_program(seed):
    window = random_window(seed, 1, 10, lockout=seed % 4 == 0, m5=[0.0, 1.0, 6.0, 40.0][seed % 4])
    paths = np.random.default_rng(seed).integers(0, 1024, 8)
    costs, _ = fit_paths(window, np.zeros(8, dtype=np.int64), paths)
    expected = [load_cost(window, 0, [bool(path >> j & 1) for j in range(10)]) for path in paths]
    assert costs == pytest.approx(expected, abs=1e-5)


def test_screening_loses_no_optimum():
    method, skipped = Method(EXACT), 0
    for seed in range(60):
        window = random_window(seed, 5, 5, lockout=seed % 3 == 0)
        unscreened = pose_tight(window, settle=False)
        outcome = solve_window(window, method)
        assert not unscreened.reduced
        assert outcome.objective == pytest.approx(
            backend(method).solve(unscreened.milp, 60).objective, abs=1e-4
        )
        skipped += outcome.skipped
    assert 0 < skipped < 60


def test_a_cap_on_free_loads_is_flagged_and_still_gives_a_lawful_estimate():
    window = random_window(1, 8, 4)
    window = window._replace(reading=window.rated @ window.guess + np.random.default_rng(0).normal(0, 2, 4))
    whole, outcome = (solve_window(window, Method(free_loads=cap), 60) for cap in (8, 1))
    assert (whole.reduced, outcome.reduced) == (False, True)
    assert whole.objective - 1e-6 <= outcome.objective < 1.3 * whole.objective
    assert [thermostat(window, i, x) for i, x in enumerate(outcome.fit.x)] == outcome.fit.on.tolist()


def test_modes_that_break_the_rule_are_caught():
    window = random_window(0)
    assert obeys_thermostat(window, Fit(np.zeros((2, 3)), window.guess))
    assert not obeys_thermostat(window, Fit(np.zeros((2, 3)), window.guess ^ np.eye(2, 3, 2, dtype=bool)))
