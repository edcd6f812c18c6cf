"""Limits on the power through transformers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, suggest
from aggregator.devices.fleet import Fleet

_SWING = 2.0  # standard deviations of a substation's power, which no controller but `zones` holds back
Group = tuple[str, ...]  # the substations behind one transformer


@dataclass(frozen=True)
class Limits:
    """Each limit is on the summed power of one substation, or of several behind one transformer.

    Attributes:
        groups: The names of each limit's substations.
        members: A sparse matrix of shape (limits, substations), with 1 where a limit covers a substation.
        kw: The most that each may take.
    """

    groups: list[Group]
    members: Any
    kw: Floats

    @classmethod
    def of(cls, limit_kw: Mapping[Group, float], substations: list[str]) -> Self:
        """From the `limit_kw` of each group of these `substations`."""
        place = {name: k for k, name in enumerate(substations)} if limit_kw else {}
        columns = [place[name] for group in limit_kw for name in group]
        starts = np.cumsum([0, *map(len, limit_kw)])
        members = sparse.csr_array(
            (np.ones(len(columns)), columns, starts), (len(limit_kw), len(substations))
        )
        return cls(list(limit_kw), members, np.array(list(limit_kw.values()), dtype=float))

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def overload_kw(self) -> float:
        """How far what has been taken off already exceeds the limits, summed over them."""
        return float(np.maximum(-self.kw, 0).sum())

    def less(self, substation_kw: Floats) -> Self:
        """What is left once each substation has taken this much."""
        return replace(self, kw=self.kw - self.members @ substation_kw) if self.groups else self


def room_to_add_kw(
    limits: Limits, fleet: Fleet, power_kw: Floats, more_kw: Floats, heeds_limits: bool
) -> float:
    """The most that can be added to the loads' mean `power_kw`, of which each could add `more_kw`.

    It is negative by as much as they are above the limits already.
    """
    added_kw = fleet.sum_by_substation(more_kw)
    if not len(limits):
        return float(added_kw.sum())
    left = limits.less(fleet.sum_by_substation(power_kw))
    if heeds_limits:
        for place in range(len(limits)):  # those within another come first
            within = limits.members[[place]].indices
            spare_kw = left.kw[place] - fleet.mean_rating_kw[within].max() / 2  # loads come whole
            added_kw[within] *= np.clip(spare_kw / max(added_kw[within].sum(), 1e-9), 0, 1)
        return float(added_kw.sum()) - left.overload_kw
    # One threshold raises every substation alike, so the tightest limit holds back all.
    variance = fleet.sum_by_substation(np.maximum(power_kw * (fleet.rated_kw - power_kw), 0))
    spare_kw = left.kw - _SWING * np.sqrt(limits.members @ variance)
    asked_kw = limits.members @ added_kw
    share = np.clip(spare_kw[asked_kw > 0] / asked_kw[asked_kw > 0], 0, 1).min(initial=1)
    return float(added_kw.sum() * share) - left.overload_kw


def check_named(place: str, named: Iterable[str], substations: list[str]) -> None:
    if unknown := set(named) - set(substations):
        raise InputError(
            f"{place} names {min(unknown)!r:.60}, which is no substation of this fleet. "
            f"{suggest(min(unknown), substations)}"
        )


def in_words(group: Group) -> str:
    return " + ".join(name[:40] for name in group[:3]) + f" + {len(group) - 3:,} more" * (len(group) > 3)
