"""Estimators that rely on what the reference promises of `theta`, `ambient_c` and `Report.since`."""

from dataclasses import replace

import numpy as np

from aggregator import register
from aggregator.estimators import Estimate, Estimator, Predictor


@register("from-scratch")
class FromScratch(Estimator):
    saved = {"state": "state", "on": "on"}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.state, self.on = self.fleet.setpoint_c.copy(), np.zeros(len(self.fleet), dtype=bool)

    def report(self, report):
        self.state, self.on = report.temperature_c, report.on
        for sent, ambient_c in report.since:
            self.advance(sent, ambient_c)

    def estimate(self, substation_kw):
        return Estimate(self.state, self.on)

    def advance(self, sent, ambient_c):
        soc = 0.5 + (self.state - self.model.setpoint_c) / self.fleet.deadband_c
        low, high = sent.bands[0]
        self.on = (self.on | (soc <= low)) & (soc < high)
        decay, lift_c, offset_c = self.model.theta.T
        self.state = decay * self.state + (1 - decay) * (ambient_c + lift_c * self.on) + offset_c


@register("biased")
class Biased(Predictor):
    """It changes what it hands to its parent, and has attributes with everyday names."""

    state = step = inputs = devices = "its own"

    def use_model(self, model):
        super().use_model(replace(model, theta=model.theta * [1, 1.05, 1]))

    def advance(self, sent, ambient_c):
        return super().advance(sent, ambient_c=ambient_c + 0.2)
