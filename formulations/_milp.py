"""A MILP as a Pyomo builder and its data, and the terms that both forms of the MHSE share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Param, Var

from formulations._arrays import Floats
from formulations._window import FAR, Fit, Window, is_soft


@dataclass(frozen=True)
class Milp:
    """Each array in `data` becomes a mutable parameter of that name, and `state` adds the rest.

    The structure depends on the arrays' shapes alone, so one model serves all problems of a `shape`.
    Coefficients must be affine in the parameters, which lets a back end compile them to matrices.
    """

    state: Callable[[ConcreteModel], None]
    data: Mapping[str, Any]

    @property
    def shape(self) -> tuple[Any, ...]:
        return (self.state, *((name, np.shape(array)) for name, array in self.data.items()))

    def model(self) -> ConcreteModel:
        model = ConcreteModel("mhse")
        for name, array in self.data.items():
            model.add_component(name, Param(*map(range, np.shape(array)), mutable=True, initialize=0.0))
        self.state(model)
        self.fill(model)
        return model

    def fill(self, model: ConcreteModel) -> None:
        for name, array in self.data.items():
            for parameter, value in zip(
                model.component(name).values(), np.ravel(array).tolist(), strict=True
            ):
                parameter.value = float(value)


@dataclass(frozen=True)
class Posed:
    """A window, ready for a solver."""

    milp: Milp | None  # None where bounds have proved `incumbent` optimal
    read: Callable[[Mapping[str, Floats]], Fit]  # from the variables' values, flat and by name
    incumbent: Fit | None = None
    objective: float = float("nan")  # the incumbent's
    reduced: bool = False  # a size cap left out choices that no bound had ruled out


def meter_data(window: Window) -> dict[str, float]:
    soft = is_soft(window)
    return {
        "m1": window.m1 * soft,
        "misfit_limit": FAR * soft,  # 0 is exact, and keeps a cost of 1e8 away from the solver
        "m3": window.m3,
        "m6_per_step": window.m6 / window.horizon,
        "past_error": window.past_error,
    }


def signed(model: ConcreteModel, name: str, *sets: Any, limit: Any = None) -> tuple[Any, Any]:
    """A free quantity as `above − below`. Where it has a cost, `above + below` is its absolute value."""
    for part in ("above", "below"):
        model.add_component(f"{name}_{part}", Var(*sets, within=NonNegativeReals, bounds=(0, limit)))
    return model.component(f"{name}_above"), model.component(f"{name}_below")


def total(parts: tuple[Any, Any]) -> Any:
    return sum(variable for part in parts for variable in part.values())


def add_meter(model: ConcreteModel, power: Callable[[int], Any]) -> Any:
    """y[j] = power[j] + v[j]   (eq. 12). Returns the m1, m3 and m6 terms of eqs. 10 and 15."""
    steps = list(model.reading)
    v = signed(model, "v", steps)
    misfit = signed(model, "misfit", steps, limit=model.misfit_limit)
    v_sum = signed(model, "v_sum")
    model.meter = Constraint(
        steps,
        rule=lambda _, j: power(j) + v[0][j] - v[1][j] + misfit[0][j] - misfit[1][j] == model.reading[j],
    )
    model.meter_mean = Constraint(
        expr=v_sum[0] - v_sum[1] == model.past_error + sum(v[0][j] - v[1][j] for j in steps)
    )
    return model.m1 * total(misfit) + model.m3 * total(v) + model.m6_per_step * total(v_sum)
