"""Loads of one class resemble each other, so each one's estimate can lean on all the others'.

Rates here are (leak, gain, weather, offset), as in `BurgerLearner`.
"""

import numpy as np
from scipy.special import expit

from aggregator.core.arrays import Floats
from aggregator.filters import kalman
from aggregator.filters.kalman import Gaussian
from aggregator.filters.linear_algebra import diagonal

_LOG_ODDS_OF_TYPICAL = 3.0
_FEWEST, _SAMPLE = 10, 500  # loads from which a class's own distribution is learnt
_ROUNDS = 12
# What moves the rates of one-node loads: capacitance, resistance, heat rate, gains (°C) and weather.
_CAUSES = np.array(
    [
        [0.25, 0.2, 0.0, 0.0, 0.0],
        [0.25, 0.0, 0.25, 0.0, 0.0],
        [0.25, 0.2, 0.0, 0.0, 0.01],
        [0.0, 0.0, 0.0, 1.5, 0.0],
    ]
)


def wide(prior: Floats) -> Gaussian:
    """A prior that also covers light air beside a heavy mass."""
    std = np.abs(prior[:, [0, 1, 0, 1]]) * [20.0, 3.0, 2.0, 2.0]
    return Gaussian(prior, diagonal(std**2 + 1e-24))


def pooled(rates: Gaussian, prior: Floats) -> Floats:
    """One class's rates, each averaged over two hypotheses: the load is typical of the class, or it is not.

    Treating the typical rates as one more reading narrows the wide prior after the fact. How much
    likelier the data make that reading is the Bayes factor.
    """
    unit = prior[:, [0, 1, 0, 0]]  # in these units all loads of a class look alike
    own, start = (
        Gaussian((belief.mean - prior) / unit, belief.covariance / (unit[:, :, None] * unit[:, None, :]))
        for belief in (rates, wide(prior))
    )
    centre, spread = _typical(own)
    narrowed = kalman.update(own, np.broadcast_to(centre, prior.shape), np.eye(4), spread)
    before = kalman.Correction(own, centre - start.mean, start.covariance + spread)
    weight = expit(_LOG_ODDS_OF_TYPICAL + narrowed.log_likelihood - before.log_likelihood)
    return prior + unit * (own.mean + weight[:, None] * (narrowed.belief.mean - own.mean))


def _typical(own: Gaussian) -> tuple[Floats, Floats]:
    """The mean and covariance of the class's rates, by expectation–maximisation (empirical Bayes)."""
    usual, sample = _CAUSES @ _CAUSES.T, slice(None, None, len(own.mean) // _SAMPLE + 1)
    low, high = np.quantile(own.mean[sample], [0.1, 0.9], axis=0)  # so that no faulty load sways its class
    own = Gaussian(np.clip(own.mean[sample], 3 * low - 2 * high, 3 * high - 2 * low), own.covariance[sample])
    count, centre, spread = len(own.mean), np.zeros(4), usual
    if count < _FEWEST:
        return centre, spread
    spread = usual + np.cov(own.mean.T)
    for _ in range(_ROUNDS):
        # Generalised least squares, with the prior's centre counted as a few loads' worth.
        precision, anchor = np.linalg.inv(own.covariance + spread), 2 * np.linalg.inv(spread)
        centre = np.linalg.solve(precision.sum(0) + anchor, np.einsum("nij,nj->i", precision, own.mean))
        narrowed = kalman.update(own, np.broadcast_to(centre, own.mean.shape), np.eye(4), spread).belief
        offsets, size = narrowed.mean - centre, np.maximum(1 + centre[[0, 1, 1, 0]], 1)
        scatter = offsets.T @ offsets + narrowed.covariance.sum(0)
        spread = (scatter + _FEWEST * usual * np.outer(size, size)) / (count + _FEWEST)
    return centre, spread
