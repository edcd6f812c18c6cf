"""An estimator: prediction, with one load's mode changed wherever a meter clearly disagrees with it."""

import numpy as np
from pydantic import Field

from aggregator import register
from aggregator.estimators import Estimate, Predictor


@register("nudge")
class Nudge(Predictor):
    class Settings(Predictor.Settings):
        trigger: float = Field(2.0, gt=0, description="The disagreement that counts, in meter σv.")

    def estimate(self, substation_kw: np.ndarray) -> Estimate:
        fleet, model = self.fleet, self.model
        gap_kw = substation_kw - fleet.sum_by_substation(model.power_kw * self.on)
        warmth = (self.temperature_c - model.setpoint_c) / fleet.deadband_c
        charge = np.where(fleet.heating, warmth, -warmth)
        for substation in np.flatnonzero(abs(gap_kw) > self.settings.trigger * model.meter_noise_kw):
            more = gap_kw[substation] > 0
            loads = np.flatnonzero((fleet.substation_index == substation) & (self.on != more))
            if len(loads):  # the one that was nearest to switching anyway
                load = loads[charge[loads].argmin() if more else charge[loads].argmax()]
                self.on[load], self.held[load] = more, 1
        return super().estimate(substation_kw)
