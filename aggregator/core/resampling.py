"""Values at rising times, to other times. Where there is no answer, it is NaN."""

import numpy as np

from aggregator.core.arrays import Floats

SLACK_S = 1e-4  # so that 0.1 * 3 finds the sample at 0.3


def latest(seconds: Floats, values: Floats, times_s: Floats, oldest_s: float = np.inf) -> Floats:
    """The last value at or before each time, unless it is older than `oldest_s`."""
    last = np.searchsorted(seconds, times_s + SLACK_S, "right") - 1
    return np.where((last >= 0) & (times_s - seconds[last] <= oldest_s), values[last], np.nan)


def interpolated(
    seconds: Floats, values: Floats, times_s: Floats, widest_s: float, near_s: float = SLACK_S
) -> Floats:
    """On straight lines between values at most `widest_s` apart, and within `near_s` of any value."""
    seconds, values = _known(seconds, values)
    if len(seconds) < 2:
        return np.full(len(times_s), np.nan)
    after = np.clip(np.searchsorted(seconds, times_s), 1, len(seconds) - 1)
    since_s, until_s = times_s - seconds[after - 1], seconds[after] - times_s
    between = (since_s + until_s <= widest_s) & (until_s >= 0) & (since_s >= 0)
    near = np.minimum(np.abs(since_s), np.abs(until_s)) < near_s
    return np.where(between | near, np.interp(times_s, seconds, values), np.nan)


def averaged(begins_s: Floats, ends_s: Floats, values: Floats, edges_s: Floats, least_share: float) -> Floats:
    """The mean between each two edges, if values that last from their begin to their end cover that share."""
    knots_s, values = _known(np.column_stack([begins_s, ends_s]), values)
    if not len(values):
        return np.full(len(edges_s) - 1, np.nan)
    lasts_s = knots_s[:, 1] - knots_s[:, 0]

    def between_edges(amounts: Floats) -> Floats:
        total = np.cumsum(np.column_stack([np.zeros(len(amounts)), amounts]))
        return np.diff(np.interp(edges_s, knots_s.ravel(), total))

    covered_s = between_edges(lasts_s)
    covered_s[covered_s <= least_share * np.diff(edges_s)] = np.nan
    return np.clip(between_edges(values * lasts_s) / covered_s, values.min(), values.max())


def _known(seconds: Floats, values: Floats) -> tuple[Floats, Floats]:
    known = np.isfinite(values)
    return seconds[known], values[known]
