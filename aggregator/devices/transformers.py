"""Limits on the power through transformers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, suggest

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


def check_named(place: str, named: Iterable[str], substations: list[str]) -> None:
    if unknown := set(named) - set(substations):
        raise InputError(
            f"{place} names {min(unknown)!r:.60}, which is no substation of this fleet. "
            f"{suggest(min(unknown), substations)}"
        )


def in_words(group: Group) -> str:
    return " + ".join(name[:40] for name in group[:3]) + f" + {len(group) - 3:,} more" * (len(group) > 3)
