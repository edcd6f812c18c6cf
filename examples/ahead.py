"""A controller that aims at a later set-point, which suits loads that hear each broadcast late."""

from dataclasses import replace

from aggregator import Broadcast, register
from aggregator.controllers import Priority, Situation


@register("ahead")
class Ahead(Priority):
    def decide(self, situation: Situation) -> Broadcast:
        return super().decide(replace(situation, setpoint_kw=situation.forecast.setpoint_kw[0]))
