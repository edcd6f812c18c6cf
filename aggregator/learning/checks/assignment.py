"""Which meter each load is behind, by least squares.

Loads under one broadcast switch much alike, so a search by single moves gets stuck. It therefore starts from
the convex relaxation, in which a load may be shared among meters.
"""

from typing import NamedTuple, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.learning.checks.series import (
    autocorrelation,
    centred,
    count,
    line,
    mean,
    whitened,
    without_memory,
)
from formulations.convex.stacks import on_simplex

# From the tuning runs. Evidence is twice a log likelihood ratio.
_MOVE_EVIDENCE = 6.0  # that a move needs, beyond the odds of picking that meter by chance
_NAME_EVIDENCE = (32.0, 14.0)  # that a load needs to be named, beyond the odds of picking it and that meter
_RIVAL_EVIDENCE = 12.0  # by which it must beat any other load that could take its place
_LEAST_SWITCHES = 4  # of a load that is named unexpectedly. Noise at two meters can mimic one or two.
_ROUNDS = 3  # each of which learns the noise again from what the last has left
_ITERATIONS = 100  # of the relaxation, in a round
_FACTOR_SPREAD = 0.15  # of true over nameplate power, before any reading
_OUTLIER = 5.0  # standard deviations


class Evidence(NamedTuple):
    """Some rows of some meters. A `place` gives each load's meter.

    Attributes:
        drawn_kw: (rows, loads).
        residual_kw: (rows, meters): the readings less the power of the loads that are `listed` there.
    """

    drawn_kw: Floats
    residual_kw: Floats
    listed: Ints

    @classmethod
    def of(cls, nameplate_kw: Floats, reading_kw: Floats, listed: Ints) -> Self:
        """The power factor is that of the meters' sum, in which no load is missing."""
        listed_kw = nameplate_kw @ np.eye(reading_kw.shape[1])[listed]
        is_read = ~np.isnan(reading_kw).all(axis=0)
        totals_kw = (each[:, is_read].sum(axis=1, keepdims=True) for each in (reading_kw, listed_kw))
        slope, error, _, _ = line(*without_memory(*totals_kw))
        factor = float(np.clip(1 + (slope[0] - 1) / (1 + (error[0] / _FACTOR_SPREAD) ** 2), 0.5, 2))
        return cls(factor * nameplate_kw, reading_kw - factor * listed_kw, listed)

    def last(self, rows: int) -> Self:
        return self._replace(drawn_kw=self.drawn_kw[-rows:], residual_kw=self.residual_kw[-rows:])

    def left_kw(self, place: Ints) -> Floats:
        """The residuals, were each load at its `place`."""
        meters = np.eye(self.residual_kw.shape[1])
        moved = place != self.listed
        return self.residual_kw + self.drawn_kw[:, moved] @ (
            meters[self.listed[moved]] - meters[place[moved]]
        )

    def gain(self, place: Ints) -> float:
        """The evidence for all these moves together, against every load being where it is listed."""
        both_kw = self.residual_kw, self.left_kw(place)
        correlation = min(float(autocorrelation(each).mean()) for each in both_kw)
        as_listed, as_placed = (centred(whitened(each, correlation)) ** 2 for each in both_kw)
        return float(count(as_listed) @ np.log((mean(as_listed) + 1e-9) / (mean(as_placed) + 1e-9)))

    def best_gain(self) -> float:
        """Of any one move."""
        return float(
            _Fit(self.drawn_kw, self.residual_kw, self.residual_kw).gains(self.listed, self._price).max()
        )

    def best_places(self, expected: bool) -> tuple[Ints, Bools]:
        """Each load's likeliest meter, and whether it is surely there and not where it is listed.

        More evidence is needed unless a fault is `expected`, since sound meters are searched all day.
        """
        if self.best_gain() <= 0:
            return self.listed, np.zeros(len(self.listed), dtype=bool)
        price = self._price
        place = _relaxed(*self).argmax(axis=1)
        for _ in range(_ROUNDS):
            left_kw = self.left_kw(place)
            fit = _Fit(self.drawn_kw, left_kw, left_kw)
            for _ in range(len(place)):
                gain = fit.gains(place, price)
                load, meter = map(int, np.unravel_index(gain.argmax(), gain.shape))
                if gain[load, meter] <= 0:
                    break
                fit.move(load, place[load], meter)
                place[load] = meter
        is_sure = _is_sure(fit, self.listed, place, _NAME_EVIDENCE[expected])
        # Moves that nearly cancel each seem sure while the others stand, so they must be sure as a whole too.
        is_sure &= self.gain(place) > _NAME_EVIDENCE[expected] + price[np.arange(len(place)), place].sum()
        switches = np.count_nonzero(np.diff(self.drawn_kw, axis=0), axis=0)
        return place, is_sure & (expected | (switches >= _LEAST_SWITCHES))

    @property
    def _price(self) -> Floats:
        """Of each load being at each meter."""
        meters = self.residual_kw.shape[1]
        return (_MOVE_EVIDENCE + 2 * np.log(meters)) * (np.arange(meters) != self.listed[:, None])


class _Fit:
    """Least squares on these residuals, made independent and of variance 1 by the look of `noise_kw`."""

    def __init__(self, drawn_kw: Floats, residual_kw: Floats, noise_kw: Floats) -> None:
        correlation = float(autocorrelation(noise_kw).mean())
        residual_kw = centred(whitened(residual_kw, correlation))
        is_read = ~np.isnan(residual_kw)
        drawn_kw = np.where(np.any(is_read, axis=1, keepdims=True), whitened(drawn_kw, correlation), np.nan)
        self.drawn_kw = np.nan_to_num(centred(drawn_kw))
        variance = (
            mean(centred(whitened(noise_kw, correlation)) ** 2) + 1e-4 * np.mean(self.drawn_kw**2) + 1e-9
        )
        widest_kw = _OUTLIER * np.sqrt(mean(residual_kw**2))
        self.weights = is_read / variance
        self.cross = self.drawn_kw.T @ (self.weights * np.nan_to_num(residual_kw).clip(-widest_kw, widest_kw))
        self._energy = (self.drawn_kw**2).T @ self.weights

    def joining(self) -> Floats:
        """(loads, meters): the evidence that a meter would gain by a load."""
        return 2 * self.cross - self._energy

    def leaving(self, place: Ints) -> Floats:
        """That which each load's present meter would gain without it."""
        return -(2 * self.cross + self._energy)[np.arange(len(place)), place]

    def gains(self, place: Ints, price: Floats) -> Floats:
        """Of each move, less the `price` of each load being at each meter."""
        each = np.arange(len(place))
        gain = self.joining() + (self.leaving(place) + price[each, place])[:, None] - price
        gain[each, place] = 0
        return gain

    def move(self, load: int, old: int, new: int) -> None:
        shared = self.drawn_kw.T @ (self.weights[:, [old, new]] * self.drawn_kw[:, [load]])
        self.cross[:, [old, new]] += shared * [1, -1]


def _relaxed(drawn_kw: Floats, residual_kw: Floats, listed: Ints) -> Floats:
    """Each load's share at each meter, by accelerated projected gradients (Beck and Teboulle's FISTA)."""
    as_listed: Floats = np.eye(residual_kw.shape[1])[listed]
    shares = as_listed
    for _ in range(_ROUNDS):
        fit = _Fit(drawn_kw, residual_kw, residual_kw - drawn_kw @ (shares - as_listed))
        gram = fit.drawn_kw.T @ fit.drawn_kw
        weight = fit.weights[fit.weights.any(axis=1)].mean(axis=0)
        rate = 1 / (np.linalg.eigvalsh(gram)[-1] * weight.max())
        ahead = shares
        for k in range(_ITERATIONS):
            gradient = gram @ (ahead - as_listed) * weight - fit.cross - _MOVE_EVIDENCE / 2 * as_listed
            before = shares
            shares = on_simplex(ahead - rate * gradient)
            ahead = shares + k / (k + 3) * (shares - before)
    return shares


def _is_sure(fit: _Fit, listed: Ints, place: Ints, evidence: float) -> Bools:
    """Both meters must show a move, since a load that draws nothing would show at one."""
    each = np.arange(len(listed))
    losses = -np.array([fit.leaving(place), fit.joining()[each, listed]])
    needed = evidence + 2 * np.log(fit.cross.size)
    is_sure = (place != listed) & (losses.sum(axis=0) > needed) & (losses.min(axis=0) > 0)
    for load in np.flatnonzero(is_sure).tolist():
        fit.move(load, place[load], listed[load])
        rivals = (place == listed[load]) & (each != load)
        best_rival = (fit.joining()[:, place[load]] + fit.leaving(place))[rivals].max(initial=0)
        is_sure[load] = losses[:, load].sum() - best_rival > _RIVAL_EVIDENCE
        fit.move(load, listed[load], place[load])
    return is_sure
