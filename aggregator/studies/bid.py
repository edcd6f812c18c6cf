"""What to bid in each hour: planned on the battery model, and confirmed in closed loop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from aggregator import __version__
from aggregator.core.arrays import Floats, Ints
from aggregator.core.progress import Progress, silent
from aggregator.io.formats.bids import Bids
from aggregator.io.times.stamps import DAY_S
from aggregator.simulation.case import Case, build_case, read_inputs, requested
from aggregator.simulation.fallbacks import fallback_warnings
from aggregator.simulation.market import hours_in
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.simulation.settlement import earnings_of, money, pass_mark, size_warnings
from aggregator.simulation.summary import described, unused_parameters
from aggregator.studies.battery import Battery, Rehearsal, with_bias
from aggregator.studies.left_alone import LeftAlone, left_alone
from aggregator.studies.run import simulate

_OTHER_SEEDS = 1_000_003  # so that no rehearsal meets the noise of a back-test
_ROUNDS, _LEAST_HOURS = 4, 6  # a round rehearses a short forecast several times
_SPARED = 0.2  # of the score that may be lost, since tomorrow may be worse than the rehearsal
_CUT, _WORTH_A_ROUND = 0.7, 1.1
_OVERLOAD = 0.002  # of the limits' sum


def bid(
    name_or_path: str | Path, overrides: Mapping[str, Any] | None = None, *, progress: Progress = silent
) -> dict[str, Any]:
    """Find what a fleet can bid in each hour of a weather forecast, and what that should earn.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file. Its `duration_s` is the time to bid for, and
            its signal a sample of what the market sends.
        overrides: Scenario keys and their values, such as `{"market.prices": "prices.csv"}`.
        progress: Called with the steps simulated, and the steps that are expected in all.

    Returns:
        What `aggregator bid --json` prints. `pandas.DataFrame(result["hours"])` is the table of bids.

    Keys of each hour:
        start: The hour's start, with its offset from UTC where that is known.
        baseline_kw, capacity_kw: The bid. With a capacity of 0 the fleet is left alone, and has no score.
        score, earnings: The composite score, and the hour's payment, which is None without prices.
        saturated_share: The share of steps in which the set-point was out of reach.
        switches_per_load, extra_switches_per_load: All switches of a mean load, and those beyond what the
            same loads do if left alone.
        headroom_kw: The most that the fleet could move in both directions. A back-test lacks this.
        shifted_kwh, energy_cost, overload_kwh: Only in a back-test: the energy used beyond that of the same
            loads left alone, its cost, and the energy above any limits.
    """
    return Bidding(load_scenario(name_or_path, {**(overrides or {}), "market.bids": None})).result(progress)


class Bidding:
    """Reads and checks the inputs when it is made."""

    def __init__(self, scenario: Scenario) -> None:
        scenario.check_closed_loop()
        steps = max(scenario.steps, scenario.steps_in(DAY_S))
        inputs = read_inputs(scenario, steps)
        self._inputs = replace(inputs, signal=None, market=replace(inputs.market, compares=False))
        self._inputs = replace(self._inputs, fleet=build_case(scenario, self._inputs).table)
        self._scenario, self._notes = _for_rehearsal(scenario), list(inputs.notes)
        self._case = self._rehearsed_case(0)
        steps = len(inputs.signal.values) if inputs.signal else steps
        _, sample, label = requested(self._case.scenario, inputs.signal, steps)
        self._sample = with_bias(sample, scenario.bid.signal_bias)
        self._label = label if inputs.signal else "synthetic"
        self._hours, self._done, self._expected = hours_in(scenario.duration_s), 0, 0
        self._repeats, self._blocks = -(-_LEAST_HOURS // self._hours), self._hours_by_block()
        self._runs: list[dict[str, Any]] = []
        self._poor = np.zeros(self._hours, dtype=bool)  # in any round
        if self._scenario.estimator.kind != scenario.estimator.kind:
            self._notes.append(
                f"The bids were confirmed with the {self._scenario.estimator.kind} estimator, which is "
                f"quicker. For {scenario.estimator.kind}, set bid.stand_in=false."
            )
        if steps * scenario.step_s < _LEAST_HOURS * 3600:
            self._notes.append(
                f"The signal lasts only {steps * scenario.step_s / 3600:.3g} h from its start, so "
                "other hours "
                "may ask for more than these bids allow for. Give a day of it."
            )

    def result(self, progress: Progress) -> dict[str, Any]:
        self._expected = self._scenario.steps * (1 + 2 * self._repeats)
        alone = left_alone(
            self._case, lambda done, total: progress(done * self._scenario.steps // total, self._expected)
        )
        self._done = self._scenario.steps
        capacity_kw, last = self._confirmed(alone, progress)
        hours = self._rows(alone, capacity_kw, last)
        progress(self._done, self._done)
        return {
            "format_version": 1,
            "version": __version__,
            **described(self._case),
            "signal": self._label,
            **money(self._case, hours),
            "budgets": self._scenario.bid.model_dump(
                include={"max_saturation", "max_switches_per_h", "confidence"}
            ),
            "closed_loop_runs": len(self._runs),
            "hours": hours,
            "warnings": [*self._notes, *unused_parameters(self._case), *self._warnings(alone, hours)],
        }

    def _confirmed(self, alone: LeftAlone, progress: Progress) -> tuple[Floats, dict[str, Floats]]:
        """The bids, all of which have been run, and the last round's figures by run and hour."""
        keys, battery, rehearsals = self._scenario.bid, Battery(self._case, alone), list[Rehearsal]()
        least_kw, most_kw = np.zeros(self._hours), alone.headroom_kw
        capacity_kw, last = battery.plan(self._sample, self._blocks, least_kw, most_kw), {}
        for round_ in count(1):
            if not (bid := capacity_kw > 0).any():
                break
            last = self._rehearse(Bids(alone.baseline_kw, capacity_kw), rehearsals, progress)
            poor = bid & ~(1 - last["score"] <= (1 - _SPARED) * (1 - pass_mark(self._case))).all(axis=0)
            self._poor |= poor
            too_much = poor & (last["saturated_share"].max(axis=0) > keys.max_saturation)
            too_much |= bid & (
                last["overload_kwh"].mean(axis=0) > _OVERLOAD * np.abs(self._case.limits.kw).sum()
            )
            over = {
                name: last[name].mean(axis=0) - budget
                for name, budget in (
                    ("saturated_share", keys.max_saturation),
                    ("switches_per_h", keys.max_switches_per_h),
                )
            }
            # One hour's excess may be its signal's doing, so a budget is judged on all hours together.
            spent = [each > 0 for each in over.values() if each[bid].mean() > 0]
            kept_kw = capacity_kw * ~self._whole_blocks(np.any([poor, too_much, *spent], axis=0))
            settled = not spent and not too_much.any()
            if round_ == _ROUNDS or (settled and round_ > 1):
                return kept_kw, last
            battery = battery.fitted(rehearsals)
            # A small bid is lost in the noise, so one that scored poorly without strain must grow, or go.
            least_kw = np.where(poor & ~too_much, _WORTH_A_ROUND * capacity_kw, least_kw)
            most_kw = np.where(too_much, _CUT * capacity_kw, most_kw)
            if spent and round_ > 1:  # the fitted battery has been too hopeful
                most_kw = np.where(bid, np.minimum(most_kw, 0.9 * capacity_kw), most_kw)
            capacity_kw = battery.plan(self._sample, self._blocks, least_kw, most_kw)
            if settled and 0.97 * kept_kw.sum() <= capacity_kw.sum() <= _WORTH_A_ROUND * kept_kw.sum():
                return kept_kw, last
        return capacity_kw, last

    def _rehearse(self, bids: Bids, rehearsals: list[Rehearsal], progress: Progress) -> dict[str, Floats]:
        steps, runs = self._scenario.steps, []
        self._expected = max(self._expected, self._done + self._repeats * steps)
        lasts_h = np.minimum(self._scenario.duration_s / 3600 - np.arange(self._hours), 1)
        for _ in range(self._repeats):
            case, first = (
                self._rehearsed_case(len(self._runs)),
                int(0.382 * len(self._runs) * len(self._sample)),
            )
            signal = (-1) ** len(self._runs) * np.resize(np.roll(self._sample, -first), steps)
            inputs = replace(case.inputs, market=replace(case.inputs.market, bids=bids))
            summary = simulate(
                replace(case, inputs=inputs, signal=signal),
                lambda done, _: progress(self._done + done, self._expected),
            ).summary
            self._done += steps
            self._runs.append(summary)
            names = ("score", "saturated_share", "switches_per_load", "overload_kwh")
            run = {name: np.array([hour[name] for hour in summary["hours"]], dtype=float) for name in names}
            runs.append(run | {"switches_per_h": run["switches_per_load"] / lasts_h})
            rehearsals.append(
                Rehearsal(signal, bids.capacity_kw, run["saturated_share"], runs[-1]["switches_per_h"])
            )
        return {name: np.array([run[name] for run in runs]) for name in runs[0]}

    def _rehearsed_case(self, number: int) -> Case:
        seed = (self._scenario.seed + _OTHER_SEEDS + number) % 2**63
        return build_case(self._scenario.model_copy(update={"seed": seed}), self._inputs)

    def _hours_by_block(self) -> list[Ints]:
        times, block_h = (
            self._inputs.market.start.at(3600 * np.arange(self._hours + 1)),
            self._case.product.block_h,
        )
        if times[0].minute or times[0].second:
            self._notes.append(
                f"The bids start at {times[0]:%H:%M}, but the market's hours start on the hour."
            )
        if times[0].hour % block_h or times[-1].hour % block_h:
            self._notes.append(
                f"The market trades blocks of {block_h} hours from midnight, and the first or last "
                "is cut short "
                "here. Change the start, or duration_s."
            )
        begins = np.flatnonzero(np.diff(times.hour[:-1] // block_h) | (block_h == 1)) + 1
        return np.split(np.arange(self._hours), begins)

    def _whole_blocks(self, hours: Any) -> Any:
        return np.concatenate([np.full(len(block), hours[block].any()) for block in self._blocks])

    def _rows(
        self, alone: LeftAlone, capacity_kw: Floats, last: Mapping[str, Floats]
    ) -> list[dict[str, Any]]:
        rows = []
        for hour, start in enumerate(self._inputs.market.start.hour_labels(self._hours)):
            bid_kw, own = float(capacity_kw[hour]), float(alone.switches[hour])
            score, saturated, switches = (
                float(last[name][:, hour].mean()) if bid_kw else unbid
                for name, unbid in (("score", None), ("saturated_share", 0.0), ("switches_per_h", own))
            )
            rows.append(
                {
                    "start": start,
                    "baseline_kw": float(alone.baseline_kw[hour]),
                    "capacity_kw": bid_kw,
                    "score": score,
                    "earnings": earnings_of(self._case, hour, bid_kw, score, self._scenario.duration_s),
                    "headroom_kw": float(alone.headroom_kw[hour]),
                    "saturated_share": saturated,
                    "switches_per_load": switches,
                    "extra_switches_per_load": (switches or 0.0) - own,
                }
            )
        return rows

    def _warnings(self, alone: LeftAlone, hours: Sequence[Mapping[str, Any]]) -> list[str]:
        case, empty = self._case, np.array([not hour["capacity_kw"] for hour in hours])
        found = size_warnings(case.product, hours) + fallback_warnings(run["solves"] for run in self._runs)
        limited = "the limits on transformers leave no room" + (
            "" if self._scenario.controller.chosen.heeds_limits else ". The controller zones would find more"
        )
        causes = {
            limited: (alone.up_kw == 0) & (alone.down_kw > 0) & bool(len(case.limits)),
            "the weather leaves almost no load free to move": alone.headroom_kw
            < 2 * case.table.rated_kw.mean(),
            "the thermostats alone use up bid.max_switches_per_h": alone.switches
            > self._scenario.bid.max_switches_per_h,
            f"no bid within the budgets was sure of a score of {pass_mark(case):g}. A larger fleet follows "
            "more closely": self._whole_blocks(self._poor),
            "the homes must rest, or a bid would break the budgets in [bid]": empty,
        }
        for cause, applies in causes.items():
            if count_ := int((empty & applies).sum()):
                found.append(f"{count_} of {len(hours)} hours have no bid, because {cause}.")
            empty = empty & ~applies
        keys = self._scenario.bid
        for key, what, budget, form in (
            ("switches_per_load", "switches per load", keys.max_switches_per_h, ".3g"),
            ("saturated_share", "of steps saturated", keys.max_saturation, ".1%"),
        ):
            if over := [hour[key] for hour in hours if hour["capacity_kw"] and hour[key] > budget]:
                found.append(
                    f"In {len(over)} of the hours bid, expect up to {max(over):{form}} {what}. The budget of "
                    f"{budget:{form}} holds only for the mean of those hours."
                )
        return found


def _for_rehearsal(scenario: Scenario) -> Scenario:
    """Nobody knows in advance when an outage will come."""
    changed: dict[str, Any] = {
        "comms": scenario.comms.model_copy(update={"outage_for_s": 0.0, "silent_substations": 0})
    }
    stand_in = vars(scenario.estimator.chosen).get("stand_in")  # which a subclass does not inherit
    if scenario.bid.stand_in and stand_in:
        keys = scenario.estimator.model_dump() | {"kind": stand_in}
        changed["estimator"] = type(scenario.estimator).model_validate(keys)
    return scenario.model_copy(update=changed)
