"""The quick check on the meters: each reading beside the power of a twin that reads no meters.

The twin only predicts, so a large gap may be its own fault. The next report tells.
"""

from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful

# From the tuning runs. A cumulative sum (Page's CUSUM) adds up how far each step is beyond an allowance.
# A shift is in the twin's standard deviations, and a square is over the gap's variance. Each pair is for one
# meter of several, and for the sum.
_SHIFT_ALLOWED = 1.1  # for one of n meters, times the fourth root of n
_MANY = 100  # meters, beyond which that grows no more
_SHIFT_LIMIT = (85.0, 48.0)
_SQUARE_ALLOWED = (12.0, 8.0)
_SQUARE_LIMIT = (100.0, 42.0)
_MOST_EXCESS = 3.0  # times the limit
_OUTLIER = 7.0  # standard deviations: the most that a step counts for, so that no lone spike is enough
_SUM_OUTLIER = 5.5
_FIRST_SCALE = 0.7  # the gap's variance, as a share of the modelled one
_FIRST_READINGS = 60  # that this counts for
_LEAST_SCALE = 0.3
_LEAST_TWIN_SHARE = 0.35  # of the variance, where white noise seems to explain more
_SHARED = 0.25  # of the power in doubt: what a model that is wrong for all loads alike may cost
_BUNCH = 20  # loads that control has lined up, so that the twin can be wrong about them all at once
_POWER_DRIFT = 0.025  # of the power
_MEMORY_WINDOWS = 8
# From a day of GridLAB-D's houses, whose twin is now and then out by a third.
_DISTRUST = 3.0  # times the variance, once the twin has accused a meter that a report then cleared
_DISTRUST_WINDOWS = 96
# Judgements, fitted to no data.
_FROZEN_CHANCE = 1e-8  # that a sound meter repeats itself so often
_LEAST_REPEATS = 3


class Twin(NamedTuple):
    """What the twin expects of each meter, in the interval just ended."""

    power_kw: Floats
    doubtful_kw: Floats  # the expected rating of the loads whose modes it has wrong
    noise_variance: Floats
    white_variance: Floats  # the part of that which averages out over a few steps


class StepCheck(Stateful):
    """Arrays have an entry for each meter, and those of the gaps a last one for their sum."""

    saved = {
        "last_kw": "_last_kw",
        "repeats": "_repeats",
        "twin_kw": "_twin_before_kw",
        "pairs": "_pairs",
        "excess": "_excess",
        "usual": "_usual",
        "pending": "_pending",
        "distrust": "_distrust",
    }
    axes = {
        **dict.fromkeys(("last_kw", "repeats", "twin_kw"), ("reading",)),
        "pairs": ("", "substation"),
        **dict.fromkeys(("excess", "usual", "pending", "distrust")),
    }

    def __init__(self, load_kw: Floats, loads: int, window: int) -> None:
        """`load_kw` is a typical rating at each meter, and `loads` is the size of the fleet."""
        meters = len(load_kw)
        self._load_kw = load_kw
        self._bunch_share = min(_BUNCH / loads, 1.0)
        self._memory = _MEMORY_WINDOWS * window
        # Three rows: for a shift up, a shift down, and the squared gap.
        which = np.append(np.full(meters, int(meters == 1)), 1)
        shift_allowed = _SHIFT_ALLOWED * np.where(which, 1, min(meters, _MANY) ** 0.25)
        self._allowed = np.array([shift_allowed, shift_allowed, np.take(_SQUARE_ALLOWED, which)])
        self._limit = np.array([_SHIFT_LIMIT, _SHIFT_LIMIT, _SQUARE_LIMIT])[:, which]
        self._last_kw = np.full(meters, np.nan)
        self._repeats = np.zeros(meters)  # of the last reading
        self._twin_before_kw = np.zeros(meters)  # when that first came
        # Counts of consecutive sound readings, and of equal ones among them.
        self._pairs: Floats = np.zeros((2, meters))
        self._excess: Floats = np.zeros((3, meters + 1))
        # Counts and sums of squared gaps: of sound readings, and of those that await a report.
        self._usual: Floats = np.zeros((2, meters + 1))
        self._pending: Floats = np.zeros((2, meters + 1))
        self._distrust: Floats = np.zeros(meters + 1)  # from 1, just after that, down to 0

    @property
    def learnt(self) -> Floats:
        """How many gaps each meter's usual one rests on."""
        return self._usual[0, :-1]

    @property
    def is_repeating(self) -> Bools:
        """Whether a meter has repeated itself more often than its noise and its rounding could explain."""
        pairs, equal = self._pairs
        chance = ((equal + 1) / (pairs + 2)) ** self._repeats
        return (self._repeats >= _LEAST_REPEATS) & (chance < _FROZEN_CHANCE)

    @property
    def is_calm(self) -> Bools:
        is_low = (self._excess < self._limit / 4).all(axis=0)
        return is_low[:-1] & is_low[-1] & ~self.is_repeating

    @property
    def is_far_out(self) -> Bools:
        """Whether a meter, or the sum, has long been too far out, and still is."""
        is_full = (self._excess >= _MOST_EXCESS * self._limit).any(axis=0)
        return is_full[:-1] | is_full[-1]

    def frozen(self, reading_kw: Floats, twin: Twin) -> Bools:
        """A meter that sees only the fleet reads exactly 0 while its loads are off, so that is no repeat."""
        is_read = ~np.isnan(reading_kw)
        is_new = is_read & ((reading_kw != self._last_kw) | (reading_kw == 0))
        self._repeats = np.where(is_new, 0, self._repeats + is_read)
        self._last_kw = np.where(is_new, reading_kw, self._last_kw)
        self._twin_before_kw = np.where(is_new, twin.power_kw, self._twin_before_kw)
        if self._repeats.max() < _LEAST_REPEATS:
            return np.zeros_like(is_new)
        return self.is_repeating & (np.abs(twin.power_kw - self._twin_before_kw) > self._load_kw / 2)

    def suspect(self, net_kw: Floats, twin: Twin, in_sum: Bools) -> tuple[Bools, Bools]:
        """The meters that have been too far out for too long, and the readings that are outliers.

        `net_kw` is the readings less bias and other load. The sum is of those `in_sum`.
        """
        gap_kw: Floats = net_kw - twin.power_kw
        in_sum = in_sum & ~np.isnan(gap_kw)
        own_variance = twin.noise_variance + self._load_kw * (twin.doubtful_kw + self._load_kw / 2)
        shared_kw = np.hypot(_SHARED * twin.doubtful_kw, _POWER_DRIFT * twin.power_kw)
        modelled = _with_sum(
            own_variance + shared_kw**2, own_variance @ in_sum + (shared_kw @ in_sum) ** 2 + 1e-12
        )
        self._distrust *= 1 - _MEMORY_WINDOWS / (_DISTRUST_WINDOWS * self._memory)
        scale = self._scale() * _DISTRUST**self._distrust
        # A bunch is seldom wrong, so calm windows say nothing of it and must not scale it down.
        bunch_kw = self._bunch_share * _with_sum(twin.doubtful_kw, twin.doubtful_kw @ in_sum)
        variance = scale * modelled + bunch_kw**2
        widest_kw = _OUTLIER * np.sqrt(variance[:-1])
        total_kw = np.maximum(np.minimum(gap_kw, widest_kw), -widest_kw)[in_sum].sum()
        gap_kw = _with_sum(gap_kw, total_kw if in_sum.sum() > 1 else np.nan)
        is_read = ~np.isnan(gap_kw)
        gap_kw[~is_read] = 0.0
        squared = gap_kw**2 / variance
        self._pending += np.array([is_read, scale * np.minimum(squared, _OUTLIER**4)])

        white_variance = _with_sum(twin.white_variance, twin.white_variance @ in_sum)
        shift = gap_kw / np.sqrt(np.maximum(variance - white_variance, _LEAST_TWIN_SHARE * variance))
        steps = np.minimum([shift, -shift, squared], [[_OUTLIER], [_OUTLIER], [_OUTLIER**2]]) - self._allowed
        steps = np.maximum(steps, -_OUTLIER - self._allowed) * is_read
        self._excess = np.minimum(np.maximum(self._excess + steps, 0), _MOST_EXCESS * self._limit)
        is_over = (self._excess > self._limit).any(axis=0)
        # One meter that is far out accounts for the sum, and is given the time to show that it is.
        is_far = in_sum & (squared[:-1] > _OUTLIER**2)
        if is_far.any() and is_far.sum() < in_sum.sum() / 2:
            self._excess[:, -1] = 0.0
            return is_over[:-1], is_far
        return is_over[:-1] | (is_over[-1] & in_sum), is_far | (in_sum & (squared[-1] > _SUM_OUTLIER**2))

    def learn_repeats(self, sound: Bools, reading_kw: Floats) -> None:
        change_kw = np.diff(reading_kw, axis=0)
        pairs = sound * np.array([(~np.isnan(change_kw)).sum(axis=0), (change_kw == 0).sum(axis=0)])
        self._pairs = self._pairs * np.exp(-pairs[0] / self._memory) + pairs

    def learn_gaps(self, judged: Bools, sound: Bools) -> None:
        """Of the meters that have been `judged`, the `sound` ones' gaps were the twin's own fault."""
        latest = self._pending * np.append(sound, judged.any() and (sound == judged).all())
        self._usual = self._usual * np.exp(-latest[0] / self._memory) + latest
        self._pending[:, np.append(judged, judged.any())] = 0

    def learn_mistake(self, cleared: Bools) -> None:
        """The twin accused these meters wrongly. Its rare, large errors are ones that no variance shows."""
        self._distrust[np.append(cleared, cleared.mean() > 0.5)] = 1.0

    def start_afresh(self, meters: Bools) -> None:
        self._excess[:, np.append(meters, meters.any())] = 0

    def _scale(self) -> Floats:
        """A good twin earns trust slowly, and a poor one loses it at once."""
        counts, squares = self._usual
        slowly = (squares + _FIRST_SCALE * _FIRST_READINGS) / (counts + _FIRST_READINGS)
        return np.maximum(np.maximum(slowly, _LEAST_SCALE), squares / np.maximum(counts, 1))


def _with_sum(meters: Floats, whole: Any) -> Floats:
    return np.concatenate([meters, [whole]])
