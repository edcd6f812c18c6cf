"""Model-based prediction: run eqs. 5–6 from the last report with no noise (Vrettos et al., Section VI)."""

import math
from collections import Counter
from typing import ClassVar

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.thermal import next_temperature
from aggregator.devices.thermostat import (
    LONG_AGO,
    Broadcast,
    band_of,
    lockout_steps,
    soc_of,
    span_c,
    switch,
    tightened,
)
from aggregator.estimators.interface import Estimate, Model, Report


class Predictor(Stateful):
    _saved: ClassVar[tuple[str, ...]] = ("temperature_c", "on", "held")

    def __init__(self, fleet: Fleet, step_s: float, model: Model) -> None:
        self.model = model
        self.solves: Counter[str] = Counter()
        self.solve_s: list[float] = []
        self.temperature_c = fleet.setpoint_c.copy()
        self.on = np.zeros(len(fleet), dtype=bool)
        self.held = np.full(len(fleet), LONG_AGO)
        self._span_c, self._lockout = span_c(fleet), lockout_steps(fleet, step_s)

    def report(self, report: Report, model: Model) -> None:
        """Take each load's reported state, and bring a late one up to now."""
        self.model = model
        kept = self.temperature_c, self.on, self.held
        for age in range(len(report.since), -1, -1):
            self._set(report.age == age, report.temperature_c, report.on, report.held)
            if age:
                self._replay(report, age)
        self._set(report.age < 0, *kept)

    def estimate(self, substation_kw: Floats) -> Estimate:
        return Estimate(self.temperature_c, self.on.astype(float), self.held)

    def advance(self, sent: Broadcast, ambient_c: Floats) -> float:
        self._predict(sent, ambient_c)
        return math.nan

    def close(self) -> None:
        """A predictor holds no processes."""

    def _replay(self, report: Report, age: int) -> None:
        self._predict(*report.since[-age])

    def _predict(self, sent: Broadcast, ambient_c: Floats) -> None:
        soc = soc_of(self.temperature_c, self.model.setpoint_c, self._span_c)
        band = tightened(*band_of(sent), self.model.responsive)
        self.on, self.held = switch(soc, self.on, self.held, self._lockout, *band)
        self.temperature_c = next_temperature(self.model.theta, self.temperature_c, self.on, ambient_c)

    def _set(self, which: np.ndarray, temperature_c: Floats, on: np.ndarray, held: np.ndarray) -> None:
        self.temperature_c = np.where(which, temperature_c, self.temperature_c)
        self.on = np.where(which, on, self.on)
        self.held = np.where(which, held, self.held)
