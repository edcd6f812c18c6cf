"""The Kalman filter, and the correction step that every filter here ends with.

Vectors have shape (..., n) and matrices (..., n, n). Leading axes are a batch of independent
filters, and broadcast. A NaN in a reading is a missing value, skipped for that filter alone.
"""

from dataclasses import dataclass

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.filters.linear_algebra import apply, product, solve, symmetric


@dataclass(frozen=True)
class Gaussian:
    """A belief about a vector: its mean (..., n) and covariance (..., n, n)."""

    mean: Floats
    covariance: Floats

    @property
    def std(self) -> Floats:
        """The standard deviation of each entry."""
        return np.sqrt(np.maximum(self.covariance.diagonal(0, -2, -1), 0.0))

    def part(self, entries: slice) -> "Gaussian":
        """The marginal belief about some entries."""
        return Gaussian(self.mean[..., entries], self.covariance[..., entries, entries])


@dataclass(frozen=True)
class Correction:
    """The belief after a reading, and how the reading differed from its forecast."""

    belief: Gaussian
    innovation: Floats  # (..., m), NaN where the reading is missing
    innovation_covariance: Floats  # (..., m, m), the identity where it is missing

    @property
    def log_likelihood(self) -> Floats:
        """The log density of the readings that were present, (...,)."""
        seen = np.isfinite(self.innovation)
        error = np.where(seen, self.innovation, 0.0)
        distance = (error * solve(self.innovation_covariance, error[..., None])[..., 0]).sum(-1)
        volume = np.linalg.slogdet(self.innovation_covariance)[1]
        return np.asarray(-0.5 * (distance + volume + seen.sum(-1) * np.log(2 * np.pi)))


def predict(belief: Gaussian, transition: Floats, noise: Floats) -> Gaussian:
    """x' = A x,  P' = A P Aᵀ + Q   (Burger and Moura, eq. 5)."""
    return Gaussian(apply(transition, belief.mean), spread(belief, transition) + noise)


def update(belief: Gaussian, reading: Floats, observation: Floats, noise: Floats) -> Correction:
    """Correct by a reading y = C x + w, with w ~ N(0, noise)   (eqs. 6 and 7)."""
    cross = product(belief.covariance, observation.swapaxes(-1, -2))
    expected = apply(observation, belief.mean)
    return correct(belief, reading, Gaussian(expected, product(observation, cross) + noise), cross)


def correct(belief: Gaussian, reading: Floats, expected: Gaussian, cross: Floats) -> Correction:
    """K = Pxy Pyy⁻¹,  x' = x + K (y - ŷ),  P' = P - K Pyy Kᵀ   (eqs. 7, 21 and 24).

    `expected` is the forecast of the reading, noise included, and `cross` is Pxy, (..., n, m).
    """
    innovation = error = reading - expected.mean
    variance = expected.covariance
    seen = np.isfinite(innovation)
    if not seen.all():
        error = np.where(seen, innovation, 0.0)
        cross = np.where(seen[..., None, :], cross, 0.0)
        both = seen[..., :, None] & seen[..., None, :]
        variance = np.where(both, variance, np.eye(seen.shape[-1]))
    gain = solve(variance, cross.swapaxes(-1, -2)).swapaxes(-1, -2)
    covariance = symmetric(belief.covariance - product(gain, cross.swapaxes(-1, -2)))
    return Correction(Gaussian(belief.mean + apply(gain, error), covariance), innovation, variance)


def spread(belief: Gaussian, matrix: Floats) -> Floats:
    """M P Mᵀ, the covariance of M x."""
    return symmetric(product(product(matrix, belief.covariance), matrix.swapaxes(-1, -2)))


def stack(*beliefs: Gaussian) -> Gaussian:
    """One belief about several independent vectors, end to end."""
    batch = np.broadcast(*(belief.mean[..., 0] for belief in beliefs)).shape
    size = sum(belief.mean.shape[-1] for belief in beliefs)
    mean = np.empty((*batch, size), order="F")
    covariance = np.zeros((*batch, size, size), order="F")
    at = slice(0, 0)
    for belief in beliefs:
        at = slice(at.stop, at.stop + belief.mean.shape[-1])
        mean[..., at], covariance[..., at, at] = belief.mean, belief.covariance
    return Gaussian(mean, covariance)
