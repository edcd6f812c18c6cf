"""Correcting a batch of Gaussians by what a sample or a relay says of their first entry, the temperature."""

import numpy as np
from scipy.special import ndtr

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.thermostat import deciding_edge
from aggregator.filters.kalman import Gaussian
from aggregator.learning.observations import DISOBEDIENCE, OUTLIER, UNBOUNDED_C


def take_samples(
    belief: Gaussian, sample_c: Floats, sensor_c: Floats, step_c: float
) -> tuple[Gaussian, Floats]:
    """The corrected belief, and each sample's log likelihood. NaN is no sample."""
    sampled = ~np.isnan(sample_c)
    error_c = np.where(sampled, sample_c - belief.mean[:, 0], 0.0)
    variance = belief.covariance[:, 0, 0].clip(0) + sensor_c**2 + 1e-14
    far_off = np.abs(error_c) - step_c / 2 > OUTLIER * np.sqrt(variance)
    belief = Gaussian(belief.mean, belief.covariance.copy())
    belief.covariance[:, 0, 0] += far_off * error_c**2  # so that it moves the temperature alone
    variance = variance + far_off * error_c**2
    sigma = np.sqrt(variance)

    rounded = step_c > 1e-3 * sigma
    chance, slope, curve = _normal_between((error_c - step_c / 2) / sigma, (error_c + step_c / 2) / sigma)
    chance = np.where(rounded, chance, 1.0)
    score = np.where(rounded, slope / chance / sigma, error_c / variance)
    information = np.where(rounded, (slope / chance) ** 2 - curve / chance, 1.0) / variance
    density = np.exp(-(error_c**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    fit = np.log(np.where(rounded, chance / (step_c or 1.0), density)) - far_off * OUTLIER**2 / 2
    belief = _corrected(belief, sampled * score, sampled * information)

    exact = sampled & (sensor_c == 0) & (step_c == 0)
    belief.mean[exact, 0] = sample_c[exact]
    belief.covariance[exact, 0] = belief.covariance[exact, :, 0] = 0.0
    return belief, sampled * fit


class RelayBounds:
    """The tightest bounds that each load's recent modes put on the error of its temperature.

    Row 0 holds if the load heard every broadcast, and row 1 in any case.
    """

    def __init__(self, empty_c: Floats, span_c: Floats) -> None:
        self._empty_c = empty_c
        self._span_c = span_c
        self._low = np.full((2, len(span_c)), -UNBOUNDED_C)
        self._high = np.full((2, len(span_c)), UNBOUNDED_C)

    def note(self, which: Bools, mean_c: Floats, was_on: Bools, on: Bools, low: Floats, high: Floats) -> None:
        """These loads chose a mode under the band from `low` to `high`, which is NaN if it is not known."""
        above = on != (self._span_c > 0)  # a load that is off has more charge than the edge
        switched = on != was_on
        for edge, applies in (
            (deciding_edge(was_on, low, high), np.array([which, which & switched])),
            (deciding_edge(was_on, 0.0, 1.0), which & ~switched),
        ):
            error_c = self._empty_c + edge * self._span_c - mean_c
            self._low = np.where(applies & above, np.fmax(self._low, error_c), self._low)
            self._high = np.where(applies & ~above, np.fmin(self._high, error_c), self._high)

    def take(self, which: Bools, belief: Gaussian, blur: Floats, miss_rate: float) -> tuple[Gaussian, Floats]:
        """Use up these loads' bounds, whose edges have the variance `blur`. Also gives log likelihoods."""
        variance = belief.covariance[:, 0, 0].clip(0) + blur
        sigma = np.sqrt(variance)
        informative = which & ((self._low[0] > -OUTLIER * sigma) | (self._high[0] < OUTLIER * sigma))
        fit = np.zeros(len(which))
        if informative.any():
            shares = (1 - DISOBEDIENCE) * np.array([1 - miss_rate, miss_rate])
            chance, slope, curve = (
                shares @ each for each in _normal_between(self._low / sigma, self._high / sigma)
            )
            chance += DISOBEDIENCE
            information = np.maximum((slope / chance) ** 2 - curve / chance, -1.0)
            belief = _corrected(
                belief, informative * slope / chance / sigma, informative * information / variance
            )
            fit = informative * np.log(chance)
        self._low[:, which] = -UNBOUNDED_C
        self._high[:, which] = UNBOUNDED_C
        return belief, fit


def _normal_between(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """A standard normal's probability between two points, and its first two derivatives by the mean."""
    high = np.maximum(high, low)
    side = np.where(low > 0, -1, 1)  # the difference of two small numbers keeps its digits
    at_low, at_high = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    return side * (ndtr(side * high) - ndtr(side * low)), at_low - at_high, low * at_low - high * at_high


def _corrected(belief: Gaussian, score: Floats, information: Floats) -> Gaussian:
    """`score` and `−information` are the log likelihood's first two derivatives by the temperature's mean."""
    column = belief.covariance[:, 0]
    shrinkage = column[:, :, None] * column[:, None] * information[:, None, None]
    return Gaussian(belief.mean + column * score[:, None], belief.covariance - shrinkage)
