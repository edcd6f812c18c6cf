"""From the fleet's outlook and the market's rules to the numbers of the plan's MILP."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.kind import call
from aggregator.markets import Product
from aggregator.markets.interface import Terms
from aggregator.planning.batteries import GROUPS
from aggregator.planning.forecast import Forecast
from aggregator.planning.outlook import Outlook
from aggregator.planning.rests import rests_for
from aggregator.planning.sample import Sample
from aggregator.planning.settings import BidKeys, PlannerKeys
from formulations.milp import Milp
from formulations.plan.model import pose_plan
from formulations.plan.problem import SHED, Batteries, Bounds, Prices, Reserve

# From the tuning runs.
_MIN_BAND = 0.15  # which a broadcast leaves open, as the controllers do by default
_IN_HAND = 1 - 2 * _MIN_BAND  # of a range: beyond that, a load that has started cannot be stopped
_USABLE = 0.8  # of the room for energy, since loads never fill alike
_CROWDING = 1.3  # how much faster loads cycle while they follow a signal
_WEAR = 1.12  # switches for each one that the signal's mileage asks for
_SPARED = (0.4, 0.1)  # of the score that may be lost, since a block may be worse. The second is for a pool.
_EDGE_C = 0.1  # of a customer's allowance, which is kept for overshoots
_WANDER_C2_PER_H = 0.01  # the variance by which a home departs from its model
_FOR_POWER = 0.75  # of the budget on saturation. The side with less room gets more of it.
_EVENT_REACH = 1.1  # times what is promised, since the loads of a group run out at different times
_EVENT_USABLE = 0.6  # of the room in hand, since a controller does not spare the loads that run out first
_NUDGE = 0.01  # of a usual price


@dataclass(frozen=True, eq=False)
class Rules:
    """What holds for every plan of a run. A product with no signal has no `sample`."""

    product: Product
    terms: Terms
    budgets: BidKeys
    keys: PlannerKeys
    sample: Sample | None
    most_share: float
    rolls: bool

    @property
    def pass_mark(self) -> float:
        return self.budgets.min_score or self.product.pass_mark


@dataclass(frozen=True, eq=False)
class Posing:
    """One plan's numbers.

    Attributes:
        promised_kw: (periods, sides): the bids that can no longer change, and NaN for the others.
        share: The comfort share now.
        earlier_peak_kw: The peak that the fleet would have had so far today, if left alone.
        is_pooled: Whether smaller bids may be made than the market and the usual margin on the score allow.
    """

    rules: Rules
    forecast: Forecast
    outlook: Outlook
    promised_kw: Floats
    share: float = 0.0
    earlier_peak_kw: float = 0.0
    is_pooled: bool = False

    def milp(self, periods: int = 0) -> Milp:
        """With empty periods up to this many, so that one compiled model serves a shrinking horizon."""
        reserve = replace(self.reserve, rest_kwh=self.reserve.rest_kwh * self.rests)
        parts: list[Any] = [self._batteries, reserve, self.bounds, self._prices]
        if (more := periods - len(self.forecast)) > 0:
            parts = [_padded(part, more) for part in parts]
        return pose_plan(*parts)

    @cached_property
    def called(self) -> Bools | None:
        return call(self.rules.product, "called", self.forecast.middle_s)  # type: ignore[no-any-return]

    @cached_property
    def peak_kw(self) -> float:
        ratio = self.rules.keys.peak_ratio or self.rules.product.peak_ratio or np.inf
        return ratio * max(float(self.outlook.left_alone_kw.max()), self.earlier_peak_kw, 1e-9)

    @cached_property
    def reserve(self) -> Reserve:
        outlook, sample, count = self.outlook, self.rules.sample, len(self.forecast)
        batteries = self._batteries
        if sample is None:
            none = np.zeros(count)
            unbounded = np.column_stack([batteries.room_kw[..., SHED].sum(axis=0), none])
            reach = np.full((count, 2), _EVENT_REACH)
            return Reserve(
                np.ones(2),
                reach,
                np.zeros(GROUPS),
                none,
                none,
                np.zeros((GROUPS, count)),
                none,
                batteries.room_kw,
                unbounded,
            )
        hours = self.forecast.duration_s / 3600
        # A later plan must be able to move the baseline against the signal's drift.
        is_open = (
            self.rules.rolls
            & (self.forecast.block != self.forecast.block[0])
            & np.isnan(self.promised_kw[:, 0])
        )
        room_kw = batteries.room_kw.sum(axis=0) + 1e-9
        budget = (
            self.rules.budgets.max_saturation
            * _FOR_POWER
            * room_kw[:, ::-1]
            / room_kw.sum(axis=1, keepdims=True)
        )
        reach = (
            np.column_stack([*map(sample.reach, outlook.lockout_s, budget.T)])
            + (sample.drift * is_open)[:, None]
        )
        is_planned_anew = self.rules.rolls & (np.diff(self.forecast.block, prepend=-1) != 0)
        size_kwh = batteries.room_kwh.sum(axis=2) + 1e-9
        drift_kept = np.average(
            batteries.kept.sum(axis=2) @ [outlook.first_share, 1 - outlook.first_share],
            axis=0,
            weights=size_kwh,
        )
        # Loads that a schedule or the weather takes out of reach take their part of the drift with them.
        whole_kwh = size_kwh.sum(axis=0)
        drift_kept *= np.minimum(whole_kwh / np.append(whole_kwh[0], whole_kwh[:-1]), 1)
        narrow_kw, wide_kw = (
            self._switching_kw(sample, share) / _travelled(reach) for share in (0, self.most_share)
        )
        return Reserve(
            mean=np.full(2, sample.mean),
            reach=reach,
            swing_h=np.array([*map(sample.swing_h, outlook.leak_per_h)]),
            drift_h=sample.drift * hours,
            drift_kept=drift_kept * ~is_planned_anew,
            drift_share=outlook.first_share * size_kwh / whole_kwh,
            rest_kwh=whole_kwh / 2 / _USABLE * np.minimum(outlook.switches[:, 0] * hours, 1),
            free_kw=np.maximum(batteries.room_kw - outlook.locked_kw, 0),
            switching_kw=np.column_stack(
                [narrow_kw, (wide_kw - narrow_kw) / np.maximum(self._model_share, 1e-9)]
            ),
        )

    @cached_property
    def least_kw(self) -> Floats:
        """The smallest bid that the market takes, and that tracking errors would not drown."""
        rules, error_kw = self.rules, self.outlook.error_kw
        wanted = 1 - (1 - _SPARED[self.is_pooled]) * (1 - rules.pass_mark)
        drowned_kw = rules.sample.least_kw(wanted, error_kw) if rules.sample else 0 * error_kw
        return np.maximum(drowned_kw, 0 if self.is_pooled else rules.terms.minimum_kw)

    @cached_property
    def rests(self) -> Bools:
        if self.rules.rolls or not self.rules.sample:
            return np.zeros(len(self.forecast), dtype=bool)
        batteries, reserve = self._batteries, self.reserve
        room_kwh, comfort_kwh = (
            each.sum(axis=0).mean(axis=1) for each in (batteries.room_kwh, batteries.comfort_kwh)
        )
        most_kw = np.minimum(
            reserve.free_kw.sum(axis=0) / reserve.reach, reserve.switching_kw.sum(axis=1, keepdims=True)
        ).min(axis=1)
        rooms_kwh = np.array([room_kwh, room_kwh + self.most_share * comfort_kwh])
        return rests_for(
            reserve,
            np.maximum(self._prices.capacity.sum(axis=1), 0),
            most_kw * (most_kw >= self.least_kw),
            rooms_kwh,
            self.forecast.block,
        )

    @cached_property
    def bounds(self) -> Bounds:
        outlook, rules, reserve = self.outlook, self.rules, self.reserve
        direction = rules.terms.direction if rules.sample else "shed"
        offered = (
            np.array([direction != "add", direction != "shed"])
            & (~self.rests if self.called is None else self.called)[:, None]
        )
        most_kw = np.minimum(reserve.free_kw.sum(axis=(0, 2)), 2 * reserve.switching_kw.sum(axis=1))
        most_kw = (
            (most_kw / 2 if direction == "both" else most_kw)[:, None]
            / np.minimum(reserve.reach, 1)
            * offered
        )
        is_promised = ~np.isnan(self.promised_kw)
        # An event sheds the same share throughout, and a reserve holds the same power through its block.
        if self.called is None:
            is_tied, size = np.diff(self.forecast.block, prepend=-1) == 0, np.ones(len(self.forecast))
        else:
            is_tied, size = (
                self.called & np.append(False, self.called[:-1]),
                outlook.left_alone_kw / max(outlook.left_alone_kw.max(), 1e-9),
            )
        is_tied = is_tied[:, None] & ~is_promised & ~np.roll(is_promised, 1, axis=0)
        ceiling_kw = np.minimum(outlook.limit_kw, self.peak_kw - outlook.left_alone_kw)
        narrowing = (
            outlook.drift_c_per_h * self.forecast.duration_s / 3600 / max(outlook.allowance_c.max(), 1e-3)
        )
        least_share = np.clip(self.share - np.cumsum(narrowing), 0, self.most_share)
        return Bounds(
            least_kw=np.where(is_promised, 0, self.least_kw[:, None] * offered),
            most_kw=np.where(is_promised, self.promised_kw * offered, most_kw),
            symmetric=float(direction == "both"),
            tie=is_tied[..., None] * np.column_stack([np.roll(size, 1), size])[:, None],
            pinned=np.zeros(len(size)) if self.called is None else 1.0 * self.called,
            ceiling_kw=ceiling_kw,
            rests=1.0 * self.rests,
            most_share=np.clip(self._safe_share, least_share, self._model_share) * ~self.rests,
            first_share=float(least_share[0]),
            narrowing=narrowing,
        )

    @property
    def most_share(self) -> float:
        allowance_c = self.outlook.allowance_c.max()
        return min(self.rules.most_share, max(1 - _EDGE_C / allowance_c, 0.5)) if allowance_c else 0.0

    @cached_property
    def _usable(self) -> Floats:
        """The share of its room that the fleet may fill. Near an edge, loads cycle fast."""
        band = self.outlook.switches[:, 1] / self.rules.budgets.max_switches_per_h
        usable = np.where(band < _MIN_BAND, 1, np.clip(1 - band, 0, 1))
        if self.rules.sample:
            return np.full_like(band, _USABLE)
        if self.rules.product.payment(1.0, {}):
            return np.minimum(usable, _IN_HAND)
        # A plan that is made once may ask for all. One that rolls would ask again and again for the rest.
        return np.minimum(usable, _USABLE) if self.rules.rolls else usable

    @property
    def _model_share(self) -> Floats:
        """Ranges are widest well before loads reach their edges, so the model's share runs on."""
        return self.most_share * np.maximum(self._usable / _IN_HAND, 1)

    @property
    def _safe_share(self) -> Floats:
        """An event holds homes at an edge for hours, and nothing but the weather brings an idle one back.

        A random walk passes this margin, against that drift, about once in 400 times.
        """
        outlook = self.outlook
        if self.called is None or not self.called.any():
            return np.full(len(self.forecast), np.inf)
        margin_c = 3 * _WANDER_C2_PER_H / np.maximum(outlook.return_c_per_h, 1e-9)
        safe = np.maximum(1 - margin_c / max(outlook.allowance_c.max(), 1e-9), 0)
        return np.where(self.called | (margin_c <= _EDGE_C), np.inf, safe)

    @cached_property
    def _batteries(self) -> Batteries:
        whole = self.outlook.batteries
        spared = np.ones((len(self.forecast), 2))
        if self.called is not None and not self.called[0]:  # an event that has begun may use its spare room
            spared[self.called, SHED] = _EVENT_USABLE
        room_kwh, comfort_kwh = (
            spared * self._usable[:, None] * whole.room_kwh,
            spared * _IN_HAND * whole.comfort_kwh,
        )
        return replace(whole, room_kwh=room_kwh, comfort_kwh=comfort_kwh)

    def switches(self, capacity_kw: Floats, share: Floats) -> Floats:
        """Of a mean load in an hour. Loads that the signal moves need not cycle by themselves."""
        sample, outlook = self.rules.sample, self.outlook
        if sample is None:
            return self._own_switches(share)
        moved_kw = _WEAR * sample.mileage_per_h * _travelled(self.reserve.reach) * capacity_kw
        own = np.where(capacity_kw > 0, _CROWDING, 1) * self._own_switches(share)
        return np.hypot(moved_kw / (outlook.startable_kw + outlook.stoppable_kw), own)

    def _own_switches(self, share: Floats | float) -> Floats:
        narrow, wide = np.maximum(self.outlook.switches.T, 1e-9)
        return np.asarray(1 / ((1 - share) / narrow + share / wide))

    def _switching_kw(self, sample: Sample, share: float) -> Floats:
        """The capacity at which `switches` meets its budget."""
        outlook, own = self.outlook, self._own_switches(share)
        left = np.sqrt(np.maximum(self.rules.budgets.max_switches_per_h**2 - (_CROWDING * own) ** 2, 0))
        # Loads that cannot be started come on no faster than their thermostats start them.
        moved_kw = outlook.startable_kw * left + outlook.stoppable_kw * np.minimum(left, own)
        return np.asarray(moved_kw / (_WEAR * sample.mileage_per_h))

    @cached_property
    def _prices(self) -> Prices:
        rules, tariff = self.rules, self.forecast.tariff
        hours = self.forecast.duration_s / 3600
        score = (1 + rules.pass_mark) / 2
        each_side = [
            [tariff.earnings(rules.product, t, score, *kwh) for kwh in np.eye(2)] for t in range(len(hours))
        ]
        capacity = np.array(each_side, dtype=float) * hours[:, None]
        energy = 0 * hours if tariff.energy_price is None else tariff.energy_price * hours / 1e3
        if np.isnan(capacity).any():  # with no prices, the most capacity is best
            capacity, energy = np.outer(hours, [0.02, 0.02]), 0 * hours
        usual = max(
            float(np.abs(capacity.sum(axis=1) * (self.called is None)).mean()),
            float(np.abs(energy).mean()),
            1e-6,
        )
        highest = max(
            float(np.abs(capacity.sum(axis=1) / hours).max()), float(np.abs(energy / hours).max()), 1e-6
        )
        capacity = np.where(
            np.isnan(self.promised_kw), capacity, highest * hours[:, None] * (1 if rules.sample else 2)
        )
        discomfort = (
            rules.keys.discomfort_price * self.outlook.allowance_c.mean() * self.outlook.loads * hours
        )
        return Prices(capacity, energy, discomfort, 20 * highest, _NUDGE * usual)


def _travelled(reach: Floats) -> Floats:
    """The share of the signal's mileage that a fleet with this reach follows."""
    return np.asarray(np.minimum(reach, 1).mean(axis=1))


def _padded(part: Any, more: int) -> Any:
    """With so many periods at the end, in which nothing can change and nothing is asked."""
    changed = {}
    for name in (field.name for field in fields(part) if field.name not in ("start_kwh", "mean", "swing_h")):
        if np.ndim(values := getattr(part, name)):
            axis = int(
                name in ("kept", "gained_h", "room_kw", "room_kwh", "comfort_kwh", "free_kw", "drift_share")
            )
            empty = np.zeros((*values.shape[:axis], more, *values.shape[axis + 1 :]))
            filling = {"kept": np.eye(2), "narrowing": 1, "room_kwh": 1e7}.get(name, 0)
            changed[name] = np.concatenate([values, empty + filling], axis)
    return replace(part, **changed)
