"""A report beside the aggregator's own record of the same steps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints

_GUESS = 1e-6  # marks a mode that was inferred, by keeping it this far from 0 or 1


@dataclass(frozen=True)
class Rows:
    """Arrays have a row for each step, oldest first. NaN is missing."""

    interval: Ints
    temperature_c: Floats  # at each interval's end
    on: Floats  # exactly 0 or 1, unless it was inferred from a run time
    ambient_c: Floats
    substation_kw: Floats
    band: Floats  # (steps, zones or 1, 2): the SOC at which loads were asked to switch on, and off
    steps: int = 1  # in each row as the caller gave it

    def __len__(self) -> int:
        return len(self.interval)

    def __getitem__(self, part: slice) -> Self:
        names = ("interval", "temperature_c", "on", "ambient_c", "substation_kw", "band")
        return replace(self, **{name: getattr(self, name)[part] for name in names})


def is_sure(on: Floats) -> Bools:
    return (on == 0) | (on == 1)


def by_step(temperature_c: Floats, share: Floats, steps: int) -> tuple[Floats, Floats]:
    """Rows that give only run time, as temperatures and modes for each step.

    A load that ran for part of a row is taken to have switched once, away from the mode that it began in.
    When it ran hardly changes where its temperature ends.
    """
    rows, loads = share.shape
    samples_c, modes = np.full((rows, steps, loads), np.nan), np.empty((rows, steps, loads))
    samples_c[:, -1] = temperature_c
    was_on, step = ~(share[min(1, rows - 1)] > 0.5), np.arange(steps)[:, None]
    for row, ran in enumerate(share):
        guess = np.clip(ran * steps - np.where(was_on, step, steps - 1 - step), _GUESS, 1 - _GUESS)
        modes[row] = np.where(is_sure(ran), ran, guess)
        was_on = modes[row, -1] > 0.5
    return samples_c.reshape(-1, loads), modes.reshape(-1, loads)
