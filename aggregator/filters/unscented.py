"""The unscented Kalman filter, with additive noise (Burger and Moura, section V).

Shapes are as in `kalman`. A model function gets every sigma point at once, along a new first
axis, so arrays with the batch's shape broadcast against them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.filters.kalman import Correction, Gaussian, correct
from aggregator.filters.linear_algebra import product, root

Model = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Scaling:
    """Where the sigma points lie. The defaults make no covariance weight negative."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0


DEFAULT = Scaling()


@cache
def _weights(scaling: Scaling, size: int) -> tuple[float, Floats, Floats]:
    """√(L + λ), then the weights of the mean and the covariance (eqs. 13, 14, corrected)."""
    reach = scaling.alpha**2 * (size + scaling.kappa)
    of_mean = np.full(2 * size + 1, 0.5 / reach)
    of_mean[0] = 1 - size / reach
    of_covariance = of_mean.copy()
    of_covariance[0] += 1 - scaling.alpha**2 + scaling.beta
    return float(np.sqrt(reach)), of_mean, of_covariance


def transform(belief: Gaussian, model: Model, scaling: Scaling = DEFAULT) -> tuple[Gaussian, Floats]:
    """The belief about model(x), and its covariance with x, (..., n, m)   (eqs. 9 to 12)."""
    size = belief.mean.shape[-1]
    reach, of_mean, of_covariance = _weights(scaling, size)
    arms = reach * root(belief.covariance)
    points = np.empty((*belief.mean.shape, 2 * size + 1), order="F")
    centre = belief.mean[..., None]
    points[..., :1] = centre
    np.add(centre, arms, out=points[..., 1 : size + 1])
    np.subtract(centre, arms, out=points[..., size + 1 :])
    values = model(points.transpose(-1, *range(points.ndim - 1)))  # np.moveaxis is five times as slow
    values = values.transpose(*range(1, values.ndim), 0)
    mean = np.einsum("...s,s->...", values, of_mean, order="F")
    errors = np.subtract(values, mean[..., None], order="F")
    covariance = product(errors * of_covariance, errors.swapaxes(-1, -2))
    odd = errors[..., 1 : size + 1] - errors[..., size + 1 :]
    return Gaussian(mean, covariance), of_mean[1] * product(arms, odd.swapaxes(-1, -2))


def predict(belief: Gaussian, transition: Model, noise: Floats, scaling: Scaling = DEFAULT) -> Gaussian:
    """x' = F(x) + v   (eqs. 24a to 24d)."""
    moved, _ = transform(belief, transition, scaling)
    return Gaussian(moved.mean, moved.covariance + noise)


def update(
    belief: Gaussian, reading: Floats, observation: Model, noise: Floats, scaling: Scaling = DEFAULT
) -> Correction:
    """Correct by a reading y = H(x) + w   (eqs. 24e to 24l).

    The sigma points are drawn afresh: those of the prediction know nothing of its added noise.
    """
    expected, cross = transform(belief, observation, scaling)
    return correct(belief, reading, Gaussian(expected.mean, expected.covariance + noise), cross)
