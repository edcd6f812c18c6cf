"""A thermostat's weekly schedule, from the temperatures at which its device ran and rested.

A set-point is at odds with a row if the device ran past one edge of the dead-band, or rested past the other.
The schedule is the sequence of set-points that is least at odds with the log, with a price on each change.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.schedules import Schedules

_SLOT_S = 900
_SLOTS = 96  # in a day
_WEEKS = (np.zeros(7, dtype=int), np.array([0, 0, 0, 0, 0, 1, 1]), np.arange(7))  # the days that are alike
_LEVELS = 250  # the most set-points that are tried
# Judgements, checked on synthetic homes of seeds from 100, and on one real heat pump.
_LEVEL_C = 0.1
_FAR_C = 1.5  # beyond which a row counts no more, so that an override does not become a habit
_SLACK_C = 0.3  # within which a row is explained
_CHANGE_C_H = 0.2  # the price of a change, for each day of evidence
_NEAR = 0.02  # the pull of the temperature itself, which settles a set-back that is never reached
_SAME_C = 0.45  # set-points that are nearer than this are one
_STEADY, _IRREGULAR = 0.02, 0.1  # shares of the time that a set-point leaves unexplained
_FEWEST_DAYS = 4

Verdict = Literal["constant", "weekly", "irregular", "unknown"]


@dataclass(frozen=True, eq=False)
class Habit:
    """`unexplained` is a share of the time, on days that were left out of the fit."""

    verdict: Verdict
    unexplained: float = np.nan
    week_c: Floats | None = None  # the set-point in each quarter-hour from Monday 00:00, if it is weekly

    def at(self, times: pd.DatetimeIndex) -> Floats | None:
        return None if self.week_c is None else self.week_c[_slots(times)]

    def schedules(self, name: str) -> Schedules | None:
        if self.week_c is None:
            return None
        begins = np.flatnonzero(self.week_c != np.roll(self.week_c, 1))
        return Schedules(np.full(len(begins), name, dtype=object), _SLOT_S * begins, self.week_c[begins])


def learn_habit(
    times: pd.DatetimeIndex, temperature_c: Floats, on: Floats, heating: bool, deadband_c: float
) -> Habit:
    """`times` are local, and `on` is the share of each row for which the device ran."""
    known = np.isfinite(temperature_c + on)
    times = times[known]
    day = np.asarray((times.normalize() - times.normalize().min()).days)
    if len(np.unique(day)) < _FEWEST_DAYS or not deadband_c > 0:
        return Habit("unknown")
    evidence = _Evidence(times, temperature_c[known], on[known], heating, deadband_c)
    halves = day % 2 == 0, day % 2 == 1  # a week is odd, so each weekday is in both
    constant = evidence.unexplained(np.full(7 * _SLOTS, evidence.best_constant()), day >= 0)
    if constant < _STEADY:
        return Habit("constant", constant)
    tried = [
        (sum(evidence.unexplained(evidence.fit(week, half), ~half) for half in halves) / 2, week)
        for week in _WEEKS
        if all(set(week[times.day_of_week[half]]) == set(week) for half in halves)
    ]
    least = min((share for share, _ in tried), default=constant)
    if least > constant / 2 or least > _IRREGULAR:
        if constant > _IRREGULAR:
            return Habit("irregular", min(least, constant))
        return Habit("constant", constant)
    share, week = next(each for each in tried if each[0] <= 1.1 * least + _STEADY / 4)  # the simplest
    week_c = evidence.levels_c[evidence.fit(week, day >= 0)].round(1)
    return Habit("weekly", share, week_c) if np.ptp(week_c) else Habit("constant", constant)


class _Evidence:
    """Set-points are positions in `levels_c`, and `rows` are masks."""

    def __init__(
        self, times: pd.DatetimeIndex, temperature_c: Floats, on: Floats, heating: bool, deadband_c: float
    ) -> None:
        low_c, high_c = np.quantile(temperature_c, [0.001, 0.999]).round(1)
        level_c = max(_LEVEL_C, (high_c - low_c) / _LEVELS)
        self.levels_c = low_c + level_c * np.arange(round((high_c - low_c) / level_c) + 1)
        self._level = np.round((temperature_c - low_c) / level_c).clip(0, len(self.levels_c) - 1).astype(int)
        self._slot = _slots(times)
        # Resting and running count alike, however rare one is.
        self._weights = np.array([each / max(2 * each.mean(), 0.02) for each in (1 - on, on)])
        # How far each temperature is past each set-point, in the direction that running moves it.
        past_c = (1 if heating else -1) * (self.levels_c[:, None] - self.levels_c)
        self._odds_c = np.clip(np.stack([-past_c, past_c]) - deadband_c / 2, 0, _FAR_C)  # if off, and if on
        self._costs = self._odds_c + _NEAR * np.minimum(np.abs(past_c), 2 * _FAR_C)

    def best_constant(self) -> int:
        return int(self._slot_costs(_WEEKS[0], self._slot >= 0).sum(axis=0).argmin())

    def fit(self, week: Ints, rows: np.ndarray) -> Ints:
        costs = self._slot_costs(week, rows)
        path = _cheapest_cycle(costs, _CHANGE_C_H * 3600 / _SLOT_S)
        used = np.unique(path)
        for alike in np.split(used, 1 + np.flatnonzero(np.diff(self.levels_c[used]) > _SAME_C)):
            slots = np.isin(path, alike)
            path[slots] = alike[0] + costs[slots, alike[0] : alike[-1] + 1].sum(axis=0).argmin()
        return path

    def unexplained(self, path: Ints, rows: np.ndarray) -> float:
        is_at_odds = self._odds_c[:, self._level, path[self._slot]] > _SLACK_C
        return float((self._weights * is_at_odds)[:, rows].sum() / self._weights[:, rows].sum())

    def _slot_costs(self, week: Ints, rows: np.ndarray) -> Floats:
        """(slots of a week, set-points): the mean over these rows, on all the days that are alike."""
        weekday, of_day = np.divmod(self._slot[rows], _SLOTS)
        counts = np.zeros((2, 7, _SLOTS, len(self.levels_c)))
        for mode, share in enumerate(self._weights[:, rows]):
            np.add.at(counts[mode], (week[weekday], of_day, self._level[rows]), share)
        totals = np.maximum(counts.sum(axis=(0, 3)), 0.1)
        costs = (counts @ self._costs[:, None]).sum(axis=0) / totals[..., None]
        return np.asarray(costs[week].reshape(7 * _SLOTS, -1))


def _slots(times: pd.DatetimeIndex) -> Ints:
    return np.asarray(_SLOTS * times.day_of_week + (3600 * times.hour + 60 * times.minute) // _SLOT_S)


def _cheapest_cycle(costs: Floats, change: float) -> Ints:
    """Viterbi's path, with a day of the weeks before and after so that its ends meet."""
    padded = np.concatenate([costs[-_SLOTS:], costs, costs[:_SLOTS]])
    totals = padded.copy()
    for k in range(1, len(padded)):
        totals[k] += np.minimum(totals[k - 1], totals[k - 1].min() + change)
    path = totals.argmin(axis=1)
    for k in reversed(range(len(padded) - 1)):
        if totals[k, path[k + 1]] <= totals[k, path[k]] + change:
            path[k] = path[k + 1]
    return np.asarray(path[_SLOTS:-_SLOTS])
