"""Means and paired improvements, with 95% intervals. NaN is a run that failed."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from aggregator.core.arrays import Floats, Ints

Interval = dict[str, float]


def mean_interval(values: Floats, least: float = -np.inf, most: float = np.inf) -> Interval:
    """Student's interval for the mean, cut to the range that it can have."""
    values = values[~np.isnan(values)]
    return within_range(_around(float(values.mean()) if len(values) else np.nan, values), least, most)


def within_range(interval: Interval, least: float, most: float = np.inf) -> Interval:
    """A range that the mean itself has left was never its own, as for a plug-in's score."""
    if not least <= interval["mean"] <= most:
        return interval
    return {name: float(np.clip(value, least, most)) for name, value in interval.items()}


def improvement(baseline: Floats, other: Floats) -> Interval:
    """100 (1 − mean(other) / mean(baseline)) over the seeds that both have, so that less is better.

    The interval is the delta method's for the logarithm of a ratio of paired means, so it stays below 100.
    """
    both = ~np.isnan(baseline + other)
    baseline, other = baseline[both], other[both]
    if both.any() and (baseline == other).all():
        return {"mean": 0.0, "low": 0.0, "high": 0.0}
    if not both.any() or baseline.mean() == 0:
        return _around(np.nan, baseline[:0])
    if other.mean() == 0:
        return _around(100.0, other)
    shares = other / other.mean() - baseline / baseline.mean()
    return as_improvement(_around(np.log(other.mean() / baseline.mean()), shares))


def as_improvement(log_ratio: Interval) -> Interval:
    mean, low, high = -100 * np.expm1([log_ratio[name] for name in ("mean", "high", "low")])
    return {"mean": float(mean) + 0.0, "low": float(low) + 0.0, "high": float(high) + 0.0}  # never −0


def jackknife(statistic: Callable[[Ints], float], count: int) -> Interval:
    """The interval of any smooth statistic of `count` seeds, from leaving each out in turn."""
    every = np.arange(count)
    without = [statistic(np.delete(every, k)) for k in every] if count > 1 else []
    return _around(statistic(every) if count else np.nan, (count - 1) * np.array(without))


def _around(middle: float, samples: Floats) -> Interval:
    count = len(samples)
    half = stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {"mean": float(middle), "low": float(middle - half), "high": float(middle + half)}
