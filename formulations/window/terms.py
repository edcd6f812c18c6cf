"""What both forms of the MHSE share: a posed window, and the terms of the meter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Var

from formulations.arrays import Floats
from formulations.milp import Milp
from formulations.window.problem import FAR, Fit, Window, is_soft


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
