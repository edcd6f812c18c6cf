"""Proof of comfort: how long and how far each home has been outside the range that its customer allows."""

from typing import Protocol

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


def summary_of(loads: pd.DataFrame) -> dict[str, float]:
    """The mean home's figures, and the most minutes of any."""
    means = {str(name): float(mean) for name, mean in loads.select_dtypes("number").mean().items()}
    return means | {"most_minutes_outside": float(loads["minutes_outside"].max())}
