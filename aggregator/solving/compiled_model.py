"""A Pyomo model compiled once, so that each new problem's matrices cost one sparse product."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var, value
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.repn import generate_standard_repn
from scipy import sparse

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.solving.backend import Answer, UnsupportedModel
from aggregator.solving.model_terms import check_terms, objective_of
from formulations.milp import Milp

OBJECTIVE = -1  # the row of a product in the cost


class Product(NamedTuple):
    """A quadratic term of a row: factor × x[first] × x[second]."""

    row: int
    first: int
    second: int
    factor: float


@dataclass(frozen=True)
class Matrices:
    """Minimise offset + cost·x, with lower ≤ x ≤ upper and row_lower ≤ A x ≤ row_upper. A is row-wise."""

    offset: float
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    row_lower: Floats
    row_upper: Floats
    row_start: Ints
    column: Ints
    entry: Floats
    products: list[Product]
    used: Bools  # which of the model's variables these columns are; the others are fixed at 0


class Compiled:
    """Every number in a linear or quadratic model, as an affine function of its parameters."""

    def __init__(self, milp: Milp, model: Any) -> None:
        variables = list(model.component_data_objects(Var))
        self._place = {id(variable): k for k, variable in enumerate(variables)}
        self._columns_by_name = {
            block.name: np.array(self._columns(block.values()), dtype=np.int64)
            for block in model.component_objects(Var)
        }
        self._integer = np.array([variable.is_integer() for variable in variables])
        self._data = list(milp.data) if milp.is_reusable else []

        objective = objective_of(model)
        self._sense = 1 if objective.is_minimizing() else -1
        goal = generate_standard_repn(self._sense * objective.expr, compute_values=not self._data)
        costs = dict(zip(self._columns(goal.linear_vars), goal.linear_coefs, strict=True))
        factors = list(goal.quadratic_coefs)
        self._pairs = [(OBJECTIVE, *self._columns(pair)) for pair in goal.quadratic_vars]
        row_lower, row_upper, entries, cells = [], [], [], []
        for row, constraint in enumerate(model.component_data_objects(Constraint, active=True)):
            lower, body, upper = constraint.to_bounded_expression()
            terms = generate_standard_repn(body, compute_values=not self._data)
            row_lower.append(-np.inf if lower is None else lower - terms.constant)
            row_upper.append(np.inf if upper is None else upper - terms.constant)
            entries += terms.linear_coefs
            cells += [(row, column) for column in self._columns(terms.linear_vars)]
            factors += terms.quadratic_coefs
            self._pairs += [(row, *self._columns(pair)) for pair in terms.quadratic_vars]
        self._row, self._column = np.array(cells, dtype=np.int64).reshape(-1, 2).T
        parts = [
            [goal.constant],
            [costs.get(column, 0.0) for column in range(len(variables))],
            [_bound(variable, variable.lower, -np.inf) for variable in variables],
            [_bound(variable, variable.upper, np.inf) for variable in variables],
            row_lower,
            row_upper,
            entries,
            factors,
        ]
        self._cuts = np.cumsum([0, *map(len, parts)]).tolist()
        parameters = [parameter for name in self._data for parameter in model.component(name).values()]
        self._constant, self._slope = _affine([number for part in parts for number in part], parameters)

    def matrices(self, milp: Milp) -> Matrices:
        data = np.concatenate([[], *(np.ravel(milp.data[name]) for name in self._data)])
        numbers = self._constant + self._slope @ data
        offset, cost, lower, upper, row_lower, row_upper, entry, factors = (
            numbers[begin:end] for begin, end in zip(self._cuts, self._cuts[1:], strict=False)
        )
        keep_all = bool(self._pairs)  # so that the products keep their places
        used = (lower != 0) | (upper != 0) | keep_all
        live = (entry != 0) & used[self._column]
        lengths = np.bincount(self._row[live], minlength=len(row_lower))
        rows = (lengths > 0) | (row_lower > 0) | (row_upper < 0) | keep_all
        return Matrices(
            float(offset[0]),
            cost[used],
            lower[used],
            upper[used],
            self._integer[used],
            row_lower[rows],
            row_upper[rows],
            np.concatenate([[0], np.cumsum(lengths[rows])]),
            (np.cumsum(used) - 1)[self._column[live]],
            entry[live],
            [Product._make((*pair, factor)) for pair, factor in zip(self._pairs, factors, strict=True)],
            used,
        )

    def answer(self, status: Any, matrices: Matrices, solution: Any, least: float, **more: Any) -> Answer:
        """In the model's own terms, from the solution of its matrices and the `least` cost that they give."""
        values = np.zeros(len(matrices.used))
        values[matrices.used] = solution
        by_name = {name: values[columns] for name, columns in self._columns_by_name.items()}
        return Answer(status, by_name, self._sense * least, maximised=self._sense < 0, **more)

    def _columns(self, variables: Any) -> list[int]:
        try:
            return [self._place[id(variable)] for variable in variables]
        except KeyError:
            raise UnsupportedModel(
                "The model uses a variable that is no part of it. Add each, as in model.mine = Var()."
            ) from None


_COMPILED: dict[Any, Compiled] = {}


def compiled(milp: Milp, solver: str, honoured: tuple[str, ...] = ()) -> Compiled:
    """This process's compiled model of that shape, if the `solver` can take it."""
    if found := _COMPILED.get(key := (milp.shape, honoured)):
        return found
    model = milp.model()
    check_terms(model, solver, honoured)
    found = Compiled(milp, model)
    if milp.is_reusable:
        _COMPILED[key] = found
    return found


def _bound(variable: Any, bound: Any, absent: float) -> Any:
    if variable.fixed:
        return variable.value
    return absent if bound is None else bound


def _affine(numbers: list[Any], parameters: list[Any]) -> tuple[Floats, Any]:
    """Find each number's constant and slopes by probing, and check them at a random point."""
    place = {id(parameter): k for k, parameter in enumerate(parameters)}
    trial = np.random.default_rng(0).uniform(0.2, 0.8, len(parameters))
    for parameter, setting in zip(parameters, trial.tolist(), strict=True):
        parameter.value = setting
    expected = np.array([value(number) for number in numbers], dtype=float)
    if not parameters:
        return expected, sparse.csr_array((len(numbers), 0))
    for parameter in parameters:
        parameter.value = 0.0
    constant = np.array([value(number) for number in numbers], dtype=float)
    slopes, rows, columns = [], [], []
    for row, number in enumerate(numbers):
        for parameter in () if isinstance(number, int | float) else identify_mutable_parameters(number):
            if id(parameter) in place:
                parameter.value = 1.0
                slopes.append(value(number) - constant[row])
                parameter.value = 0.0
                rows.append(row)
                columns.append(place[id(parameter)])
    slope = sparse.csr_array((slopes, (rows, columns)), shape=(len(numbers), len(parameters)))
    if not np.allclose(constant + slope @ trial, expected):
        raise UnsupportedModel("A coefficient of the model is not affine in its parameters.")
    return constant, slope
