"""Means and paired improvements, with 95% intervals. NaN is a run that failed."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from aggregator.core.arrays import Floats, Ints

Interval = dict[str, float]


def mean_interval(values: Floats) -> Interval:
    """Student's interval for the mean."""
    values = values[~np.isnan(values)]
    return _around(float(values.mean()) if len(values) else np.nan, values)


def improvement(baseline: Floats, other: Floats) -> Interval:
    """100 (1 − mean(other) / mean(baseline)) over the seeds that both have, so that less is better.

    The interval is the delta method's for a ratio of paired means.
    """
    both = ~np.isnan(baseline + other)
    baseline, other = baseline[both], other[both]
    if both.any() and (baseline == other).all():
        return {"mean": 0.0, "low": 0.0, "high": 0.0}
    if not both.any() or baseline.mean() == 0:
        return _around(np.nan, baseline[:0])
    ratio = float(other.mean() / baseline.mean())
    return _around(100 * (1 - ratio), 100 * (other - ratio * baseline) / baseline.mean())


def jackknife(statistic: Callable[[Ints], float], count: int) -> Interval:
    """The interval of any smooth statistic of `count` seeds, from leaving each out in turn."""
    every = np.arange(count)
    without = [statistic(np.delete(every, k)) for k in every] if count > 1 else []
    return _around(statistic(every) if count else np.nan, (count - 1) * np.array(without))


def _around(middle: float, samples: Floats) -> Interval:
    count = len(samples)
    half = stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {"mean": float(middle), "low": float(middle - half), "high": float(middle + half)}
