"""A grid so large that the fleet makes no difference to it."""

from aggregator.core.registry import register
from aggregator.grids.interface import Grid


@register("replay")
class Replay(Grid):
    """Sends the scenario's signal, from its file or synthetic, whatever the fleet does."""

    def signal(self, step: int) -> float:
        return float(self.setup.signal[step])
