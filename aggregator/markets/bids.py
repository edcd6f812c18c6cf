"""What the fleet has promised, through time."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Bids:
    """Rows in order of time, which do not overlap.

    Attributes:
        start_s: From the start of a run, or for the service in Unix time.
        baseline_kw: What the fleet is to draw at a signal of 0.
        shed_kw, add_kw: How much less it is to draw at a signal of 1, and how much more at −1.
        steered: False where it is left to its thermostats.
        comfort_share, left_alone_kw: NaN where they are not given.
    """

    start_s: Floats
    duration_s: Floats
    baseline_kw: Floats
    shed_kw: Floats
    add_kw: Floats
    steered: Bools
    comfort_share: Floats
    left_alone_kw: Floats

    @classmethod
    def none(cls) -> Self:
        return cls.from_columns({field.name: [] for field in fields(cls)})

    @classmethod
    def from_columns(cls, columns: Any) -> Self:
        arrays: dict[str, Any] = {
            field.name: np.array(columns[field.name], bool if field.name == "steered" else float)
            for field in fields(cls)
        }
        return cls(**arrays)

    @property
    def columns(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def capacity_kw(self) -> Floats:
        return np.maximum(self.shed_kw, self.add_kw)

    def take(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.columns.items()})

    def at(self, times_s: Any) -> Self:
        """The row in force at a time, or at each of several. Where there is none, its `start_s` is NaN."""
        rows = np.searchsorted(self.start_s, np.add(times_s, 1e-6), "right") - 1
        ends_s = np.append(self.start_s + self.duration_s, -np.inf)
        rows = np.where(np.add(times_s, 1e-6) < ends_s[rows], rows, -1)
        return (self.then(_NO_BID) if (rows < 0).any() else self).take(rows)

    def then(self, later: "Bids") -> Self:
        """These bids up to where the `later` ones begin, and those from there."""
        kept = self.take(~(self.start_s >= later.start_s[0] - 1e-6))
        kept = replace(kept, duration_s=np.fmin(kept.duration_s, later.start_s[0] - kept.start_s))
        return self.from_columns({k: np.append(v, later.columns[k]) for k, v in kept.columns.items()})

    def moved(self, seconds: float) -> Self:
        return replace(self, start_s=self.start_s + seconds)

    def asked_kw(self, signal: Any) -> Any:
        """What each row is to shed at this signal."""
        return np.where(np.greater(signal, 0), self.shed_kw, self.add_kw) * signal


_NO_BID = Bids.from_columns(
    {field.name: [np.nan] for field in fields(Bids)}
    | {name: [0] for name in ("baseline_kw", "shed_kw", "add_kw", "steered")}
)
