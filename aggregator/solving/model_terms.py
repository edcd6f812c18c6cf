"""What a Pyomo model holds beyond a MILP, so that a back end can refuse what it would not honour."""

from collections.abc import Collection
from typing import Any

from pyomo.core import (
    Block,
    Constraint,
    Expression,
    Objective,
    Param,
    RangeSet,
    Set,
    SetOf,
    SOSConstraint,
    Suffix,
    Var,
)

from aggregator.solving.backend import UnsupportedModel

QUADRATIC = "quadratic"
NONLINEAR = "nonlinear"
ORDERED_SET = "a special ordered set"
_CURES = {
    QUADRATIC: "Choose the solver scip.",
    NONLINEAR: "Choose the solver scip_direct, which needs Pyomo 6.11. Write abs(x) as a variable that is at "
    "least x and −x.",
    ORDERED_SET: "Choose the solver scip_direct, which needs Pyomo 6.11.",
}
ALL_TERMS = tuple(_CURES)
_KNOWN = {Block, Constraint, Expression, Objective, Param, RangeSet, Set, SetOf, SOSConstraint, Suffix, Var}


def objective_of(model: Any) -> Any:
    found = list(model.component_data_objects(Objective, active=True))
    if len(found) != 1:
        raise UnsupportedModel(
            f"The model has {len(found)} active objectives, but needs one. Change model.cost.expr, or call "
            "model.cost.deactivate() and add one of your own."
        )
    return found[0]


def check_terms(model: Any, solver: str, honoured: Collection[str] = ()) -> None:
    """Raise unless every term is linear, or one that this solver's back end has `honoured`."""
    for component in model.component_objects(active=True):
        if component.ctype not in _KNOWN:
            raise UnsupportedModel(
                f"{component.name} is a {component.ctype.__name__}, which no solver takes as it is. Turn it "
                "into constraints with one of Pyomo's transformations."
            )
    for variable in model.component_data_objects(Var):
        if not (variable.is_continuous() or variable.is_integer()):
            raise UnsupportedModel(
                f"{variable.name} has a domain with gaps, which no solver takes. Choose among its values "
                "with binaries."
            )
    for name, term in _beyond_linear(model):
        if term not in honoured:
            raise UnsupportedModel(f"{name} is {term}, which the solver {solver} cannot take. {_CURES[term]}")


def _beyond_linear(model: Any) -> list[tuple[str, str]]:
    rows = [objective_of(model), *model.component_data_objects(Constraint, active=True)]
    degrees = ((row, (row.body if row.ctype is Constraint else row.expr).polynomial_degree()) for row in rows)
    found = [
        (row.name, QUADRATIC if degree == 2 else NONLINEAR) for row, degree in degrees if degree not in (0, 1)
    ]
    return found + [(each.name, ORDERED_SET) for each in model.component_objects(SOSConstraint, active=True)]
