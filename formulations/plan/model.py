"""The plan in Pyomo. Each wish has a slack, so that there is always a solution."""

from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, NonNegativeReals, Objective, Var, maximize

from formulations.milp import Milp
from formulations.plan.problem import ADD, SHED, Batteries, Bounds, Prices, Reserve

_SIDES = (SHED, ADD)
_STORES = (0, 1)
_SIGN = {SHED: -1, ADD: 1}
# The order in which wishes give way, as multiples of the price of an unmet one.
_END, _CEILING, _RANGE = 1, 3, 10


def pose_plan(batteries: Batteries, reserve: Reserve, bounds: Bounds, prices: Prices) -> Milp:
    data = vars(batteries) | vars(reserve) | vars(bounds)
    data |= {f"{name}_price": values for name, values in vars(prices).items()}
    # Products of data are taken here, since a back end needs coefficients that are affine in it.
    room_kwh = batteries.room_kwh + batteries.comfort_kwh
    data |= {
        "drift_gained_h": reserve.drift_kept * np.roll(reserve.drift_h, 1) / 2,
        "largest_kwh": room_kwh.sum(axis=0).max(axis=1) * (1 - bounds.rests),
    }
    return Milp(state_plan, data)


def state_plan(model: ConcreteModel) -> None:
    model.periods = range(len(model.energy_price))
    model.groups = range(len(model.start_kwh) // len(_STORES))
    add_comfort(model)
    unmet = add_batteries(model)
    add_bids(model)
    unmet += add_headroom(model) + add_margins(model)
    earned = sum(model.capacity_price[key] * model.capacity[key] for key in model.capacity)
    spent = sum(
        model.energy_price[t] * model.total[t] + model.discomfort_price[t] * model.share[t]
        for t in model.periods
    )
    model.value = Objective(
        expr=earned - spent - model.unmet_price * unmet - model.nudge_price * add_nudges(model),
        sense=maximize,
    )


def add_comfort(model: ConcreteModel) -> None:
    """Ranges narrow no faster than homes drift back."""
    model.share = Var(model.periods, bounds=lambda m, t: (0, m.most_share[t]))
    model.narrows = Constraint(
        model.periods,
        rule=lambda m, t: m.share[t] >= (m.share[t - 1] - m.narrowing[t] if t else m.first_share),
    )


def add_batteries(model: ConcreteModel) -> Any:
    """stored' = kept stored + gained power, and at the end the fleet is as full as if left alone."""
    each = model.groups, model.periods
    model.power = Var(*each, bounds=lambda m, g, t: (-m.room_kw[g, t, SHED], m.room_kw[g, t, ADD]))
    model.stored = Var(*each, _STORES)  # at the period's end
    model.total = Var(model.periods)
    model.short = Var(within=NonNegativeReals)

    def balance(m: ConcreteModel, g: int, t: int, store: int) -> Any:
        before = [m.stored[g, t - 1, k] for k in _STORES] if t else [m.first[g, k] for k in _STORES]
        kept = sum(m.kept[g, t, store, k] * before[k] for k in _STORES)
        return m.stored[g, t, store] == kept + m.gained_h[g, t, store] * m.power[g, t]

    model.first = Var(model.groups, _STORES, bounds=lambda m, *key: (m.start_kwh[key], m.start_kwh[key]))
    model.balance = Constraint(*each, _STORES, rule=balance)
    model.sums = Constraint(model.periods, rule=lambda m, t: m.total[t] == sum(m.power[:, t]))
    model.ends_full = Constraint(expr=sum(model.stored[:, model.periods[-1], :]) + model.short >= 0)
    return _END * model.short


def add_bids(model: ConcreteModel) -> None:
    """A bid is 0 or at least the least, and holds through its block."""
    each = model.periods, _SIDES
    model.capacity = Var(*each, within=NonNegativeReals)
    model.bids = Var(*each, within=Binary)
    model.baseline = Var(model.periods)
    model.at_least = Constraint(*each, rule=lambda m, *key: m.capacity[key] >= m.least_kw[key] * m.bids[key])
    model.at_most = Constraint(*each, rule=lambda m, *key: m.capacity[key] <= m.most_kw[key] * m.bids[key])
    model.both_ways = Constraint(
        model.periods, rule=lambda m, t: m.symmetric * (m.capacity[t, SHED] - m.capacity[t, ADD]) == 0
    )
    model.tied = Constraint(
        model.periods[1:],
        _SIDES,
        rule=lambda m, t, side: (
            m.tie[t, side, 0] * m.capacity[t, side] == m.tie[t, side, 1] * m.capacity[t - 1, side]
        ),
    )
    model.mean_power = Constraint(
        model.periods,
        rule=lambda m, t: (
            m.total[t] == m.baseline[t] + sum(_SIGN[k] * m.mean[k] * m.capacity[t, k] for k in _SIDES)
        ),
    )
    model.as_left_alone = Constraint(model.periods, rule=lambda m, t: m.pinned[t] * m.baseline[t] == 0)
    model.switching = Constraint(
        model.periods,
        rule=lambda m, t: (
            sum(m.capacity[t, :]) / 2 <= m.switching_kw[t, 0] + m.switching_kw[t, 1] * m.share[t]
        ),
    )


def add_headroom(model: ConcreteModel) -> Any:
    """Each group carries a part of the bid, and has the power for it. The whole stays under the ceiling."""
    each = model.groups, model.periods, _SIDES
    model.part = Var(*each, within=NonNegativeReals)
    model.over = Var(model.periods, within=NonNegativeReals)

    def in_reach(m: ConcreteModel, g: int, t: int, side: int) -> Any:
        moved = (m.reach[t, side] - m.mean[side]) * m.part[g, t, side] + m.mean[1 - side] * m.part[
            g, t, 1 - side
        ]
        return _SIGN[side] * m.power[g, t] + moved <= m.free_kw[g, t, side]

    model.parts = Constraint(
        *each[1:], rule=lambda m, t, side: sum(m.part[:, t, side]) == m.capacity[t, side]
    )
    model.in_reach = Constraint(*each, rule=in_reach)
    model.under_ceiling = Constraint(
        model.periods,
        rule=lambda m, t: m.baseline[t] + m.reach[t, ADD] * m.capacity[t, ADD] <= m.ceiling_kw[t] + m.over[t],
    )
    model.most_over = Var(within=NonNegativeReals)  # which spreads what cannot be helped
    model.evenly = Constraint(model.periods, rule=lambda m, t: m.over[t] <= m.most_over)
    return _CEILING * (sum(model.over.values()) + model.most_over)


def add_margins(model: ConcreteModel) -> Any:
    """Each group stays in its range, with room for the signal's swing and its drift."""
    model.drift = Var(model.periods, within=NonNegativeReals)  # at the period's start
    model.beyond = Var(model.groups, model.periods, within=NonNegativeReals)

    def drifts(m: ConcreteModel, t: int) -> Any:
        gained = m.drift_gained_h[t] * sum(m.capacity[t - 1, :])
        return m.drift[t] >= m.drift_kept[t] * m.drift[t - 1] + gained - m.rest_kwh[t - 1]

    def has_margin(m: ConcreteModel, g: int, t: int, side: int, midway: bool) -> Any:
        before = m.stored[g, t - 1, 0] if t else m.first[g, 0]
        stored = (before + m.stored[g, t, 0]) / 2 if midway else m.stored[g, t, 0]
        margin = m.swing_h[g] * m.part[g, t, side] + m.drift_share[g, t] * m.drift[t]
        room = m.room_kwh[g, t, side] + m.comfort_kwh[g, t, side] * m.share[t]
        return _SIGN[side] * stored + margin <= room + m.beyond[g, t]

    def gives_back(m: ConcreteModel, t: int, side: int) -> Any:
        """As thermostats do when they are left alone."""
        return _SIGN[side] * _stored(m, t) <= m.largest_kwh[t] + sum(m.beyond[:, t])

    model.drifts = Constraint(model.periods[1:], rule=drifts)
    model.has_margin = Constraint(model.groups, model.periods, _SIDES, (False, True), rule=has_margin)
    model.gives_back = Constraint(model.periods, _SIDES, rule=gives_back)
    return _RANGE * sum(model.beyond.values())


def add_nudges(model: ConcreteModel) -> Any:
    """The sizes of the baseline's steps, and of what is stored."""
    model.step = Var(model.periods[1:], within=NonNegativeReals)
    model.off_centre = Var(model.periods, within=NonNegativeReals)
    model.steps = Constraint(
        model.periods[1:],
        _SIDES,
        rule=lambda m, t, side: m.step[t] >= _SIGN[side] * (m.baseline[t] - m.baseline[t - 1]),
    )
    model.centred = Constraint(
        model.periods, _SIDES, rule=lambda m, t, side: m.off_centre[t] >= _SIGN[side] * _stored(m, t)
    )
    return sum(model.step.values()) + sum(model.off_centre.values()) / 5


def _stored(model: ConcreteModel, period: int) -> Any:
    """By the whole fleet in its first stores, at the end of this period."""
    return sum(model.stored[:, period, 0])
