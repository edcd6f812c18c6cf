"""What to bid in each block: the plan, solved once for the whole forecast."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aggregator import __version__
from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.planning.plan import Plan
from aggregator.simulation.case import Case, build_case, read_inputs
from aggregator.simulation.planning import Planning, plan_warnings
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.simulation.settlement import Block, money, noun_for, pass_mark, prices_in, settlement_warnings
from aggregator.simulation.simulation import Simulation
from aggregator.simulation.summary import clock_of_schedules, described, unused_parameters


def bid(
    name_or_path: str | Path, overrides: Mapping[str, Any] | None = None, *, progress: Progress = silent
) -> dict[str, Any]:
    """Find what a fleet should bid in each block of a weather forecast, and what that should earn.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file. Its `duration_s` is the time to bid for, and
            its signal a sample of what the market sends.
        overrides: Scenario keys and their values, such as `{"market.prices": "prices.csv"}`.
        progress: Called with the steps of the warm-up that have run, and their number.

    Returns:
        What `aggregator bid --json` prints. `pandas.DataFrame(result["blocks"])` is the table of bids, with a
        row for each block, or for each hour of a longer one. `hours` has the same by the hour.
        `net_earnings` is `earnings` less `energy_cost`, and `plan["unmet"]` lists the wishes that were
        missed.

    Keys of each block:
        start, duration_s: Its start, with its offset from UTC where that is known, and its length.
        baseline_kw, capacity_kw: The bid. `shed_kw` and `add_kw` are its two sides.
        steered: 0 if the fleet is left to its thermostats.
        comfort_share: The share of each customer's allowance that is used.
        power_kw, left_alone_kw: The fleet's mean power, and that of the same loads with no control.
        score, earnings: The composite score, and the payment, which is None without prices.
        shifted_kwh, energy_cost: The energy used beyond that of the loads left alone, and its cost.
        price, energy_price: What a MW earns in an hour with a perfect score, and what a MWh costs.
        saturated_share: The share of steps in which the set-point was out of reach.
        switches_per_load, extra_switches_per_load: All switches of a mean load, and those beyond what the
            same loads do if left alone.
        headroom_kw, offset_c: Only in a bid: the most that the fleet could move in both directions, and how
            much warmer the mean home is at the block's end than if left alone.
        overload_kwh: Only in a back-test: the energy above any limits.
    """
    return Bidding(load_scenario(name_or_path, {**(overrides or {}), "market.bids": None})).result(progress)


class Bidding:
    """Reads and checks the inputs when it is made."""

    def __init__(self, scenario: Scenario) -> None:
        scenario.check_closed_loop()
        self.case = build_case(scenario.in_one_process(), read_inputs(scenario, for_bids=True))
        self._planning = Planning(self.case, rolls=False)

    def result(self, progress: Progress) -> dict[str, Any]:
        case, lead = self.case, self.case.scenario.lead_steps
        with Simulation.of(case, compared=False) as simulation:
            simulation.warm_up(lambda: progress(simulation.homes.step + lead, lead))
            simulation.deliver_reports()
            plan = self._planning.plan(0, simulation.aggregator)
        if plan.bids is None:
            raise InputError(
                f"The plan's solve {plan.outcome.status}. Raise plan.time_limit_s, or change plan.solver."
            )
        blocks = _blocks(case, plan)
        summary = self._planning.summary
        notes = [*case.inputs.notes, *unused_parameters(case), *clock_of_schedules(case), *_cut_short(case)]
        return {
            "format_version": 1,
            "version": __version__,
            **described(case),
            "signal": summary["sample"],
            **money(case, blocks),
            "budgets": case.scenario.bid.model_dump(
                include={"max_saturation", "max_switches_per_h", "confidence"}
            ),
            "closed_loop_runs": 0,
            "plan": summary,
            "warnings": [
                *notes,
                *settlement_warnings(case, blocks, "may score"),
                *plan_warnings(summary),
                *_empty(case, plan, blocks),
            ],
        }


def _blocks(case: Case, plan: Plan) -> list[Block]:
    bids, posing, tariff = plan.bids, plan.posing, case.inputs.market.tariff
    assert bids and plan.power_kw is not None and plan.offset_c is not None
    outlook = posing.outlook
    hours = bids.duration_s / 3600
    switches = hours * posing.switches((bids.shed_kw + bids.add_kw) / 2, bids.comfort_share)
    moved_kw = np.outer(bids.baseline_kw - bids.left_alone_kw, [1, -1])
    headroom_kw = (
        np.minimum(outlook.batteries.room_kw.sum(axis=0), np.column_stack([np.inf * hours, outlook.limit_kw]))
        + moved_kw
    )
    scores, saturated = _expected(plan, headroom_kw - outlook.locked_kw.sum(axis=0))
    shifted_kwh = (plan.power_kw - bids.left_alone_kw) * hours
    blocks = []
    for t, start in enumerate(case.inputs.market.start.labels(bids.start_s.astype(int))):
        score = float(scores[t]) if bids.capacity_kw[t] else None
        figures = {
            "headroom_kw": max(headroom_kw[t].min(), 0),
            "saturated_share": saturated[t],
            "switches_per_load": switches[t],
            "extra_switches_per_load": switches[t] - hours[t] * outlook.switches[t, 0],
            **{
                name: getattr(bids, name)[t]
                for name in ("duration_s", "shed_kw", "add_kw", "steered", "comfort_share", "left_alone_kw")
            },
            "power_kw": plan.power_kw[t],
            "offset_c": plan.offset_c[t],
            "shifted_kwh": shifted_kwh[t],
        }
        blocks.append(
            {
                "start": start,
                "baseline_kw": float(bids.baseline_kw[t]),
                "capacity_kw": float(bids.capacity_kw[t]),
                "score": score,
                "earnings": tariff.earnings(
                    case.product, t, score, bids.shed_kw[t] * hours[t], bids.add_kw[t] * hours[t]
                ),
                **{name: float(value) for name, value in figures.items()},
                "energy_cost": tariff.energy_cost(t, shifted_kwh[t]),
                **prices_in(case, t),
            }
        )
    return blocks


def _expected(plan: Plan, free_kw: Floats) -> tuple[Floats, Floats]:
    """Each block's score, and its share of steps that saturate for want of power. Full stores add to that."""
    bids, outlook, sample = plan.bids, plan.posing.outlook, plan.posing.rules.sample
    assert bids
    if sample is None:
        return np.ones(len(free_kw)), np.zeros(len(free_kw))
    sides_kw = np.array([bids.shed_kw, bids.add_kw])
    free = np.divide(
        np.maximum(free_kw.T, 0), sides_kw, out=np.full_like(sides_kw, np.inf), where=sides_kw > 0
    )
    saturated, lack = np.sum([*map(sample.shortfall, outlook.lockout_s, free)], axis=0)
    error_kw = outlook.error_kw + np.sqrt(np.pi / 2) * lack * bids.capacity_kw
    return sample.score(bids.capacity_kw, error_kw), saturated


def _cut_short(case: Case) -> list[str]:
    market = case.inputs.market
    first, last = market.start.at(market.edges_s[[0, -1]])
    block_h, found = market.terms.block_h, []
    if (60 * first.minute + first.second) % market.terms.period_s:
        found.append(f"The bids start at {first:%H:%M}, which is within one of the market's blocks.")
    if block_h > 1 and (first.hour % block_h or last.hour % block_h):
        found.append(
            f"The market trades blocks of {block_h:g} hours from midnight, and the first or last is cut "
            "short here. Change the start, or duration_s."
        )
    return found


def _empty(case: Case, plan: Plan, blocks: list[Block]) -> list[str]:
    """Why there is no bid, for the blocks that could have had one."""
    posing, outlook = plan.posing, plan.posing.outlook
    room_kw = outlook.batteries.room_kw.sum(axis=0).min(axis=1)
    empty = np.array([not block["capacity_kw"] for block in blocks]) & (
        True if posing.called is None else posing.called
    )
    limited = "the limits on transformers leave no room" + (
        "" if case.scenario.controller.chosen.heeds_limits else ". The controller zones would find more"
    )
    most_kw = np.minimum(room_kw, posing.reserve.switching_kw.sum(axis=1))
    causes = {
        "the weather leaves almost no load free to move": room_kw < 2 * case.table.rated_kw.mean(),
        limited: outlook.limit_kw < np.minimum(room_kw, posing.least_kw),
        "the thermostats alone use up bid.max_switches_per_h": posing.reserve.switching_kw.sum(axis=1) <= 0,
        f"no bid within the budgets was large enough for the market, and for a score of {pass_mark(case):g}. "
        "A larger fleet follows more closely": most_kw < posing.least_kw,
        "the homes must rest, or other blocks pay better for what they can store": empty,
    }
    found = []
    for cause, applies in causes.items():
        if count := int((empty & applies).sum()):
            found.append(f"{count} of {len(blocks)} {noun_for(blocks)}s have no bid, because {cause}.")
        empty = empty & ~applies
    return found
