"""The offsets of the senders' clocks.

A message that arrives long after its own time may come from a slow clock, or may just have been held up. The
loads' relay changes tell which: at their true times they meet steps in the meters' readings, and in the power
that the broadcasts asked for. So the times are corrected only if that makes them fit clearly better.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.series import mean

MOST_OFFSET_S = 120.0
# Judgements, fitted to no data.
_EVIDENCE = 4.0  # standard errors by which other times must fit better
_SWITCHES = (30, 5000)  # the fewest new ones that are worth a test, and the most that are kept
_KEPT_S = 3600.0
_OUTLIER = 4.0  # standard deviations of a change in power
_JITTER = 0.75  # of a step, by which an offset must change to be changed


class Senders:
    """The loads, or the meters.

    Attributes:
        delay_s: What all their messages take to arrive, or None while their own times are believed.
        slow_s: How slow each one's clock is taken to be.
    """

    def __init__(self, count: int, step_s: float, ahead_s: float) -> None:
        self._step_s = step_s
        self._ahead_s = ahead_s
        self._latest_s = np.full(count, -np.inf)  # the latest time in each one's messages since the last step
        self._ages_s = np.full((2, count), np.nan)  # of that time on arrival, the last two times
        self.delay_s: float | None = None
        self.slow_s = np.zeros(count)

    @property
    def age_s(self) -> Floats:
        """The lesser, since a message can be held up but never hurried."""
        return np.fmin(*self._ages_s)

    def heard(self, sender: int, time_s: float) -> None:
        self._latest_s[sender] = max(self._latest_s[sender], time_s)

    def step(self, time_s: float) -> None:
        age_s = time_s - self._latest_s
        heard = np.flatnonzero(np.isfinite(age_s) & (age_s >= -MOST_OFFSET_S))
        self._ages_s[:, heard] = self._ages_s[1, heard], age_s[heard]
        self._latest_s[:] = -np.inf
        self.use(self.delay_s)

    def offsets_s(self, delay_s: float | None, age_s: Floats, senders: Ints | slice = slice(None)) -> Floats:
        """Were `delay_s` right. A clock that has twice been ahead of ours is fast in any case."""
        if delay_s is None:
            return np.where(self._ages_s[:, senders].max(axis=0) < -self._ahead_s, age_s, 0.0)
        return np.where(np.abs(age_s - delay_s) <= MOST_OFFSET_S, age_s - delay_s, 0.0)

    def use(self, delay_s: float | None) -> None:
        self.delay_s = delay_s
        found_s = self.offsets_s(delay_s, self.age_s)
        self.slow_s = np.where(np.abs(found_s - self.slow_s) > _JITTER * self._step_s, found_s, self.slow_s)

    def may_be_wrong(self) -> bool:
        return self.delay_s is not None or bool((np.abs(self.age_s) > 1.5 * self._step_s).any())


class Powers(NamedTuple):
    """The latest steps, of which the last is at `time_s`. Each row is of the interval that ended then."""

    time_s: float
    readings_kw: Floats  # by the meters' offsets as they now are
    expected_kw: Floats


class SenderClocks:
    def __init__(self, fleet: Fleet, step_s: float, ahead_s: float) -> None:
        """A time up to `ahead_s` in the future is no fault."""
        self._fleet = fleet
        self._step_s = step_s
        self.loads = Senders(len(fleet), step_s, ahead_s)
        self.meters = Senders(len(fleet.substations), step_s, ahead_s)
        self._last_on = np.full(len(fleet), np.nan)
        self._switches = np.zeros((0, 4))  # each one's own time, its load, ±1, and its message's age
        self._untested = 0

    def note_switches(self, rows: Floats, time_s: float) -> bool:
        """Take loads' rows in order of time. Returns whether `test` is due."""
        if not (self.loads.may_be_wrong() or self.meters.may_be_wrong()):
            self._last_on[rows[:, 1].astype(np.int64)] = rows[:, 2]
            return False
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        load = rows[:, 1].astype(np.int64)
        is_first = np.diff(load, prepend=-1) != 0
        change = rows[:, 2] - np.where(is_first, self._last_on[load], np.roll(rows[:, 2], 1))
        self._last_on[load] = rows[:, 2]
        # A sample does not say when the change that it shows took place.
        is_switch = (np.abs(change) == 1) & np.isnan(rows[:, 3])
        new = np.column_stack([rows[:, 0], load, change, self.loads.age_s[load]])[is_switch]
        switches = np.vstack([self._switches, new[np.argsort(new[:, 0], kind="stable")]])
        self._switches = switches[switches[:, 0] > time_s - _KEPT_S][-_SWITCHES[1] :]
        self._untested += len(new)
        return self._untested >= _SWITCHES[0]

    def test(self, powers: Powers) -> None:
        """Choose between the senders' own times and those of their arrival, for loads and for meters."""
        self._untested = 0
        if len(self._switches) < _SWITCHES[0]:
            return
        reach = int(MOST_OFFSET_S / self._step_s)
        usual = round(float(np.nanmedian(self.loads.age_s)) / self._step_s)
        delays_s = [self._step_s * steps for steps in range(max(usual - reach, 0), usual + reach + 1)]
        changes = _weighed_changes(np.column_stack([powers.readings_kw, powers.expected_kw]))
        choices = list(product([None, *delays_s], [None, 0.0]))
        fits = np.array([self._fits(changes, powers.time_s, *choice) for choice in choices])
        totals = fits.sum(axis=1)
        best = int(np.argmax(totals >= totals.max() - 1e-9))  # which prefers the senders' own times
        gain = fits[best] - self._fits(changes, powers.time_s, self.loads.delay_s, self.meters.delay_s)
        is_as_good = choices[best] == (None, None) and gain.sum() >= 0
        if is_as_good or gain.sum() > _EVIDENCE * np.sqrt(np.sum(gain**2)):
            self.loads.use(choices[best][0])
            self.meters.use(choices[best][1])

    def _fits(
        self, changes: Floats, time_s: float, load_delay_s: float | None, meter_delay_s: float | None
    ) -> Floats:
        """About the log likelihood that each relay change gains by being where these delays put it."""
        own_s, _, sign, age_s = self._switches.T
        load = self._switches[:, 1].astype(np.int64)
        meter = self._fleet.substation_index[load]
        true_s = own_s + self.loads.offsets_s(load_delay_s, age_s, load)
        moved_s = self.meters.offsets_s(meter_delay_s, self.meters.age_s) - self.meters.slow_s

        def change_after(when_s: Floats, column: Ints | int) -> Floats:
            row = len(changes) + np.floor((when_s - time_s) / self._step_s + 0.5).astype(np.int64)
            return changes[row.clip(0, len(changes) - 1), column] * (row >= 0) * (row < len(changes))

        both = change_after(true_s - moved_s[meter], meter) + change_after(true_s, -1)
        return sign * self._fleet.rated_kw[load] * both


def _weighed_changes(power_kw: Floats) -> Floats:
    """From each row to the next, over the variance of such changes. Where one is missing, it is 0."""
    change_kw = np.diff(power_kw, axis=0)
    variance = mean(change_kw**2) + 1e-9
    widest_kw = _OUTLIER * np.sqrt(variance)
    return np.nan_to_num(change_kw).clip(-widest_kw, widest_kw) / variance
