"""A scenario's limits on transformers, and the record of how the plant kept them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator

from aggregator.core.arrays import Floats
from aggregator.core.settings import Section
from aggregator.core.state import Stateful
from aggregator.devices.feeder import Feeder
from aggregator.devices.transformers import Group, Limits, check_named
from aggregator.io.formats.settings_file import flatten

_SPANS = 360  # into which a run's steps are gathered for its page


class LimitKeys(Section):
    """Limits on the substations' power. Where several apply to one substation, the lowest stands."""

    kw: dict[str, NonNegativeFloat] = Field(
        {},
        description="The most that each named substation may read, as in `{ North = 80 }` or "
        "`--set limits.kw.North=80`.",
    )
    times_baseline: float | None = Field(
        None,
        gt=0,
        le=1e3,
        description="Limit each substation's loads to this many times their baseline, by the fleet table.",
    )
    every: int = Field(
        1, ge=1, description="Apply `times_baseline` to one substation in so many, counted from the first."
    )
    ratings: bool = Field(
        True, description="Take the ratings in `grid.file`, less its other load, as limits."
    )

    @field_validator("kw", mode="before")
    @classmethod
    def _with_dots(cls, value: Any) -> Any:
        """A dot in a name has been read as a further table."""
        if not isinstance(value, Mapping):
            raise ValueError("must be a table by substation. With --set, write limits.kw.NAME=80")
        return flatten(value)


def limits_of(
    keys: LimitKeys, feeder: Feeder | None, names: list[str], baseline_kw: Floats, other_kw: Floats
) -> Limits:
    """Limits on the readings, which hold a mean `other_kw` beside the fleet. The lowest given stands."""
    place = {name: k for k, name in enumerate(names)}
    check_named("limits.kw", keys.kw, names)
    given: list[tuple[Group, float]] = [((name,), kw) for name, kw in keys.kw.items()]
    if keys.times_baseline:
        limit_kw = keys.times_baseline * baseline_kw + other_kw
        given += [((name,), limit_kw[place[name]]) for name in names[:: keys.every]]
    for below, kw in feeder.behind_ratings() if feeder and keys.ratings else []:
        given.append((tuple(sorted(below & place.keys(), key=place.__getitem__)), kw))
    lowest = {group: kw for group, kw in sorted(given, key=lambda pair: -pair[1]) if group}
    order = sorted(lowest, key=lambda group: (len(group), place[group[0]]))
    return Limits.of({group: lowest[group] for group in order}, names)


class Overloads(Stateful):
    """How far the true power went above each limit.

    Attributes:
        peak_kw: (limits, spans): the highest power in each span of steps.
        energy_kwh: The energy above each limit.
        steps: The steps in which each was broken.
        any_steps: Those in which any was.
    """

    saved = {name: name for name in ("peak_kw", "energy_kwh", "steps", "any_steps")}

    def __init__(self, limits: Limits, steps: int, step_s: float) -> None:
        self.limits = limits
        self.span = -(-steps // _SPANS)
        self._step_s = step_s
        self.peak_kw = np.full((len(limits), -(-steps // self.span)), np.nan)
        self.energy_kwh, self.steps = np.zeros((2, len(limits)))
        self.any_steps = 0

    def add(self, step: int, substation_kw: Floats) -> float:
        """Returns the step's energy above the limits."""
        power_kw = self.limits.members @ substation_kw
        over_kw = np.maximum(power_kw - self.limits.kw, 0)
        self.peak_kw[:, step // self.span] = np.fmax(self.peak_kw[:, step // self.span], power_kw)
        self.energy_kwh += over_kw * self._step_s / 3600
        self.steps += over_kw > 0
        self.any_steps += bool(over_kw.any())
        return float(over_kw.sum()) * self._step_s / 3600

    @property
    def worst_kw(self) -> Floats:
        """By limit. It is negative where the limit always held."""
        return np.fmax.reduce(self.peak_kw, axis=1) - self.limits.kw
