"""The dispatch MILP, among the options that the relaxation leaves open."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, NonNegativeReals, Objective, Var

from formulations.arrays import Floats, Ints
from formulations.dispatch.problem import Dispatch
from formulations.milp import Milp

# The model is padded to these sizes, so that a few kept ones serve every step.
_ZONES = 24
_RIVALS = 8
_LIMITS = (0, 4, 32)
_BINARIES = 48
_TANGENTS = np.linspace(-1, 1, 33).tolist()  # they miss the square by at most a 1,000th of the first gap


@dataclass(frozen=True)
class Posed:
    """A dispatch, ready for a solver."""

    milp: Milp
    read: Callable[[Mapping[str, Floats]], Ints]  # the choice, from the variables' values
    reduced: bool  # a size cap left out options that no bound had ruled out


def pose_dispatch(
    problem: Dispatch, choice: Ints, bound: float, reduced_cost: Floats, error_kw: float
) -> Posed:
    """The search for a better choice than the relaxation's. The arguments are its fields."""
    objective = problem.objective(choice)
    gap = max(objective - bound, 1e-9)
    open_ = np.flatnonzero(reduced_cost < gap)
    open_ = open_[open_ != choice[problem.zone[open_]]]
    rivals, limits, burden_kw = _core(problem, choice, open_[np.argsort(reduced_cost[open_], kind="stable")])
    zone = problem.zone[rivals]
    row = np.unique(zone, return_inverse=True)[1]
    place = row, np.tril(row[:, None] == row, -1).sum(axis=1)
    size = next(size for size in _LIMITS if size >= len(limits))

    def padded(values: Any) -> Floats:
        grid = np.zeros((*np.shape(values)[:-1], _ZONES, _RIVALS))
        grid[..., *place] = values
        return grid

    change_kw = problem.power_kw[rivals] - problem.power_kw[choice[zone]]
    unit_kw = math.sqrt(gap)
    start_kw = problem.error_kw(choice) - error_kw
    excess_kw = problem.excess_kw(choice)[limits]
    data = {
        "usable": padded(np.ones(len(rivals))),
        "extra": padded(problem.cost[rivals] - problem.cost[choice[zone]] + 2 * error_kw * change_kw),
        "change": padded(change_kw / unit_kw),
        "start": start_kw / unit_kw,
        "first_gap": gap,
        "burden": padded(np.pad(burden_kw, ((0, size - len(limits)), (0, 0)))),
        "excess": np.pad(excess_kw, (0, size - len(limits))),
        "overload_price": problem.overload_price,
        "base": objective - start_kw**2 - problem.overload_price * np.maximum(excess_kw, 0).sum(),
    }

    def read(values: Mapping[str, Floats]) -> Ints:
        chosen = choice.copy()
        taken = rivals[values["take"].reshape(_ZONES, _RIVALS)[place] > 0.5]
        chosen[problem.zone[taken]] = taken
        return chosen

    return Posed(Milp(state_dispatch, data), read, len(rivals) < len(open_))


def state_dispatch(model: ConcreteModel) -> None:
    """`take[z, r]` gives zone z its rival r in place of the relaxation's option."""
    model.take = Var(range(_ZONES), range(_RIVALS), within=Binary, bounds=lambda m, *k: (0, m.usable[k]))
    model.one_option = Constraint(range(_ZONES), rule=lambda m, z: sum(m.take[z, :]) <= 1)
    extra = sum(model.extra[k] * model.take[k] for k in model.take)
    model.cost = Objective(expr=model.base + extra + add_square(model) + add_limits(model))


def add_square(model: ConcreteModel) -> Any:
    """(error − the relaxation's error)², by tangents. The rest of error² is linear, and in `extra`.

    A better choice has that square below the first gap, so `miss` is in units of the gap's root.
    """
    model.miss = Var(bounds=(-1.001, 1.001))
    model.square = Var(within=NonNegativeReals)
    model.balance = Constraint(
        expr=model.miss == model.start + sum(model.change[k] * model.take[k] for k in model.take)
    )
    model.tangent = Constraint(
        range(len(_TANGENTS)), rule=lambda m, t: m.square >= 2 * _TANGENTS[t] * m.miss - _TANGENTS[t] ** 2
    )
    return model.first_gap * model.square


def add_limits(model: ConcreteModel) -> Any:
    """overload ≥ loading − limit, for each limit that several zones share. Returns its cost."""
    limits = list(model.excess)
    model.overload = Var(limits, within=NonNegativeReals)
    model.limit = Constraint(
        limits,
        rule=lambda m, g: m.overload[g] >= m.excess[g] + sum(m.burden[g, *k] * m.take[k] for k in m.take),
    )
    return model.overload_price * sum(model.overload.values())


def _core(problem: Dispatch, choice: Ints, ranked: Ints) -> tuple[Ints, Ints, Floats]:
    """The first options that fit the model, the limits that they touch, and what each adds to those."""
    taken: dict[int, list[int]] = {}
    for option in ranked[: _ZONES * _BINARIES].tolist():
        if (zone := int(problem.zone[option])) in taken or len(taken) < _ZONES:
            taken.setdefault(zone, []).append(option)
    fitting = [option for options in taken.values() for option in options[:_RIVALS]]
    rivals = ranked[np.isin(ranked, fitting)][:_BINARIES]
    loading_kw = problem.loading_kw.tocsr()[np.append(rivals, choice[problem.zone[rivals]])].toarray().T
    burden_kw = np.subtract(*np.hsplit(loading_kw, 2))
    fits = np.logical_or.accumulate(burden_kw != 0, axis=1).sum(axis=0) <= _LIMITS[-1]
    limits = np.flatnonzero(burden_kw[:, fits].any(axis=1))
    return rivals[fits], limits, burden_kw[limits][:, fits]
