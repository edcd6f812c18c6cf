"""A plant whose heat reaches the room with a lag, as it does through a radiator."""

import numpy as np
from pydantic import Field

from aggregator import register
from aggregator.plants import Conditions, Plant


@register("radiators")
class Radiators(Plant):
    class Settings(Plant.Settings):
        lag_s: float = Field(60.0, gt=0, description="The radiator's time constant.")

    saved = {"heat_kw": "heat_kw"}
    heat_kw = 0.0

    def advance(self, conditions: Conditions) -> None:
        self.switch(conditions)
        fleet, step_s = self.fleet, self.setup.step_s
        source_kw = np.where(fleet.heating, 1, -1) * fleet.cop * fleet.rated_kw * self.on
        self.heat_kw = source_kw + (self.heat_kw - source_kw) * np.exp(-step_s / self.settings.lag_s)
        loss_kw = (self.temperature_c - conditions.ambient_c) / fleet.resistance_c_per_kw
        rise_c = (self.heat_kw - loss_kw) * step_s / 3600 / fleet.capacitance_kwh_per_c
        self.temperature_c = self.temperature_c + rise_c + self.noise_c(conditions.step)
