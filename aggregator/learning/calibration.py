"""What reports reveal after the fact: the process noise, missed broadcasts, and the true spread of power.

The memories and weights here are judgements, which were checked on the tuning runs and fitted to no data.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import kept_in_a_step, steps_in
from aggregator.core.state import Origins, Stateful
from aggregator.devices.thermostat import held_after, is_locked, next_mode
from aggregator.learning.rows import is_sure

INTERVAL_90 = 1.6449  # standard deviations either side
OUTLIER = 6.0  # standard deviations: the most that one glitch may count for
ENOUGH = 8  # values whose median can be trusted

# The rest come from the tuning runs.
_BLOCK_S = 450.0  # the forecast error that matters is that over half the time between reports
_MEMORY_BLOCKS = 300  # of all loads together. Few, so that errors from before any learning fade.
_MEMORY_RANGE_S = (600.0, 2700.0)
_FLEET_BLOCKS = 20  # that the fleet's level counts for, against a load's own blocks
_PRIOR_BLOCKS = 2  # that the given level counts for, against the fleet's
_LEAST_LEVEL = 0.01  # of the given variance

_WIDEST_SOC_ERROR = 0.1  # of a load that may show a missed broadcast
_MISSES_KEPT = (900.0, 0.97)  # the share of the counts that is left after so many seconds
_LOADS_PER_MISJUDGED = 200  # one in so many seems to miss a broadcast that it never had to follow

_WIDTH_MEMORY_S = 3600.0
_LEAST_WIDTH_MEMORY = 60  # steps, of which a tenth lie outside the interval
_WIDTH_PRIOR = 1 / 8  # of that memory: what the estimator's own word counts for
_WIDTH_RANGE = (0.5, 20.0)


class ProcessNoise(Stateful):
    """Each load's effective process noise: what explains its forecast errors, the model's faults included."""

    saved = {"sums": "_sums"}
    axes = {"sums": ("", "load")}

    def __init__(self, prior_c: Floats, step_s: float) -> None:
        self._prior_c = np.maximum(prior_c, 1e-5)
        self._block = steps_in(_BLOCK_S, step_s)
        least, most = np.divide(_MEMORY_RANGE_S, _BLOCK_S) * self._block
        self._memory = float(np.clip(self._block * _MEMORY_BLOCKS / len(prior_c), least, most))
        self._sums = np.zeros((2, len(prior_c)))  # of blocks, and of their variances over the prior's

    def update(self, residual_c: Floats, part: slice, own_variance: Floats | float) -> None:
        """Take how far the filters moved these loads from the model's forecast, of shape (steps, loads).

        The device's own random draws explain `own_variance` of that in each step.
        """
        prior_variance = self._prior_c[part] ** 2
        own = own_variance / prior_variance
        for block in np.array_split(residual_c, max(round(len(residual_c) / self._block), 1)):
            steps = len(block)
            total_c = block.sum(axis=0)
            seen = ~np.isnan(total_c)
            ratio = np.where(seen, total_c**2 / steps / prior_variance, 0.0)
            usual = max(self._level(), 2 * np.median(ratio[seen]) if seen.sum() >= ENOUGH else 0)
            ratio = np.minimum(ratio, OUTLIER**2 * (usual + own)) - own * seen
            kept = np.exp(-steps / self._memory * seen)
            self._sums[:, part] = self._sums[:, part] * kept + steps / self._block * np.array([seen, ratio])

    def learnt(self) -> Floats:
        """The fleet's level, moved a little by each load's own few blocks."""
        count, total = self._sums
        ratio = (np.maximum(total, 0) + _FLEET_BLOCKS * self._level()) / (count + _FLEET_BLOCKS)
        return self._prior_c * np.sqrt(ratio)

    def _level(self) -> float:
        count, total = self._sums.sum(axis=1)
        return float(max((total + _PRIOR_BLOCKS) / (count + _PRIOR_BLOCKS), _LEAST_LEVEL))


class MissRate(Stateful):
    """How often a load that should have followed a broadcast did not."""

    saved = {"sums": "_sums"}

    def __init__(self, loads: int, step_s: float) -> None:
        self._sums = np.zeros(2)  # of chances to follow one, and of misses
        self._assumed_hits = 2 + loads // _LOADS_PER_MISJUDGED
        self._kept = kept_in_a_step(_MISSES_KEPT[0], step_s, _MISSES_KEPT[1])

    def update(
        self, soc: Floats, on: Floats, band: Floats, soc_error: Floats, lockout: Ints, share: float
    ) -> None:
        """Take rows and bands from this `share` of the fleet. `soc_error` is how far each SOC may be out."""
        held: Ints = np.ones(soc.shape[1], dtype=np.int64)
        has_ignored = np.zeros(soc.shape[1], dtype=bool)
        counts = np.zeros(2)
        for k in range(1, len(soc)):
            low, high = band[k].T
            was_on = on[k - 1] > 0.5
            kept = on[k] == on[k - 1]
            error = soc_error[k - 1]
            if not np.isnan(low).any():
                inside = (soc[k - 1] > error) & (soc[k - 1] < 1 - error) & is_sure(on[k - 1]) & is_sure(on[k])
                free = inside & ~is_locked(was_on, held, lockout)
                surely_asked = free & (next_mode(soc[k - 1], was_on, low - error, high + error) != was_on)
                likely_asked = free & (next_mode(soc[k - 1], was_on, low, high) != was_on)
                # Only a first chance counts: a load that sat through a likely one is most often misjudged.
                chance = surely_asked & ~has_ignored & (error < _WIDEST_SOC_ERROR)
                counts += chance.sum(), (chance & kept).sum()
                has_ignored = (has_ignored | likely_asked) & kept
            held = held_after(held, kept)
        self._sums = self._kept ** (share * len(soc)) * self._sums + counts

    def learnt(self) -> float:
        chances, misses = self._sums
        return float(max(misses - 1, 0) / (chances + self._assumed_hits))  # one alone may be a misjudged SOC


class IntervalWidth(Stateful):
    """The `factor` on an estimator's deviation of power with which its 90% interval would have held."""

    saved = {"expected": "_expected", "ratios": "_ratios"}
    axes = {"expected": None}

    def __init__(self, length: int, step_s: float) -> None:
        self._memory = round(steps_in(_WIDTH_MEMORY_S, step_s, _LEAST_WIDTH_MEMORY))
        self._expected = np.full((length, 3), np.nan)  # a ring of each interval's number, mean and deviation
        self._ratios = np.full(self._memory, np.nan)  # of error to deviation, oldest first
        self.factor = 1.0

    def expect(self, interval: int, mean_kw: float, deviation_kw: float) -> None:
        self._expected[interval % len(self._expected)] = interval, mean_kw, deviation_kw

    def expected_kw(self, intervals: Ints) -> Floats:
        """The fleet's mean power as it was expected in these intervals, or NaN."""
        number, mean_kw, _ = self._expected[intervals % len(self._expected)].T
        return np.where(number == intervals, mean_kw, np.nan)

    def update(self, intervals: Ints, power_kw: Floats) -> None:
        """Take the power that a report shows, which is NaN unless every load's mode is known."""
        error_kw = power_kw - self.expected_kw(intervals)
        deviation_kw = self._expected[intervals % len(self._expected), 2]
        known = (deviation_kw > 0) & ~np.isnan(error_kw)
        ratios = np.abs(error_kw[known]) / deviation_kw[known]
        self._ratios = np.r_[self._ratios, ratios][-self._memory :]
        self._fit()

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self._fit()

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, origins)
        self._fit()

    def _fit(self) -> None:
        if len(ratios := self._ratios[~np.isnan(self._ratios)]):
            found = np.clip(np.quantile(ratios, 0.9) / INTERVAL_90, *_WIDTH_RANGE)
            self.factor = float(found ** (len(ratios) / (len(ratios) + _WIDTH_PRIOR * self._memory)))
