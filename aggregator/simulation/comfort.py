"""What a run has meant for each home, beside the same home left alone."""

from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful
from aggregator.devices.comfort import Comfort
from aggregator.simulation.case import Case
from aggregator.simulation.homes import Homes

CURVES = ("temperature_c", "lowest_c", "highest_c", "alone_c")
_SAMPLES = (24, 288)  # of each curve: the fewest that are worth drawing, and the most
_MOST_VALUES = 600_000  # in one curve of all homes


class HomesComfort(Stateful):
    """The sums for each home, and samples of its temperature for the page.

    Attributes:
        curves: (4, samples, loads): the `CURVES`, of which the second and third are the range allowed.
        every: The steps between those samples.
    """

    saved = {"controlled": "_controlled", "alone": "_alone", "overrides": "_overrides", "curves": "curves"}

    def __init__(self, case: Case, compared: bool, drawn: bool) -> None:
        self._fleet = fleet = case.fleet
        self._step_s = case.scenario.step_s
        self._controlled = Comfort(len(fleet))
        self._alone = Comfort(len(fleet)) if compared else None
        self._overrides = np.zeros(len(fleet), dtype=np.int32)
        most, steps = min(_MOST_VALUES // len(fleet), _SAMPLES[1]), case.scenario.steps
        self.every = -(-steps // max(most, 1))
        samples = -(-steps // self.every) if drawn and most >= _SAMPLES[0] else 0
        self.curves: Floats = np.full((len(CURVES), samples, len(fleet)), np.nan, np.float32)

    def add(self, step: int, homes: Homes, was_on: Bools) -> None:
        self._controlled.add(homes.outside_c, self._step_s, homes.plant.on & ~was_on)
        self._overrides[homes.overridden] += 1
        if self.curves.size and not step % self.every:
            allowed = homes.allowed
            edges_c = (allowed.setpoint_c + side * allowed.deadband_c for side in (-0.5, 0.5))
            self.curves[:3, step // self.every] = homes.plant.temperature_c, *edges_c

    def add_alone(self, step: int, homes: Homes, was_on: Bools) -> None:
        if self._alone:
            self._alone.add(homes.outside_c, self._step_s, homes.plant.on & ~was_on)
        if self.curves.size and not step % self.every:
            self.curves[3, step // self.every] = homes.plant.temperature_c

    def frame(self) -> pd.DataFrame:
        """A row for each load, as `loads.csv` has it."""
        names = {"load": self._fleet.load, "substation": self._fleet.substation}
        alone = self._alone.columns("_left_alone") if self._alone else {}
        frame = pd.DataFrame(names | self._controlled.columns() | {"overrides": self._overrides} | alone)
        return frame.astype({name: int for name in frame if name.startswith("starts")})

    def summary(self) -> dict[str, Any]:
        """The mean home's figures, and the most minutes of any."""
        columns = self._controlled.columns() | (self._alone.columns("_left_alone") if self._alone else {})
        means = {name: float(values.mean()) for name, values in columns.items()}
        worst = float(columns["minutes_outside"].max())
        return means | {"overrides": float(self._overrides.mean()), "most_minutes_outside": worst}
