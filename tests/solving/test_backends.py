import subprocess
import sys

import pytest
from pyomo.core import Constraint, Objective, Var
from windows import bank, random_window

from aggregator import InputError
from aggregator.solving.backend import AbsentSolver, Method, Solver
from aggregator.solving.windows import backend, pose, solve_window
from formulations.milp import Milp

SOLVERS = ["highs", "scip", "cbc", "glpk"]


@pytest.fixture
def installed(absent):
    def check(name):
        try:
            backend(Method(Solver(name)))
        except AbsentSolver as error:
            absent(str(error))

    return check


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["literal", "tight"])
@pytest.mark.parametrize("name", [*SOLVERS, "appsi_highs"])
def test_every_solver_reaches_the_banks_optima(installed, name, formulation):
    installed(name)
    method = Method(Solver(name), formulation)
    for window, best in bank():
        if formulation == "tight":  # unsettled, so that the solver itself must find the optimum
            answer = backend(method).solve(pose(window, method._replace(settle=False)).milp, 60)
            assert (answer.status, answer.objective) == ("optimal", pytest.approx(best, rel=1e-3))
        outcome = solve_window(window, method)
        assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(best, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("highs", ("presolve", "off"), ("presolve", "perhaps")),
        ("scip", ("limits/nodes", 1000), ("limits/nodes", "many")),
        ("cbc", ("cuts", "off"), ("cuts", "perhaps")),
        ("glpk", ("nopresol", True), ("memlim", "plenty")),
    ],
)
def test_raw_options_pass_through_or_are_refused(installed, name, good, bad):
    installed(name)
    window, best = bank()[0]
    assert solve_window(window, Method(Solver(name, options=(good,)), "literal")).objective == pytest.approx(
        best, rel=1e-3
    )
    for option in (bad, ("no_such_option", 1)):
        with pytest.raises(InputError, match=f"{name} rejects {option[0]}"):
            backend(Method(Solver(name, options=(option,))))


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_time_limit_is_never_called_optimal(installed, name):
    installed(name)
    outcome = solve_window(random_window(0, 40, 12), Method(Solver(name), "literal", time_limit_s=0.01))
    assert outcome.status.startswith("stopped at a limit")


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("highs", ("objective_target", 1e9)),
        ("appsi_highs", ("objective_target", 1e9)),
        ("scip", ("limits/solutions", 1)),
        ("cbc", ("maxSolutions", 1)),
    ],
)
def test_a_solver_that_stops_at_any_limit_keeps_its_answer(installed, name, limit):
    installed(name)
    window = random_window(1, 8, 6)
    outcome = solve_window(window, Method(Solver(name, options=(limit,)), "literal"))
    assert outcome.status == "stopped at a limit"
    assert outcome.fit is not None
    assert outcome.objective > solve_window(window, Method()).objective


@pytest.mark.parametrize("name", SOLVERS)
def test_an_infeasible_window_is_an_outcome(installed, name):
    installed(name)
    window = random_window(0)
    at_the_edge = window._replace(start=0 * window.start, low=0 * window.low, high=0 * window.high)
    outcome = solve_window(at_the_edge, Method(Solver(name), "literal"))
    assert outcome.status in ("infeasible", "failed")
    assert outcome.fit is None


def test_an_unknown_name_is_not_run_as_a_program():
    with pytest.raises(InputError, match="Pyomo does not know"):
        backend(Method(Solver(sys.executable)))
    with pytest.raises(InputError, match="Did you mean highs"):
        backend(Method(Solver("higs")))


def test_compiling_refuses_a_product_of_parameters():
    def state(model):
        model.x = Var(bounds=(0, 1))
        model.row = Constraint(expr=model.a * model.b * model.x >= 0)
        model.cost = Objective(expr=model.x)

    with pytest.raises(ValueError, match="not affine"):
        backend(Method()).solve(Milp(state, {"a": 1.0, "b": 2.0}), 1)


@pytest.mark.slow
def test_highs_works_after_another_solve_fixed_its_threads():
    script = (
        "import highspy; h = highspy.Highs(); h.silent(); h.setOptionValue('threads', 2); "
        "h.minimize(h.addBinary())\n"
        "from aggregator.solving.batch import toy_window\n"
        "from aggregator.solving.windows import Method, solve_window\n"
        "print(solve_window(toy_window(3), Method(formulation='literal')).status)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "optimal"
