"""Statistics of series that run down the rows of an array, one in each column. NaN is missing."""

from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints

# Judgements, fitted to no data.
LEAST_ROWS = 20  # for a slope or a lag to mean something
_LAG_EVIDENCE = 30.0  # twice the log likelihood ratio that shows a lag
_LAG_GAIN = 0.2  # and the least of that for each row, since half a step of lag does no harm
_TINY = 1e-9


def count(values: Floats) -> Ints:
    return (~np.isnan(values)).sum(axis=0)


def mean(values: Floats) -> Floats:
    """0 where there is nothing."""
    return np.nansum(values, axis=0, dtype=float) / np.maximum(count(values), 1)


def centred(values: Floats) -> Floats:
    return values - mean(values)


def is_spike(values: Floats, least: Floats) -> Bools:
    """Which values are further than `least` from both neighbours, while those are near each other."""
    found = np.zeros(values.shape, dtype=bool)
    is_far = np.abs(np.diff(values, axis=0)) > least
    if is_far.any():
        found[1:-1] = is_far[1:] & is_far[:-1] & (np.abs(values[2:] - values[:-2]) < least)
    return found


def autocorrelation(values: Floats) -> Floats:
    """From one row to the next, and from 0 to 1."""
    return np.clip(1 - mean(np.diff(values, axis=0) ** 2) / (2 * mean(centred(values) ** 2) + _TINY), 0, 1)


def whitened(values: Floats, correlation: Floats | float) -> Floats:
    return values[1:] - correlation * values[:-1]


class Line(NamedTuple):
    """A least-squares line of y on x."""

    slope: Floats
    error: Floats  # the slope's, which is infinite if the rows cannot tell
    residual: Floats
    misfit: Floats  # the share of y's variance that a rising line leaves


def line(y: Floats, x: Floats) -> Line:
    y, x = centred(y + 0 * x), centred(x + 0 * y)
    rows = count(y)
    x_variance = mean(x**2) + _TINY
    slope = mean(x * y) / x_variance
    residual = y - slope * x
    left = mean(residual**2) + _TINY
    can_tell = (rows >= LEAST_ROWS) & (x_variance > 1e3 * _TINY)
    error = np.where(can_tell, np.sqrt(left / x_variance / np.maximum(rows - 2, 1)), np.inf)
    return Line(slope, error, residual, np.where(can_tell & (slope > 0), left / (mean(y**2) + _TINY), 1.0))


def without_memory(y: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Both, filtered so that a line's errors are about independent (Cochrane and Orcutt's method)."""
    correlation = autocorrelation(line(y, x).residual)
    return whitened(y, correlation), whitened(x, correlation)


def lag_evidence(y: Floats, x: Floats, most: int) -> Floats:
    """Twice the log likelihood ratio that y follows x by each lag from −`most` to `most`, against none."""
    y, x = without_memory(y, x)
    lags = np.arange(-most, most + 1)
    padded = np.pad(x, ((most, most), (0, 0)), constant_values=np.nan)
    misfit = line(y[:, None], padded[np.arange(len(y))[:, None] + most - lags]).misfit
    return np.maximum(count(y + x) - np.abs(lags)[:, None], 0) * np.log(misfit[most] / misfit)


def shown_lag(evidence: Floats, rows: Ints | int) -> Ints:
    """The likeliest lag in each column of `lag_evidence` from so many `rows`, or 0 unless it is sure."""
    is_shown = evidence.max(axis=0) > np.maximum(_LAG_EVIDENCE, _LAG_GAIN * rows)
    return np.where(is_shown, evidence.argmax(axis=0) - len(evidence) // 2, 0)
