"""Proof of comfort: how long and how far each home has been outside the range that its customer allows."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful

MEASURES = ("minutes_outside", "degree_hours_outside", "starts")
# What each kind of load exists to prevent: its column in loads.csv, and how to say it of a home.
SHORTFALLS = {
    "minutes_too_warm": "was too warm for {} minutes",
    "minutes_too_cold": "was too cold for {} minutes",
    "cold_draws": "had {} cold draws",
}
# A figure is clearly worse above this many times that when left alone, plus a margin for chance. The margin
# of the minutes outside is for one home, and the others are for the mean home.
_WORSE = 1.25
_MARGINS = {"minutes_outside": 10.0, "minutes_too_warm": 2.0, "minutes_too_cold": 2.0, "cold_draws": 0.05}


class Comfort(Stateful):
    """Running sums of `MEASURES`, with a row for each and a column for each load."""

    saved = {"sums": "sums"}

    def __init__(self, loads: int) -> None:
        self.sums: Floats = np.zeros((len(MEASURES), loads), np.float32 if loads > 100_000 else float)

    def add(self, outside_c: Floats, seconds: Floats | float, started: Bools) -> None:
        """Take how far outside each home was for so many `seconds`, and the loads that have started."""
        self.sums[0] += (outside_c > 0) * seconds / 60
        self.sums[1] += outside_c * seconds / 3600
        self.sums[2] += started

    def columns(self, suffix: str = "") -> dict[str, Floats]:
        return {name + suffix: row.astype(float) for name, row in zip(MEASURES, self.sums, strict=True)}


class Proof(Protocol):
    """From a run or from a record."""

    @property
    def loads(self) -> pd.DataFrame:
        """The table `loads.csv`."""

    def curves(self, load: int) -> pd.DataFrame:
        """By the second: `temperature_c`, the range from `lowest_c` to `highest_c`, and perhaps `alone_c`."""


def is_clearly_worse(figures: Mapping[str, Any] | pd.DataFrame, name: str) -> Any:
    """Than when left alone: for the means of a summary, or for each row of `loads.csv`."""
    return figures[name] > _WORSE * figures[f"{name}_left_alone"] + _MARGINS[name]


def summary_of(loads: pd.DataFrame) -> dict[str, float]:
    """The mean home's figures, and what a mean would hide."""
    found = {str(name): float(mean) for name, mean in loads.select_dtypes("number").mean().items()}
    found["most_minutes_outside"] = float(loads["minutes_outside"].max())
    if "minutes_outside_left_alone" in loads:
        found["homes_worse_off"] = int(is_clearly_worse(loads, "minutes_outside").sum())
    return found
