"""What a scenario tells its planner. Unless the scenario says otherwise, its forecasts are right."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError, counted
from aggregator.planning.forecast import Forecast
from aggregator.planning.market import blocks_of
from aggregator.planning.plan import WISHES, Plan
from aggregator.planning.posing import Rules
from aggregator.planning.rolling import Planner
from aggregator.planning.sample import Sample
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.case import Case, requested
from aggregator.simulation.fallbacks import PLANS, fell_back
from aggregator.solving.backend import Solver
from aggregator.solving.by_name import backend_of
from aggregator.solving.outcome import summarise

_OTHER_SEED = 1_000_003  # so that a synthetic sample is never the signal that is delivered


class Planning:
    """Unless it `rolls`, one plan is to serve the whole run."""

    def __init__(self, case: Case, rolls: bool) -> None:
        scenario, market = case.scenario, case.inputs.market
        _check(case)
        self._case = case
        self._forecast_c = forecast_c(case)
        period = case.period_of(np.arange(scenario.steps))
        self.forecast = Forecast(
            start_s=market.starts_s,
            duration_s=np.diff(market.edges_s),
            block=blocks_of(market.start, market.starts_s, market.terms.block_h),
            ambient_c=np.interp(
                market.starts_s,
                market.starts_s[: period[-1] + 1],
                np.bincount(period, self._forecast_c) / np.bincount(period),
            ),
            tariff=market.yesterday or market.tariff,
        )
        sample, self.sample_label = None, "none"
        if found := sample_of(case):
            signal, self.sample_label = found
            sample = Sample(signal, case.product, scenario.bid, market.terms.period_s, market.terms.direction)
        rules = Rules(
            case.product,
            market.terms,
            scenario.bid,
            scenario.plan,
            sample,
            scenario.controller.comfort_share,
            rolls,
        )
        ahead = round(3600 * scenario.plan.horizon_h / market.terms.period_s) if rolls else len(self.forecast)
        self._periods = min(ahead, len(self.forecast))
        self.planner = Planner(rules, self._periods)

    def is_due(self, step: int) -> bool:
        """Whether a block begins with this step."""
        before, now = self.forecast.block[self._case.period_of(np.array([step - 1, step]))]
        return not step or bool(before != now)

    def plan(self, step: int, aggregator: Aggregator) -> Plan:
        case = self._case
        first = int(case.period_of(step))
        forecast = self.forecast.take(slice(first, first + self._periods))
        if self.planner.rules.rolls:  # the weather of the moment is known
            forecast = forecast.corrected(self._forecast_c[step] - case.ambient_at(step))
        snapshot = aggregator.snapshot(case.ambient_at(step))
        plan = self.planner.plan(snapshot, forecast, case.limits.less(case.other_kw), forecast.start_s[0])
        self.planner.accept(plan)
        return plan

    @property
    def summary(self) -> dict[str, Any]:
        unmet = [
            {
                "wish": each["wish"],
                "start": self._case.calendar.labels([int(each["start_s"])])[0],
                "amount": each["amount"],
                "unit": each["unit"],
            }
            for each in self.planner.unmet
        ]
        return {"sample": self.sample_label, "solves": summarise(self.planner.solves), "unmet": unmet}


def sample_of(case: Case) -> tuple[Floats, str] | None:
    """What the product would ask on another day, and what to call that."""
    scenario, inputs = case.scenario, case.inputs
    if not scenario.market.has_signal:
        return None
    other = scenario.model_copy(update={"seed": (scenario.seed + _OTHER_SEED) % 2**63})
    steps = len(inputs.sample.values) if inputs.sample else scenario.steps_in(DAY_S)
    _, signal, label = requested(other, inputs.market.start, inputs.sample, steps)
    return signal, label if inputs.sample else "synthetic"


def forecast_c(case: Case) -> Floats:
    """The weather that is forecast for each step."""
    given = case.inputs.forecast
    values = case.ambient_c[case.scenario.lead_steps :] if given is None else given.values
    return values + case.scenario.plan.weather_error_c


def plan_warnings(summary: Mapping[str, Any]) -> list[str]:
    found = fell_back([summary["solves"]], PLANS)
    for wish, (missed, unit) in WISHES.items():
        if own := [each for each in summary["unmet"] if each["wish"] == wish]:
            worst = max(own, key=lambda each: each["amount"])
            found.append(
                f"{missed}, by up to {worst['amount']:,.1f} {unit}. That is so in "
                f"{counted(len(own), 'block')}, and is worst from {worst['start']}."
            )
    return found


def _check(case: Case) -> None:
    market, keys = case.inputs.market, case.scenario.market
    backend_of(Solver(case.scenario.plan.solver))
    if keys.has_signal:
        return
    if case.product.payment(1.0, {}) == 0 and market.tariff.energy_price is None:
        raise InputError(
            f"The product {keys.product} earns only by the price of energy. Set market.energy_prices."
        )
    if case.product.payment(1.0, {}) and not case.signal.any():
        raise InputError(
            "No event falls within this run. Change market.event_start, the start, or duration_s."
        )
    changes = np.flatnonzero(np.diff(case.signal)) + 1
    if (case.period_of(changes) == case.period_of(changes - 1)).any():
        raise InputError(
            "The event begins or ends within a block. Start the run on a quarter-hour, and clear "
            "market.block_h."
        )
