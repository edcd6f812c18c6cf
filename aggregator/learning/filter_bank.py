"""A bank of filters that all follow one model, each for one load."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.learning.observations import LoadContext, Observations, Path

NO_PATH = np.zeros((0, 0))


class FilterBank(Stateful, ABC):
    """Arrays have a row for each filter.

    Attributes:
        name: What `Aggregator.health` calls its model.
        load: Each filter's load, by position among those of its kind.
        fit: Each filter's log likelihood of the reports so far.
    """

    saved = {"mean": "mean", "covariance": "covariance", "fit": "fit"}
    axes = dict.fromkeys(saved, ("load",))

    def __init__(self, name: str, mean: Floats, covariance: Floats) -> None:
        self.name = name
        self.load = np.arange(len(mean))
        self.mean = mean
        self.covariance = covariance
        self.fit = np.zeros(len(mean))

    @abstractmethod
    def run(
        self,
        rows: Observations,
        loads: LoadContext,
        column: Ints,
        process_c: Floats,
        sensor_c: Floats,
        path: Path | None = None,
    ) -> Floats:
        """Take in some rows, with each filter's column and noise. Returns each row's log likelihood."""

    def part(self, which: Ints | slice) -> Self:
        """Some of the filters: with a slice the same ones, and with an array a copy to try something on."""
        part = copy(self)
        for name in ("load", *self.saved.values()):
            setattr(part, name, getattr(self, name)[which])
        return part


def by_filter(loads: LoadContext, column: Ints) -> LoadContext:
    """With an entry for each filter, from that filter's column."""
    return LoadContext._make(
        np.take(each, column, -1) if isinstance(each, np.ndarray) else each for each in loads
    )
