"""One step's dispatch, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from formulations.arrays import Floats, Ints


@dataclass(frozen=True)
class Dispatch:
    """Choose one option in each zone, to minimise

    (Σ power − set-point)² + Σ cost + overload_price × Σ max(Σ loading − limit, 0).
    """

    zone: Ints  # of each option, in rising order
    power_kw: Floats
    cost: Floats  # in kW²
    setpoint_kw: float
    loading_kw: Any  # a sparse matrix of shape (options, limits)
    limit_kw: Floats
    overload_price: float

    @classmethod
    def without_limits(cls, zone: Ints, power_kw: Floats, cost: Floats, setpoint_kw: float) -> Self:
        return cls(zone, power_kw, cost, setpoint_kw, sparse.csc_array((len(zone), 0)), np.zeros(0), 1.0)

    @cached_property
    def bounds(self) -> Ints:
        """Where each zone's options begin, and where the last one's end."""
        return np.searchsorted(self.zone, np.arange(self.zone[-1] + 2))

    @cached_property
    def _by_limit(self) -> Any:
        """SciPy takes far longer to transpose a small matrix than to multiply by it."""
        return self.loading_kw.T

    @property
    def reach_kw(self) -> tuple[float, float]:
        """The least and the most power, whatever the limits."""
        least, most = (each.reduceat(self.power_kw, self.bounds[:-1]) for each in (np.minimum, np.maximum))
        return float(least.sum()), float(most.sum())

    def error_kw(self, choice: Ints) -> float:
        return float(self.power_kw[choice].sum() - self.setpoint_kw)

    def excess_kw(self, choice: Ints) -> Floats:
        """By limit. It is negative where there is room."""
        taken = np.zeros(len(self.zone))
        taken[choice] = 1
        return np.asarray(self._by_limit @ taken - self.limit_kw)

    def objective(self, choice: Ints) -> float:
        overload_kw = np.maximum(self.excess_kw(choice), 0).sum()
        return self.error_kw(choice) ** 2 + float(self.cost[choice].sum() + self.overload_price * overload_kw)

    def simplified(self) -> Self:
        """The same choice, with only the limits that couple zones.

        A limit on one zone becomes part of its options' costs. Costs and overloads that no choice avoids are
        left out, since such constants would hide the rest from a relative gap.
        """
        loading = self.loading_kw.tocsc()
        loading.sort_indices()
        limit = np.repeat(np.arange(len(self.limit_kw)), np.diff(loading.indptr))
        zone = self.zone[loading.indices]
        first = np.flatnonzero(np.diff(limit * len(self.bounds) + zone, prepend=-1))  # of each limit and zone
        whole = np.diff(first, append=len(zone)) == np.diff(self.bounds)[zone[first]]  # else some load is 0
        least_kw, most_kw = (
            np.bincount(limit[first], np.where(whole, ends, pick(ends, 0)), len(self.limit_kw))
            for pick in (np.minimum, np.maximum)
            for ends in [pick.reduceat(loading.data, first)]
        )
        limit_kw = np.maximum(self.limit_kw, least_kw)
        own = (np.bincount(limit[first], minlength=len(limit_kw)) == 1) & (limit_kw >= 0)
        overload_kw = own[limit] * np.maximum(loading.data - limit_kw[limit], 0)
        cost = self.cost + self.overload_price * np.bincount(loading.indices, overload_kw, len(self.zone))
        cost -= np.minimum.reduceat(cost, self.bounds[:-1])[self.zone]
        shared = np.flatnonzero(~own & (most_kw > limit_kw))
        return replace(self, cost=cost, loading_kw=loading[:, shared], limit_kw=limit_kw[shared])
