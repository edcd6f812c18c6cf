"""The running totals of what a simulation's true loads have done."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful
from aggregator.simulation.case import Case
from aggregator.simulation.homes import Homes
from aggregator.simulation.overloads import Overloads

SUMS = ("switches", "overload_kwh", "idle_switches", "idle_kwh")


class Tally(Stateful):
    """Whatever is called `idle` is of the same homes left alone, where a run compares the two.

    Attributes:
        switches: Of all loads together.
        strayed_c: The furthest that any load has been outside the range that its customer allows, unless it
            was on its way to a new set-point.
        peak_kw: Each substation's highest power.
        sums: A row for each of the market's periods, with a column for each of `SUMS`.
    """

    saved = {name: name for name in ("switches", "strayed_c", "peak_kw", "idle_peak_kw", "overloads")}
    saved |= {"hourly": "sums"}

    def __init__(self, case: Case) -> None:
        self._case = case
        self._scenario = scenario = case.scenario
        self.switches = 0
        self.strayed_c = 0.0
        self.peak_kw = np.zeros(len(case.fleet.substations))
        self.idle_peak_kw = np.zeros(len(case.fleet.substations))
        self.overloads = Overloads(case.limits, scenario.steps, scenario.step_s) if len(case.limits) else None
        self.sums = np.zeros((len(case.inputs.market.starts_s), len(SUMS)))

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        periods = len(self.sums)
        super().set_state(arrays)
        if len(self.sums) != periods:  # release 0.2.0 kept whole hours
            hour = (self._case.inputs.market.starts_s // 3600).astype(int)
            self.sums = self.sums[hour] / np.bincount(hour)[hour, None]

    def add(self, step: int, homes: Homes, was_on: Bools) -> None:
        switches = int(np.count_nonzero(homes.plant.on != was_on))
        self.switches += switches
        self.strayed_c = max(self.strayed_c, float(homes.outside_c[~homes.settling].max(initial=0.0)))
        self._add(step, "switches", switches)

    def add_readings(self, step: int, true_kw: Floats) -> None:
        if self.overloads:
            self._add(step, "overload_kwh", self.overloads.add(step, true_kw))

    def add_idle(self, step: int, homes: Homes, idle: Homes, idle_was_on: Bools) -> None:
        idle_kw = idle.substation_kw
        self.peak_kw = np.maximum(self.peak_kw, homes.substation_kw)
        self.idle_peak_kw = np.maximum(self.idle_peak_kw, idle_kw)
        self._add(step, "idle_switches", int(np.count_nonzero(idle.plant.on != idle_was_on)))
        self._add(step, "idle_kwh", idle_kw.sum() * self._scenario.step_s / 3600)

    def _add(self, step: int, name: str, amount: float) -> None:
        self.sums[self._case.period_of(step), SUMS.index(name)] += amount
