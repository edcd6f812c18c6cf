"""A controller that ranks no loads: its threshold follows the smoothed shortfall of power."""

from pydantic import Field

from aggregator import Broadcast, register
from aggregator.controllers import Controller, Situation


@register("proportional")
class Proportional(Controller):
    class Settings(Controller.Settings):
        gain: float = Field(3.0, gt=0, description="The threshold's reach, per share of full power missing.")

    saved = {"shortfall_kw": "shortfall_kw"}  # {key: attribute}, for what a checkpoint must keep
    shortfall_kw = 0.0

    def decide(self, situation: Situation) -> Broadcast:
        power_kw = situation.model.power_kw
        # What the fleet would draw with no broadcast: the estimated modes, corrected by the meters.
        idle_kw = power_kw @ situation.idle_on + situation.correction_kw
        self.shortfall_kw += 0.8 * (situation.setpoint_kw - idle_kw - self.shortfall_kw)
        reach = min(self.settings.gain * abs(self.shortfall_kw) / power_kw.sum(), 0.9)
        return Broadcast(reach, True) if self.shortfall_kw >= 0 else Broadcast(1 - reach, False)
