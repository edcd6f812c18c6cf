"""The random numbers of a device's step. One step then serves plants, particles, filters and forecasts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from aggregator.core.arrays import Floats

Quantile = Callable[[Floats], Floats]
_TINY = 1e-12  # keeps a uniform number from 0 and 1, where a quantile may be infinite


class Noise:
    """Gives `Device.step` its random numbers. Each call is a new, independent draw for every load.

    A plant or a particle gets real draws. A prediction gets each draw's mean, so multiply by an `event`, and
    do not branch on it. Make the same calls in the same order at every step.
    """

    def normal(self) -> Any:
        """A normal number, with mean 0 and standard deviation 1."""
        return self._draw(ndtri, 0.0, 1.0)

    def uniform(self) -> Any:
        """A number from 0 to 1."""
        return self._draw(lambda share: share, 0.5, 12**-0.5)

    def exponential(self) -> Any:
        """An exponential number, with mean 1."""
        return self._draw(lambda share: -np.log1p(-share), 1.0, 1.0)

    def event(self, chance: Floats | float) -> Any:
        """1 with this chance, and otherwise 0."""
        chance = np.clip(chance, 0, 1)
        return self._draw(lambda share: 1.0 * (share < chance), chance, np.sqrt(chance * (1 - chance)))

    def _draw(self, quantile: Quantile, mean: Any, deviation: Any) -> Any:
        return mean


class RandomNoise(Noise):
    """Real draws. `uniform(k)` gives the uniform numbers behind a step's k-th draw."""

    def __init__(self, uniform: Callable[[int], Floats]) -> None:
        self._uniform = uniform
        self._draws = 0

    def _draw(self, quantile: Quantile, mean: Any, deviation: Any) -> Any:
        self._draws += 1
        return quantile(np.clip(self._uniform(self._draws - 1), _TINY, 1 - _TINY))


class ShiftedNoise(Noise):
    """Means, but for one point along the first axis of each draw, which is a standard deviation higher.

    Draw k is shifted at point k + 1, so the differences from point 0 give the step's covariance.
    """

    def __init__(self, points: int) -> None:
        self._points = np.arange(points)[:, None]
        self.draws = 0

    def _draw(self, quantile: Quantile, mean: Any, deviation: Any) -> Any:
        self.draws += 1
        return mean + deviation * (self._points == self.draws)
