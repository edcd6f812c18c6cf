"""A grid whose operator asks the fleet to make up any energy that it failed to deliver."""

from pydantic import Field

from aggregator import register
from aggregator.grids import Exchange, Grid


@register("catch-up")
class CatchUp(Grid):
    class Settings(Grid.Settings):
        within_s: float = Field(120.0, gt=0, description="The time in which a shortfall is to be made up.")

    saved = {"owed_s": "owed_s"}
    owed_s = 0.0  # the shortfall so far, in seconds of the full capacity

    def signal(self, step: int) -> float:
        return min(max(self.setup.signal[step] + self.owed_s / self.settings.within_s, -1.0), 1.0)

    def advance(self, exchange: Exchange) -> None:
        if exchange.capacity_kw:
            delivered = (exchange.baseline_kw - exchange.power_kw) / exchange.capacity_kw
            self.owed_s += (self.setup.signal[exchange.step] - delivered) * self.setup.step_s
