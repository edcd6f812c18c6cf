"""The extended Kalman filter (Maasoumy et al., section 3.1). Shapes are as in `_kalman`."""

from collections.abc import Callable

from aggregator._arrays import Floats
from aggregator.filters import _kalman
from aggregator.filters._kalman import Correction, Gaussian
from aggregator.filters._matrices import apply

# From a state (..., n) to a function's value (..., m) and its Jacobian (..., m, n).
Linearised = Callable[[Floats], tuple[Floats, Floats]]


def predict(belief: Gaussian, transition: Linearised, noise: Floats) -> Gaussian:
    """x' = f(x),  P' = F P Fᵀ + Q."""
    value, jacobian = transition(belief.mean)
    return Gaussian(value, _kalman.spread(belief, jacobian) + noise)


def update(belief: Gaussian, reading: Floats, observation: Linearised, noise: Floats) -> Correction:
    """Correct by a reading y = h(x) + w, with h linearised at the mean."""
    value, jacobian = observation(belief.mean)
    return _kalman.update(belief, reading, jacobian, noise, value - apply(jacobian, belief.mean))
