"""Every back end solves the model that it was given, or refuses it. The optima are worked by hand."""

import pyomo.environ as pyo
import pytest

from aggregator.solving.backend import AbsentSolver, Solver, UnsupportedModel
from aggregator.solving.by_name import backend_of
from formulations.milp import Milp

LINEAR = ["highs", "cbc", "glpk", "appsi_highs"]


def start(model):
    """min x + y, with x whole, x ≥ 2 and y ≥ 1 + a. With a = 0.5, that is 3.5."""
    model.x = pyo.Var(within=pyo.Integers, bounds=(0, 10))
    model.y = pyo.Var(bounds=(0, 10))
    model.least_x = pyo.Constraint(expr=model.x >= 2)
    model.least_y = pyo.Constraint(expr=model.y >= 1 + model.a)
    model.cost = pyo.Objective(expr=model.x + model.y)


def maximised(model):
    model.most = pyo.Constraint(expr=model.x <= 7.5)
    model.cost.expr = model.x - model.y + 1
    model.cost.sense = pyo.maximize


def deactivated(model):
    model.least_x.deactivate()


def in_a_block_that_is_off(model):
    model.part = pyo.Block()
    model.part.more = pyo.Constraint(expr=model.x >= 5)
    model.part.deactivate()


def fixed(model):
    model.x.fix(6)


def another_objective(model):
    model.cost.deactivate()
    model.mine = pyo.Objective(expr=3 * model.x + 2 * model.y)


def own_parameter_and_reference(model):
    model.b = pyo.Param(mutable=True, initialize=4.0)
    model.again = pyo.Reference(model.x)
    model.z = pyo.Var(bounds=(1, 2))
    model.more = pyo.Constraint(expr=model.x >= model.b + model.z)


def squared(model):
    model.cost.expr = (model.x - 3.2) ** 2 + (model.y - model.x) ** 2 + 1


def in_a_circle(model):
    model.circle = pyo.Constraint(expr=(model.x - 6) ** 2 + (model.y - 1.5) ** 2 <= 1.1)


def reads_the_data(model):
    model.more = pyo.Constraint(expr=model.x >= 4 * pyo.value(model.a) + model.a * model.a * 8)


def solve(name, change, absent, a=0.5, as_plug_in=True):
    def state(model):
        start(model)
        change(model)

    milp = Milp(start, {"a": a}, change) if as_plug_in else Milp(state, {"a": a})
    try:
        return backend_of(Solver(name)).solve(milp, 10)
    except AbsentSolver as error:
        absent(str(error))


@pytest.mark.parametrize("as_plug_in", [True, False])
@pytest.mark.parametrize("name", [*LINEAR, "scip"])
def test_what_is_linear_is_honoured(name, as_plug_in, absent):
    for change, objective, x in [
        (maximised, 6.5, 7),
        (deactivated, 1.5, 0),
        (in_a_block_that_is_off, 3.5, 2),
        (fixed, 7.5, 6),
        (another_objective, 9, 2),
        (own_parameter_and_reference, 6.5, 5),
    ]:
        answer = solve(name, change, absent, as_plug_in=as_plug_in)
        assert answer.status == "optimal"
        assert [answer.objective, *answer.values["x"], *answer.values["y"]] == pytest.approx(
            [objective, x, 1.5]
        )


@pytest.mark.parametrize("name", [*LINEAR, "scip"])
def test_a_plug_in_sees_each_problems_own_data(name, absent):
    found = [solve(name, reads_the_data, absent, a).objective for a in (0.5, 0.25)]
    assert found == pytest.approx([4 + 1.5, 2 + 1.25])


@pytest.mark.parametrize("as_plug_in", [True, False])
@pytest.mark.parametrize(("change", "objective"), [(squared, 1.04), (in_a_circle, 6.5)])
def test_what_is_quadratic_is_solved_by_scip_and_refused_by_the_others(change, objective, as_plug_in, absent):
    assert solve("scip", change, absent, as_plug_in=as_plug_in).objective == pytest.approx(
        objective, abs=1e-3
    )
    for name in LINEAR:
        with pytest.raises(UnsupportedModel, match=f"is quadratic, which the solver {name} .* solver scip"):
            solve(name, change, absent, as_plug_in=as_plug_in)


def test_the_solver_that_is_named_for_a_nonlinear_term_takes_it(absent):
    def cubed(model):
        model.cost.expr = model.x**3 + model.y

    with pytest.raises(UnsupportedModel, match=r"cost is nonlinear.* Choose the solver scip_direct"):
        solve("scip", cubed, absent)
    if "scip_direct" not in pyo.SolverFactory:
        pytest.skip("this Pyomo is older than its scip_direct")
    assert solve("scip_direct", cubed, absent).objective == pytest.approx(9.5)


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("second", lambda model: pyo.Objective(expr=model.y), "2 active objectives"),
        ("either", lambda model: pyo.BooleanVar(), "no solver takes as it is"),
        ("gaps", lambda model: pyo.Var(within=pyo.RangeSet(0, 10, 5)), "domain with gaps"),
    ],
)
def test_what_no_solver_takes_is_refused(name, make, message, absent):
    with pytest.raises(UnsupportedModel, match=message):
        solve("highs", lambda model: model.add_component(name, make(model)), absent)
