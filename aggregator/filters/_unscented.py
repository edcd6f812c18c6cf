"""The unscented Kalman filter, additive and augmented (Burger and Moura, section V).

Shapes are as in `_kalman`. A model function gets every sigma point at once, along a new first
axis, so arrays with the batch's shape broadcast against them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aggregator._arrays import Floats
from aggregator.filters._kalman import Correction, Gaussian, correct, stack
from aggregator.filters._matrices import product, root

Model = Callable[[Floats], Floats]
NoisyModel = Callable[[Floats, Floats], Floats]  # of the state and the noise


@dataclass(frozen=True)
class Scaling:
    """Where the sigma points lie. The defaults make no covariance weight negative."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def weights(self, size: int) -> tuple[float, Floats, Floats]:
        """√(L + λ), then the weights of the mean and the covariance (eqs. 13, 14, corrected)."""
        reach = self.alpha**2 * (size + self.kappa)
        of_mean = np.full(2 * size + 1, 0.5 / reach)
        of_mean[0] = 1 - size / reach
        of_covariance = of_mean.copy()
        of_covariance[0] += 1 - self.alpha**2 + self.beta
        return float(np.sqrt(reach)), of_mean, of_covariance


DEFAULT = Scaling()


def transform(belief: Gaussian, model: Model, scaling: Scaling = DEFAULT) -> tuple[Gaussian, Floats]:
    """The belief about model(x), and its covariance with x, (..., n, m)   (eqs. 9 to 12)."""
    size = belief.mean.shape[-1]
    reach, of_mean, of_covariance = scaling.weights(size)
    arms = reach * root(belief.covariance)
    points = np.empty((*belief.mean.shape, 2 * size + 1), order="F")
    centre = belief.mean[..., None]
    points[..., :1] = centre
    np.add(centre, arms, out=points[..., 1 : size + 1])
    np.subtract(centre, arms, out=points[..., size + 1 :])
    values = np.moveaxis(model(np.moveaxis(points, -1, 0)), 0, -1)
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


def augmented_step(
    belief: Gaussian,
    reading: Floats,
    transition: NoisyModel,
    observation: NoisyModel,
    process_noise: Floats,
    reading_noise: Floats,
    scaling: Scaling = DEFAULT,
) -> Correction:
    """Predict x' = F(x, v) and correct by y = H(x', w), for noise that is not additive.

    The sigma points span the state and both noises (eqs. 17 to 21).
    """
    size = belief.mean.shape[-1]
    split = size + process_noise.shape[-1]

    def state_and_reading(points: Floats) -> Floats:
        state = transition(points[..., :size], points[..., size:split])
        return np.concatenate([state, observation(state, points[..., split:])], axis=-1)

    noises = (Gaussian(np.zeros(n.shape[:-1]), n) for n in (process_noise, reading_noise))
    both, _ = transform(stack(belief, *noises), state_and_reading, scaling)
    cross = both.covariance[..., :size, size:]
    return correct(both.part(slice(size)), reading, both.part(slice(size, None)), cross)
