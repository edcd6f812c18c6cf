"""Estimators whose saved keys are easy to mistake: one holds a built-in, and one has its own hidden_states."""

import numpy as np

from aggregator import register
from aggregator.estimators import Belief, Estimate, Estimator


@register("wrapper")
class Wrapper(Estimator):
    saved = {"inner": "inner"}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.inner = Belief(setup, Belief.Settings())

    def use_model(self, model):
        super().use_model(model)
        self.inner.use_model(model)

    def report(self, report):
        self.inner.report(report)

    def estimate(self, substation_kw):
        return self.inner.estimate(substation_kw)

    def advance(self, sent, ambient_c):
        return self.inner.advance(sent, ambient_c)


@register("hidden-markov")
class HiddenMarkov(Estimator):
    saved = {"hidden_states": "hidden_states"}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.hidden_states = np.zeros(len(self.fleet))

    def report(self, report):
        self.hidden_states = 1.0 * report.on

    def estimate(self, substation_kw):
        return Estimate(self.fleet.setpoint_c, self.hidden_states)

    def advance(self, sent, ambient_c):
        pass
