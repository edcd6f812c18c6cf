"""The extended Kalman filter (Maasoumy et al., section 3.1). Shapes are as in `kalman`."""

from collections.abc import Callable

from aggregator.core.arrays import Floats
from aggregator.filters import kalman
from aggregator.filters.kalman import Gaussian

# From a state (..., n) to a function's value (..., m) and its Jacobian (..., m, n).
Linearised = Callable[[Floats], tuple[Floats, Floats]]


def predict(belief: Gaussian, transition: Linearised, noise: Floats) -> Gaussian:
    """x' = f(x),  P' = F P Fᵀ + Q."""
    value, jacobian = transition(belief.mean)
    return Gaussian(value, kalman.spread(belief, jacobian) + noise)
