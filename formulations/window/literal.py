"""The MHSE as the paper states it (Vrettos et al., eqs. 10–15)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Expression, Objective

from formulations.arrays import Floats
from formulations.milp import Milp
from formulations.window.mld import add_mld, mld_data
from formulations.window.problem import Fit, Window
from formulations.window.terms import Posed, add_meter, meter_data, signed, total


def pose_literal(window: Window, extend: Callable[[ConcreteModel], None] | None = None) -> Posed:
    seen = ~np.isnan(window.reading)
    data = {
        **mld_data(window),
        **meter_data(window),
        "power": np.outer(window.rated, seen),
        "reading": np.nan_to_num(window.reading),
        "anchor": window.anchor,
        "past_noise": window.past_noise,
        "m2": window.m2,
        "m5_per_step": window.m5 / window.horizon,
    }

    def read(values: Mapping[str, Floats]) -> Fit:
        return Fit(values["x"].reshape(window.low.shape), values["on"].reshape(window.low.shape) > 0.5)

    return Posed(Milp(state_literal, data, extend), read)


def state_literal(model: ConcreteModel) -> None:
    add_mld(model)
    meter = add_meter(model, lambda j: sum(model.power[i, j] * model.on[i, j] for i in model.loads))
    model.meter_cost = Expression(expr=meter)
    model.noise_cost = Expression(expr=model.m2 * total((model.w_above, model.w_below)))
    model.link_cost = Expression(expr=add_link(model))
    model.noise_mean_cost = Expression(expr=add_noise_mean(model))
    model.cost = Objective(expr=model.meter_cost + model.noise_cost + model.link_cost + model.noise_mean_cost)
    # These two are for plug-ins.
    model.w = Expression(
        model.loads, model.steps[:-1], rule=lambda m, i, j: m.w_above[i, j] - m.w_below[i, j]
    )
    model.v = Expression(
        model.steps, rule=lambda m, j: m.v_above[j] - m.v_below[j] + m.misfit_above[j] - m.misfit_below[j]
    )


def add_link(model: ConcreteModel) -> Any:
    """The m4 term of eq. 10: the distance from the last estimate, from which `x` is measured."""
    above, below = signed(model, "move", model.loads, model.steps)
    model.link = Constraint(
        model.loads, model.steps, rule=lambda m, i, j: above[i, j] - below[i, j] == m.x[i, j]
    )
    return sum(model.anchor[key] * (above[key] + below[key]) for key in model.x)


def add_noise_mean(model: ConcreteModel) -> Any:
    """The m5 term of eq. 15: each load's mean process noise over the horizon, against zero."""
    above, below = signed(model, "w_sum", model.loads)
    model.noise_mean = Constraint(
        model.loads,
        rule=lambda m, i: (
            above[i] - below[i]
            == m.past_noise[i] + sum(m.w_above[i, j] - m.w_below[i, j] for j in m.steps[:-1])
        ),
    )
    return model.m5_per_step * total((above, below))
