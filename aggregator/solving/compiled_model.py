"""A Pyomo model compiled once, so that each new problem's matrices cost one sparse product."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var, value
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.repn import generate_standard_repn
from scipy import sparse

from aggregator.core.arrays import Bools, Floats, Ints
from formulations.milp import Milp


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
    used: Bools  # which of the model's variables these columns are; the others are fixed at 0


class Compiled:
    """Every number in a model, as an affine function of its parameters."""

    def __init__(self, milp: Milp) -> None:
        model = milp.model()
        variables = list(model.component_data_objects(Var))
        place = {id(variable): k for k, variable in enumerate(variables)}
        blocks = list(model.component_objects(Var))
        ends = np.cumsum([len(block) for block in blocks])
        self._spans = {
            block.name: slice(end - len(block), end) for block, end in zip(blocks, ends, strict=True)
        }
        self._integer = np.array([variable.is_integer() for variable in variables])

        goal = generate_standard_repn(
            next(model.component_data_objects(Objective)).expr, compute_values=False
        )
        costs = dict(zip(map(id, goal.linear_vars), goal.linear_coefs, strict=True))
        row_lower, row_upper, entries, cells = [], [], [], []
        for row, constraint in enumerate(model.component_data_objects(Constraint)):
            lower, body, upper = constraint.to_bounded_expression()
            terms = generate_standard_repn(body, compute_values=False)
            row_lower.append(-np.inf if lower is None else lower - terms.constant)
            row_upper.append(np.inf if upper is None else upper - terms.constant)
            entries += terms.linear_coefs
            cells += [(row, place[id(variable)]) for variable in terms.linear_vars]
        self._row, self._column = np.array(cells).T
        parts = [
            [goal.constant],
            [costs.get(id(variable), 0.0) for variable in variables],
            [_bound(variable.lower, -np.inf) for variable in variables],
            [_bound(variable.upper, np.inf) for variable in variables],
            row_lower,
            row_upper,
            entries,
        ]
        self._cuts = np.cumsum([0, *map(len, parts)]).tolist()
        parameters = [parameter for name in milp.data for parameter in model.component(name).values()]
        self._constant, self._slope = _affine([number for part in parts for number in part], parameters)

    def matrices(self, milp: Milp) -> Matrices:
        numbers = self._constant + self._slope @ np.concatenate(
            [np.ravel(array) for array in milp.data.values()]
        )
        offset, cost, lower, upper, row_lower, row_upper, entry = (
            numbers[begin:end] for begin, end in zip(self._cuts, self._cuts[1:], strict=False)
        )
        used = (lower != 0) | (upper != 0)
        live = (entry != 0) & used[self._column]
        lengths = np.bincount(self._row[live], minlength=len(row_lower))
        rows = (lengths > 0) | (row_lower > 0) | (row_upper < 0)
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
            used,
        )

    def by_name(self, matrices: Matrices, solution: Any) -> dict[str, Floats]:
        values = np.zeros(len(matrices.used))
        values[matrices.used] = solution
        return {name: values[span] for name, span in self._spans.items()}


_COMPILED: dict[Any, Compiled] = {}


def compiled(milp: Milp) -> Compiled:
    """This process's compiled model of that shape."""
    if (shape := milp.shape) not in _COMPILED:
        _COMPILED[shape] = Compiled(milp)
    return _COMPILED[shape]


def _bound(bound: Any, absent: float) -> Any:
    return absent if bound is None else bound


def _affine(numbers: list[Any], parameters: list[Any]) -> tuple[Floats, Any]:
    """Find each number's constant and slopes by probing, and check them at a random point."""
    place = {id(parameter): k for k, parameter in enumerate(parameters)}
    trial = np.random.default_rng(0).uniform(0.2, 0.8, len(parameters))
    for parameter, setting in zip(parameters, trial.tolist(), strict=True):
        parameter.value = setting
    expected = np.array([value(number) for number in numbers], dtype=float)
    for parameter in parameters:
        parameter.value = 0.0
    constant = np.array([value(number) for number in numbers], dtype=float)
    cells = {}
    for row, number in enumerate(numbers):
        for parameter in () if isinstance(number, int | float) else identify_mutable_parameters(number):
            parameter.value = 1.0
            cells[row, place[id(parameter)]] = value(number) - constant[row]
            parameter.value = 0.0
    slope = sparse.csr_array(
        (list(cells.values()), tuple(zip(*cells, strict=True))), shape=(len(numbers), len(parameters))
    )
    if not np.allclose(constant + slope @ trial, expected):
        raise ValueError("a coefficient of the model is not affine in its parameters")
    return constant, slope
