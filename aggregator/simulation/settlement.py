"""A run's delivery, scored and paid for by the block."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from aggregator.markets.bids import Bids
from aggregator.markets.settlement import score_of, settled
from aggregator.simulation.case import Case
from aggregator.simulation.tally import SUMS, Tally

Block = dict[str, Any]
_ADDED_UP = (
    "duration_s",
    "earnings",
    "switches_per_load",
    "extra_switches_per_load",
    "shifted_kwh",
    "energy_cost",
    "overload_kwh",
)


def with_bids(case: Case, rows: pd.DataFrame, bids: Bids | None) -> pd.DataFrame:
    """A run's rows, with what was offered in each step."""
    steps = rows.index.to_numpy()
    if bids:
        held = bids.at(steps * case.scenario.step_s)
        offered = {
            name: getattr(held, name)
            for name in ("capacity_kw", "shed_kw", "add_kw", "steered", "comfort_share", "left_alone_kw")
        }
    else:
        band = case.scenario.signal.band * (case.scenario.study != "open-loop")
        capacity_kw = np.maximum(band * rows["baseline_kw"].to_numpy(), 1e-9 if band else 0.0)
        offered = dict.fromkeys(("capacity_kw", "shed_kw", "add_kw"), capacity_kw)
        offered |= {"steered": True, "comfort_share": np.nan, "left_alone_kw": np.nan}
    return rows.assign(**offered, period=case.period_of(steps))


def rmse_of(rows: pd.DataFrame) -> float:
    """Over the steps that had anything to follow."""
    error_kw = (rows["power_kw"] - rows["setpoint_kw"])[rows["steered"] | ~rows["steered"].any()]
    return float(np.sqrt((error_kw**2).mean()))


def run_score(case: Case, rows: pd.DataFrame) -> dict[str, float | None]:
    """A plan that offers no capacity is judged by how much of its shift was made."""
    if not case.scenario.market.has_signal and not rows["capacity_kw"].any():
        shift_kw = (rows["left_alone_kw"] - rows["baseline_kw"]).where(rows["steered"], 0)
        rows = rows.assign(
            signal=np.sign(shift_kw), capacity_kw=shift_kw.abs(), baseline_kw=rows["left_alone_kw"]
        )
    return score_of(case.product, rows)


def settle(case: Case, rows: pd.DataFrame, tally: Tally) -> list[Block]:
    market, step_s = case.inputs.market, case.scenario.step_s
    paid = settled(case.product, rows, market.tariff).replace(np.nan, None)
    starts = case.calendar.labels(market.starts_s.astype(int))
    loads = len(case.fleet)
    blocks = []
    for period, own in rows.groupby("period"):
        sums = dict(zip(SUMS, tally.sums[period].tolist(), strict=True))
        means = own.mean(numeric_only=True).replace(np.nan, None)
        hours = len(own) * step_s / 3600
        shifted_kwh = means["power_kw"] * hours - sums["idle_kwh"]
        blocks.append(
            {
                "start": starts[period],
                **{name: means[name] for name in ("baseline_kw", "capacity_kw")},
                "score": paid["score"][period],
                "saturated_share": means["saturated"],
                "earnings": paid["earnings"][period],
                "switches_per_load": sums["switches"] / loads,
                "extra_switches_per_load": (sums["switches"] - sums["idle_switches"]) / loads,
                "shifted_kwh": shifted_kwh,
                "energy_cost": market.tariff.energy_cost(period, shifted_kwh),
                "overload_kwh": sums["overload_kwh"],
                "duration_s": 3600 * hours,
                **{
                    name: means[name]
                    for name in ("shed_kw", "add_kw", "steered", "comfort_share", "power_kw")
                },
                "left_alone_kw": sums["idle_kwh"] / hours,
                **prices_in(case, period),
            }
        )
    return blocks


def prices_in(case: Case, period: int) -> dict[str, float | None]:
    """What a MW earns in an hour with a perfect score, and what a MWh costs."""
    tariff = case.inputs.market.tariff
    return {
        "price": tariff.earnings(case.product, period, 1.0, 1e3, 1e3),
        "energy_price": tariff.energy_cost(period, 1e3),
    }


def by_hour(blocks: Sequence[Block]) -> list[Block]:
    """Amounts are added up, and the rest are means."""
    frame = pd.DataFrame(blocks)
    figures = frame.drop(columns="start").astype(float)
    hour = (figures["duration_s"].cumsum() - figures["duration_s"] / 2) // 3600
    weights = figures.notna().mul(figures["duration_s"], axis=0)
    means = (figures * weights).groupby(hour).sum() / weights.groupby(hour).sum()
    sums = figures.filter(_ADDED_UP).groupby(hour).sum(min_count=1)
    hours = means.assign(**sums, steered=np.ceil(means["steered"])).astype(object)
    hours.insert(0, "start", frame["start"].groupby(hour).first())
    found: list[Block] = hours.where(hours.notna(), None).to_dict("records")
    return list(blocks) if len(found) == len(blocks) else found


def total(blocks: Sequence[Block], key: str) -> float | None:
    return None if blocks[0][key] is None else float(sum(block[key] for block in blocks))


def pass_mark(case: Case) -> float:
    return case.scenario.bid.min_score or case.product.pass_mark


def money(case: Case, blocks: Sequence[Block]) -> dict[str, Any]:
    """The keys that bids and back-tests share."""
    earnings, energy_cost = total(blocks, "earnings"), total(blocks, "energy_cost")
    net = None if earnings is None else earnings - (energy_cost or 0.0)
    terms = case.inputs.market.terms
    return {
        "earnings": earnings,
        "earnings_per_load": earnings and earnings / len(case.fleet),
        "energy_cost": energy_cost,
        "net_earnings": net,
        "net_earnings_per_load": net and net / len(case.fleet),
        "currency": case.inputs.market.currency or case.product.currency,
        "pass_mark": pass_mark(case),
        "minimum_kw": terms.minimum_kw,
        "block_h": terms.block_h,
        "rules": terms.source,
        "hours": by_hour(blocks),
        "blocks": list(blocks),
    }


def shedding(blocks: Sequence[Block]) -> dict[str, float | None]:
    """Against the same homes left alone: the least share shed while a bid is called, and the peak."""
    frame = pd.DataFrame(blocks)
    called = frame[(frame["capacity_kw"] > 0) & (frame["left_alone_kw"] > 0)]
    shares = 1 - called["power_kw"] / called["left_alone_kw"]
    peak_kw = frame["left_alone_kw"].max()
    return {
        "least_shed_share": float(shares.min()) if len(shares) else None,
        "peak_ratio": float(frame["power_kw"].max() / peak_kw) if peak_kw else None,
    }


def _size_warnings(case: Case, blocks: Sequence[Mapping[str, Any]]) -> list[str]:
    minimum_kw = case.inputs.market.terms.minimum_kw
    bids_kw = [block["capacity_kw"] for block in blocks if block["capacity_kw"]]
    if not (small := sum(kw < minimum_kw - 1e-3 for kw in bids_kw)):
        return []
    return [
        f"{small} of {len(bids_kw)} {noun_for(blocks)}s' bids are under the market's minimum size of "
        f"{minimum_kw:,.0f} kW. They are counted as if the fleet were part of a larger pool."
    ]


def settlement_warnings(case: Case, blocks: Sequence[Block], scored: str = "scored") -> list[str]:
    bid = [block for block in blocks if block["capacity_kw"]]
    found = _size_warnings(case, blocks)
    if failed := [block for block in bid if block["score"] < pass_mark(case)]:
        found.append(
            f"{len(failed)} of {len(bid)} {noun_for(blocks)}s {scored} under {pass_mark(case):g}, the first "
            f"from {failed[0]['start']}."
        )
    return found


def noun_for(blocks: Sequence[Mapping[str, Any]]) -> str:
    return "block" if len(blocks) > 1 and blocks[0]["duration_s"] < 3599 else "hour"
