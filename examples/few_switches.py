"""MHSE that never believes that a load switched more than so often within one window."""

import pyomo.environ as pyo
from pydantic import Field

from aggregator import register
from aggregator.estimators import LiteralFormulation


@register("few-switches")
class FewSwitches(LiteralFormulation):
    class Settings(LiteralFormulation.Settings):
        most: int = Field(2, ge=0, description="The most switches of one load in a window.")

    def extend(self, model):
        model.switched = pyo.Var(model.loads, model.steps, bounds=(0, 1))
        model.few_switches = rows = pyo.ConstraintList()
        for i in model.loads:
            for j in model.steps:
                before = model.on[i, j - 1] if j else model.was_on[i]
                rows.add(model.switched[i, j] >= model.on[i, j] - before)
                rows.add(model.switched[i, j] >= before - model.on[i, j])
            rows.add(sum(model.switched[i, j] for j in model.steps) <= self.settings.most)
