"""A run's delivery, scored and paid for by the hour."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.kind import call
from aggregator.markets import Product
from aggregator.markets.scoring import score_of
from aggregator.simulation.case import Case
from aggregator.simulation.tally import HOURLY, Tally

Hour = dict[str, Any]


def offered_kw(case: Case, rows: pd.DataFrame) -> Floats:
    """The capacity at each step."""
    if bids := case.inputs.market.bids:
        return np.asarray(bids.capacity_kw[case.scenario.hour_of(rows.index.to_numpy())])
    band = case.scenario.signal.band * (case.scenario.study != "open-loop")
    return np.maximum(band * rows["baseline_kw"].to_numpy(), 1e-9 if band else 0.0)


def rmse_of(case: Case, rows: pd.DataFrame) -> float:
    error_kw = rows["power_kw"] - rows["setpoint_kw"]
    if case.inputs.market.bids and (bid := offered_kw(case, rows) > 0).any():
        error_kw = error_kw[bid]  # with no bid there is nothing to follow
    return float(np.sqrt((error_kw**2).mean()))


def run_score(case: Case, rows: pd.DataFrame) -> dict[str, float | None]:
    return score_of(case.product, rows.assign(capacity_kw=offered_kw(case, rows)))


def earnings_of(
    case: Case, hour: int, capacity_kw: float, score: float | None, until_s: float
) -> float | None:
    """For this hour, or for the part of it that comes before `until_s`."""
    if not (prices := case.inputs.market.prices):
        return None
    rate = (
        call(case.product, "payment", score, {name: float(each[hour]) for name, each in prices.items()})
        if score
        else 0.0
    )
    return float(rate * capacity_kw / 1e3 * min(until_s / 3600 - hour, 1))


def settle(case: Case, rows: pd.DataFrame, tally: Tally) -> list[Hour]:
    market = case.inputs.market
    until_s = len(rows) * case.scenario.step_s
    hours = []
    starts = case.calendar.hour_labels(len(tally.hourly))
    for hour, own in rows.groupby(case.scenario.hour_of(rows.index.to_numpy())):
        sums = dict(zip(HOURLY, tally.hourly[hour].tolist(), strict=True))
        loads = len(case.fleet)
        capacity_kw = float(offered_kw(case, own).mean())
        score = run_score(case, own)["composite"]
        shifted_kwh = float(own["power_kw"].sum()) * case.scenario.step_s / 3600 - sums["idle_kwh"]
        price = market.energy_price
        hours.append(
            {
                "start": starts[hour],
                "baseline_kw": float(own["baseline_kw"].mean()),
                "capacity_kw": capacity_kw,
                "score": score,
                "saturated_share": float(own["saturated"].mean()),
                "earnings": earnings_of(case, hour, capacity_kw, score, until_s),
                "switches_per_load": sums["switches"] / loads,
                "extra_switches_per_load": (sums["switches"] - sums["idle_switches"]) / loads
                if market.compares
                else None,
                "shifted_kwh": shifted_kwh if market.compares else None,
                "energy_cost": None if price is None else float(price[hour]) * shifted_kwh / 1e3,
                "overload_kwh": sums["overload_kwh"],
            }
        )
    return hours


def total(hours: Sequence[Hour], key: str) -> float | None:
    return None if hours[0][key] is None else float(sum(hour[key] for hour in hours))


def pass_mark(case: Case) -> float:
    return case.scenario.bid.min_score or case.product.pass_mark


def money(case: Case, hours: Sequence[Hour]) -> dict[str, Any]:
    """The keys that bids and back-tests share."""
    earnings = total(hours, "earnings")
    return {
        "earnings": earnings,
        "earnings_per_load": earnings and earnings / len(case.fleet),
        "currency": case.inputs.market.currency or case.product.currency,
        "pass_mark": pass_mark(case),
        "minimum_kw": case.product.minimum_kw,
    }


def size_warnings(product: Product, hours: Sequence[Mapping[str, Any]]) -> list[str]:
    bids_kw = [hour["capacity_kw"] for hour in hours if hour["capacity_kw"]]
    if not (small := sum(kw < product.minimum_kw for kw in bids_kw)):
        return []
    return [
        f"{small} of {len(bids_kw)} hours' bids are under the market's minimum size of "
        f"{product.minimum_kw:,.0f} "
        "kW. They are counted as if the fleet were part of a larger pool."
    ]


def settlement_warnings(case: Case, hours: Sequence[Hour]) -> list[str]:
    bid = [hour for hour in hours if hour["capacity_kw"]]
    found = size_warnings(case.product, hours)
    if failed := [hour for hour in bid if hour["score"] < pass_mark(case)]:
        found.append(
            f"{len(failed)} of {len(bid)} hours scored under {pass_mark(case):g}, the first from "
            f"{failed[0]['start']}."
        )
    return found
