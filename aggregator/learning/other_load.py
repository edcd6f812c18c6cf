"""The load that a raw meter sees beside the fleet's, as a state of its own."""

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import kept_in_a_step, steps_in
from aggregator.core.state import Stateful
from aggregator.learning.checks.series import count

# Judgements, checked in the tuning runs on measured homes (REFIT), whose step is this.
_TUNED_STEP_S = 10.0
_CORRELATION = 0.98  # over that step, of what the level misses. Between reports, the level takes in the rest.
_GUESSED_SPREAD = 0.01  # of a substation's rated power: the walk over that step, and the white noise
_LEAST_WALK = 0.005  # over that step, as a share of the variance of all changes
_ANCHOR_S = 1000.0  # earlier readings say nothing of where the level ends
_MEMORY_S = 7200.0
_LEAST_MEMORY = 100  # steps
LAG = 10  # steps, over which changes are compared with those over one
_PRIOR_CHANGES = 10  # that the first guesses count for
_MOST_RISE = 2.0  # times its usual squared changes: what a meter that is too lively counts for
_MARGIN = 2.0  # standard deviations of an unread level, that a limit allows for
_LEAST_DOUBT = 0.25  # of the guessed walk's variance, since a quiet hour says little of the next
_DOUBT_S = 3600.0  # over which that doubt stops growing
_UNKNOWN = 1e12  # kW², the variance of a level that no reading has shown


class OtherLoad(Stateful):
    """A random walk at each substation, seen through the meter's white noise. A report shows where it is.

    Attributes:
        correlation: That of what the level misses, from one step to the next.
        anchor_steps: How many of a report's last rows `anchor` needs.
    """

    saved = {"level_kw": "level_kw", "sums": "_sums"}
    axes = {"level_kw": ("reading",), "sums": ("", "", "substation")}

    def __init__(self, rated_kw: Floats, white_kw: Floats | None, step_s: float) -> None:
        self.level_kw = np.full(len(rated_kw), np.nan)
        self.correlation = kept_in_a_step(_TUNED_STEP_S, step_s, _CORRELATION)
        self.anchor_steps = round(steps_in(_ANCHOR_S, step_s, LAG))
        self._memory = steps_in(_MEMORY_S, step_s, _LEAST_MEMORY)
        self._least_walk = _LEAST_WALK * step_s / _TUNED_STEP_S
        walk = (_GUESSED_SPREAD * rated_kw) ** 2 * step_s / _TUNED_STEP_S
        white = (_GUESSED_SPREAD * rated_kw if white_kw is None else white_kw) ** 2
        self._least_doubt = _LEAST_DOUBT * walk
        self._doubt_steps = steps_in(_DOUBT_S, step_s)
        self._guess = np.array([walk + 2 * white, LAG * walk + 2 * white])
        self._sums = np.zeros((2, 2, len(rated_kw)))  # counts and squares of changes over 1 and LAG steps

    def learnt(self) -> tuple[Floats, Floats]:
        """The standard deviations of what the level misses, and of the white noise."""
        walk, white = self._variances()
        return np.sqrt(walk / (1 - self.correlation**2)), np.sqrt(white)

    def usual_change(self) -> tuple[Floats, Floats]:
        """The mean squared change over `LAG` steps, and how many changes that rests on."""
        return self._mean_squares()[1], self._sums[1, 0]

    def margin_kw(self, unread_steps: Ints) -> Floats:
        """How far each level may have risen since its meter was read."""
        steps = -self._doubt_steps * np.expm1(-np.maximum(unread_steps, 0) / self._doubt_steps)
        return _MARGIN * np.sqrt(np.maximum(self._variances()[0], self._least_doubt) * steps)

    def learn(self, other_kw: Floats, meters: slice, lively: Bools) -> None:
        """From these meters' readings less the fleet's reported power, as (steps, substations).

        A `lively` spell is soon forgotten, but if it lasts it becomes what is usual.
        """
        usual = self._mean_squares()[:, meters]
        for sums, lag, before in zip(self._sums[..., meters], (1, LAG), usual, strict=True):
            squares = (other_kw[lag:] - other_kw[:-lag]) ** 2
            seen = count(squares)
            most = np.where(lively, _MOST_RISE * before * seen, np.inf)
            total = np.minimum(np.nansum(squares, axis=0), most)
            sums[:] = sums * np.exp(-seen / self._memory) + [seen, total]

    def anchor(self, other_kw: Floats) -> Floats:
        """Move each level to where a Kalman filter on such rows ends. Returns each move, or NaN if none."""
        walk, white = self._variances()
        level_kw = np.zeros_like(walk)
        variance = np.full_like(walk, _UNKNOWN)
        for row in other_kw:
            gain = ~np.isnan(row) * (variance + walk) / (variance + walk + white)
            level_kw = level_kw + gain * np.nan_to_num(row - level_kw)
            variance = (1 - gain) * (variance + walk)
        seen = variance < _UNKNOWN / 10
        moved_kw = np.where(seen, np.nan_to_num(level_kw - self.level_kw), np.nan)
        self.level_kw = np.where(seen, level_kw, self.level_kw)
        return moved_kw

    def follow(self, other_kw: Floats) -> None:
        """Take one step's readings less the fleet's estimated power. The first of them sets the level."""
        moved_kw = self.level_kw + (1 - self.correlation) * np.nan_to_num(other_kw - self.level_kw)
        self.level_kw = np.where(np.isnan(moved_kw), other_kw, moved_kw)

    def _mean_squares(self) -> Floats:
        counts, squares = self._sums.swapaxes(0, 1)
        return (squares + _PRIOR_CHANGES * self._guess) / (counts + _PRIOR_CHANGES)

    def _variances(self) -> tuple[Floats, Floats]:
        """Of the walk's step and of the white noise, from how changes grow with their lag."""
        near, far = self._mean_squares()
        walk = np.clip((far - near) / (LAG - 1), self._least_walk * near, near)
        return walk, (near - walk) / 2
