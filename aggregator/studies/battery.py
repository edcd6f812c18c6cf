"""The fleet as a battery (Hao et al.), which tries thousands of bids and signals in the time of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.simulation.case import Case
from aggregator.studies.left_alone import LeftAlone

_FULL = 0.85  # of the store: a broadcast leaves the rest of each dead-band open
_SPENT, _WORST_HOUR = 0.6, 1.5  # times the budget on saturation: for a stretch, and for any hour of it
_AHEAD_H = 12
_TRIED = np.linspace(0, 1, 41)  # shares of the most that could be bid
_SAMPLES = 16  # places in the signal at which a day may begin, each with either sign
_STORES, _REACHES = (0.85, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1), (1.0, 0.9, 0.8, 0.65, 0.5)


class Rehearsal(NamedTuple):
    """A closed-loop run. The signal is by step, and the rest by hour."""

    signal: Floats
    capacity_kw: Floats
    saturated: Floats
    switches: Floats


class _State(NamedTuple):
    charge: Any  # from −1 to 1
    power_kw: Any  # above the baseline
    locked_on_kw: Any
    locked_off_kw: Any


@dataclass(frozen=True)
class Battery:
    """`store`, `reach` and `wear` are factors on its energy, its headroom and its switching."""

    case: Case
    alone: LeftAlone
    store: Any = 0.85  # loads never fill alike, so some are full when the fleet is not
    reach: Any = 1.0
    wear: float = 1.0

    def plan(self, sample: Floats, blocks: Sequence[Ints], least_kw: Floats, most_kw: Floats) -> Floats:
        """Each hour's bid within the budgets, on signals like this `sample` or its opposite.

        A signal that leans one way fills or drains the store, and only a rest restores it. So bids come in
        stretches at one level, each as long as gives the most for its own time and that of the rest after it.
        """
        if endurance_h := self.case.product.endurance_s / 3600:
            most_kw = np.minimum(most_kw, _FULL * self.store * self.alone.store_kwh / endurance_h)
        bounds_kw = np.array([(least_kw[block].max(), most_kw[block].min()) for block in blocks])
        state, capacity_kw, first = _State(*np.zeros((4, 2 * _SAMPLES, 1))), np.zeros(len(most_kw)), 0
        while first < len(blocks):
            ahead = slice(first, first + max(_AHEAD_H // self.case.product.block_h, 1))
            rest_kw = bounds_kw[ahead.stop, 1] if ahead.stop < len(blocks) else 0.0
            stretch_kw = self._stretch(sample, blocks[ahead], bounds_kw[ahead], rest_kw, state)
            if len(stretch_kw) < len(blocks[ahead]):
                stretch_kw = [*stretch_kw, 0.0]
            elif ahead.stop < len(blocks):  # no rest is in sight yet
                stretch_kw = stretch_kw[: len(stretch_kw) // 2 or 1]
            for block, bid_kw in zip(blocks[first:], stretch_kw, strict=False):
                capacity_kw[block] = bid_kw
                for hour in block:
                    state = self._follow(hour, self._signals(sample, hour), np.array([bid_kw]), state)[0]
            first += len(stretch_kw)
        return capacity_kw

    def _stretch(
        self, sample: Floats, blocks: Sequence[Ints], bounds_kw: Floats, rest_kw: float, state: _State
    ) -> list[float]:
        """The bids for the first few of these blocks. There are none if a rest should come first.

        `rest_kw` is what a rest after the last of them would forgo.
        """
        keys, (least_kw, most_kw) = self.case.scenario.bid, bounds_kw.T[..., None]
        tried_kw = np.minimum(most_kw.max() * _TRIED, most_kw)
        tried_kw *= tried_kw >= least_kw
        worth = np.cumsum([*[*map(len, blocks)] * most_kw[:, 0], len(blocks[-1]) * rest_kw])
        fits, spent, bid_h, offered = np.ones(len(_TRIED), dtype=bool), 0.0, 0, 0.0
        best, best_share = [], 0.0
        for place, block in enumerate(blocks):
            bid = tried_kw[place] > 0
            for hour in block:
                state, saturated, switches = self._follow(
                    hour, self._signals(sample, hour), tried_kw[place], state
                )
                spent, bid_h, offered = spent + saturated.mean(axis=0), bid_h + bid, offered + tried_kw[place]
                fits &= saturated.mean(axis=0) <= _WORST_HOUR * keys.max_saturation
                fits &= ~bid | ((switches <= keys.max_switches_per_h).mean(axis=0) >= keys.confidence)
            value = np.where(fits & (spent <= keys.max_saturation * _SPENT * bid_h), offered, 0.0)
            if (share := value.max() / max(worth[place + 1], 1e-9)) > best_share:
                best, best_share = tried_kw[: place + 1, value.argmax()].tolist(), share
        return best

    def _signals(self, sample: Floats, hour: int) -> Floats:
        """(steps, samples, 1)."""
        signals = sample[
            (self._steps[hour][:, None] + np.arange(_SAMPLES) * len(sample) // _SAMPLES) % len(sample)
        ]
        return np.asarray(np.c_[signals, -signals][..., None])

    def fitted(self, rehearsals: Sequence[Rehearsal]) -> "Battery":
        """With the factors under which it would have saturated and switched most like these runs."""
        store, reach = np.array(list(product(_STORES, _REACHES))).T
        trial, state, found = (
            replace(self, store=store, reach=reach, wear=1.0),
            _State(0.0, 0.0, 0.0, 0.0),
            [],
        )
        signal, capacity_kw, *seen = (np.array(each).T[..., None] for each in zip(*rehearsals, strict=True))
        for hour, steps in enumerate(self._steps):
            state, *outcome = trial._follow(hour, signal[steps], capacity_kw[hour], state)  # noqa: SLF001
            found.append(outcome)
        bid = capacity_kw[..., 0] > 0
        saturated, switches = np.moveaxis(np.array(found), 1, 0)[:, bid]
        wear = seen[1][bid].sum() / switches.sum(axis=0)
        misses = saturated - seen[0][bid]
        cost = np.mean(misses**2, axis=0) + 4 * misses.mean(axis=0) ** 2  # the total matters most
        cost += 0.05 * np.mean(np.log(wear * switches / np.maximum(seen[1][bid], 0.01)) ** 2, axis=0)
        best = int(cost.argmin())
        return replace(self, store=store[best], reach=reach[best], wear=float(wear[best]))

    @cached_property
    def _steps(self) -> list[Ints]:
        """Those of each hour."""
        steps = np.arange(self.case.scenario.steps)
        return np.split(steps, np.flatnonzero(np.diff(self.case.scenario.hour_of(steps))) + 1)

    def _follow(
        self, hour: int, signal: Floats, capacity_kw: Floats, state: _State
    ) -> tuple[_State, Floats, Floats]:
        """The state after an hour, the share of it that saturated, and a mean load's switches in it."""
        alone, fleet, step_s = self.alone, self.case.table, self.case.scenario.step_s
        up_kw, down_kw = self.reach * alone.up_kw[hour], self.reach * alone.down_kw[hour]
        per_kw = step_s / 3600 / np.maximum(self.store * alone.store_kwh[hour], 1e-6)  # charge in a step
        kept = max(1 - alone.leak_kw[hour] * step_s / 3600 / max(alone.store_kwh[hour], 1e-6), 0)
        stays_on, stays_off = (
            max(1 - step_s / max(each.mean(), step_s), 0) for each in (fleet.min_on_s, fleet.min_off_s)
        )
        load_kw, (charge, power_kw, on_kw, off_kw) = float(fleet.rated_kw.mean()), state
        saturated = moved_kw = crowded = 0.0
        for asked in signal:
            wanted_kw, charge = -capacity_kw * asked, kept * charge
            lowest_kw = np.maximum(np.minimum(on_kw - down_kw, power_kw), (-_FULL - charge) / per_kw)
            highest_kw = np.minimum(np.maximum(up_kw - off_kw, power_kw), (_FULL - charge) / per_kw)
            change_kw = np.minimum(np.maximum(wanted_kw, lowest_kw), highest_kw) - power_kw
            power_kw, rise_kw = power_kw + change_kw, np.maximum(change_kw, 0)
            charge, on_kw, off_kw = (
                charge + per_kw * power_kw,
                stays_on * (on_kw + rise_kw),
                stays_off * (off_kw + rise_kw - change_kw),
            )
            saturated = saturated + (np.abs(wanted_kw - power_kw) > load_kw / 2)
            moved_kw, crowded = (
                moved_kw + np.abs(change_kw),
                crowded + 1 / (1 - np.minimum(np.abs(charge), _FULL)),
            )
        # Off the middle, loads share a narrower band and cycle faster. Those that are moved need not cycle.
        own = alone.switches[hour] * crowded / len(signal)
        switches = self.wear * np.hypot(moved_kw / load_kw / len(fleet) * 3600 / (len(signal) * step_s), own)
        # Left alone, loads that were bunched swing across their dead-bands, and drift apart as they do.
        swing = np.cos(np.pi * alone.switches[hour]) * np.exp(-alone.switches[hour])
        charge = np.where(capacity_kw > 0, charge, charge * swing)
        return _State(charge, power_kw, on_kw, off_kw), np.asarray(saturated / len(signal)), switches


def with_bias(sample: Floats, bias: float) -> Floats:
    """The same signal, moved within its range until its mean is at least this share of its RMS from 0."""
    wanted, sign = bias * np.sqrt(np.mean(sample**2)), 1 if sample.mean() > 0 else -1
    moved, most = sign * sample, max(np.abs(sample).max(), 1.0)
    for _ in range(10):  # clipping takes back some of each move
        moved = np.minimum(moved + max(wanted - moved.mean(), 0), most)
    return np.asarray(sign * moved)
