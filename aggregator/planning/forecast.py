"""What a plan is told of the periods ahead."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.markets.settlement import Tariff

_ERROR_LASTS_S = 6 * 3600.0  # a judgement


@dataclass(frozen=True, eq=False)
class Forecast:
    """Arrays are by period. Times count from the start of the product's `Setup`."""

    start_s: Floats
    duration_s: Floats
    block: Ints
    ambient_c: Floats
    tariff: Tariff

    def __len__(self) -> int:
        return len(self.start_s)

    @property
    def middle_s(self) -> Floats:
        return self.start_s + self.duration_s / 2

    def begins_s(self, group: Ints) -> Floats:
        """For each period, when its run of periods with the same `group` begins."""
        is_first = np.diff(group, prepend=-1) != 0
        return np.asarray(self.start_s[np.maximum.accumulate(is_first * np.arange(len(self)))])

    def take(self, periods: Any) -> Self:
        arrays = (each[periods] for each in (self.start_s, self.duration_s, self.block, self.ambient_c))
        return type(self)(*arrays, self.tariff.take(periods))  # type: ignore[call-arg]

    def corrected(self, error_c: float) -> Self:
        """For a forecast that is too warm by so much now. That says less and less of the hours ahead."""
        lasting = np.exp((self.start_s[0] - self.middle_s) / _ERROR_LASTS_S)
        return replace(self, ambient_c=self.ambient_c - error_c * lasting)
