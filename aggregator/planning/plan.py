"""One plan: its solve, the bids that it leads to, and the wishes that it could not meet."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.markets.bids import Bids
from aggregator.planning.batteries import GROUPS
from aggregator.planning.posing import Posing
from aggregator.solving.backend import Solver
from aggregator.solving.by_name import backend_of
from aggregator.solving.outcome import Outcome, failure, status_of
from formulations.milp import Milp
from formulations.plan.problem import ADD, SHED

# For each wish: what is missed, and its unit.
WISHES = {
    "range": ("Homes will be outside their ranges", "kWh"),
    "limit": ("The limits on transformers cannot be kept", "kW"),
    "peak": ("The peak cannot be kept down", "kW"),
    "bid": ("A bid that has been promised cannot be backed in full", "kW"),
    "end": ("The homes will end with less stored than they began with", "kWh"),
    "switching": ("The thermostats alone use more than bid.max_switches_per_h", "switches an hour"),
}
_NOTICED = 0.02  # of the size of what was wished for
_PROMISE_NOTICED = 0.2  # since a bid's own margins are about as large
_GAP = 2e-3


@dataclass(frozen=True, eq=False)
class Plan:
    """Arrays are by period. If its solve failed, it has no `bids`.

    Attributes:
        offset_c: How far the mean home is from where it would have been, at the end of each period.
        unmet: For each wish and period in which it is missed: `wish`, `start_s`, `amount` and `unit`.
    """

    posing: Posing
    outcome: Outcome
    bids: Bids | None = None
    power_kw: Floats | None = None
    offset_c: Floats | None = None
    unmet: tuple[dict[str, Any], ...] = ()


def solve_plan(milp: Milp, solver: Solver, time_limit_s: float) -> Outcome:
    """Never raises for a solver's fault. `fit` has the best values that were found, if there are any."""
    began = time.monotonic()
    try:
        answer = backend_of(solver).solve(milp, time_limit_s)
    except InputError:
        raise
    except Exception as error:
        return failure(error)._replace(called=True)
    figures = {name: getattr(answer, name) for name in ("objective", "nodes", "gap", "maximised", "solver_s")}
    return Outcome(status_of(answer), answer.values, called=True, seconds=time.monotonic() - began, **figures)


def make_plan(posing: Posing, periods: int = 0) -> Plan:
    """A fleet that can never reach the market's smallest bid is taken to be part of a pool."""
    rules = posing.rules
    solver = Solver(rules.keys.solver, _GAP)
    outcome = solve_plan(posing.milp(periods), solver, rules.keys.time_limit_s)
    if outcome.fit is None:
        return Plan(posing, outcome)
    plan = _read(posing, outcome)
    assert plan.bids
    if posing.least_kw.any() and not (posing.is_pooled or plan.bids.capacity_kw.any()):
        return make_plan(replace(posing, is_pooled=True), periods)
    return plan


def _read(posing: Posing, outcome: Outcome) -> Plan:
    forecast, outlook, count = posing.forecast, posing.outlook, len(posing.forecast)
    periods = len(outcome.fit["share"])
    values = {name: np.round(each, 6) for name, each in outcome.fit.items()}
    backed_kw = np.maximum(values["capacity"].reshape(periods, 2)[:count], 0)
    backed_kw[backed_kw < 1e-3] = 0
    capacity_kw = np.where(np.isnan(posing.promised_kw), backed_kw, posing.promised_kw)
    share = np.clip(values["share"][:count], 0, posing.most_share)
    if posing.called is not None:  # an event has one side, and takes all the comfort that it may
        capacity_kw[:, ADD] = capacity_kw[:, SHED]
        share[capacity_kw[:, SHED] > 0] = posing.most_share
    moved_kw = values["baseline"][:count]
    stored_kwh = values["stored"].reshape(GROUPS, periods, 2)[:, :count, 0]
    is_moved = np.abs(moved_kw) > _NOTICED * outlook.left_alone_kw
    holds = np.abs(stored_kwh.sum(axis=0)) > _NOTICED * outlook.batteries.room_kwh.sum(axis=(0, 2))
    is_capped = np.isfinite(posing.peak_kw)  # since loads that are let go may start together
    steered = ~posing.rests & (capacity_kw.any(axis=1) | (share > 0) | is_moved | holds | is_capped)
    bids = Bids(
        start_s=forecast.start_s,
        duration_s=forecast.duration_s,
        baseline_kw=np.maximum(outlook.left_alone_kw + moved_kw, 0),
        shed_kw=capacity_kw[:, SHED],
        add_kw=capacity_kw[:, ADD],
        steered=steered,
        comfort_share=share,
        left_alone_kw=outlook.left_alone_kw,
    )
    power_kw = outlook.left_alone_kw + values["total"][:count]
    return Plan(
        posing, outcome, bids, power_kw, outlook.c_per_kwh @ stored_kwh, _unmet(posing, values, backed_kw)
    )


def _unmet(posing: Posing, values: Mapping[str, Floats], backed_kw: Floats) -> tuple[dict[str, Any], ...]:
    outlook, count = posing.outlook, len(posing.forecast)
    room_kwh = outlook.batteries.room_kwh + outlook.batteries.comfort_kwh
    size_kwh = room_kwh.sum(axis=(0, 2))
    stored_kwh = values["stored"].reshape(GROUPS, -1, 2)[:, :count, :1]
    outside_kwh = np.maximum(stored_kwh * np.array([-1, 1]) - room_kwh, 0)
    over_kw = values["over"][:count]
    is_limit = outlook.limit_kw < posing.peak_kw - outlook.left_alone_kw
    promised_kw = np.nan_to_num(posing.promised_kw)
    budget = posing.rules.budgets.max_switches_per_h
    missed = {  # by how much, and the least that is worth saying
        "range": (outside_kwh.sum(axis=(0, 2)), _NOTICED * size_kwh),
        "limit": (over_kw * is_limit, 1e-3),
        "peak": (over_kw * ~is_limit, 1e-3),
        "bid": (
            (promised_kw - backed_kw).max(axis=1),
            (_PROMISE_NOTICED if posing.called is None else _NOTICED) * promised_kw.max(axis=1),
        ),
        "end": (values["short"] * (np.arange(count) == count - 1), _NOTICED * size_kwh),
        "switching": (outlook.switches[:, 1] - budget, 0),
    }
    return tuple(
        {
            "wish": wish,
            "start_s": float(posing.forecast.start_s[t]),
            "amount": float(amounts[t]),
            "unit": WISHES[wish][1],
        }
        for wish, (amounts, least) in missed.items()
        for t in np.flatnonzero(amounts > np.maximum(least, 1e-3))
    )
