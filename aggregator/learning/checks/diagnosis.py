"""Judging readings against the power that the loads' own reports show, and naming what is wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.learning.checks.causes import Cause
from aggregator.learning.checks.series import (
    LEAST_ROWS,
    autocorrelation,
    centred,
    count,
    lag_evidence,
    line,
    mean,
    shown_lag,
    whitened,
    without_memory,
)
from aggregator.learning.meter_errors import FACTOR_RANGE
from aggregator.learning.other_load import LAG

LEAST_LEARNT = 8  # readings, before a meter has anything usual
# Judgements, checked on the tuning runs.
_LEAST_RATIO = 2.0  # of the variance to the usual one. A smaller rise does no harm.
_LEAST_RAW_RATIO = 4.0  # since homes are livelier at some hours than at others
_LEAST_SHIFT = 0.5  # of the usual standard deviation, likewise
_LAST_ROWS = 10  # which are also judged alone, for a fault that has only just begun
_OUTLIER = 3.0  # times the limit on the mean square: the most that one reading counts for
_SLOPE_ERRORS = 6.0  # by which a slope must be beyond what is possible
_LIVELY = 0.08  # of the rated power: the walk of other load over `LAG` steps that hides the fleet
_WHITE_RATIO = 1.7  # the most that chance makes of the ratio of its changes over `LAG` steps and over one
_OTHER_UNITS = 20.0  # a slope, or its inverse
_MOST_LAGGED = 200  # meters whose lag is looked for
_MANY = 1e6  # degrees of freedom, for a variance that is known
_STILL_LATE = 4.0  # the evidence for a lag that keeps a late meter aside
_UNKNOWN_EVIDENCE = 0.4  # what is left of it where unreported loads have a pattern of their own


class Comparison(NamedTuple):
    """Some meters, or their sum. The first three have a row for each step, and the rest are by meter.

    Attributes:
        expected_kw: The reported power, with all that has been learnt of the meter.
        doubt_kw: How far that may be out, with loads that did not report and power that drifts.
        variance: The usual one of `deviation_kw`.
        independent: The share of the rows that count as independent.
        learnt: How many readings those two rest on.
        load_kw: A typical load's rating.
        rated_kw: That of all its loads. For a sum of meters, that of one which would be as easy to read.
        slope_doubt: How far the slope of the readings on `expected_kw` may be from 1.
        chance: With which a sound meter may fail.
        leniency: On what is too small to matter. It is below 1 for a meter that is aside.
        is_whole: Whether all of its loads' modes are known.
        was_late: Whether it was found late the last time.
    """

    reading_kw: Floats
    expected_kw: Floats
    doubt_kw: Floats
    variance: Floats
    independent: Floats
    learnt: Floats
    load_kw: Floats
    rated_kw: Floats
    slope_doubt: Floats
    chance: Floats
    leniency: Floats
    is_whole: Bools
    was_late: Bools


class Verdict(NamedTuple):
    cause: Ints
    changed: Bools  # whether the meter is unlike its own past. If not, that past is no better.


def deviation_kw(residual_kw: Floats, raw: bool) -> Floats:
    """A raw meter's level is free, so only its changes are judged."""
    return residual_kw[LAG:] - residual_kw[:-LAG] if raw else residual_kw


def judge(meters: Comparison, raw: bool, most_lag: int) -> Verdict:
    """With `most_lag` 0, the rows do not say when within them each load ran, and only levels are judged."""
    residual_kw = meters.reading_kw - meters.expected_kw
    is_known = meters.learnt >= LEAST_LEARNT
    if raw:
        changed = is_known & _livelier(meters, residual_kw)
        cause = np.where(changed | _too_lively(meters, residual_kw), Cause.LIVELY, Cause.SOUND)
    else:
        changed = is_known & (_noisier(meters, residual_kw) | _shifted(meters, residual_kw))
        cause = np.where(changed, Cause.DISAGREES, Cause.SOUND)
    if not most_lag:
        return Verdict(cause, changed)

    slope, error, _, _ = line(*without_memory(meters.reading_kw, meters.expected_kw))
    lowest, highest = slope - _SLOPE_ERRORS * error, slope + _SLOPE_ERRORS * error
    tilted = is_known & ((highest < 1 - meters.slope_doubt) | (lowest > 1 + meters.slope_doubt))
    impossible = (highest < FACTOR_RANGE[0]) | (lowest > FACTOR_RANGE[1])
    cause[tilted | impossible] = Cause.DISAGREES
    failed = cause != Cause.SOUND
    cause[_late(meters, failed, most_lag)] = Cause.LATE
    cause[failed & (slope + _SLOPE_ERRORS / 2 * error < 0) & (np.abs(slope + 1) < 0.5)] = Cause.SIGN
    cause[failed & ((lowest > _OTHER_UNITS) | (np.abs(highest) < 1 / _OTHER_UNITS))] = Cause.UNITS
    cause[failed & (mean(np.abs(np.diff(meters.reading_kw, axis=0))) == 0) & impossible] = Cause.FROZEN
    return Verdict(cause, changed | tilted)


def errors_cancel(parts_kw: Sequence[Floats], load_kw: Floats, chance: float) -> Bools:
    """The meters whose errors cancel in their sum, as they do if loads are listed under the wrong one.

    `parts_kw` has their residuals, for some meters at a time.
    """
    correlation = float(autocorrelation(parts_kw[0]).mean())
    compared = np.sum([count(whitened(part_kw, correlation).T) for part_kw in parts_kw], axis=0) > 1
    if compared.sum() < LEAST_ROWS:
        return np.zeros(len(load_kw), dtype=bool)
    total_kw = np.zeros(compared.sum())
    squares = []
    for part_kw in parts_kw:
        error_kw = np.nan_to_num(centred(whitened(part_kw, correlation))[compared])
        total_kw += error_kw.sum(axis=1)
        squares.append(mean(error_kw**2))
    own = np.concatenate(squares)
    of_sum = float(np.mean(total_kw**2)) + float(np.sum((load_kw / 10) ** 2))
    least = fdtri(len(total_kw) / 2, _MANY, chance / 10)  # half, since the whitening is rough
    return (of_sum < least * own.sum()) & (own > 2 * of_sum / len(own))


def _late(meters: Comparison, failed: Bools, most_lag: int) -> Ints:
    """Meters on one link are late together, so a lag that they show between them counts against each."""
    searched = np.argsort(~(failed | meters.was_late), kind="stable")[:_MOST_LAGGED]
    if len(failed) > _MOST_LAGGED and not (failed | meters.was_late).any():
        return searched[:0]  # their sum is still searched
    evidence = lag_evidence(meters.reading_kw[:, searched], meters.expected_kw[:, searched], most_lag)
    evidence *= np.where(meters.is_whole[searched], 1, _UNKNOWN_EVIDENCE)
    rows = count(meters.reading_kw[:, searched])
    is_late = shown_lag(evidence, rows) != 0
    is_late |= meters.was_late[searched] & (evidence.max(axis=0) > _STILL_LATE)
    if shared := int(shown_lag(evidence.sum(axis=1), int(rows.sum()))):
        is_late |= evidence[most_lag + shared] > 0
    return searched[is_late]


def _limit(meters: Comparison, rows: Floats) -> Floats:
    """The ratio of mean squares that so many independent rows exceed only by the meters' `chance`."""
    return fdtri(np.maximum(rows, 1), np.maximum(meters.learnt * meters.independent, 2), 1 - meters.chance)


def _exceeds(meters: Comparison, squares: Floats, least: float) -> Bools:
    limit = np.maximum(_limit(meters, count(squares) * meters.independent), least**meters.leniency)
    return mean(np.minimum(squares, _OUTLIER * limit)) > limit


def _noisier(meters: Comparison, residual_kw: Floats) -> Bools:
    squares = residual_kw**2 / (meters.variance + meters.doubt_kw**2 + (meters.load_kw / 4) ** 2)
    return _exceeds(meters, squares, _LEAST_RATIO) | _exceeds(meters, squares[-_LAST_ROWS:], _LEAST_RATIO)


def _shifted(meters: Comparison, residual_kw: Floats) -> Bools:
    spread_kw = np.sqrt(meters.variance + (meters.load_kw / 4) ** 2)
    doubt_kw = mean(meters.doubt_kw + 0 * residual_kw)
    widest_kw = 4 * spread_kw + 2 * doubt_kw
    shift_kw = np.abs(mean(np.clip(residual_kw, -widest_kw, widest_kw)))
    shift = (shift_kw - meters.leniency * doubt_kw) / spread_kw
    rows = np.maximum(np.array([count(residual_kw), meters.learnt]) * meters.independent, 1)
    by_chance = np.sqrt(_limit(meters, np.ones_like(shift)) * (1 / rows).sum(axis=0))
    return shift > np.maximum(meters.leniency * _LEAST_SHIFT, by_chance)


def _livelier(meters: Comparison, residual_kw: Floats) -> Bools:
    usual = meters.variance + mean(meters.doubt_kw**2) + meters.load_kw**2
    return _exceeds(meters, deviation_kw(residual_kw, raw=True) ** 2 / usual, _LEAST_RAW_RATIO)


def _too_lively(meters: Comparison, residual_kw: Floats) -> Bools:
    """White noise changes as much over one step as over several, and so does not count."""
    near = mean(np.diff(residual_kw, axis=0) ** 2)
    far = mean(deviation_kw(residual_kw, raw=True) ** 2)
    most_kw = np.maximum(_LIVELY * meters.rated_kw, 2 * meters.load_kw)
    return far > _WHITE_RATIO * near + meters.leniency * most_kw**2 + mean(meters.doubt_kw**2)
